"""AcceleGrad (Levy, Yurtsever and Cevher, 2018, Algorithm 2 and equation 1)."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock, SizedMethod
from optax_universal.methods.transformation import transformation


class AcceleGradIterates(NamedTuple):
    """The variables of AcceleGrad.

    Attributes:
      y: the sequence of gradient steps.
      z: the sequence of long, projected steps.
      average: the weighted mean of the y, or `None` if y is the answer.
      root: the AdaGrad-norm accumulator in the step size, without a given `g0`.
    """

    y: Tree
    z: Tree
    average: Tree
    root: jax.Array

    def answer(self) -> Tree:
        return self.y if self.average is None else self.average


def _alpha(clock: Clock) -> jax.Array:
    """The paper's weight. Its t counts from 0 and the clock's from 1."""
    return jnp.maximum(clock.t / 4, 1)


class AcceleGrad(SizedMethod):
    """Linear coupling with an AdaGrad step size."""

    name = "accelegrad"
    static_fields = ("constrained", "average")
    update_order = ("y", "z")

    def __init__(
        self,
        domain: Domain | None,
        diameter: chex.Numeric | None,
        g0: chex.Numeric | None,
        constrained: bool,
        average: bool,
    ) -> None:
        super().__init__(domain, diameter)
        self.g0 = _checks.optional_number("g0", g0, _checks.NON_NEGATIVE)
        self.constrained = bool(constrained)
        self.average = bool(average)

    @property
    def stays_feasible(self) -> bool:
        return self.constrained

    def init(self, start: Tree) -> AcceleGradIterates:
        mean = start if self.average else None
        return AcceleGradIterates(start, start, mean, _tree.scalar(0, start))

    def query(self, iterates: AcceleGradIterates, clock: Clock) -> Tree:
        return _tree.mix(iterates.y, iterates.z, 1 / _alpha(clock))

    def step(self, grads: Tree, iterates: AcceleGradIterates, clock: Clock) -> AcceleGradIterates:
        _, z, mean, root = iterates
        alpha, gradient_norm = _alpha(clock), _reduce.norm(grads)
        if self.g0 is None:
            root = jnp.where(root == 0, gradient_norm, root)
        root = _tree.hypot(root, alpha * gradient_norm)
        g0 = _tree.scalar(0 if self.g0 is None else self.g0, z)
        eta = 2 * self.diameter / _tree.nonzero(_tree.hypot(g0, root))

        x = self.query(iterates, clock)
        y = self.descend(x, eta, grads) if self.constrained else _tree.add_scaled(x, -eta, grads)
        z = self.descend(z, alpha * eta, grads)
        if mean is not None:
            alphas = jnp.where(clock.t <= 3, clock.t, 1.5 + clock.t * (clock.t + 1) / 8)
            mean = _tree.average(mean, y, alpha / alphas, clock.count)
        return AcceleGradIterates(y, z, mean, root)


def accelegrad(
    domain: Domain | None = None,
    *,
    diameter: chex.Numeric | None = None,
    g0: chex.Numeric | None = 0.0,
    constrained: bool = False,
    average: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """AcceleGrad: accelerated and universal on unconstrained problems, one gradient a step.

    Step t, from 0, with `a = max(1, (t + 1) / 4)` and P the projection:

        x = z / a + (1 - 1 / a) y;    g = gradient at x
        eta = 2 D / sqrt(g0**2 + sum over s <= t of a_s**2 |g_s|**2)
        z = P(z - a eta g);           y = x - eta g

    The mean of the y, weighted by `a`, has an error of O(1/T²) on a smooth loss and
    O(√(log T / T)) on a non-smooth or noisy one.

    By default `domain` is no constraint: it only has to contain a minimiser, and the
    queries and the answer may lie outside it.

    Args:
      domain: a Euclidean set. `None`, with a `diameter`, leaves the projection out, as in
        the paper's appendix E.2.
      diameter: D, the largest distance in the set: 2r for a ball of radius r. By default
        the domain's.
      g0: the paper's G, a bound on the gradients; its experiments use 0. `None` takes the
        norm of the first nonzero gradient.
      constrained: also project y, which makes `domain` a constraint. Only the non-smooth
        rate is proven then (the remark after Theorem 3.2).
      average: whether `eval_params` gives the mean or y, which is often better.

    Returns:
      A transformation whose `update` needs `params`.

    Examples:
      >>> sol = ou.minimize(lambda x: (x - 3.0) ** 2, 0.0, ou.accelegrad(diameter=10.0))
      >>> print(f"{sol.params:.2f}")
      3.00

    References:
      Levy, Yurtsever and Cevher, "Online Adaptive Methods, Universality and
      Acceleration", 2018.
    """
    return transformation(AcceleGrad(domain, diameter, g0, constrained, average))
