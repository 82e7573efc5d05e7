"""The diagonal preconditioner, which is the initial inverse Hessian of the BFGS updates.

It is `diag(scaling**2)`. Its square root, the scaling, is what is kept, since the squares can
leave float32's range on a problem that does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree

# The first step has length 1, as in SciPy, or this part of the initial point if that would swamp 1.
FIRST_SHARE = 1e-3
# The forgetting factor: the weight that a curvature pair keeps with each later pair.
FORGETTING = 0.9
# After k pairs the scaling is the power k / (k + PRIOR_PAIRS) of its estimate. One pair says
# more about its own direction than about the coordinates.
PRIOR_PAIRS = 3.0
# The exponent of the long Barzilai-Borwein scaling in a geometric mean with the short one: the
# first for full BFGS, which soon corrects a step that is too long, and the second for L-BFGS.
LONG_SHARE, LIMITED_LONG_SHARE = 0.5, 0.0
# Kinks would shrink the short scaling to nothing, so at this roughness only the long one is used.
# The roughness is a moving average of the relative misfits, with the second as forgetting factor.
ROUGH, ROUGHNESS_FORGETTING = 0.1, 0.8
# After a restart the first trial moves each coordinate by this part of itself.
RESTART_SHARE = 0.03

# A restart on a kink multiplies the scaling by this factor, and then freezes it. Set by the steep
# sides of a narrow valley, it would leave a step along the floor lost in float32's rounding.
KINK_BOOST = 30.0

# The regimes: before the first restart; after one, when the estimate is not shrunk; on a kink.
SHRUNK, UNSHRUNK, FROZEN = range(3)


class Units(NamedTuple):
    """The diagonal preconditioner, and the statistics from which it is estimated.

    Attributes:
      lengths: the scaling, which is the square root of the diagonal.
      moves: for each coordinate, the root of the exponentially weighted sum of the squared steps.
      changes: the same for the gradient differences.
      roughness: how far the loss has lately been from a parabola.
      regime: how it is updated.
    """

    lengths: jax.Array
    moves: jax.Array
    changes: jax.Array
    roughness: jax.Array
    regime: jax.Array


def from_lengths(lengths: jax.Array, regime: int) -> Units:
    """The preconditioner with this scaling, and no statistics yet."""
    zeros = jnp.zeros_like(lengths)
    return Units(lengths, zeros, zeros, _tree.scalar(0, lengths), jnp.int32(regime))


def isotropic(x: jax.Array, grads: jax.Array, penalty: jax.Array) -> Units:
    """A multiple of the identity, for the first step of a run."""
    size = _reduce.norm(x)
    steepness = _reduce.norm(grads) + jnp.abs(penalty) / (1 + size)
    length = jnp.sqrt(jnp.maximum(1, FIRST_SHARE * size)) / jnp.sqrt(_tree.nonzero(steepness))
    return from_lengths(jnp.full_like(x, length), SHRUNK)


def magnitudes(x: jax.Array) -> jax.Array:
    """A size for each coordinate: its own, unless that is next to nothing beside the others'."""
    typical = _tree.nonzero(jnp.mean(jnp.abs(x)))
    return jnp.where(x == 0, typical, jnp.abs(x) + jnp.finfo(x.dtype).eps ** 0.5 * typical)


def relative(x: jax.Array, grads: jax.Array, penalty: jax.Array, is_diagonal: bool) -> Units:
    """The preconditioner with which a step moves every coordinate by the same part of itself.

    After a restart it reveals a partial derivative that a coordinate's scale has hidden so far.
    """
    eps, sizes = jnp.finfo(x.dtype).eps, magnitudes(x)
    if not is_diagonal:
        sizes, grads = (jnp.max(jnp.abs(v)) + 0 * v for v in (sizes, grads))
    effects = jnp.abs(grads) * sizes
    effects += eps * jnp.max(effects) + jnp.abs(penalty) / x.size
    return from_lengths(sizes * RESTART_SHARE**0.5 / jnp.sqrt(_tree.nonzero(effects)), UNSHRUNK)


def with_diagonal(old: Units, s: jax.Array, y: jax.Array, pairs: jax.Array) -> Units:
    """The preconditioner after pair number `pairs`, up to a factor: `moves` over `changes`.

    On a separable quadratic those are the exact inverse curvatures.
    """
    moves = jnp.hypot(FORGETTING**0.5 * old.moves, s)
    # A coordinate that stood still has shown nothing.
    changes = jnp.hypot(FORGETTING**0.5 * old.changes, jnp.where(s == 0, 0, y))
    known, k = (moves > 0) & (changes > 0), pairs.astype(s.dtype)
    logs = jnp.log(jnp.where(known, moves, 1)) - jnp.log(jnp.where(known, changes, 1))
    mean = jnp.sum(logs) / jnp.maximum(jnp.sum(known, dtype=s.dtype), 1)
    power = jnp.where(old.regime == SHRUNK, k / (k + PRIOR_PAIRS), 1)
    lengths = jnp.exp(jnp.where(known, logs - mean, 0) * power / 2)
    return old._replace(lengths=lengths, moves=moves, changes=changes)


def with_barzilai_borwein(
    old: Units, s: jax.Array, y: jax.Array, misfit: jax.Array, full: bool
) -> Units:
    """The preconditioner, rescaled to between the two Barzilai-Borwein scalings.

    The short one gives the scaled `y` length 1, and the long one the scaled `s`.
    """
    roughness = ROUGHNESS_FORGETTING * old.roughness + (1 - ROUGHNESS_FORGETTING) * misfit
    share = jnp.minimum((LONG_SHARE if full else LIMITED_LONG_SHARE) + roughness / ROUGH, 1)
    long_step = _reduce.norm(s / old.lengths)
    short_step = 1 / _reduce.norm(jnp.where(s == 0, 0, y) * old.lengths)
    lengths = short_step * (long_step / short_step) ** share * old.lengths
    return old._replace(lengths=lengths, roughness=roughness)


def on_kink(old: Units, kinked: jax.Array) -> Units:
    """The preconditioner, frozen if the first pair after a restart is `kinked`."""
    frozen = old._replace(lengths=KINK_BOOST * old.lengths, regime=jnp.int32(FROZEN))
    return _tree.select(kinked & (old.regime == UNSHRUNK), frozen, old)
