"""Mirror-Prox (Nemirovski, 2004), the extragradient method when Euclidean."""

from typing import Self

import jax
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods import schedules
from optax_universal.methods.base import Clock
from optax_universal.methods.transformation import transformation
from optax_universal.methods.two_query import TwoQuery, TwoQueryIterates


class MirrorProx(TwoQuery):
    """The two-query template with given step sizes, whose mean is `accumulated`."""

    name = "mirror_prox"
    static_fields = ("average",)
    solves_games = True
    takes_any_geometry = True

    def __init__(
        self, learning_rate: optax.ScalarOrSchedule, domain: Domain | None, average: bool
    ) -> None:
        super().__init__(domain)
        self.learning_rate = schedules.checked(learning_rate)
        self.average = bool(average)

    def sized(self, params: Tree) -> Self:
        return self._replace(domain=_composite.unweighted(self.domain))

    def init(self, start: Tree) -> TwoQueryIterates:
        return super().init(start)._replace(average=start if self.average else None)

    def step_size(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        return schedules.rate_at(self.learning_rate, clock.count // 2 * 2, iterates.anchor)

    def weight(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        step = self.step_size(iterates, clock)
        return step / _tree.nonzero((clock.t - 1) * iterates.accumulated + step)

    def accumulate(
        self, grads: Tree, step: Tree, anchor: Tree, iterates: TwoQueryIterates, clock: Clock
    ) -> jax.Array:
        return _tree.mix(iterates.accumulated, step, 1 / clock.t)


def mirror_prox(
    learning_rate: optax.ScalarOrSchedule, domain: Domain | None = None, *, average: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Mirror-Prox with a given step size: extragradient, when the domain is Euclidean.

    An iteration takes two steps, `x = prox(y, eta F(y))` and `y = prox(y, eta F(x))`. For
    an L-smooth monotone F and `eta <= 1/L`, the mean of the x, weighted by `eta`, has a
    duality gap of O(1/T).

    Args:
      learning_rate: `eta`, or a schedule. A schedule gets the number of gradients used
        before the iteration (0, 2, 4, ...), so both steps share one value.
      domain: the feasible set, in any geometry. The blocks of a `Product` all get `eta`.
      average: whether `eval_params` gives the mean or the last point.

    Returns:
      A transformation whose `update` takes F in place of a gradient, and needs `params`.

    Examples:
      >>> sol = ou.minimax(lambda u, v: u * v, (1.0, 1.0), ou.mirror_prox(0.5, average=False))
      >>> bool(jnp.hypot(*sol.params) < 1e-6)
      True

    References:
      Nemirovski, "Prox-Method with Rate of Convergence O(1/t) for Variational
      Inequalities", 2004.
    """
    return transformation(MirrorProx(learning_rate, domain, average))
