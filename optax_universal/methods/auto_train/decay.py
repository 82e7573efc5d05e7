"""Weight decay, and a default for it that acts only while the gradients are samples.

With exact gradients the default is off, so that the answer is a minimum of the loss itself.
"""

import chex
import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto_train.layers import Layer

# Under noise AdamW steps about a quarter of its rate, so this makes `weight_decay` mean the same.
UNIT = 4.0
# With less, data that are few overfit. More spoils a long, close fit.
DEFAULT = 0.03
# The momentum promises 0.3 of what a gradient of pure noise does for a move, and all of what a
# steady one does. This parts the two.
FORESEEN = 0.6
# The evidence of noise is a mean over about this many steps, several times the momentum's memory.
MEMORY = 50


def noise_after(noise: jax.Array, stake: jax.Array, foreseen: jax.Array) -> jax.Array:
    """The evidence of noise, with what one gradient and the momentum each promised for a move."""
    return _tree.mix(noise, FORESEEN * stake - foreseen, 1 / MEMORY)


def rate(weight_decay: chex.Numeric | None, noise: jax.Array) -> jax.Array:
    """The multiple of the decaying entries that joins the direction."""
    decay = jnp.where(noise > 0, DEFAULT, 0.0) if weight_decay is None else weight_decay
    return UNIT * _tree.scalar(decay, noise)


def decaying(by_default: bool, layer: Layer, level: jax.Array, leaf: jax.Array) -> jax.Array:
    """The entries of `leaf` that decay. The default spares frozen layers and unused tokens."""
    if layer.is_vector or (by_default and not layer.is_free):
        return jnp.zeros_like(leaf)
    return jnp.where(layer.leaf(level, leaf) == 0, 0, leaf) if by_default else leaf
