"""Optimistic mirror descent (Rakhlin and Sridharan, 2013)."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods import schedules
from optax_universal.methods.base import Clock, Method, SizedMethod
from optax_universal.methods.transformation import transformation


class OptimisticIterates(NamedTuple):
    """The variables before step t.

    Attributes:
      anchor: y_{t-1}, in the domain's mirror coordinates.
      point: x_t, the query.
      hint: M_t, the prediction of the gradient, which is the previous one.
      average: the mean of the past queries, or `None` if the last point is the answer.
      root: the root of the sum of squared gradient differences, `|g - M|**2`, so far.
      step_size: eta_t.
    """

    anchor: Tree
    point: Tree
    hint: Tree
    average: Tree
    root: jax.Array
    step_size: jax.Array

    def answer(self) -> Tree:
        return self.average


class OptimisticMirrorDescent(SizedMethod):
    """Mirror-Prox with the previous gradient as the hint."""

    name = "optimistic_mirror_descent"
    static_fields = ("average",)
    update_order = ("average", "anchor", "point")
    write_only = ("hint",)
    solves_games = True
    takes_any_geometry = True

    def __init__(
        self,
        learning_rate: optax.ScalarOrSchedule | None,
        domain: Domain | None,
        diameter: chex.Numeric | None,
        g0: chex.Numeric | None,
        average: bool,
    ) -> None:
        if learning_rate is not None and diameter is not None:
            raise ValueError("`learning_rate` and `diameter` both set the step size: pass one.")
        super().__init__(domain, diameter)
        self.learning_rate = None if learning_rate is None else schedules.checked(learning_rate)
        self.g0 = _checks.number("g0", 0.0 if g0 is None else g0, _checks.NON_NEGATIVE)
        self.average = bool(average)

    def validate(self) -> None:
        if self.learning_rate is None:
            super().validate()
        else:
            Method.validate(self)

    def domain_size(self, params: Tree) -> jax.Array:
        return self.domain.bregman_radius(params)

    def sized(self, params: Tree) -> Self:
        if self.learning_rate is None:
            return super().sized(params)
        return self._replace(domain=_composite.unweighted(self.domain))

    def init(self, start: Tree) -> OptimisticIterates:
        anchor = self.domain.to_mirror(start) if _tree.size(start) else start
        point = self.domain.from_mirror(anchor) if _tree.size(start) else start
        zero = _tree.scalar(0, start)
        mean = start if self.average else None
        return OptimisticIterates(anchor, point, _tree.zeros(start), mean, zero, zero)

    def step(self, grads: Tree, iterates: OptimisticIterates, clock: Clock) -> OptimisticIterates:
        y, x, hint, mean, root, eta = iterates
        if self.learning_rate is None:
            g0 = _tree.scalar(self.g0, y)
            old_root, root = root, _tree.hypot(root, self.domain._distance(grads, hint, dual=True))
            next_eta = self.diameter / _tree.nonzero(jnp.maximum(root + old_root, g0))
            # Until a gradient is nonzero the rule gives D / g0, which needs a g0.
            first_eta = jnp.where(g0 == 0, next_eta, self.diameter / _tree.nonzero(g0))
            eta = jnp.where(old_root == 0, first_eta, eta)
            # The step size lags, and an unbounded domain does not catch a step that is too long.
            eta = _tree.select(
                self.unbounded, jnp.minimum(eta, self.diameter / _tree.nonzero(root)), eta
            )
        else:
            eta, next_eta = (
                schedules.rate_at(self.learning_rate, clock.count + i, y) for i in (0, 1)
            )
        if mean is not None:
            mean = _tree.average(mean, x, 1 / clock.t, clock.count)
        y = _composite.mirror_step(self.domain, None, y, grads, eta)
        x = self.domain.from_mirror(_composite.mirror_step(self.domain, None, y, grads, next_eta))
        return OptimisticIterates(y, x, grads, mean, root, next_eta)

    def query(self, iterates: OptimisticIterates, clock: Clock) -> Tree:
        return iterates.point


def optimistic_mirror_descent(
    learning_rate: optax.ScalarOrSchedule | None = None,
    domain: Domain | None = None,
    *,
    diameter: chex.Numeric | None = None,
    average: bool = True,
    g0: chex.Numeric | None = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Optimistic mirror descent: Mirror-Prox's rate on games with one gradient a step.

    With `g = F(x)`, step t is `y = prox(y, eta_t g)` and then `x = prox(y, eta_{t+1} g)`.
    Without a learning rate, and with `S_t` the sum of `|g_s - g_{s-1}|**2` up to t,

        eta_t = D / max(sqrt(S_{t-1}) + sqrt(S_{t-2}), g0)

    On an unbounded domain the step of y is also at most `D / sqrt(S_t)`.

    Args:
      learning_rate: `eta`, at most 1/2L for an L-smooth F, or a schedule. The blocks of a
        `Product` all get it. `None` selects the rule above.
      domain: the feasible set, in any geometry.
      diameter: D in the rule, as for `universal_mirror_prox`. By default the domain's.
      average: whether `eval_params` gives the mean of the x or the last one.
      g0: the rule's 1. `None` or 0 makes the run independent of the scale of F.

    Returns:
      A transformation whose `update` takes F in place of a gradient, and needs `params`.

    Examples:
      >>> opt = ou.optimistic_mirror_descent(0.3, average=False)
      >>> sol = ou.minimax(lambda u, v: u * v, (1.0, 1.0), opt)
      >>> bool(jnp.hypot(*sol.params) < 1e-6)
      True

    References:
      Rakhlin and Sridharan, "Optimization, Learning, and Games with Predictable
      Sequences", 2013, as quoted in section 3.2 of Bach and Levy, 2019.
    """
    return transformation(OptimisticMirrorDescent(learning_rate, domain, diameter, g0, average))
