"""A step size for each leaf: the smaller of what its travel and the loss's decrease allow.

The first is distance over gradients (Ivgi, Hinder and Carmon, 2023), with both forgotten over time,
so that it shrinks again. It is set high enough for a random walk to raise it, as networks need. The
second stops that: it is Polyak's step, with the decrease so far over √t for the gap that remains.
Sizes and distances are root mean squares of a leaf's entries.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree

# The factor of distance over gradients. Where nothing pulls the leader back, noise alone sustains
# the step at about 4. With less, steps die away in a noisy run that is still gaining.
DISTANCE_FACTOR = 5.3
# The factor of Polyak's step. More suits close fits, and less suits fine-tuning.
POLYAK_FACTOR = 2.5
# A distance counts as at least this part of the leaf's size, over t, so that a run can start.
FIRST_DISTANCE = 0.02
# The bound is at least this part of a leaf's size, over √t, so that there is a first decrease.
FIRST_BOUND = 0.025
# The bound is at most this part, so a leaf needs 40 steps to grow tenfold. Faster growth outruns
# the momentum and the answer, and overshoots.
GREATEST_BOUND = 0.06
# It is also at most this over √t. Along a direction that the loss ignores, such as the scale of a
# normalised layer, a constant bound would let noise grow the weights exponentially.
LATE_BOUND = 1.0
# No random walk can sustain this part of the step by distance, so it may pass that late bound. That
# lets a leaf follow a target that moves late in a run.
SAFE_PART = 0.2
# A step is at least this many rounding units of the leaf, or it could never grow again.
ROUNDING_UNITS = 2.0


def by_distance(
    distances: jax.Array, leaf_rms: jax.Array, sizes: jax.Array, t: jax.Array
) -> jax.Array:
    """The steps for leaves whose leaders are these `distances` from their answers."""
    distances = jnp.maximum(distances, FIRST_DISTANCE * sizes / t)
    steps = DISTANCE_FACTOR * distances / (_tree.nonzero(leaf_rms) * jnp.sqrt(t))
    return jnp.maximum(steps, ROUNDING_UNITS * jnp.finfo(sizes.dtype).eps * sizes)


def bound(decrease: jax.Array, predicted: jax.Array, wanted: jax.Array, t: jax.Array) -> jax.Array:
    """The greatest step. It and `wanted`, the step `by_distance`, are parts of each leaf's size."""
    polyak = POLYAK_FACTOR * decrease / _tree.nonzero(predicted)
    late = jnp.maximum(LATE_BOUND / jnp.sqrt(t), SAFE_PART * wanted)
    return jnp.clip(polyak, FIRST_BOUND / jnp.sqrt(t), jnp.minimum(late, GREATEST_BOUND))
