"""The KKT, Farkas and ray certificates behind `CONVERGED`, `INFEASIBLE` and `UNBOUNDED`.

A phase may propose any evidence. It is checked here against the values and derivatives of the
user's own functions, with none of the phase's models or scalings. docs/solve.md has the formulas.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.methods.quasi_newton.trial import ROUNDING
from optax_universal.solver import violations
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Phase, Point, State
from optax_universal.solver.subproblems.factorisation import triangular
from optax_universal.solver.tolerances import (
    RESOLUTION,
    RESOLVED,
    Feasibility,
    Levels,
    is_huge,
    resolution,
)

# A phase aims for `tol`. A bound from convexity alone is looser, and may be this many times that.
MARGIN = 30.0
# A sum has cancelled if it is this part of its terms, or a few of their rounding errors.
CANCELLED = 1e-9
# A gradient is negligible if it could matter only along a direction whose curvature is less than
# this part of the diagonal's. Times `tol` in float32, that is about the square of its rounding.
FLATTEST = 1e-8
# A gradient that adds up many terms may be wrong by this many of their rounding errors.
GRADIENT_ERRORS = 100.0
# By Carathéodory's theorem one tangent more than there are variables is enough. There is room for
# this many more, since the first ones are chosen blindly.
SPARE_TANGENTS = 10


class Minorant(NamedTuple):
    """A lower model of the Lagrangian, if that is convex: a convex combination of its tangents.

    Attributes:
      gradient: that of the combination.
      error: its linearisation error, which is how far below the Lagrangian it passes at x.
      sizes: the size of each partial derivative among the tangents.
      end: a point of the domain.
      residual: the KKT residual: `gradient` plus a subgradient at `end` of the penalty and domain.
      curvatures: for a smooth function, the root of the second derivative by each variable.
      root: if the Hessian is known, an R for which it is `R.T @ R`.
    """

    gradient: jax.Array
    error: Any
    sizes: jax.Array
    end: jax.Array
    residual: jax.Array
    curvatures: Any = 0
    root: jax.Array | None = None


def most_tangents(setup: Setup) -> int:
    """How many tangents a phase may need for a `Minorant`."""
    return setup.plan.variables + SPARE_TANGENTS


def _cancellation_tol(setup: Setup) -> float:
    return max(CANCELLED, RESOLUTION * setup.plan.eps)


def _residual_terms(setup: Setup, state: State, model: Minorant) -> jax.Array:
    """For each variable, the size of the terms that cancel in the KKT residual."""
    terms, at = model.sizes + abs(model.residual - model.gradient), state.iterate.at
    if setup.plan.constraints:
        terms += jnp.where(state.restoring, 0, abs(at.gradient))
    return terms if at.jacobian is None else terms + abs(state.multipliers) @ abs(at.jacobian)


def _slack_terms(setup: Setup, state: State) -> jax.Array:
    """Each multiplier times the amount by which its constraint is beyond its bound at x."""
    multipliers = setup.strategy.multiplier_estimate(state, state.iterate)
    return multipliers * violations.slack(setup, state.iterate.at.constraints, multipliers)


def duality_gap(setup: Setup, state: State, model: Minorant, tol: Any) -> tuple[Any, Any]:
    """How far the `model` at its `end` is below the objective at x, and how far it may be."""
    point = state.iterate
    linear_change = model.gradient @ (model.end - point.x)
    increase = linear_change + (setup.terms.value(model.end) - point.penalty)
    # A model cannot increase towards its minimum. If a distant `end` says so, that is rounding.
    gap = model.error - jnp.minimum(increase, 0)
    # At kinks subgradients stay large, so x is excused only what rounding to the nearest can cost.
    errors = jnp.where(state.phase == Phase.NONSMOOTH, 1 / 2, ROUNDING)
    terms = _residual_terms(setup, state, model)
    rounding = errors * (terms @ abs(point.x)) + ROUNDING * abs(point.penalty)
    size = Levels.of_objective(setup, state, tol).size
    if not setup.plan.constraints:
        return gap, MARGIN * tol * size + setup.plan.eps * rounding
    slack = _slack_terms(setup, state)
    rounding += ROUNDING * abs(state.multipliers) @ abs(point.at.constraints)
    limit = MARGIN * tol * size + setup.plan.eps * rounding
    # `is_complementary` answers for the violations that are allowed.
    weights = abs(setup.strategy.multiplier_estimate(state, point))
    excused = weights * _allowed_violation(setup, state, point)
    # Farkas's lemma asks only that the weighted sum of the violations stays positive.
    return (
        gap + jnp.where(state.restoring, 0, jnp.sum(jnp.maximum(-slack - excused, 0))),
        jnp.where(state.restoring, jnp.sum(slack) / 4, limit),
    )


def _multiplier_leeway(setup: Setup, state: State, negligible: jax.Array) -> jax.Array:
    """By how much each multiplier could change, and keep its sign and the duality gap."""
    point, multipliers = state.iterate, state.multipliers
    distances = abs(violations.excess(setup, point.at.constraints))
    distances += _allowed_violation(setup, state, point)
    leeway = jnp.where(distances > 0, negligible / distances, 0)
    return jnp.where(setup.lower == setup.upper, leeway, jnp.minimum(leeway, abs(multipliers)))


def has_small_residual(
    setup: Setup, state: State, model: Minorant, asked: jax.Array, negligible: jax.Array
) -> jax.Array:
    """Whether the KKT residual of the `model` is worth no more than a `negligible` reduction.

    That reduction is the accuracy `asked` for, plus rounding. With a Hessian the worth is the
    Newton decrement, and without one the residual must cancel. No linear change of variables
    affects either, until it brings the problem near to singular in rounding.
    """
    part: Any = _cancellation_tol(setup)
    if setup.plan.is_quadratic:
        # A degenerate program whose subproblem has failed to refine it is treated as a kink.
        part = jnp.maximum(part, jnp.where(state.idle > 1, setup.tols.kink_tol, 0))
    allowed = part * _residual_terms(setup, state, model)
    # Rounding has no part here: it is largest where variables cancel, and valleys are flattest.
    allowed += FLATTEST**0.5 * jnp.sqrt(asked) * model.curvatures
    # The residual may also hold a short combination of these vectors.
    spans = [] if model.root is None else [jnp.sqrt(negligible) * model.root]
    if state.point.at.jacobian is not None:
        leeway = _multiplier_leeway(setup, state, negligible)
        spans.append(leeway[:, None] * state.point.at.jacobian)
    if not spans:
        return jnp.all(abs(model.residual) <= allowed)
    span = jnp.concatenate(spans)
    allowed = jnp.maximum(allowed, jnp.finfo(span.dtype).eps * _reduce.row_norms(span.T))
    eye = jnp.eye(allowed.size, dtype=span.dtype)
    factor = triangular(jnp.concatenate([span / _tree.nonzero(allowed)[None], eye]))
    residual = jnp.where(model.residual == 0, 0, model.residual / allowed)
    return _reduce.norm(jax.scipy.linalg.solve_triangular(factor, residual, trans="T")) <= 1


def has_levelled_off(setup: Setup, state: State, model: Minorant, negligible: jax.Array) -> Any:
    """Whether the `model` decreases along the chord from the start by far less than the run has.

    Far down an unbounded valley, the value is so large that any gradient is negligible beside it,
    and the rounding of x may hide the gradient altogether.
    """
    x, value = state.iterate.x, setup.strategy.objective(state)
    chord = x - _flat.flatten(setup.terms.like)
    curvatures = jnp.maximum(state.scales.curvatures, state.ray.curvatures)
    hidden = setup.plan.eps * jnp.max(curvatures * abs(x)) * (curvatures @ abs(chord))
    change = jnp.where(value < 0, hidden, -negligible) + abs(model.residual @ chord)
    return change <= (abs(state.scales.first - value) + abs(value)) / 4


def has_vanished(setup: Setup, state: State, model: Minorant, asked: jax.Array) -> jax.Array:
    """Whether the value and its gradient have come down to zero, as for a sum of squares.

    Zero is then taken for its lower bound. Further tangents would show nothing but rounding.
    """
    value, scales = state.iterate.value, state.scales
    rounding = Levels.of_objective(setup, state).rounding
    # A value that could be a positive minimum is put down to one rounding error of x, and no more.
    zero = MARGIN * asked + jnp.clip(
        setup.tols.tol * scales.first, rounding / RESOLUTION**2, rounding
    )
    small = (value >= 0) & (value <= zero) & (MARGIN * value < scales.first)
    level = abs(model.residual) <= MARGIN * scales.curvatures * jnp.sqrt(MARGIN * asked + rounding)
    return small & jnp.all(level) & ~jnp.asarray(state.restoring)


def is_underflow(state: State) -> jax.Array:
    """Whether the objective is so small throughout that its reductions may round to zero."""
    scales, limits = state.scales, jnp.finfo(state.trial.dtype)
    root = jnp.max(scales.curvatures * _tree.nonzero(scales.reach))
    return (root > 0) & (
        jnp.maximum(root, jnp.sqrt(abs(scales.first))) < limits.tiny**0.5 / limits.eps
    )


def _is_in_range(setup: Setup, state: State, limit: jax.Array) -> jax.Array:
    """Whether neither underflow, nor overflow of the `limit`, nor a pole can have passed a test."""
    pole = (
        state.minus_infinity & ~is_huge(setup, state.iterate.value) & ~jnp.asarray(state.restoring)
    )
    return jnp.isfinite(limit) & ~is_underflow(state) & ~pole


def is_stationary(setup: Setup, state: State, model: Minorant, tol: Any) -> jax.Array:
    """Whether the `model` shows that x minimises the Lagrangian to within `tol`."""
    gap, limit = duality_gap(setup, state, model, tol)
    asked = jnp.where(
        state.restoring, limit / MARGIN, tol * Levels.of_objective(setup, state, tol).size
    )
    level = has_small_residual(setup, state, model, asked, limit / MARGIN)
    level &= has_levelled_off(setup, state, model, limit)
    proven = ((gap < limit) & level) | has_vanished(setup, state, model, asked)
    return proven & _is_in_range(setup, state, limit) & ~state.recovery.diverged


def may_be_rounding(setup: Setup, state: State, model: Minorant) -> jax.Array:
    """Whether the KKT residual of a smooth function is within the error that a gradient can have.

    Along a direction with no curvature, such as a shift of all logits, that error never cancels.
    A very flat valley looks the same, so only the values along it can tell: see `is_rounding`.
    They cannot where the variables cancel, and leave a larger error than that.
    """
    point, eps = state.iterate, setup.plan.eps
    gap, limit = duality_gap(setup, state, model, setup.tols.tol)
    root = jnp.sqrt(abs(point.value))
    terms = root * model.curvatures + _residual_terms(setup, state, model)
    level = jnp.all(abs(model.residual) <= GRADIENT_ERRORS * eps * terms)
    level &= jnp.max(model.curvatures * abs(point.x)) <= GRADIENT_ERRORS * root
    level &= has_levelled_off(setup, state, model, limit) & _is_in_range(setup, state, limit)
    return level & (gap < limit + ROUNDING * eps * root**2) & ~jnp.asarray(state.restoring)


def is_rounding(state: State, increase: jax.Array) -> jax.Array:
    """Whether such a residual is rounding, by the `increase` along a sampling's Newton step."""
    samples = state.sampling
    return samples.decisive & ~state.is_initial & (increase > -samples.target / 4)


def negligible_at_kinks(setup: Setup, state: State, sizes: jax.Array) -> jax.Array:
    """A reduction that is not worth having, where the partial derivatives have these `sizes`."""
    size = Levels.of_objective(setup, state, setup.tols.kink_tol).size
    return setup.tols.kink_tol * size + resolution(setup) * (sizes @ abs(state.iterate.x))


def is_stationary_on_average(
    setup: Setup, state: State, model: Minorant, sizes: jax.Array, drift: Any, drift_size: Any
) -> jax.Array:
    """The termination criterion at kinks, in a problem too large for tangents to cancel exactly.

    The `model` must nearly touch at x, with a residual that is small beside the subgradients. That
    overlooks a narrow valley, along which x would be drifting. So the directional derivatives along
    the drift, whose mean is `drift`, must mostly cancel too. So must the terms of the duality gap
    rᵀx, unless it is negligible: they show a valley towards the origin along which x is stuck.
    """
    allowed = MARGIN * negligible_at_kinks(setup, state, sizes)
    touches = abs(model.error) <= allowed
    short = jnp.mean((model.residual / model.sizes) ** 2) <= setup.tols.kink_tol
    terms = model.residual * model.end
    no_gap = abs(jnp.sum(terms)) <= jnp.maximum(allowed, jnp.sum(abs(terms)) / 2)
    return touches & short & no_gap & (-drift <= drift_size / 2)


def is_dual_feasible(
    setup: Setup, x: jax.Array, residual: jax.Array, terms: jax.Array, negligible: jax.Array
) -> jax.Array:
    """The KKT condition of dual feasibility for a linear program, in equilibrated variables.

    The KKT `residual` must be short beside the norm of its `terms`, and leave no duality gap.
    """
    tol = jnp.maximum(setup.tols.feasibility_tol, setup.plan.eps**RESOLVED)
    return (_reduce.norm(residual) <= tol * terms) & (abs(residual @ x) <= negligible)


def is_complementary(setup: Setup, state: State, tolerance: Feasibility) -> jax.Array:
    """Whether x is feasible, and complementary slackness holds."""
    point, eps = state.iterate, setup.plan.eps
    decrease = jnp.minimum(abs(state.scales.first - point.value), 1)
    negligible = setup.tols.feasibility_tol * abs(point.value) + eps * decrease
    multipliers = setup.strategy.multiplier_estimate(state, point)
    return tolerance.is_complementary(setup, point.at.constraints, multipliers, negligible)


def is_beaten(setup: Setup, state: State) -> jax.Array:
    """Whether the incumbent is lower than x by more than the tolerances explain."""
    point = state.iterate
    here = setup.strategy.merit(state, point)
    levels = Levels.at(setup, state.scales, here.x, here.value)
    margin = setup.tols.kink_tol * levels.size + levels.noise + setup.plan.eps * here.size
    if setup.plan.constraints:
        margin += abs(state.multipliers) @ Feasibility.at(setup, state.scales, point).allowed
    return state.incumbent.value < point.value - MARGIN * margin


def _allowed_violation(setup: Setup, state: State, point: Point) -> jax.Array:
    """The violation of each constraint that proves nothing."""
    allowed = Feasibility.at(setup, state.scales, point).allowed
    return jnp.maximum(allowed, _cancellation_tol(setup) * point.at.terms)


def is_infeasible(setup: Setup, state: State) -> jax.Array:
    """Whether the multipliers of a restoration are a Farkas vector.

    They are if x is stationary for their sum of the violations, and that sum is clearly positive.
    """
    point = state.iterate
    weights = MARGIN * abs(setup.strategy.multiplier_estimate(state, point))
    margin = weights @ _allowed_violation(setup, state, point)
    return state.stationary & (jnp.sum(_slack_terms(setup, state)) > margin)


def is_minus_infinity(setup: Setup, state: State, point: Point) -> jax.Array:
    """Whether the value at `point` is next to minus infinity, and not just through an overflow.

    An infinite one must be a pole: the tangent at x descends towards it within the rounding of x.
    """
    here, rounding = state.point, RESOLUTION * setup.plan.eps * state.scales.reach
    change = here.at.gradient @ jnp.clip(point.x - here.x, -rounding, rounding)
    real = jnp.isfinite(point.value) | (-change > jnp.sqrt(setup.plan.eps) * abs(here.value))
    return (point.value < 0) & is_huge(setup, point.value) & _reduce.all_finite(point.x) & real


def continues_ray(setup: Setup, state: State, point: Point) -> tuple[jax.Array, jax.Array]:
    """Whether `point` continues a sequence of feasible points whose values are unbounded below,
    and whether that sequence has gone as far as the dtype allows.

    The distances grow by a fixed factor. So the decreases of a function with a lower bound must
    shrink, and they may not. Where rounding hides one, it must hide all that the last one promised.
    """
    ray, x, at = state.ray, point.x, point.at
    decrease = ray.value - point.value
    rounding = _cancellation_tol(setup) * (abs(at.gradient) @ abs(x))
    decreases = (decrease > 0) & (decrease >= ray.decrease / 2)
    # An overflow ends a sequence that has begun, or one whose value was growing fast.
    under_way = ray.value < state.point.value
    decreases &= jnp.isfinite(point.value) | under_way | (ray.decrease >= -ray.value / 2)
    hidden = (
        ~decreases & (ray.decrease > 0) & (decrease + rounding >= ray.decrease * ray.growth / 2)
    )
    hidden &= jnp.isfinite(decrease)
    feasible = jnp.all(jnp.isfinite(x))
    if setup.plan.constraints:
        allowed = jnp.nan_to_num(_allowed_violation(setup, state, point))
        feasible &= jnp.all(
            (at.constraints >= setup.lower - allowed) & (at.constraints <= setup.upper + allowed)
        )
    at_end = hidden | is_huge(setup, jnp.append(x, point.value))
    return feasible & (decreases | (hidden & jnp.isfinite(rounding))), at_end
