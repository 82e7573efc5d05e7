"""AdaGrad-norm: AdaGrad with a scalar step size (Levy, Yurtsever and Cevher, 2018, Algorithm 1)."""

import math
from typing import NamedTuple

import chex
import jax
import optax

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock, SizedMethod
from optax_universal.methods.transformation import transformation


class AdaGradIterates(NamedTuple):
    """The variables of AdaGrad.

    Attributes:
      point: x, the query.
      average: the mean of the past queries, or `None` if the last point is the answer.
      root: the root of the sum of squared gradient norms.
    """

    point: Tree
    average: Tree
    root: jax.Array

    def answer(self) -> Tree:
        return self.average


class AdaGradNorm(SizedMethod):
    """Projected gradient descent with the step size `D / sqrt(2 sum |g|**2)`."""

    name = "adagrad_norm"
    static_fields = ("average",)
    update_order = ("average", "point")

    def __init__(self, domain: Domain | None, diameter: chex.Numeric | None, average: bool) -> None:
        super().__init__(domain, diameter)
        self.average = bool(average)

    def init(self, start: Tree) -> AdaGradIterates:
        return AdaGradIterates(start, start if self.average else None, _tree.scalar(0, start))

    def step(self, grads: Tree, iterates: AdaGradIterates, clock: Clock) -> AdaGradIterates:
        x, mean, root = iterates
        if mean is not None:
            mean = _tree.average(mean, x, 1 / clock.t, clock.count)
        root = _tree.hypot(root, _reduce.norm(grads))
        eta = self.diameter / (math.sqrt(2) * _tree.nonzero(root))
        return AdaGradIterates(self.descend(x, eta, grads), mean, root)

    def query(self, iterates: AdaGradIterates, clock: Clock) -> Tree:
        return iterates.point


def adagrad_norm(
    domain: Domain | None = None, *, diameter: chex.Numeric | None = None, average: bool = True
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad with one step size for all coordinates: universal, but not accelerated.

    A step is `x = P(x - eta g)` with `eta = D / sqrt(2 sum |g|**2)`, the sum including
    this step. The mean of the first T queries has an error of at most
    `sqrt(2 D**2 sum |g|**2) / T`, which is O(L D²/T + σ D/√T) for a smooth loss whose
    unconstrained minimiser is in the domain.

    Args:
      domain: a Euclidean feasible set.
      diameter: D, the largest distance in the set: 2r for a ball of radius r. By default
        the domain's.
      average: whether `eval_params` gives the mean or the last point.

    Returns:
      A transformation whose `update` needs `params`.

    Examples:
      >>> sol = ou.minimize(lambda x: jnp.abs(x - 3.0), 0.0, ou.adagrad_norm(diameter=5.0))
      >>> print(f"{sol.params:.1f}")
      3.0

    References:
      Levy, Yurtsever and Cevher, "Online Adaptive Methods, Universality and
      Acceleration", 2018.
    """
    return transformation(AdaGradNorm(domain, diameter, average))
