"""Decoupled weight decay, with a default that only offsets the growth which noise causes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _tree
from optax_universal.methods.auto_train.layers import Layer

# A random walk raises a leaf's norm by the square of its relative step, so the default rate is this
# multiple of that square, as in AdamC (Defazio, 2025). It has no units, and vanishes with the step.
# With less, data that are few overfit. More holds back weights that have to grow.
DEFAULT_FACTOR = 4.0


def rates(
    weight_decay: chex.Numeric | None,
    layers: list[Layer],
    steps: jax.Array,
    sizes: jax.Array,
    at_bound: jax.Array,
) -> jax.Array:
    """The fraction of each leaf that decays in this step.

    The default leaves a leaf alone once it has settled, and its step is no longer `at_bound`.
    """
    matrices = np.array([not layer.is_vector for layer in layers])
    if weight_decay is not None:
        return jnp.where(matrices, jnp.minimum(_tree.scalar(weight_decay, steps) * steps, 1), 0)
    unconstrained = np.array([layer.is_unconstrained for layer in layers])
    return jnp.where(matrices & unconstrained & at_bound, DEFAULT_FACTOR * (steps / sizes) ** 2, 0)


def decaying_entries(by_default: bool, layer: Layer, leaf: jax.Array, grad: jax.Array) -> jax.Array:
    """The entries of `leaf` that decay. The default spares those that this batch did not use."""
    if layer.is_vector:
        return jnp.zeros_like(leaf)
    return jnp.where(grad == 0, 0, leaf) if by_default else leaf
