"""The diagonal from which the curvature is built: a unit of length for each coordinate.

The first guess of the inverse Hessian is `diag(units**2)`. The roots are kept, since the squares
can leave float32's range on a problem that does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree

# The first step has length 1, as in SciPy, or this part of the start if 1 could be lost in it.
FIRST_SHARE = 1e-3
# The weight that a pair's evidence keeps with each later pair.
FORGETTING = 0.9
# After k pairs the units are the power k / (k + DOUBT) of what the evidence says. One pair says
# more about its own direction than about the coordinates.
PRIOR_PAIRS = 3.0
# There are two ways to scale the units to a pair, and the bold one gives longer steps. It has this
# share with full curvature, which soon corrects a step that is too long, and else the second.
LONG_SHARE, LIMITED_LONG_SHARE = 0.5, 0.0
# Kinks would shrink cautious units to nothing, so at this roughness they are wholly bold. The
# roughness is a mean of the pairs' unevenness, in which the old keeps the second number's weight.
ROUGH, ROUGHNESS_FORGETTING = 0.1, 0.8
# After a restart the first trial moves each coordinate by this part of itself.
RESTART_SHARE = 0.03

# A restart on a kink lengthens the units by this factor, and then keeps them. Set by the walls,
# they would leave a step along the floor of a narrow valley lost in float32's rounding.
KINK_BOOST = 30.0

# The regimes: before the first restart; after one, when evidence is taken at its word; on a kink.
SHRUNK, UNSHRUNK, FROZEN = range(3)


class Units(NamedTuple):
    """The units, as one vector, and what they are learnt from.

    Attributes:
      lengths: the units.
      moves: for each coordinate, the fading root of the summed squares of the pairs' moves.
      changes: the same for the changes of the gradient.
      roughness: how far the loss has lately been from a parabola.
      regime: how they learn.
    """

    lengths: jax.Array
    moves: jax.Array
    changes: jax.Array
    roughness: jax.Array
    regime: jax.Array


def from_lengths(lengths: jax.Array, regime: int) -> Units:
    """Units with no evidence behind them."""
    zeros = jnp.zeros_like(lengths)
    return Units(lengths, zeros, zeros, _tree.scalar(0, lengths), jnp.int32(regime))


def isotropic(x: jax.Array, grads: jax.Array, penalty: jax.Array) -> Units:
    """Equal units, for the first step of a run."""
    size = _reduce.norm(x)
    slope = _reduce.norm(grads) + jnp.abs(penalty) / (1 + size)
    length = jnp.sqrt(jnp.maximum(1, FIRST_SHARE * size)) / jnp.sqrt(_tree.nonzero(slope))
    return from_lengths(jnp.full_like(x, length), SHRUNK)


def magnitudes(x: jax.Array) -> jax.Array:
    """A size for each coordinate: its own, unless that is next to nothing beside the others'."""
    typical = _tree.nonzero(jnp.mean(jnp.abs(x)))
    return jnp.where(x == 0, typical, jnp.abs(x) + jnp.finfo(x.dtype).eps ** 0.5 * typical)


def relative(x: jax.Array, grads: jax.Array, penalty: jax.Array, is_diagonal: bool) -> Units:
    """Units in which a step moves every coordinate by the same part of itself.

    After a restart they show a slope that a coordinate's scale has hidden so far.
    """
    eps, sizes = jnp.finfo(x.dtype).eps, magnitudes(x)
    if not is_diagonal:
        sizes, grads = (jnp.max(jnp.abs(v)) + 0 * v for v in (sizes, grads))
    effects = jnp.abs(grads) * sizes
    effects += eps * jnp.max(effects) + jnp.abs(penalty) / x.size
    return from_lengths(sizes * RESTART_SHARE**0.5 / jnp.sqrt(_tree.nonzero(effects)), UNSHRUNK)


def with_diagonal(units: Units, s: jax.Array, y: jax.Array, pairs: jax.Array) -> Units:
    """The units after pair number `pairs`, up to a factor: their squares are moves over changes.

    On a separable quadratic those are the exact inverse curvatures.
    """
    moves = jnp.hypot(FORGETTING**0.5 * units.moves, s)
    # A coordinate that stood still has shown nothing.
    changes = jnp.hypot(FORGETTING**0.5 * units.changes, jnp.where(s == 0, 0, y))
    known, k = (moves > 0) & (changes > 0), pairs.astype(s.dtype)
    logs = jnp.log(jnp.where(known, moves, 1)) - jnp.log(jnp.where(known, changes, 1))
    mean = jnp.sum(logs) / jnp.maximum(jnp.sum(known, dtype=s.dtype), 1)
    power = jnp.where(units.regime == SHRUNK, k / (k + PRIOR_PAIRS), 1)
    lengths = jnp.exp(jnp.where(known, logs - mean, 0) * power / 2)
    return units._replace(lengths=lengths, moves=moves, changes=changes)


def with_barzilai_borwein(
    units: Units, s: jax.Array, y: jax.Array, relative_misfit: jax.Array, full: bool
) -> Units:
    """The units, between those in which `y` has length 1 and the bolder in which `s` has."""
    roughness = (
        ROUGHNESS_FORGETTING * units.roughness + (1 - ROUGHNESS_FORGETTING) * relative_misfit
    )
    share = jnp.minimum((LONG_SHARE if full else LIMITED_LONG_SHARE) + roughness / ROUGH, 1)
    long_step = _reduce.norm(s / units.lengths)
    short_step = 1 / _reduce.norm(jnp.where(s == 0, 0, y) * units.lengths)
    lengths = short_step * (long_step / short_step) ** share * units.lengths
    return units._replace(lengths=lengths, roughness=roughness)


def on_kink(units: Units, kinked: jax.Array) -> Units:
    """The units, frozen if the first pair after a restart is `kinked`."""
    frozen = units._replace(lengths=KINK_BOOST * units.lengths, regime=jnp.int32(FROZEN))
    return _tree.select(kinked & (units.regime == UNSHRUNK), frozen, units)
