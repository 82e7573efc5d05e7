"""The test of optimality, which docs/solve.md states as a formula.

Each condition compares two quantities of the same unit, so no change of units affects it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver import merit
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Point, Scales, State

# The curvatures are lower estimates, and values are noisier than their last digit, so a reduction
# may be this many times the negligible one.
MARGIN = 10.0
# A variable is resolved to this many of its rounding errors.
RESOLUTION = 8.0
# A value that tends to zero counts as this part of its fall, or of 1 if the fall is greater, as it
# is after a bad start. One that has hardly fallen counts as this part of what x's size is worth.
VANISHING = 1e-6
# A partial derivative must have fallen to `tol` to this power times its largest size. A smooth
# loss has the power 1/2 there, and at a kink it does not fall at all.
FALLEN = 1 / 3
# A right model predicts at least what a move of one variable would gain. One that predicts this
# many times less has not seen a flat direction.
UNEXPLAINED = 1e4
# A row cannot be asked for more than ε to this power times its terms: 3e-13, or 3e-6 in float32.
RESOLVED = 0.8


def resolution(setup: Setup) -> jax.Array:
    """The relative change of a variable that is negligible."""
    return jnp.maximum(setup.tols.tol, RESOLUTION * setup.plan.eps)


class Levels(NamedTuple):
    """The scale of the objective at a point.

    Attributes:
      size: F, to which `tol` is relative. Neither a constant in the loss nor a bad start raises it.
      noise: the reduction that the rounding of the point may hide.
    """

    size: jax.Array
    noise: jax.Array

    @staticmethod
    def at(setup: Setup, scales: Scales, here: Sample) -> "Levels":
        root = jnp.max(scales.curvatures * abs(here.x))
        fall = abs(scales.first - here.value)
        size = jnp.minimum(abs(here.value), jnp.maximum(fall, VANISHING * root**2))
        size = jnp.maximum(size, VANISHING * jnp.minimum(fall, 1))
        moved = resolution(setup) * root
        return Levels(size, moved * (moved + jnp.sqrt(abs(here.value))))


def is_stationary(
    setup: Setup, state: State, here: Sample, reduction: jax.Array, negligible: jax.Array
) -> jax.Array:
    """Whether the residual at x is small, and the model's predicted `reduction` is `negligible`."""
    scales, at, tol, residual = state.scales, state.point.at, setup.tols.tol, abs(state.residual)
    terms = abs(state.residual - here.gradient)
    if setup.plan.rows:
        own = jnp.where(state.restoring, 0, at.gradient)
        terms += abs(own) + abs(here.gradient - own)
    if setup.plan.dense:
        terms += abs(merit.estimate(setup, state, state.point)) @ abs(at.jacobian)
    negligible = MARGIN * (negligible + RESOLUTION * setup.plan.eps * (terms @ abs(here.x)))
    allowed = jnp.sqrt(negligible) * scales.curvatures
    fallen = jnp.where(scales.slopes > 0, tol**FALLEN * jnp.maximum(scales.slopes, terms), jnp.inf)
    if setup.plan.curvature is Curvature.BFGS:
        # Curvatures that are estimated from gradients grow without limit at a kink.
        allowed = jnp.minimum(allowed, fallen)
    if setup.plan.curvature is Curvature.BFGS and setup.plan.is_small:
        # Until a restart has had its say, the model must also explain the residual.
        explained = jnp.sqrt(UNEXPLAINED * abs(reduction)) * scales.curvatures
        allowed = jnp.where(state.recovery.attempts == 0, jnp.minimum(allowed, explained), allowed)
    allowed = jnp.maximum(allowed, jnp.sqrt(tol) * terms)
    if setup.plan.dense:
        # A multiplier is known only to the change that would show in the variables that pass.
        passes = (residual <= allowed) & (allowed > 0)
        ratios = jnp.where(
            passes[None] & (at.jacobian != 0), allowed[None] / abs(at.jacobian), jnp.inf
        )
        doubt = jnp.where(state.multipliers != 0, jnp.min(ratios, axis=1), 0)
        doubt = jnp.where(doubt < jnp.inf, doubt, abs(state.multipliers))
        allowed = jnp.maximum(allowed, jnp.minimum(doubt @ abs(at.jacobian), fallen))
    return jnp.all(residual <= allowed) & (abs(reduction) <= negligible)


class Feasibility(NamedTuple):
    """What each row may miss its bound by.

    Attributes:
      allowed: the miss in the user's units: `tol`, or less for a row that is small throughout.
      rounding: the miss that is too small to see.
    """

    allowed: jax.Array
    rounding: jax.Array

    @staticmethod
    def of(tol: jax.Array, ranges: jax.Array, terms: jax.Array, eps: float) -> "Feasibility":
        """For rows that have moved over these `ranges`, and now add up these `terms`."""
        rounding = eps**RESOLVED * terms
        return Feasibility(jnp.maximum(tol * jnp.minimum(ranges, 1), rounding), rounding)

    @staticmethod
    def at(setup: Setup, scales: Scales, point: Point, tol: Any = None) -> "Feasibility":
        """For the rows at `point`, with the run's `tol` unless another is given."""
        at = point.at
        ranges = (
            abs(at.jacobian) @ scales.reach if setup.plan.dense else at.norms * scales.reach.max()
        )
        tol = setup.tols.row_tol if tol is None else tol
        return Feasibility.of(tol, ranges, at.terms, setup.plan.eps)

    def widened(self, setup: Setup, point: Point) -> "Feasibility":
        """For a run that can get no closer: the rounding of any variable may be in any row."""
        eps, at = setup.plan.eps, point.at
        spread = jnp.minimum(
            eps * at.norms * jnp.max(abs(point.x)), eps**0.5 * jnp.maximum(at.terms, 1)
        )
        rounding = RESOLUTION * jnp.maximum(self.rounding, spread)
        return Feasibility(jnp.maximum(self.allowed, rounding), rounding)

    def holds(self, bounds: Any, values: jax.Array) -> jax.Array:
        """Whether all `values` are within their bounds."""
        return jnp.all(abs(merit.excess(bounds, values)) <= self.allowed)

    def is_complementary(
        self, bounds: Any, values: jax.Array, multipliers: jax.Array, negligible: jax.Array
    ) -> jax.Array:
        """Whether they are, and those with `multipliers` are at their bounds.

        Times the multipliers, the misses must also add up to a `negligible` change of the value.
        """
        misses = abs(merit.slack(bounds, values, multipliers))
        change = abs(multipliers) @ jnp.maximum(misses - self.rounding, 0)
        binding = jnp.all(misses <= self.allowed) & (change <= _tree.scalar(negligible, values))
        return self.holds(bounds, values) & binding


def rows_pass(setup: Setup, state: State, tolerance: Feasibility) -> jax.Array:
    """Whether the rows are feasible and complementary at x."""
    point, eps = state.point, setup.plan.eps
    negligible = setup.tols.row_tol * abs(point.value) + eps * abs(state.scales.first - point.value)
    multipliers = merit.estimate(setup, state, point)
    return tolerance.is_complementary(setup, point.at.rows, multipliers, negligible)


def is_beaten(setup: Setup, state: State) -> jax.Array:
    """Whether the incumbent is lower than x by more than the tolerances explain."""
    point = state.point
    here = merit.sample(setup, state, point)
    levels = Levels.at(setup, state.scales, here)
    margin = setup.tols.kink_tol * levels.size + levels.noise + setup.plan.eps * here.size
    if setup.plan.rows:
        margin += abs(state.multipliers) @ Feasibility.at(setup, state.scales, point).allowed
    return state.incumbent.value < point.value - MARGIN * margin


def is_huge(x: jax.Array) -> jax.Array:
    """Whether an entry is so close to overflow that no problem can have meant it."""
    limits = jnp.finfo(x.dtype)
    return jnp.max(abs(x)) > limits.max * limits.eps
