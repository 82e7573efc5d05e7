"""The optimality and feasibility tolerances, scaled to the problem and its rounding errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.solver import violations
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Point, Scales, State

# A variable is resolved to this many of its rounding errors.
RESOLUTION = 8.0
# A value that has hardly decreased, as after a warm start, counts as this part of what x is worth.
WARM_START = 1e-3
# A value that tends to zero at the origin or at infinity has no scale. It counts as this part of
# its decrease, or of 1 if that is greater. For a fit this applies to the norm of the residuals.
VANISHING = 1e-20
# No constraint is asked for more than ε to this power times its terms: 3e-13, or 3e-6 in float32.
RESOLVED = 0.8


def resolution(setup: Setup) -> jax.Array:
    """The relative change of a variable that is negligible."""
    return jnp.maximum(setup.tols.tol, RESOLUTION * setup.plan.eps)


class Levels(NamedTuple):
    """The scale of the objective at a point.

    Attributes:
      size: F, to which `tol` is relative. Neither a constant in the loss nor a bad start raises it.
      noise: the error of a value whose terms cancel, as residuals do.
      rounding: what the rounding of the point adds to the value at a smooth minimum.
    """

    size: jax.Array
    noise: jax.Array
    rounding: jax.Array

    @staticmethod
    def at(
        setup: Setup, scales: Scales, x: jax.Array, value: jax.Array, tol: Any = None
    ) -> "Levels":
        """The levels of a `value` at `x`, for the run's `tol` unless another is given."""
        roots = scales.curvatures * abs(x)
        root = jnp.maximum(jnp.max(roots), jnp.sum(roots) / RESOLUTION)
        decrease, limits = abs(scales.first - value), jnp.finfo(x.dtype)
        size = jnp.minimum(abs(value), jnp.maximum(decrease, WARM_START * root**2))
        # Where the minimum is zero, the run's `tol` bounds the relative error of x.
        part = setup.tols.tol * (1 if tol is None else setup.tols.tol / _tree.nonzero(tol))
        size = jnp.maximum(size, part * jnp.minimum(decrease, root**2) / RESOLUTION**2)
        least = VANISHING ** (2 if setup.plan.hessian.source is Curvature.GAUSS_NEWTON else 1)
        size = jnp.maximum(size, least * jnp.minimum(decrease, 1) + limits.tiny / limits.eps)
        moved = RESOLUTION * setup.plan.eps * root
        noise = moved * (moved + jnp.sqrt(abs(value)))
        if setup.plan.is_quadratic:
            # A quadratic may be multiplied out, and then its terms stay large as its value shrinks.
            noise += RESOLUTION * setup.plan.eps * jnp.minimum(decrease, root**2)
        return Levels(size, noise, moved**2)

    @staticmethod
    def of_objective(setup: Setup, state: State, tol: Any = None) -> "Levels":
        """The levels at the iterate, free of a merit function's weights, which can be huge."""
        return Levels.at(setup, state.scales, state.iterate.x, setup.strategy.objective(state), tol)


class Feasibility(NamedTuple):
    """The feasibility tolerance of each constraint.

    Attributes:
      allowed: the violation in the user's units: `tol`, or less if the constraint is always small.
      rounding: the violation that is too small to see.
    """

    allowed: jax.Array
    rounding: jax.Array

    @staticmethod
    def from_ranges(tol: Any, ranges: jax.Array, terms: jax.Array, eps: float) -> "Feasibility":
        """For constraints that have moved over these `ranges`, and now add up these `terms`."""
        rounding = eps**RESOLVED * terms
        return Feasibility(jnp.maximum(tol * jnp.minimum(ranges, 1), rounding), rounding)

    @staticmethod
    def at(setup: Setup, scales: Scales, point: Point, tol: Any = None) -> "Feasibility":
        """For the constraints at `point`, with the run's `tol` unless another is given."""
        at = point.at
        if at.jacobian is None:
            ranges = at.norms * scales.reach.max()
        else:
            ranges = abs(at.jacobian) @ scales.reach
        tol = setup.tols.feasibility_tol if tol is None else tol
        return Feasibility.from_ranges(tol, ranges, at.terms, setup.plan.eps)

    def widened(self, setup: Setup, point: Point) -> "Feasibility":
        """For a run that can get no closer: any variable's rounding may be in any constraint.

        That depends on their units, so it counts for no more than `tol` relative to the terms.
        """
        eps, at = float(jnp.finfo(point.x.dtype).eps), point.at
        most = jnp.maximum(setup.tols.feasibility_tol, eps**RESOLVED) * jnp.maximum(at.terms, 1)
        spread = jnp.minimum(eps * at.norms * jnp.max(abs(point.x)), most)
        rounding = RESOLUTION * jnp.maximum(self.rounding, spread)
        return Feasibility(jnp.maximum(self.allowed, rounding), rounding)

    def holds(self, bounds: Any, values: jax.Array) -> jax.Array:
        """Whether all `values` are within their bounds."""
        return jnp.all(abs(violations.excess(bounds, values)) <= self.allowed)

    def is_complementary(
        self, bounds: Any, values: jax.Array, multipliers: jax.Array, negligible: jax.Array
    ) -> jax.Array:
        """Whether they are, and those with `multipliers` are at their bounds.

        Times the multipliers, the slacks must also add up to a `negligible` change of the value.
        """
        slack = abs(violations.slack(bounds, values, multipliers))
        change = abs(multipliers) @ jnp.maximum(slack - self.rounding, 0)
        binding = jnp.all(slack <= self.allowed) & (change <= _tree.scalar(negligible, values))
        return self.holds(bounds, values) & binding


def is_huge(setup: Setup, x: jax.Array) -> jax.Array:
    """Whether an entry is so close to overflow that no problem can have meant it."""
    limits = jnp.finfo(setup.plan.dtype)
    return jnp.max(abs(x)) > float(limits.max * limits.eps)
