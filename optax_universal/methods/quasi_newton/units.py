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
FADE = 0.9
# After k pairs the units are the power k / (k + DOUBT) of what the evidence says. One pair says
# more about its own direction than about the coordinates.
DOUBT = 3.0
# After a restart the first trial moves each coordinate by this part of itself.
RESTART_SHARE = 0.03

# The regimes. After a restart the units take their evidence at its word. If the restart is on a
# kink they stay as they are: the walls would shrink them until the floor was lost in rounding.
DOUBTING, TRUSTING, FROZEN = range(3)


class Evidence(NamedTuple):
    """For each coordinate, the fading root of the summed squares of the pairs' entries."""

    moves: jax.Array
    changes: jax.Array


def plain(x: jax.Array, grads: jax.Array, penalty: jax.Array) -> jax.Array:
    """Equal units, for the first step of a run."""
    size = _reduce.norm(x)
    slope = _reduce.norm(grads) + jnp.abs(penalty) / (1 + size)
    return jnp.sqrt(jnp.maximum(1, FIRST_SHARE * size)) / jnp.sqrt(_tree.nonzero(slope)) + 0 * x


def magnitudes(x: jax.Array) -> jax.Array:
    """A size for each coordinate: its own, unless that is next to nothing beside the others'."""
    typical = _tree.nonzero(jnp.mean(jnp.abs(x)))
    return jnp.where(x == 0, typical, jnp.abs(x) + jnp.finfo(x.dtype).eps ** 0.5 * typical)


def relative(x: jax.Array, grads: jax.Array, penalty: jax.Array, uneven: bool) -> jax.Array:
    """Units in which a step moves every coordinate by the same part of itself.

    After a restart they show a slope that a coordinate's scale has hidden so far.
    """
    eps, sizes = jnp.finfo(x.dtype).eps, magnitudes(x)
    if not uneven:
        sizes, grads = (jnp.max(jnp.abs(v)) + 0 * v for v in (sizes, grads))
    effects = jnp.abs(grads) * sizes
    effects += eps * jnp.max(effects) + jnp.abs(penalty) / x.size
    return sizes * RESTART_SHARE**0.5 / jnp.sqrt(_tree.nonzero(effects))


def gathered(evidence: Evidence, s: jax.Array, y: jax.Array) -> Evidence:
    """The evidence with one more pair. A coordinate that stood still has shown nothing."""
    kept = FADE**0.5
    return Evidence(
        jnp.hypot(kept * evidence.moves, s),
        jnp.hypot(kept * evidence.changes, jnp.where(s == 0, 0, y)),
    )


def learnt(
    evidence: Evidence, s: jax.Array, pairs: jax.Array, regime: jax.Array, uneven: bool
) -> jax.Array:
    """Units whose squares are as the moves over the changes, and in which `s` has length 1.

    On a separable quadratic those are the exact inverse curvatures. The length makes the guess
    agree with the last pair along `s`, which is the bolder of the two usual scalings.
    """
    shape = jnp.ones_like(s)
    if uneven:
        known = (evidence.moves > 0) & (evidence.changes > 0)
        logs = jnp.where(known, jnp.log(evidence.moves) - jnp.log(evidence.changes), 0)
        mean = jnp.sum(logs) / jnp.maximum(jnp.sum(known, dtype=s.dtype), 1)
        k = pairs.astype(s.dtype)
        power = jnp.where(regime == DOUBTING, k / (k + DOUBT), 1)
        shape = jnp.exp(jnp.where(known, logs - mean, 0) * power / 2)
    return shape * _reduce.norm(s / shape)
