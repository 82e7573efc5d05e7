"""The parts of a point that take steps of different sizes, and the weights that balance them."""

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates
from optax_universal.penalties import Penalty

# The logarithm of a weight changes by up to RATE / (t + PATIENCE) in iteration t. In 5,000
# iterations that spans 20 decades, and late in a run the norm settles.
RATE, PATIENCE = 10.0, 50.0
# A move of fewer rounding errors than this is none.
ROUNDING = 16.0
# The limit on a weight and on its reciprocal, which keeps a step finite in float32.
MAX_WEIGHT = 1e18


class Blocks:
    """The blocks of a `Product`, the two players of a free game, or else the whole point."""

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

    def lengths(self, x: Tree) -> jax.Array:
        """The norm of `x` in each block."""
        return jnp.stack(self.product._measure(lambda _, part: _reduce.norm(part), x))

    def distance(self, weights: jax.Array, x: Tree, y: Tree) -> jax.Array:
        """The weighted norm of the move `x - y`."""
        return _reduce.norm(self.lengths(_tree.sub(x, y)) / jnp.sqrt(weights))

    def size(self, weights: jax.Array, g: Tree) -> jax.Array:
        """The dual norm, which measures the operator."""
        return _reduce.norm(self.lengths(g) * jnp.sqrt(weights))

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


def _shares(lengths: jax.Array) -> jax.Array:
    return (lengths / _tree.nonzero(_reduce.norm(lengths))) ** 2


def balanced(
    it: AutoMirrorProxIterates,
    extents: jax.Array,
    moved: jax.Array,
    advances: jax.Array,
    surprises: jax.Array,
    *,
    t: jax.Array,
) -> jax.Array:
    """The weights, moved to where each block has gone as far, counted in its own steps.

    That does not depend on any block's units. One whose steps are too short goes straight, and one
    whose steps are too long goes to and fro.

    Args:
      it: the iterates.
      extents: for each block, the norm of the epoch's mean.
      moved: how far that is from the epoch's start.
      advances: its `|x - y|`.
      surprises: its `|g - M|`.
      t: the number of the iteration.
    """
    root, tiny = jnp.sqrt(it.weights), jnp.finfo(it.weights.dtype).tiny
    # At a vertex, or below rounding, only the operator shows how long a step would have been.
    advances = jnp.where(advances > 0, advances, it.step_size * it.weights * surprises)
    odds = jnp.log(_shares(moved / root) + tiny) - jnp.log(_shares(advances / root) + tiny)
    change = jnp.clip(odds, -1, 1)
    # A block slows down only as far as it holds the others back. Those that do set the step size,
    # so the changes are relative to theirs.
    burden = _shares(surprises * root)
    change = jnp.where(change > 0, change, change * burden)
    change -= change @ burden
    # Rounding errors at a solution are no evidence, and would spoil the weights for a later change.
    moving = jnp.any(moved > ROUNDING * jnp.finfo(root.dtype).eps * extents)
    rate = jnp.where(moving & jnp.any(surprises > 0), RATE / (t + PATIENCE), 0)
    return jnp.clip(it.weights * jnp.exp(rate * change), 1 / MAX_WEIGHT, MAX_WEIGHT)
