"""What an evaluated trial shows beside the point where its search began."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton import search, units
from optax_universal.methods.quasi_newton.iterates import SEARCH, QuasiNewtonIterates

# A value is trusted to this many of its rounding errors, and a misfit of this many corrects a pair.
ROUNDING, RESOLVED = 4.0, 100.0
# A loss that cancels is noisier than that. A bend is clear of its noise at ε to this power times
# as many: 11 in float32, where a kink shows little more, and 220 in float64.
CLEAR = -0.15
# The limits of the factor by which a pair is corrected.
CORRECTION = 0.2, 5.0
# A search that has shrunk this often has met a kink.
SHRINKINGS = 10


class Sight(NamedTuple):
    """An evaluated trial.

    Attributes:
      value: the objective there.
      s: the move from x, as one vector.
      y: the change of the gradient.
      span: the length of the move over that of x.
      outcome: what the search judges it by.
      accepted: whether it becomes x.
    """

    value: jax.Array
    s: jax.Array
    y: jax.Array
    span: jax.Array
    outcome: search.Outcome
    accepted: jax.Array

    @property
    def near(self) -> jax.Array:
        """Whether the move is so short that a smooth loss is a parabola along it."""
        return self.span <= 2 * jnp.finfo(self.span.dtype).eps ** 0.5

    @property
    def clear(self) -> jax.Array:
        """Whether the values can show how the loss bends along the move."""
        return self.outcome.bend > jnp.finfo(self.span.dtype).eps ** CLEAR * self.outcome.rounding


class Pair(NamedTuple):
    """A pair as `curvature` defines it, or ones unless it is `telling`."""

    s: jax.Array
    y: jax.Array
    telling: jax.Array


def look(
    it: QuasiNewtonIterates, loss: jax.Array, penalty: jax.Array, grads: Tree, cancelled: Any
) -> Sight:
    """Compares the trial, which has this `loss`, `penalty` and gradient, with x.

    `cancelled` is the size of terms in the loss that its value does not show.
    """
    x, end, old, new = map(_flat.flatten, (it.point, it.trial, it.grads, grads))
    eps = float(jnp.finfo(x.dtype).eps)
    value = _tree.scalar(loss, x) + penalty
    finite = _reduce.all_finite((value, new))
    s, y = end - x, jnp.where(finite, new - old, 0)
    sizes = jnp.abs(value - penalty) + jnp.abs(penalty) + cancelled
    rounding = ROUNDING * max(eps, _tree.coarsest_eps(_tree.as_floats(loss))) * sizes
    # The rounding of the point changes the value too.
    rounding += eps * jnp.sum(jnp.where(s == 0, 0, jnp.abs(old * x)))
    rise, rounding = (jnp.where(finite, v, 0) for v in (value - it.value, rounding))
    outcome = search.Outcome(finite, rise, s @ y, rounding)
    length, size = _reduce.peaks(*(v / it.units.lengths for v in (jnp.abs(s), units.magnitudes(x))))
    accepted = jnp.where(it.stage == SEARCH, search.accepts(it.search, outcome), finite)
    return Sight(value, s, y, length / size, outcome, accepted)


def pair(it: QuasiNewtonIterates, seen: Sight) -> Pair:
    """The pair that a trial gives.

    An accepted one takes the curvature at the move's end, from the cubic through both ends (Zhang,
    Deng and Chen, 1999). One that failed close by shows a wall, which the next direction avoids.
    """
    last, outcome = it.search, seen.outcome
    bend, misfit = jnp.where(outcome.bend > 0, outcome.bend, 1), search.misfit(last, outcome)
    resolved = seen.accepted & (jnp.abs(misfit) > RESOLVED * outcome.rounding)
    factor = jnp.sqrt(jnp.where(resolved, jnp.clip(1 - 6 * misfit / bend, *CORRECTION), 1))
    s, y = seen.s / (jnp.sqrt(bend) * factor), seen.y * (factor / jnp.sqrt(bend))
    failed = ~search.falls(last, outcome) & (last.short == 0)
    telling = seen.accepted | (failed & (seen.near | (last.trials >= SHRINKINGS)))
    telling &= (it.stage == SEARCH) & (outcome.bend > 0) & _reduce.all_finite((s, y))
    return Pair(jnp.where(telling, s, 1), jnp.where(telling, y, 1), telling)


def unevenness(last: search.Search, seen: Sight) -> jax.Array:
    """The misfit beyond rounding, from 0 on a parabola to 1 for a kink at an end of the move."""
    miss = jnp.maximum(jnp.abs(search.misfit(last, seen.outcome)) - seen.outcome.rounding, 0)
    return jnp.minimum(2 * miss / _tree.nonzero(jnp.abs(seen.outcome.bend)), 1)


def is_kinked(last: search.Search, seen: Sight) -> jax.Array:
    """Whether the move crossed a kink near one of its ends."""
    return seen.clear & (unevenness(last, seen) > 1 / 2)
