"""The evidence on which `solve` ends a leg, hands over, and gives its verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton import search, sight
from optax_universal.methods.quasi_newton.sight import Sight

# A leg of `quasi_newton` ends after this many searches without a gain, and this part of the run:
# a slow run may gain little in any few steps, and yet have far to go.
PATIENCE, PATIENT_SHARE = 3, 0.1
# It is given a further search for each variable, up to this many, if it starts with no curvature
# at the answer. At a kink it gets this many for each, up to this many variables.
FRESH_VARIABLES, KINK_SEARCHES, KINK_VARIABLES = 10, 2, 50
# Falls that only the slopes can see prolong a leg to at most this many times its patience.
UNSEEN = 10
# A loss is rough if its values miss the parabolas by this part of their depth. A kink gives about
# a half, and x**4 or exp(x) a tenth. A look keeps this weight with each later one.
ROUGH, FADE = 0.15, 0.9
# A fall is promised in earnest if it is this many rounding errors.
EARNEST = 100.0
# A trial that is not finite is a wall if it is within this many rounding errors of the point.
TOUCHING = 16.0
# A move is dust below this part of its coordinate's reach, or below the square of a rounding error.
DUST = 1e-20


class Scale(NamedTuple):
    """What makes `tol` absolute.

    Attributes:
      first: the value at the start.
      reach: the largest size that each coordinate has had.
    """

    first: jax.Array
    reach: jax.Array

    def of(self, value: jax.Array) -> jax.Array:
        """The smaller of the value and its fall: neither an offset nor a bad start loosens it."""
        return jnp.minimum(jnp.abs(value), self.first - value)

    def is_dust(self, value: jax.Array, gain: jax.Array, move: jax.Array) -> jax.Array:
        """Whether a gain is nothing beside the run. Zeros can be approached until underflow."""
        eps = jnp.finfo(value.dtype).eps
        return (gain <= eps * (self.first - value)) & jnp.all(
            jnp.abs(move) <= max(eps**2, DUST) * self.reach
        )


class Progress(NamedTuple):
    """How a leg is getting on.

    Attributes:
      mark: the value at the last gain.
      earned: the sum of the gains.
      stale: the searches, or the steps of `auto`, since the last.
      idle: those since the slopes last showed one.
    """

    mark: jax.Array
    earned: jax.Array
    stale: jax.Array
    idle: jax.Array

    @staticmethod
    def at(value: jax.Array) -> "Progress":
        return Progress(value, jnp.zeros_like(value), jnp.int32(0), jnp.int32(0))

    def after(
        self, value: jax.Array, least: jax.Array, scale: Scale, move: jax.Array, counts: jax.Array
    ) -> "Progress":
        """The progress once a `move` has led to `value`. A gain is a fall of more than `least`."""
        gain = self.mark - value
        gains = (gain > least) & ~scale.is_dust(value, gain, move)
        stale, idle = (jnp.where(gains, 0, n + counts.astype(n.dtype)) for n in self[2:])
        earned = self.earned + jnp.where(gains, gain, 0)
        return Progress(jnp.where(gain > least, value, self.mark), earned, stale, idle)

    def is_over(self, patience: jax.Array) -> jax.Array:
        return (self.idle >= patience) | (self.stale >= UNSEEN * patience)


class Terrain(NamedTuple):
    """What a leg's trials show of the loss.

    Attributes:
      misfits: a fading sum of the parts by which values missed their parabolas.
      looks: the same sum of ones.
      blocked: whether a trial close by was promised a fall, and found a rise or no value.
      bottomless: whether a value was minus infinity.
    """

    misfits: jax.Array
    looks: jax.Array
    blocked: jax.Array
    bottomless: jax.Array

    @staticmethod
    def unknown(like: jax.Array) -> "Terrain":
        zero, no = jnp.zeros_like(like), jnp.asarray(False)
        return Terrain(zero, zero, no, no)

    @property
    def rough(self) -> jax.Array:
        return self.misfits > ROUGH * self.looks

    def after(self, last: search.Search, seen: Sight, fall: jax.Array) -> "Terrain":
        """The terrain with one more trial of a search, in a run that has had this `fall`."""
        outcome, eps = seen.outcome, jnp.finfo(fall.dtype).eps
        fell = search.falls(last, outcome)
        # A smooth loss misses its parabola too, on a move that is far too long.
        tells = (
            outcome.finite & (fell | seen.near) & (outcome.bend > sight.CLEAR * outcome.rounding)
        )
        misfit = sight.unevenness(last, seen)
        sums = FADE * self.misfits + misfit, FADE * self.looks + 1

        earnest = -last.slope > EARNEST * (outcome.rounding + eps * fall)
        deceived = seen.near & ~fell & earnest & (outcome.bend < -last.slope / 2)
        blocked = jnp.where(outcome.finite, deceived, seen.span <= TOUCHING * eps)
        return Terrain(
            *_tree.select(tells, sums, self[:2]),
            self.blocked | blocked,
            self.bottomless | (seen.value == -jnp.inf),
        )


def patience(variables: int, steps: jax.Array, fresh: jax.Array, rough: jax.Array) -> jax.Array:
    """The searches without a gain that end a leg of `quasi_newton`."""
    more = jnp.where(fresh, min(variables, FRESH_VARIABLES), 0)
    more = jnp.where(rough, KINK_SEARCHES * min(variables, KINK_VARIABLES), more)
    return PATIENCE + more.astype(steps.dtype) + steps // round(1 / PATIENT_SHARE)


def is_huge(x: Tree) -> jax.Array:
    """Whether an entry is so close to overflow that no problem can have meant it."""
    limits = jnp.finfo(_tree.real_dtype(x))
    return _reduce.max_abs(x) > limits.max * limits.eps


def is_far(point: Tree, start: Tree) -> jax.Array:
    """Whether the start is nearly lost in the rounding of `point`."""
    eps = jnp.finfo(_tree.real_dtype(point)).eps
    return eps**0.75 * _reduce.max_abs(point) > 1 + _reduce.max_abs(start)
