"""The step size R / S: a DoG distance estimate over an AdaGrad-norm of gradient differences.

R, the *radius*, follows the distance moved, as in distance over gradients (Ivgi, Hinder and Carmon,
2023). S accumulates gradient differences, as in UniXGrad. Both have forgetting factors.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import GradientNorms, StepMeasures

# The initial radius, as a fraction of 1 + |start|. Too small costs a step for each factor GROWTH.
INITIAL_RADIUS = 1e-5
# The radius grows by at most this factor in a step, which one rejected step undoes.
GROWTH = 4.0
# Noise hides the early progress, so up to this gradient the radius grows regardless.
WARM_UP = 8
# The radius's target is this multiple of the norm of the displacement.
DISTANCE_FACTOR = 2.0
# Along the floor of a nonsmooth valley the displacement is straight, and short beside the steps.
# There the multiple gains VALLEY * sqrt(k). The power keeps that from any curved path.
VALLEY, VALLEY_POWER = 0.3, 8
# Under noise the multiple is annealed, over about ANNEALING steps, to where a random walk alone
# cannot raise the radius.
LATE_DISTANCE_FACTOR, ANNEALING = 0.6, 2000.0
# Where a loss is flat, the noise of its mini-batches is small too. So steps that are less aligned
# with the displacement than random ones, which have FLAT_ALIGNMENT, show that it follows a
# direction of low curvature. Progress is slow there although the solution is far, so the radius
# stops decaying, up to FLAT_SLACK times its target. Raising it would throw a neural network off.
FLAT_ALIGNMENT, FLAT_SLACK = 1.0, 4.0
# Gradient differences are forgotten as this power of their age, so that S decreases as the run
# converges.
FORGETTING, NOISY_FORGETTING = 8.0, 30.0
# A noisy run never restarts. Its displacement and radius decay instead, as this power of their age.
DISTANCE_FORGETTING = 3.0
# S is at least this many rounding errors of the gradient, or the prox's error exceeds R.
ROUNDING_FLOOR = 8.0
# Under noise the prox remembers up to this many gradients: see `dual_averaging_memory`.
MAX_MEMORY = 1000
# The step stays this far below overflow, which leaves room for the memory.
_HEADROOM = 2.0**12


def dual_averaging_memory(it: AutoIterates) -> jax.Array:
    """M, the number of gradients that `previous` stands for.

    As in dual averaging, it keeps noise from knocking the leader off a face or off a zero.
    """
    return it.by_noise(0, jnp.minimum(it.k, MAX_MEMORY))


def accumulate(
    it: AutoIterates, norms: GradientNorms, memory: jax.Array, forgets: jax.Array
) -> jax.Array:
    """S: the root of the decayed sum of squared gradient differences, held above rounding."""
    decay = jnp.sqrt(it.forgetting_factor(it.by_noise(FORGETTING, NOISY_FORGETTING)))
    summed = jnp.hypot(jnp.where(forgets, decay, 1) * it.root, norms.difference)
    rounding = ROUNDING_FLOOR * jnp.finfo(it.root.dtype).eps * (1 + memory) * norms.gradient_norm
    return jnp.maximum(summed, rounding)


def warm_up_radius(it: AutoIterates, t: jax.Array) -> jax.Array:
    """The radius for the step of gradient `t`."""
    return it.radius * jnp.where(it.noisy & (t <= WARM_UP), GROWTH, 1)


def step(it: AutoIterates) -> jax.Array:
    """γ, the step size."""
    return jnp.minimum(it.radius / _tree.nonzero(it.root), jnp.finfo(it.root.dtype).max / _HEADROOM)


def displacement(it: AutoIterates, weight: jax.Array, direction: Tree) -> Tree:
    """d, after the answer has moved by `weight * direction` in scaled coordinates."""
    decay = it.by_noise(1, it.forgetting_factor(DISTANCE_FORGETTING))
    kept = _tree.scale(jnp.where(it.age == 0, 0, decay), it.travel)
    return _tree.add_scaled(kept, decay * weight, direction)


def mean_alignment(it: AutoIterates, measured: StepMeasures) -> jax.Array:
    """A moving average of the alignment, over the steps that moved."""
    moved = (measured.step_length > 0) & (measured.distance > 0)
    weight = jnp.where(moved, 1 - it.forgetting_factor(NOISY_FORGETTING), 0)
    return _tree.mix(it.slope, measured.alignment, weight)


def distance_estimate(it: AutoIterates, measured: StepMeasures, t: jax.Array) -> jax.Array:
    """R, moved at a bounded rate towards a multiple of the norm of the displacement."""
    valley = VALLEY * jnp.sqrt(it.k) * jnp.clip(measured.displacement_cosine, 0, 1) ** VALLEY_POWER
    annealed = LATE_DISTANCE_FACTOR + (DISTANCE_FACTOR - LATE_DISTANCE_FACTOR) / (1 + t / ANNEALING)
    target = it.by_noise(DISTANCE_FACTOR + valley, annealed) * measured.distance
    decays = it.noisy & (measured.step_length > 0)
    floor = jnp.where(decays, it.forgetting_factor(DISTANCE_FORGETTING), 1) * it.radius
    is_flat = it.slope < FLAT_ALIGNMENT
    floor = jnp.where(is_flat, jnp.clip(FLAT_SLACK * target, floor, it.radius), floor)
    return jnp.maximum(floor, jnp.minimum(target, GROWTH * it.radius))
