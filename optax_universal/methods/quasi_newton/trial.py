"""The curvature pair and the line search's measurements, from an evaluated trial point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton import search, units

# A value is trusted to this many of its rounding errors, and a misfit of this many corrects a pair.
ROUNDING, RESOLVED = 4.0, 100.0
# A loss that cancels is noisier than that. `s @ y` is clear of its noise at ε to this power times
# as many: 11 in float32, where a kink shows little more, and 220 in float64.
CLEAR = -0.15
# The limits of the factor by which a pair is corrected.
CORRECTION = 0.2, 5.0
# A search that has backtracked this often has met a kink.
BACKTRACKS = 10


class Sample(NamedTuple):
    """A function at a point. `size` is that of the terms in the `value`, for its rounding."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    size: jax.Array


class Trial(NamedTuple):
    """An evaluated trial point.

    Attributes:
      s: the step from x.
      y: the gradient difference.
      near: whether the step is so short that a smooth loss is a parabola along it.
      misfit: how far the increase exceeds that of the parabola with the same two end derivatives.
      outcome: what the line search judges it by.
      accepted: whether it becomes x.
    """

    s: jax.Array
    y: jax.Array
    near: jax.Array
    misfit: jax.Array
    outcome: search.Outcome
    accepted: jax.Array


class Pair(NamedTuple):
    """A curvature pair as `curvature` defines it, or ones unless it is `usable`."""

    s: jax.Array
    y: jax.Array
    usable: jax.Array


def compare(
    old: Sample,
    new: Sample,
    last: search.Search,
    searching: jax.Array,
    scaling: jax.Array,
    eps: float | None = None,
) -> Trial:
    """The trial `new` of the search `last`. If none is `searching`, any finite point is taken.

    `eps` is the rounding unit of the samples, if that is not their dtype's.
    """
    eps = eps or float(jnp.finfo(old.x.dtype).eps)
    finite = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
    s, y = new.x - old.x, jnp.where(finite, new.gradient - old.gradient, 0)
    # The rounding of the point changes the value too.
    rounding = eps * (ROUNDING * new.size + jnp.where(s == 0, 0, abs(old.gradient)) @ abs(old.x))
    increase, rounding = (jnp.where(finite, v, 0) for v in (new.value - old.value, rounding))
    outcome = search.Outcome(finite, increase, s @ y, rounding)
    near = jnp.max(abs(s) / scaling) <= 2 * eps**0.5 * jnp.max(units.magnitudes(old.x) / scaling)
    accepted = jnp.where(searching, search.accepts(last, outcome), finite)
    return Trial(s, y, near, increase - (last.slope + outcome.curvature / 2), outcome, accepted)


def pair(last: search.Search, tried: Trial, searching: jax.Array) -> Pair:
    """The curvature pair that a trial gives.

    An accepted one takes the curvature at the step's end, from the cubic through both ends (Zhang,
    Deng and Chen, 1999). One rejected close by shows a kink, which the next direction avoids.
    """
    outcome = tried.outcome
    curvature, misfit = jnp.where(outcome.curvature > 0, outcome.curvature, 1), tried.misfit
    resolved = tried.accepted & (jnp.abs(misfit) > RESOLVED * outcome.rounding)
    factor = jnp.sqrt(jnp.where(resolved, jnp.clip(1 - 6 * misfit / curvature, *CORRECTION), 1))
    s, y = tried.s / (jnp.sqrt(curvature) * factor), tried.y * (factor / jnp.sqrt(curvature))
    rejected = ~search.has_sufficient_decrease(last, outcome) & (last.short == 0)
    usable = tried.accepted | (rejected & (tried.near | (last.trials >= BACKTRACKS)))
    usable &= searching & (outcome.curvature > 0) & jnp.all(jnp.isfinite(s) & jnp.isfinite(y))
    return Pair(jnp.where(usable, s, 1), jnp.where(usable, y, 1), usable)


def relative_misfit(tried: Trial) -> jax.Array:
    """The misfit beyond rounding, from 0 on a parabola to 1 for a kink at an end of the step."""
    excess = jnp.maximum(jnp.abs(tried.misfit) - tried.outcome.rounding, 0)
    return jnp.minimum(2 * excess / _tree.nonzero(jnp.abs(tried.outcome.curvature)), 1)


def is_kinked(tried: Trial) -> jax.Array:
    """Whether the step crossed a kink near one of its ends."""
    clear = tried.outcome.curvature > jnp.finfo(tried.s.dtype).eps ** CLEAR * tried.outcome.rounding
    return clear & (relative_misfit(tried) > 1 / 2)
