"""The step, R / S: a distance lately travelled over a recent change of the gradient."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import Course, Reading

# The first radius, as a part of 1 + |start|. Too small costs a step for each factor GROWTH.
FIRST_RADIUS = 1e-5
# The radius grows by at most this factor in a step, which one retreat undoes.
GROWTH = 4.0
# Noise hides the early progress, so up to this gradient the radius grows regardless.
WARM_UP = 8
# The radius aims at this multiple of the distance travelled.
MULTIPLE = 2.0
# Along the floor of a kinked valley the travel is straight, and short beside the steps. There
# the multiple gains VALLEY * sqrt(k). The power keeps that from any path that bends.
VALLEY, VALLEY_POWER = 0.3, 8
# Under noise the multiple falls, over about COOLING steps, to where a random walk alone cannot
# raise the radius.
LATE_MULTIPLE, COOLING = 0.6, 2000.0
# Where a loss is flat, the noise of its mini-batches is small too. So steps that are less aligned
# with the travel than random ones, which have FLAT, show that it leads along a flat direction. It
# is slow there although the end is far, so the radius stops fading, up to FLAT_SLACK times its aim.
# Raising the radius instead would throw a neural network off.
FLAT, FLAT_SLACK = 1.0, 4.0
# Old surprises fade as this power of their age, so that S falls as the run converges.
FORGETTING, NOISY_FORGETTING = 8.0, 30.0
# A noisy run never restarts. Its travel and its radius fade instead, as this power of their age.
FADE = 3.0
# S is at least this many rounding errors of the gradient, or the prox's error exceeds R.
ROUNDING_FLOOR = 8.0
# Under noise the prox remembers up to this many gradients: see `memory`.
LONGEST_MEMORY = 1000
# The step stays this far below overflow, which leaves room for the memory.
_HEADROOM = 2.0**12


def memory(it: AutoIterates) -> jax.Array:
    """M, the number of gradients that `previous` stands for.

    As in dual averaging, it keeps noise from knocking the leader off a face or off a zero.
    """
    return it.either(0, jnp.minimum(it.k, LONGEST_MEMORY))


def root(it: AutoIterates, seen: Reading, memory: jax.Array, fades: jax.Array) -> jax.Array:
    """S: a fading root of summed squared surprises, held above rounding."""
    fading = jnp.sqrt(it.fading(it.either(FORGETTING, NOISY_FORGETTING)))
    summed = jnp.hypot(jnp.where(fades, fading, 1) * it.root, seen.surprise)
    rounding = ROUNDING_FLOOR * jnp.finfo(it.root.dtype).eps * (1 + memory) * seen.size
    return jnp.maximum(summed, rounding)


def warmed(it: AutoIterates, t: jax.Array) -> jax.Array:
    """The radius for the step of gradient `t`."""
    return it.radius * jnp.where(it.noisy & (t <= WARM_UP), GROWTH, 1)


def step(it: AutoIterates) -> jax.Array:
    """γ, what multiplies the gradient."""
    return jnp.minimum(it.radius / _tree.nonzero(it.root), jnp.finfo(it.root.dtype).max / _HEADROOM)


def travel(it: AutoIterates, share: jax.Array, pull: Tree) -> Tree:
    """The travel after the answer has moved by `share * pull`, in units."""
    fading = it.either(1, it.fading(FADE))
    kept = _tree.scale(jnp.where(it.age == 0, 0, fading), it.travel)
    return _tree.add_scaled(kept, fading * share, pull)


def mean_alignment(it: AutoIterates, course: Course) -> jax.Array:
    """A fading mean of the alignment, over the steps that moved."""
    moved = (course.stride > 0) & (course.distance > 0)
    share = jnp.where(moved, 1 - it.fading(NOISY_FORGETTING), 0)
    return _tree.mix(it.slope, course.alignment, share)


def radius(it: AutoIterates, course: Course, t: jax.Array) -> jax.Array:
    """R, moved at a bounded rate towards a multiple of the distance travelled."""
    valley = VALLEY * jnp.sqrt(it.k) * jnp.clip(course.straightness, 0, 1) ** VALLEY_POWER
    cooled = LATE_MULTIPLE + (MULTIPLE - LATE_MULTIPLE) / (1 + t / COOLING)
    wanted = it.either(MULTIPLE + valley, cooled) * course.distance
    least = jnp.where(it.noisy & (course.stride > 0), it.fading(FADE), 1) * it.radius
    least = jnp.where(it.slope < FLAT, jnp.clip(FLAT_SLACK * wanted, least, it.radius), least)
    return jnp.maximum(least, jnp.minimum(wanted, GROWTH * it.radius))
