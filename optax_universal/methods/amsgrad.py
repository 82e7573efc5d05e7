"""Projected AMSGrad (Reddi, Kale and Kumar, 2018)."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods import schedules
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation

# Added to the root of the second moment, relative to the largest gradient entry so far.
_EPS = 1e-15


class AMSGradIterates(NamedTuple):
    """The variables of AMSGrad.

    Attributes:
      point: x, the query and the answer.
      mu: the first moment, in units of `unit`.
      nu: the second moment, in units of `unit**2`.
      nu_max: the largest `nu` so far.
      unit: the scale of the moments: the largest gradient entry so far, which keeps the
        squares in range.
    """

    point: Tree
    mu: Tree
    nu: Tree
    nu_max: Tree
    unit: jax.Array

    def answer(self) -> None:
        return None


class AMSGrad(Method):
    """Optax's AMSGrad scaling, followed by a projection in the matching norm."""

    name = "amsgrad"

    def __init__(
        self,
        learning_rate: optax.ScalarOrSchedule,
        domain: Domain | None,
        b1: chex.Numeric,
        b2: chex.Numeric,
    ) -> None:
        super().__init__(domain)
        self.learning_rate = schedules.checked(learning_rate)
        self.b1 = _checks.decay("b1", b1)
        self.b2 = _checks.decay("b2", b2)

    def validate(self) -> None:
        super().validate()
        if not self.domain.has_weighted_projection:
            raise ValueError(
                f"`amsgrad` projects in a weighted norm, which the `domain` {self.domain!r} does "
                "not offer. Use a domain such as Box, L2Ball or Simplex, or ou.adagrad_norm."
            )

    def init(self, start: Tree) -> AMSGradIterates:
        squares = jax.tree.map(jnp.abs, _tree.zeros(start))
        return AMSGradIterates(start, _tree.zeros(start), squares, squares, _tree.scalar(0, start))

    def step(self, grads: Tree, iterates: AMSGradIterates, clock: Clock) -> AMSGradIterates:
        x, mu, nu, nu_max, old_unit = iterates
        unit = jnp.maximum(old_unit, jax.lax.stop_gradient(_reduce.max_abs(grads)))
        ratio = old_unit / _tree.nonzero(unit)
        moments: Any = optax.ScaleByAmsgradState(
            clock.count, _tree.scale(ratio, mu), *_tree.scale(ratio * ratio, (nu, nu_max))
        )
        b1, b2 = _tree.scalar(self.b1, x), _tree.scalar(self.b2, x)
        scaling = optax.scale_by_amsgrad(
            b1, b2, _EPS, bias_correction_mu=False, bias_correction_nu=False
        )
        # Optax divides a complex moment by a real one, which strict promotion forbids.
        with jax.numpy_dtype_promotion("standard"):
            direction, moments = scaling.update(
                _tree.scale(1 / _tree.nonzero(unit), grads), moments
            )

        x = _tree.add_scaled(x, -schedules.rate_at(self.learning_rate, clock.count, x), direction)
        steps = jax.tree.map(lambda v: 1 / (_tree.sqrt(v) + _EPS), moments.nu_max)
        x = _composite.prox(self.domain, None, x, steps)
        return AMSGradIterates(x, moments.mu, moments.nu, moments.nu_max, unit)

    def query(self, iterates: AMSGradIterates, clock: Clock) -> Tree:
        return iterates.point


def amsgrad(
    learning_rate: optax.ScalarOrSchedule,
    domain: Domain | None = None,
    *,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.999,
) -> optax.GradientTransformationExtraArgs:
    """AMSGrad as its paper states it, a baseline.

    Unlike `optax.amsgrad` it has no bias correction and no absolute `eps`, and it projects
    in the norm weighted by the root of the second moment. A Euclidean projection after
    per-coordinate steps would converge to the wrong point.

    Args:
      learning_rate: a constant or a schedule. The paper's theorem takes `c / sqrt(t)`.
      domain: a Euclidean feasible set with a weighted projection.
      b1: the decay of the first moment.
      b2: the decay of the second moment.

    Returns:
      A transformation whose `update` needs `params`. The last point is the answer.

    Examples:
      >>> sol = ou.minimize(lambda x: (x - 3.0) ** 2, 0.0, ou.amsgrad(0.1, ou.domains.Box(0, 1)))
      >>> print(sol.params)
      1.0

    References:
      Reddi, Kale and Kumar, "On the Convergence of Adam and Beyond", 2018.
    """
    return transformation(AMSGrad(learning_rate, domain, b1, b2))
