"""A line search for the weak Wolfe conditions that makes one trial a step.

A trial of length t minimises the model with its Hessian divided by t. Without a domain or a
penalty that is the usual line. With one it is an arc, every point of which has exact zeros.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree

# Armijo's condition: the part of the predicted decrease that a trial must deliver.
ARMIJO = 1e-4
# Wolfe's curvature condition: a trial is too short if `s @ y` is below this part of the model's.
# Once a trial has been too long, the second is enough: an arc may have no point with the first.
WOLFE, BRACKETED_WOLFE = 0.1, 1e-3
# Where values cannot tell, a trial must not overshoot the minimum of its line by more than this.
OVERSHOOT = 0.8
# The factors by which a trial that is too short grows, and one that is too long shrinks.
GROWTH, SHRINKAGE = (2.0, 10.0), (0.03, 0.7)
# Before the first curvature pair the length is a guess, and the far limits reach this much further.
INITIAL_REACH = 30.0
# Nothing says how far back the loss is finite. A search's n-th trial shrinks by the n-th power.
NON_FINITE_SHRINKAGE = 0.3
# A decrease is accepted, however short, if a trial this many times as long was not finite.
NEAR_NON_FINITE = 2.0
# After this many trials any decrease is accepted; after twice as many the search is given up.
TRIALS = 20


class Search(NamedTuple):
    """The state of the line search: the pending trial, and the bracket so far.

    Attributes:
      length: t.
      slope: the directional derivative: the change of the objective if the loss were linear.
      bend: the model's curvature along the step, `s @ B @ s / t`.
      short: the longest t that was too short, or 0.
      rise: the increase of the objective there.
      long: the shortest t that was too long, or 0.
      walled: whether the loss was not finite there.
      trials: the number of earlier trials.
    """

    length: jax.Array
    slope: jax.Array
    bend: jax.Array
    short: jax.Array
    rise: jax.Array
    long: jax.Array
    walled: jax.Array
    trials: jax.Array

    # The fields' names are a saved format. The code uses the two below.
    @property
    def curvature(self) -> jax.Array:
        return self.bend

    @property
    def long_is_non_finite(self) -> jax.Array:
        return self.walled

    def predicting(self, slope: jax.Array, curvature: jax.Array) -> "Search":
        """The search whose trial has this directional derivative and model curvature."""
        return self._replace(slope=slope, bend=curvature)


class Outcome(NamedTuple):
    """The measurements at a trial point.

    Attributes:
      finite: whether the loss and its gradient were.
      increase: the change of the objective.
      curvature: the change of the loss's directional derivative along the step, `s @ y`.
      rounding: the error that `increase` may have.
    """

    finite: jax.Array
    increase: jax.Array
    curvature: jax.Array
    rounding: jax.Array


def initial(length: jax.Array) -> Search:
    """A search whose first trial has this `length`."""
    zero = jnp.zeros_like(length)
    return Search(length, zero, zero, zero, zero, zero, jnp.asarray(False), jnp.int32(0))


def has_sufficient_decrease(search: Search, tried: Outcome) -> jax.Array:
    """Armijo's condition, or within rounding its approximation by directional derivatives."""
    by_derivatives = tried.curvature <= -(1 + OVERSHOOT) * search.slope
    # A trial above a shorter one has passed a minimum, beyond which may lie another basin.
    by_value = tried.increase <= jnp.minimum(ARMIJO * search.slope, search.rise + tried.rounding)
    return tried.finite & jnp.where(
        jnp.abs(tried.increase) <= tried.rounding, by_derivatives, by_value
    )


def accepts(search: Search, tried: Outcome) -> jax.Array:
    """Whether the trial ends the search, as it does if it meets the weak Wolfe conditions."""
    # Otherwise the domain or the penalty ended the step, and would end a longer one too.
    held_by_model = search.curvature > -WOLFE * search.slope
    expected = search.curvature
    wanted = jnp.where(search.long > 0, BRACKETED_WOLFE * expected, WOLFE * expected)
    too_short = (tried.curvature < wanted) & held_by_model
    at_limit = search.long_is_non_finite & (search.long < NEAR_NON_FINITE * search.length)
    decreased = has_sufficient_decrease(search, tried)
    return decreased & (~too_short | at_limit | (search.trials >= TRIALS))


def _interpolated_minimum(search: Search, tried: Outcome) -> jax.Array:
    """The part of a rejected step where interpolation puts the minimum, as in Moré and Thuente."""
    increase, end = tried.increase / -search.slope, tried.curvature / -search.slope - 1
    parabola = 1 / (2 * (increase + 1))
    middle = end - 1 - 3 * increase
    root = jnp.sqrt(middle**2 + end)
    cubic = 1 - (end + root - middle) / (end + 1 + 2 * root)
    part = jnp.fmin(cubic, jnp.where(jnp.isnan(cubic), parabola, (cubic + parabola) / 2))
    return jnp.where(jnp.abs(tried.increase) <= tried.rounding, 1 / (end + 1), jnp.nan_to_num(part))


def next_trial(search: Search, tried: Outcome, blind: jax.Array, straight: Any = False) -> Search:
    """The search after a rejected trial. It backtracks along an arc, or a `straight` line."""
    decreased, t = has_sufficient_decrease(search, tried), search.length
    reach = jnp.where(blind, _tree.scalar(INITIAL_REACH, t), 1)
    short, long = jnp.where(decreased, t, search.short), jnp.where(decreased, search.long, t)
    secant = jnp.where(
        tried.curvature > 0, search.curvature / _tree.nonzero(tried.curvature), jnp.inf
    )
    growth = jnp.clip(secant, GROWTH[0], GROWTH[1] * reach)
    shrinkage = jnp.clip(_interpolated_minimum(search, tried), SHRINKAGE[0] / reach, SHRINKAGE[1])
    # If the domain ended the step, then a length this much shorter would have reached as far.
    used = jnp.where(straight, 1, jnp.clip(search.curvature / -search.slope, SHRINKAGE[0], 1))
    shrinkage = jnp.where(
        tried.finite, shrinkage, used * NON_FINITE_SHRINKAGE ** (1 + search.trials.astype(t.dtype))
    )
    length = t * jnp.where(decreased, growth, shrinkage)
    return search._replace(
        length=jnp.where((short > 0) & (long > 0), jnp.sqrt(short) * jnp.sqrt(long), length),
        short=short,
        rise=jnp.where(decreased, tried.increase, search.rise),
        long=long,
        walled=jnp.where(decreased, search.long_is_non_finite, ~tried.finite),
        trials=search.trials + 1,
    )
