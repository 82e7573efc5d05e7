"""The parts of a point that take steps of different sizes, and the weights that balance them."""

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates
from optax_universal.penalties import Penalty

# The limit on a weight and on its reciprocal. A block that is done stops moving, and without a
# limit its step would vanish.
MAX_WEIGHT = 100.0
# At a restart the weights go this part of the way to their aim, in logarithms: one epoch's
# distances are weak evidence.
ADAPTATION = 0.25
# They say nothing in an epoch shorter than this, or one in which more than this part of the
# iterations saw a kink or noise.
SHORTEST_EPOCH, MOST_ROUGH = 16, 0.2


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


def balanced(it: AutoMirrorProxIterates, moved: jax.Array) -> AutoMirrorProxIterates:
    """The weights moved towards proportion with the squares of how far the blocks `moved`."""
    logs = 2 * jnp.log(_tree.nonzero(moved))
    change = jnp.exp(ADAPTATION * (logs - logs.mean() - jnp.log(it.weights)))
    weights = jnp.clip(it.weights * change, 1 / MAX_WEIGHT, MAX_WEIGHT)
    smooth = (it.epoch.length >= SHORTEST_EPOCH) & (it.epoch.rough < MOST_ROUGH * it.epoch.length)
    weights = jnp.where(smooth & jnp.all(moved > 0), weights, it.weights)
    # No block's step may grow at once, since the old one was at the limit of stability.
    caution = jnp.max(jnp.maximum(weights / it.weights, it.weights / weights))
    return it._replace(
        weights=weights, step_size=it.step_size / caution, root=it.root * jnp.sqrt(caution)
    )
