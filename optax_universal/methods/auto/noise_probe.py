"""A test for a stochastic gradient oracle, which evaluates the gradient twice at one point.

The first gradient of such a *probe* is *held*: it is stored, and nothing moves. The second is the
*repeat*.
"""

import jax
import jax.numpy as jnp

from optax_universal.methods.auto.iterates import AutoIterates

# The first probe is as early as it can be, once one step has measured the gradient mapping.
FIRST_PROBE = 2
# A difference above this fraction of the gradient mapping is noise. Below it the run is far from
# the solution, where momentum still pays.
NOISE_LEVEL = 0.25
# A probe costs a gradient, so each comes about this many times as late as the last.
SPACING = 3
# Beyond this the next probe would overflow an int32.
_LAST_COUNT = 2**29


def held_and_repeat(it: AutoIterates, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether gradient number `count` is to be held, and whether it is the repeat."""
    return ~it.noisy & (count == it.probe - 1), ~it.noisy & (count == it.probe)


def detect_noise(it: AutoIterates, repeat: jax.Array, difference: jax.Array) -> AutoIterates:
    """The iterates with the test's result on a `repeat`, and the time of the next probe."""
    differs = repeat & (difference > NOISE_LEVEL * it.slope)
    return it._replace(
        noisy=it.noisy | differs,
        slope=jnp.where(differs, 1, it.slope),
        probe=jnp.where(repeat, SPACING * (jnp.minimum(it.probe, _LAST_COUNT) + 1), it.probe),
    )


def reschedule(it: AutoIterates, count: jax.Array) -> AutoIterates:
    """The iterates after gradient `count` was rejected: a probe that it was in starts again."""
    held, repeat = held_and_repeat(it, count)
    return it._replace(probe=jnp.where(held | repeat, count + 2, it.probe))
