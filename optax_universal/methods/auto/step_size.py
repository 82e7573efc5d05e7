"""The step size R / S: distance over gradients (Ivgi, Hinder and Carmon, 2023), with forgetting.

With deterministic gradients the *radius* R follows the distance from the last restart, and S
accumulates gradient differences, as in UniXGrad. Under noise R follows the distance from the
answer, and S accumulates gradient mappings. That distance is of the order of √γ where the loss is
curved, so the step size γ settles at a multiple of 1 / (curvature · k).
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto.measures import Norms
from optax_universal.methods.auto.variables import AGE_OFFSET, AutoVariables

# The initial radius, as a fraction of 1 + |start|. Too small costs a step for each factor GROWTH.
INITIAL_RADIUS = 1e-5
# The radius grows by at most this factor in a step, which one rejected step undoes.
GROWTH = 4.0
# With deterministic gradients the radius is this multiple of the distance.
DISTANCE_FACTOR = 1.4
# Under noise it follows this multiple. Less lets it collapse by chance where few variables are
# free, and more adds bias at kinks. Without a dense preconditioner many directions stay flat, and
# their random walk inflates the distance.
DENSE_DISTANCE_FACTOR, DIAGONAL_DISTANCE_FACTOR = 1.3, 1.05
# Along the floor of a nonsmooth valley the displacement is straight, and short beside the steps.
# There the multiple gains VALLEY * sqrt(k). The power keeps that from curved paths.
VALLEY, VALLEY_POWER = 0.45, 12
# At this multiple, a random walk alone cannot raise the radius, but a drift can.
DRIFT = 0.5
# The terms of S² are forgotten as this power of their age, so that S follows the gradients down.
FORGETTING = 10.0
# Under noise the radius decays at most as this power of the age.
RADIUS_FORGETTING = 3.0
# S is at least this many rounding errors of the gradient, or the prox's error exceeds R.
ROUNDING_FLOOR = 8.0
# Under noise the prox remembers up to this many gradients: see `dual_averaging_memory`.
MAX_MEMORY = 1000
# The step stays this far below overflow, which leaves room for the memory. As near to underflow,
# the preconditioner stops adapting.
_HEADROOM = 2.0**12


def dual_averaging_memory(it: AutoVariables) -> jax.Array:
    """M, the number of gradients that the multiplier stands for.

    As in dual averaging, it keeps noise from knocking the leader off a face or off a zero.
    """
    return it.by_noise(0, jnp.minimum(it.age, MAX_MEMORY))


def floor(it: AutoVariables, norms: Norms) -> jax.Array:
    """A few rounding errors of the step's direction."""
    rounding = jnp.finfo(it.root.dtype).eps * (1 + dual_averaging_memory(it)) * norms.gradient
    return ROUNDING_FLOOR * rounding


def accumulate(
    it: AutoVariables, norms: Norms, term: jax.Array, forgets: bool | jax.Array
) -> jax.Array:
    """S with one more `term`."""
    decay = jnp.where(forgets, jnp.sqrt(it.forgetting_factor(FORGETTING)), 1)
    return jnp.maximum(_tree.hypot(decay * it.root, term), floor(it, norms))


def recent_term(it: AutoVariables) -> jax.Array:
    """The root mean square of the terms in S."""
    return jnp.sqrt(1 - it.forgetting_factor(FORGETTING)) * it.root


def noise_level(it: AutoVariables, norms: Norms, fresh: jax.Array) -> jax.Array:
    """σ with one more gradient difference, if that is `fresh` from a move."""
    kept = jnp.where(it.noise_level > 0, it.age / (it.age + FORGETTING), 0)
    level = _tree.hypot(_tree.sqrt(kept) * it.noise_level, jnp.sqrt(1 - kept) * norms.difference)
    return jnp.where(fresh, level, it.noise_level)


def expected_term(it: AutoVariables, norms: Norms) -> jax.Array:
    """The term of S for this gradient, which keeps its step within the radius.

    Under noise that is the gradient mapping, which is known only after the step. So this is the
    gradient difference, less the share that the prox has lately cancelled.
    """
    # A difference holds the noise of two gradients.
    uncancelled = jnp.minimum(2**0.5 * recent_term(it) / _tree.nonzero(it.noise_level), 1)
    return jnp.where(it.noisy & (it.noise_level > 0), uncancelled, 1) * norms.difference


def step(it: AutoVariables) -> jax.Array:
    """γ, the step size."""
    return jnp.minimum(it.radius / _tree.nonzero(it.root), jnp.finfo(it.root.dtype).max / _HEADROOM)


def is_near_underflow(it: AutoVariables) -> jax.Array:
    """Whether γ, which falls as the scaling u² grows, has no room left to fall."""
    return step(it) < jnp.finfo(it.root.dtype).tiny * _HEADROOM


def has_moved(it: AutoVariables) -> jax.Array:
    """Whether the last step was more than rounding. One that was not is no reason to shrink."""
    return it.mapping_norm > jnp.finfo(it.root.dtype).eps ** 0.75 * it.root


def deterministic_radius(it: AutoVariables, norms: Norms) -> jax.Array:
    """R, which grows towards a multiple of the displacement."""
    valley = VALLEY * _tree.sqrt(it.age) * jnp.clip(norms.straightness, 0, 1) ** VALLEY_POWER
    return jnp.clip((DISTANCE_FACTOR + valley) * norms.displacement, it.radius, GROWTH * it.radius)


def noisy_radius(
    it: AutoVariables, norms: Norms, t: jax.Array, dense: bool
) -> tuple[jax.Array, jax.Array]:
    """R, which follows a multiple of |z - y|, and the long-run size of the gradient mappings."""
    weight = it.averaging_weight()
    recent = recent_term(it)
    long_run = _tree.moving_rms(it.reference, recent, weight)
    # Noise that rises comes from the leader's own errors, and longer steps would feed it.
    steadiness = jnp.minimum(long_run / _tree.nonzero(recent), 1) ** 2
    target = (DENSE_DISTANCE_FACTOR if dense else DIAGONAL_DISTANCE_FACTOR) * norms.momentum
    # Without a drift the radius grows at most in proportion to the age, once a drift would show.
    growth = 1 + (1 + it.detection_time() / t) / (it.age + AGE_OFFSET)
    target = jnp.minimum(steadiness * target, growth * it.radius)
    target = jnp.maximum(steadiness * DRIFT * norms.momentum, target)
    decay = jnp.where(has_moved(it), it.forgetting_factor(RADIUS_FORGETTING), 1)
    return jnp.clip(target, decay * it.radius, GROWTH * it.radius), long_run
