"""UniXGrad (Kavis, Levy, Bach and Cevher, 2019, Algorithm 2)."""

import math

import chex
import jax
import optax

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock
from optax_universal.methods.transformation import transformation
from optax_universal.methods.two_query import Adaptive, AtAverages, TwoQueryIterates
from optax_universal.penalties import Penalty


class UniXGrad(Adaptive, AtAverages):
    """The template with the weights t, remembering the hint M."""

    name = "unixgrad"
    width_factor = 1 / math.sqrt(2)

    def bregman_size(self, params: Tree) -> jax.Array:
        return self.domain.bregman_diameter(params)

    def step_size(self, iterates: TwoQueryIterates, clock: Clock) -> Tree:
        return _tree.scale(2 * clock.t, self.eta(iterates))

    def weight(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        return 2 / (clock.t + 1)

    def remember(self, hint: Tree, x: Tree) -> Tree:
        return hint

    def accumulate(
        self, grads: Tree, step: Tree, anchor: Tree, iterates: TwoQueryIterates, clock: Clock
    ) -> Tree:
        gradient_difference = self.distance(grads, iterates.memory, dual=True)
        weighted = _tree.scale(clock.t, gradient_difference)
        return jax.tree.map(_tree.hypot, iterates.accumulated, weighted)


def unixgrad(
    domain: Domain | None,
    *,
    penalty: Penalty | None = None,
    diameter: chex.Numeric | None = None,
    g0: chex.Numeric | None = 1.0,
    per_coordinate: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """UniXGrad: the optimal rate on a bounded set, smooth or not, noisy or not.

    Iteration t takes two steps, with `w = 2 / (t + 1)`:

        eta = 2 D / sqrt(g0**2 + sum over i < t of i**2 |g_i - M_i|**2)
        M = gradient at (1 - w) mean + w y;    mean = (1 - w) mean + w prox(y, t eta M)
        g = gradient at mean;                  y = prox(y, t eta g)

    The error of `mean` after T iterations is O(L D²/T² + σ D/√T) on a smooth loss and
    O(G D/√T) on any convex one. Read it with `eval_params`. On an unbounded domain, which the
    paper does not cover, the root in `eta` is kept above the size of each gradient.

    Args:
      domain: the feasible set, in any geometry.
      penalty: a term to add to the loss, handled by its prox.
      diameter: D, the root of the largest Bregman divergence: √2 r for a ball of radius r.
        By default the domain's.
      g0: the paper's 1, which has the units of a gradient and slows a run whose gradients
        are far smaller. `None` or 0 takes the dual norm of the first nonzero gradient, so
        that the run does not depend on the scale of the loss.
      per_coordinate: give each coordinate its own sum and its own D, and take the prox in
        the matching weighted norm. This is not in the paper.

    Returns:
      A transformation whose `update` needs `params`.

    Examples:
      >>> opt = ou.unixgrad(ou.domains.L2Ball(1.0))
      >>> sol = ou.minimize(lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2), jnp.zeros(2), opt)
      >>> print(sol.params.round(3))
      [0.6 0.8]

    References:
      Kavis, Levy, Bach and Cevher, "UniXGrad: A Universal, Adaptive Algorithm with Optimal
      Guarantees for Constrained Optimization", 2019.
    """
    return transformation(UniXGrad(domain, penalty, diameter, g0, per_coordinate))
