"""A step size for each leaf: the smaller of a DoG step and a Polyak step.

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
# A distance counts as at least this fraction of the leaf's size, over t, so that a run can start.
INITIAL_DISTANCE = 0.02
# The bound is at least this fraction of a leaf's size, over √t, so that there is a first decrease.
INITIAL_BOUND = 0.025
# The bound is at most this fraction, so a leaf needs 40 steps to grow tenfold. Faster growth
# outruns the momentum and the answer, and overshoots.
MAX_BOUND = 0.06
# It is also at most this over √t. Along a direction that the loss ignores, such as the scale of a
# normalised layer, a constant bound would let noise grow the weights exponentially.
LATE_BOUND = 1.0
# No random walk can sustain this fraction of the DoG step, so it may pass that late bound. That
# lets a leaf follow a target that moves late in a run.
SAFE_FRACTION = 0.2
# A step is at least this many rounding units of the leaf, or it could never grow again.
ROUNDING_UNITS = 2.0


def distance_over_gradients(
    distances: jax.Array, leaf_rms: jax.Array, sizes: jax.Array, t: jax.Array
) -> jax.Array:
    """The steps for leaves whose leaders are these `distances` from their answers."""
    distances = jnp.maximum(distances, INITIAL_DISTANCE * sizes / t)
    steps = DISTANCE_FACTOR * distances / (_tree.nonzero(leaf_rms) * jnp.sqrt(t))
    return jnp.maximum(steps, ROUNDING_UNITS * jnp.finfo(sizes.dtype).eps * sizes)


def polyak_bound(
    decrease: jax.Array, predicted: jax.Array, dog_steps: jax.Array, t: jax.Array
) -> jax.Array:
    """The upper bound on the step. It and `dog_steps` are fractions of each leaf's size."""
    polyak = POLYAK_FACTOR * decrease / _tree.nonzero(predicted)
    late = jnp.maximum(LATE_BOUND / jnp.sqrt(t), SAFE_FRACTION * dog_steps)
    return jnp.clip(polyak, INITIAL_BOUND / jnp.sqrt(t), jnp.minimum(late, MAX_BOUND))
