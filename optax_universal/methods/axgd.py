"""Accelerated extra-gradient descent (Diakonikolas and Orecchia, 2017)."""

import chex
import jax
import optax

from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock
from optax_universal.methods.transformation import transformation
from optax_universal.methods.two_query import AtAverages, TwoQueryIterates


class AXGD(AtAverages):
    """The two-query template with dual averaging: the anchor is projected only when read."""

    name = "axgd"

    def __init__(self, smoothness: chex.Numeric, domain: Domain | None) -> None:
        super().__init__(domain)
        self.smoothness = _checks.number("smoothness", smoothness, _checks.POSITIVE)

    def init(self, start: Tree) -> TwoQueryIterates:
        return TwoQueryIterates(start, start, None, None)

    def step_size(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        return (clock.t + 1) / (2 * _tree.scalar(self.smoothness, iterates.anchor))

    def weight(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        return 2 * (clock.t + 1) / (clock.t * (clock.t + 3))

    def move(self, anchor: Tree, grads: Tree, step: Tree) -> Tree:
        return _tree.add_scaled(anchor, -step, grads)

    def point(self, anchor: Tree) -> Tree:
        return _tree.cast_like(self.domain.project(anchor), anchor)

    def remember(self, hint: Tree, x: Tree) -> None:
        return None


def axgd(
    smoothness: chex.Numeric, domain: Domain | None = None
) -> optax.GradientTransformationExtraArgs:
    """Accelerated extra-gradient descent, a baseline for smooth, deterministic losses.

    Iteration k takes two steps, with `a = (k + 1) / 2L`, `A` the sum of the `a`,
    `w = a / A` and P the projection:

        q = (1 - w) x + w P(z);    x = (1 - w) x + w P(z - a grad(q));    z = z - a grad(x)

    The error of x is at most `|x_0 - x*|**2 / 2A`. Read it with `eval_params`.

    Args:
      smoothness: L, a Lipschitz constant of the gradient.
      domain: a Euclidean feasible set.

    Returns:
      A transformation whose `update` needs `params`.

    Examples:
      >>> sol = ou.minimize(lambda x: (x - 3.0) ** 2, 0.0, ou.axgd(2.0))
      >>> print(f"{sol.params:.3f}")
      3.000

    References:
      Diakonikolas and Orecchia, "Accelerated Extra-Gradient Descent", 2017.
    """
    return transformation(AXGD(smoothness, domain))
