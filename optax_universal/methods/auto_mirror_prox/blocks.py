"""A block-diagonal preconditioner: one weight for each player, like PDLP's primal weight."""

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates
from optax_universal.penalties import Penalty

# The logarithm of a weight changes by up to RATE / (t + RATE_OFFSET) in iteration t. In 5,000
# iterations that spans 20 decades, and late in a run the norm settles.
RATE, RATE_OFFSET = 10.0, 50.0
# A move of fewer rounding errors than this is none.
ROUNDING = 16.0
# The limit on a weight and on its reciprocal, which keeps a step finite in float32.
MAX_WEIGHT = 1e18


class Blocks:
    """The blocks of a `Product`, the two players of an unconstrained game, or the whole point."""

    def __init__(self, domain: Domain, penalty: Penalty | None, like: Tree) -> None:
        self.domain, self.penalty = domain, penalty
        pair = Product((domain, domain))
        is_free_pair = type(like) is tuple and len(like) == 2 and isinstance(domain, Unconstrained)
        if isinstance(domain, Product):
            self.product = domain
        else:
            splits = is_free_pair and _composite.has_prox(pair, penalty)
            self.product = pair if splits else Product(domain)

    def __len__(self) -> int:
        return len(self.product._blocks)

    def block_norms(self, x: Tree) -> jax.Array:
        """The norm of `x` in each block."""
        return jnp.stack(self.product._measure(lambda _, part: _reduce.norm(part), x))

    def distance(self, weights: jax.Array, x: Tree, y: Tree) -> jax.Array:
        """The weighted norm of the move `x - y`."""
        return _reduce.norm(self.block_norms(_tree.sub(x, y)) / jnp.sqrt(weights))

    def dual_norm(self, weights: jax.Array, g: Tree) -> jax.Array:
        """The dual norm, which measures the operator."""
        return _reduce.norm(self.block_norms(g) * jnp.sqrt(weights))

    def descend(self, y: Tree, g: Tree, steps: jax.Array) -> Tree:
        """The prox step from `y`, with one of `steps` for each block."""
        product = self.product
        moved = product._map(
            lambda _, p, part, s: _tree.add_scaled(p, -s, part), y, product._split(g), list(steps)
        )
        if len(self) == 1:
            end = _composite.prox(self.domain, self.penalty, moved, steps[0])
        else:
            end = _composite.prox(product, self.penalty, moved, product._structure.unflatten(steps))
        return _composite.inside(self.domain, end)


def _shares(block_norms: jax.Array) -> jax.Array:
    return (block_norms / _tree.nonzero(_reduce.norm(block_norms))) ** 2


def balance_weights(
    it: AutoMirrorProxIterates,
    mean_norms: jax.Array,
    moved: jax.Array,
    extrapolations: jax.Array,
    differences: jax.Array,
    *,
    t: jax.Array,
) -> jax.Array:
    """The weights, moved to where all blocks have the same ratio of displacement to step length.

    That ratio does not depend on any block's scale. A block whose steps are too short goes
    straight, and one whose steps are too long oscillates.

    Args:
      it: the iterates.
      mean_norms: for each block, the norm of the epoch's mean.
      moved: the distance of that mean from the epoch's start.
      extrapolations: its `|x - y|`.
      differences: its `|g - M|`.
      t: the number of the iteration.
    """
    root, tiny = jnp.sqrt(it.weights), jnp.finfo(it.weights.dtype).tiny
    # At a vertex, or below rounding, only the operator shows how long a step would have been.
    steps = jnp.where(extrapolations > 0, extrapolations, it.step_size * it.weights * differences)
    log_ratio = jnp.log(_shares(moved / root) + tiny) - jnp.log(_shares(steps / root) + tiny)
    change = jnp.clip(log_ratio, -1, 1)
    # A weight decreases only in proportion to its block's share of the operator difference. Blocks
    # with large shares set the step size, so the changes are relative to theirs.
    difference_shares = _shares(differences * root)
    change = jnp.where(change > 0, change, change * difference_shares)
    change -= change @ difference_shares
    # Rounding errors at a solution are no evidence, and would skew the weights for a later change.
    moving = jnp.any(moved > ROUNDING * jnp.finfo(root.dtype).eps * mean_norms)
    rate = jnp.where(moving & jnp.any(differences > 0), RATE / (t + RATE_OFFSET), 0)
    return jnp.clip(it.weights * jnp.exp(rate * change), 1 / MAX_WEIGHT, MAX_WEIGHT)
