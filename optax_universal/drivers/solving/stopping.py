"""The evidence on which `solve` ends a leg, hands over, and gives its verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton import search, sight
from optax_universal.methods.quasi_newton.sight import Sight

# A leg of `quasi_newton` ends once this many searches have brought no gain, and neither has this
# part of the run: a slow run may gain little in any few steps, and yet have far to go.
PATIENCE, PATIENT_SHARE = 3, 0.1
# It is given a further search for each variable, up to this many, if it starts with no curvature
# at the answer. On a rough loss it gets this many for each, up to this many variables.
FRESH_VARIABLES, KINK_SEARCHES, KINK_VARIABLES = 10, 2, 50
# Whatever dust and slopes show, it ends after this many steps for each of those searches.
UNSEEN = 10
# With a limited memory, a rough leg hands over after this many steps if it is the first, and else
# after this part of the run. At first curvature pays even at kinks, which from afar look smooth.
HANDOVER, HANDOVER_SHARE = 400, 0.25
# A leg of `auto` ends when this many steps, and the later half of it, have brought no gain. Where
# it does the main work it first moves away from the answer, and has twice the run, up to this.
AUTO_PATIENCE, AUTO_LONG_PATIENCE = 200, 1000
# A loss is rough if its values miss the parabolas by this part of their depth. A kink gives about
# a half, and x**4 or exp(x) a tenth. A look keeps this weight with each later one.
ROUGH, FADE = 0.15, 0.9
# A move across many kinks misses by less, so this is enough for a handover.
GRAINY = 0.04
# A fall is promised in earnest if it is this many rounding errors.
EARNEST = 100.0
# A trial that is not finite is a wall if it is within this many rounding errors of the point.
TOUCHING = 16.0
# A move is dust below this part of each coordinate's reach, or a rounding error's square.
# The second part is enough if the move is also that short beside the point as it is now.
DUST, SETTLED = 1e-20, 1e-9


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

    def lost(self, value: jax.Array) -> jax.Array:
        """The fall that is lost in the rounding of the whole run's."""
        return jnp.finfo(value.dtype).eps * (self.first - value)

    def is_dust(self, move: jax.Array, span: jax.Array | float = 1.0) -> jax.Array:
        """Whether a `move`, whose length is the part `span` of the point's, changes nothing."""
        least = max(float(jnp.finfo(move.dtype).eps) ** 2, DUST)
        part = jnp.where(span <= SETTLED, _tree.scalar(SETTLED, move), least)
        return jnp.all(jnp.abs(move) <= part * self.reach)


class Progress(NamedTuple):
    """How a leg is getting on.

    Attributes:
      mark: the value at the last gain.
      earned: the sum of the gains.
      stale: the steps since the last.
      idle: the searches since the last fall of that size, be it dust or seen by the slopes alone.
    """

    mark: jax.Array
    earned: jax.Array
    stale: jax.Array
    idle: jax.Array

    @staticmethod
    def at(value: jax.Array) -> "Progress":
        return Progress(value, jnp.zeros_like(value), jnp.int32(0), jnp.int32(0))

    def after(
        self, value: jax.Array, least: jax.Array, scale: Scale, dust: jax.Array
    ) -> "Progress":
        """The progress once a move has led to `value`. A gain is a fall of more than `least`.

        A value of zero can be approached until underflow. So a fall that is lost in the rounding
        of the whole run's does not count if the move was `dust`.
        """
        gain = self.mark - value
        gains = (gain > least) & ~(dust & (gain <= scale.lost(value)))
        return Progress(
            mark=jnp.where(gain > least, value, self.mark),
            earned=self.earned + jnp.where(gains, gain, 0),
            stale=jnp.where(gains, 0, self.stale + 1),
            idle=jnp.where(gain > least, 0, self.idle),
        )

    def searched(
        self, last: search.Search, seen: Sight, least: jax.Array, keen: jax.Array
    ) -> "Progress":
        """The progress after a search has ended with `seen`.

        A large constant in the loss hides a fall from the values, but not from the slopes. A
        `keen` leg takes those at their word: constraints need more digits than values have.
        """
        rounding, promised = seen.outcome.rounding, -last.slope
        noise = jnp.where(keen, 0, jnp.finfo(least.dtype).eps ** 0.5 * rounding)
        hidden = (promised > jnp.maximum(least, noise)) & (promised < EARNEST * rounding)
        hidden &= seen.accepted
        idle, stale = jnp.where(hidden, 0, self.idle + 1), jnp.where(hidden & keen, 0, self.stale)
        return self._replace(idle=idle, stale=stale)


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

    @property
    def grainy(self) -> jax.Array:
        return self.misfits > GRAINY * self.looks

    def after(self, last: search.Search, seen: Sight, fall: jax.Array) -> "Terrain":
        """The terrain with one more trial of a search, in a run that has had this `fall`."""
        outcome, eps = seen.outcome, jnp.finfo(fall.dtype).eps
        fell = search.falls(last, outcome)
        # A smooth loss misses its parabola too, on a move that is far too long.
        tells = outcome.finite & (fell | seen.near) & seen.clear
        misfit = sight.unevenness(last, seen)
        sums = FADE * self.misfits + misfit, FADE * self.looks + 1

        earnest = -last.slope > EARNEST * (outcome.rounding + eps * fall)
        deceived = seen.near & earnest & (outcome.rise >= 0) & (outcome.bend < -last.slope / 2)
        blocked = jnp.where(outcome.finite, deceived, seen.span <= TOUCHING * eps)
        misfits, looks = _tree.select(tells, sums, self[:2])
        return Terrain(
            misfits, looks, self.blocked | blocked, self.bottomless | (seen.value == -jnp.inf)
        )


def is_pole(value: jax.Array, grads: Tree) -> jax.Array:
    """Whether the gradient shows a logarithm's pole, from which underflow keeps the run."""
    return (value < 0) & _reduce.all_finite(grads) & is_huge(grads)


def _part(share: float, steps: jax.Array) -> jax.Array:
    return steps // round(1 / share)


def is_spent(
    progress: Progress, rough: jax.Array, variables: int, before: jax.Array, steps: jax.Array
) -> jax.Array:
    """Whether a leg of `quasi_newton` that began `before` so many steps gains no more."""
    more = jnp.where(before > 0, min(variables, FRESH_VARIABLES), 0)
    patience = PATIENCE + jnp.where(rough, KINK_SEARCHES * min(variables, KINK_VARIABLES), more)
    waited = (progress.idle >= patience) | (progress.stale >= UNSEEN * patience)
    return waited & (progress.stale >= _part(PATIENT_SHARE, steps))


def hands_over(terrain: Terrain, before: jax.Array, steps: jax.Array) -> jax.Array:
    """Whether a leg with a limited memory should give way to `auto`."""
    allowed = jnp.where(before > 0, _part(HANDOVER_SHARE, before), HANDOVER)
    return terrain.grainy & (steps - before >= allowed)


def auto_is_spent(progress: Progress, before: jax.Array, steps: jax.Array, full: bool) -> jax.Array:
    """Whether a leg of `auto` gains no more."""
    patience = AUTO_PATIENCE if full else jnp.clip(2 * before, AUTO_PATIENCE, AUTO_LONG_PATIENCE)
    return progress.stale >= jnp.maximum(patience, (steps - before) // 2)


def is_huge(x: Tree) -> jax.Array:
    """Whether an entry is so close to overflow that no problem can have meant it."""
    limits = jnp.finfo(_tree.real_dtype(x))
    return _reduce.max_abs(x) > limits.max * limits.eps


def runs_off(point: Tree, value: jax.Array, before: jax.Array) -> jax.Array:
    """Whether a negative value is still falling from the one `before`, with overflow in sight."""
    falls = (value < 0) & (before - value > -(jnp.finfo(value.dtype).eps ** 0.5) * value)
    return falls & is_huge((point, value))


def is_far(point: Tree, start: Tree) -> jax.Array:
    """Whether the start is nearly lost in the rounding of `point`."""
    eps = jnp.finfo(_tree.real_dtype(point)).eps
    return eps**0.75 * _reduce.max_abs(point) > 1 + _reduce.max_abs(start)
