"""Universal Mirror-Prox (Bach and Levy, 2019, Algorithm 1 and equation 5)."""

import math

import chex
import jax
import optax

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock
from optax_universal.methods.transformation import transformation
from optax_universal.methods.two_query import Adaptive, TwoQueryIterates
from optax_universal.penalties import Penalty


class UniversalMirrorProx(Adaptive):
    """The two-query template with uniform averaging, and a step size from the displacements."""

    name = "universal_mirror_prox"
    solves_games = True
    width_factor = 1 / math.sqrt(8)

    def bregman_size(self, params: Tree) -> jax.Array:
        return self.domain.bregman_radius(params)

    def step_size(self, iterates: TwoQueryIterates, clock: Clock) -> Tree:
        return self.eta(iterates)

    def weight(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        return 1 / clock.t

    def accumulate(
        self, grads: Tree, step: Tree, anchor: Tree, iterates: TwoQueryIterates, clock: Clock
    ) -> Tree:
        def grow(root: jax.Array, old: jax.Array, new: jax.Array, eta: jax.Array) -> jax.Array:
            return _tree.hypot(root, _tree.hypot(old, new) / (math.sqrt(5) * _tree.nonzero(eta)))

        x = iterates.memory
        distances = (self.distance(x, self.point(y)) for y in (iterates.anchor, anchor))
        return jax.tree.map(grow, iterates.accumulated, *distances, step)


def universal_mirror_prox(
    domain: Domain | None,
    *,
    penalty: Penalty | None = None,
    diameter: chex.Numeric | None = None,
    g0: chex.Numeric | None = None,
    per_coordinate: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Universal Mirror-Prox, for games and monotone operators F as well as losses.

    Iteration t takes two steps:

        eta = D / sqrt(g0**2 + sum over i < t of Z_i**2)
        x = prox(y, eta F(y));    y' = prox(y, eta F(x))
        Z**2 = (|x - y'|**2 + |x - y|**2) / (5 eta**2)

    The duality gap of the mean of the x after T iterations is O(1/T) for a smooth F, and
    O(√(log T / T)) for a bounded or noisy one. Read it with `eval_params`. On an unbounded domain,
    which the paper does not cover, the root in `eta` is kept above the size of each F.

    Args:
      domain: the feasible set, in any geometry; a `Product` for a game.
      penalty: a convex term for each player, handled by its prox.
      diameter: D, the root of the range of the centred mirror map: r/√2 for a ball of
        radius r, and √2 for a product of two bounded sets. By default the domain's.
      g0: a guess at the largest dual norm of F. `None` or 0 takes the first nonzero one.
      per_coordinate: give each coordinate its own sum and its own D, and take the prox in
        the matching weighted norm. This is not in the paper.

    Returns:
      A transformation whose `update` takes F in place of a gradient, and needs `params`.

    Examples:
      >>> payoff = jnp.array([[2.0, -1.0], [-1.0, 1.0]])
      >>> mixed = ou.domains.EntropicSimplex()
      >>> opt = ou.universal_mirror_prox(ou.domains.Product((mixed, mixed)))
      >>> sol = ou.minimax(lambda u, v: u @ payoff @ v, (jnp.ones(2), jnp.ones(2)), opt)
      >>> print(f"{sol.value:.2f}")
      0.20

    References:
      Bach and Levy, "A Universal Algorithm for Variational Inequalities Adaptive to
      Smoothness and Noise", 2019.
    """
    return transformation(UniversalMirrorProx(domain, penalty, diameter, g0, per_coordinate))
