"""A test for a stochastic gradient oracle, which evaluates the gradient twice at one point.

The first gradient of such a *probe* is *held*: it is stored, and nothing moves. The second is the
*repeat*.
"""

import jax
import jax.numpy as jnp

from optax_universal.methods.auto import step_size
from optax_universal.methods.auto.measures import Norms
from optax_universal.methods.auto.variables import AutoVariables

# The first probe is as early as it can be, once one step has measured the gradient mapping.
FIRST_PROBE = 2
# A difference above this fraction of the gradient mapping is noise. Below it the run is far from
# the solution, where momentum still pays.
NOISE_LEVEL = 0.25
# A probe costs a gradient, so each comes about this many times as late as the last.
SPACING = 3


def held_and_repeat(it: AutoVariables, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether gradient number `count` is to be held, and whether it is the repeat."""
    return ~it.noisy & (count == it.probe - 1), ~it.noisy & (count == it.probe)


def holding(it: AutoVariables, norms: Norms) -> AutoVariables:
    """The variables after a held gradient. Its difference counts now, as the repeat has none."""
    return it._replace(root=step_size.accumulate(it, norms, norms.difference, forgets=False))


def finds_noise(it: AutoVariables, norms: Norms) -> jax.Array:
    """Whether a repeat's difference from the held gradient is noise, and not just rounding."""
    return norms.difference > jnp.maximum(NOISE_LEVEL * it.mapping_norm, step_size.floor(it, norms))


def next_probe(it: AutoVariables, count: jax.Array, rejected: jax.Array) -> jax.Array:
    """The time of the probe after gradient `count`. One with a `rejected` gradient starts again."""
    held, repeat = held_and_repeat(it, count)
    later = SPACING * jnp.minimum(it.probe + 1, jnp.iinfo(jnp.int32).max // SPACING)
    return jnp.where(rejected & (held | repeat), count + 2, jnp.where(repeat, later, it.probe))
