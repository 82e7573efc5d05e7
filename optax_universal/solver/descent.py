"""The main phase: a line search on the merit function, towards the minimum of a quadratic model.

A step judges the trial point, updates the Hessian model, solves the subproblem for the next trial
point, and tests for optimality. Whatever else has to be done it leaves to `review`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton import search, trial
from optax_universal.methods.quasi_newton.model import Proposal
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import (
    augmented_lagrangian,
    bookkeeping,
    merit,
    probe,
    restoration,
    sqp,
    subgradient,
    termination,
)
from optax_universal.solver.bfgs import Bfgs
from optax_universal.solver.newton import Newton
from optax_universal.solver.setup import Curvature, Setup
from optax_universal.solver.state import Evaluation, Opening, Phase, Scales, State, code
from optax_universal.solver.termination import Feasibility, Levels

Hessian = Bfgs | Newton

# A BFGS model may not yet know a flat direction. So the run ends only after this many steps, and
# this part of all so far, have predicted a negligible reduction.
PATIENCE, PATIENT_SHARE = 3, 0.1
# Predictions that grow show it learning one, so the last must be the least. With a full matrix it
# must be this part of the negligible one.
DEPTH = 1e-3
# If the test still fails after this many more, the run is reviewed.
EXTRA_PATIENCE = 10
# The part of an estimate of the root of a curvature that is kept at the next pair.
FADE = 0.7


def blank(setup: Setup, state: State) -> Hessian:
    """The Hessian model before the first step."""
    return (Bfgs if setup.plan.curvature is Curvature.BFGS else Newton).blank(setup, state.trial)


def _scales(state: State, at: Evaluation, there: Sample, seen: Trial, pair: Pair) -> Scales:
    """The scales after a trial.

    For a convex quadratic `y[i]**2 / (s @ y)` is at most the i-th second derivative. A step along
    which the loss was no parabola, as when it comes off an exponential, voids the estimates.
    """
    old, outcome, cold = state.scales, seen.outcome, state.opening == Opening.COLD
    first = jnp.where(cold & jnp.isnan(old.first), there.value, old.first)
    # A trial that overshoots by far says little about the slopes near x.
    height = abs(there.value - outcome.rise) + abs(first - there.value + outcome.rise)
    share = jnp.where((outcome.rise > height) & ~seen.accepted, height / outcome.rise, 1)
    # The multipliers of a subproblem can be far too large, and must not pass for a slope.
    own = at.jacobian is not None and ~state.restoring
    gradient = jnp.where(own, at.gradient, there.gradient)
    slopes = jnp.where(outcome.finite, share * abs(gradient), 0)
    even = seen.near | (trial.unevenness(seen) < 1 / 2)
    curvatures = jnp.where(even, jnp.maximum(FADE * old.curvatures, abs(pair.y)), 0)
    return old._replace(
        first=first,
        slopes=jnp.maximum(old.slopes, slopes),
        curvatures=jnp.where(cold, 0, jnp.where(pair.usable, curvatures, old.curvatures)),
    )


def _next_search(
    setup: Setup, state: State, seen: Trial, has_pair: jax.Array, blind: Any
) -> Search:
    """A new search once the point or the model has changed, and else the last one's next trial."""
    last, opening = state.search, state.opening != Opening.NONE
    # A length that no pair has taken over serves the next search too.
    length = jnp.where(has_pair | opening, 1, last.length)
    if not setup.plan.is_small:
        # One pair says too little of so many variables for a failed step to be tried again whole.
        length = jnp.where(seen.accepted | opening, length, last.length / 2)
    going = search.continued(last, seen.outcome, blind)
    return _tree.select(seen.accepted | has_pair | opening, search.begun(length), going)


def _learnt(
    setup: Setup, state: State, hessian: Hessian, at: Evaluation
) -> tuple[State, Hessian, Trial]:
    """The state and the model after the trial has been judged."""
    point, last, opening = (
        bookkeeping.evaluated(setup, state, at),
        state.search,
        state.opening != Opening.NONE,
    )
    here, there = merit.sample(setup, state, state.point), merit.sample(setup, state, point)
    if isinstance(hessian, Newton):
        # Residuals that cancel leave the rounding of their terms in the value.
        noise = Levels.at(setup, state.scales, here).noise / termination.resolution(setup)
        there = there._replace(size=there.size + jnp.where(opening, 0, noise / trial.ROUNDING))
    there = there._replace(
        size=there.size * (setup.plan.value_eps / float(jnp.finfo(here.x.dtype).eps))
    )
    if setup.plan.dense:
        # Such a trial is judged as if the merit function had risen by what it was to fall.
        risen = jnp.maximum(there.value, here.value - last.slope)
        untrusted = sqp.is_untrusted(setup, state, point) & ~opening
        there = _tree.select(untrusted, there._replace(value=risen, size=0 * there.size), there)
    seen = trial.compare(here, there, last, ~opening, hessian.scaling)
    if isinstance(hessian, Newton) or setup.plan.dense:
        extends = isinstance(hessian, Bfgs) and sqp.may_extend(setup, state, point)
        falls = search.falls(last, seen.outcome) & ~opening
        seen = seen._replace(accepted=seen.accepted | (falls & ~jnp.asarray(extends)))
    if setup.plan.dense:
        seen = seen._replace(misfit=sqp.misfit(state, point, here, seen))
    pair = trial.pair(last, seen, ~opening)
    update = sqp.damped_pair(state, seen, pair) if setup.plan.dense else pair

    state = bookkeeping.noted(setup, state, point, seen.accepted | opening)
    state = state._replace(scales=_scales(state, at, there, seen, pair))
    here = _tree.select(seen.accepted, there, here)
    if isinstance(hessian, Bfgs):
        following = _next_search(setup, state, seen, update.usable, hessian.pairs == 0)
        hessian = hessian.updated(setup, state, here, last, seen, update)
    else:
        following = _next_search(setup, state, seen, seen.accepted, False)
        hessian = hessian.updated(setup, state, here, last, seen, update, at.hessian)
        roots = hessian.diagonal
        state = state._replace(scales=state.scales._replace(curvatures=roots))
    return (
        state._replace(search=following, rejected=jnp.where(seen.accepted, 0, state.rejected + 1)),
        hessian,
        seen,
    )


def _proposed(setup: Setup, state: State, hessian: Hessian) -> tuple[State, Proposal]:
    """The state with its next trial point, and the minimum of the model."""
    if setup.plan.dense:
        state, proposal = sqp.proposed(setup, state, hessian)
    else:
        here = merit.sample(setup, state, state.point)
        proposal = hessian.minimum(setup, here, state.search.length)
        following = state.search._replace(slope=proposal.slope, bend=proposal.bend)
        state = state._replace(trial=proposal.point, search=following)
    state = state._replace(trial=setup.inside(state.trial), residual=proposal.residual)
    return state, proposal


def _tested(
    setup: Setup, state: State, proposal: Proposal, fall: jax.Array, rows_pass: Any
) -> State:
    """The state with the result of the test, and its count of idle steps."""
    here, reduction = merit.sample(setup, state, state.point), -proposal.slope
    levels, move = Levels.at(setup, state.scales, here), abs(proposal.point - here.x)
    negligible = enough = setup.tols.tol * levels.size
    if setup.plan.by_products:
        inexact = augmented_lagrangian.negligible(setup, state)
        enough = jnp.where(rows_pass | state.restoring, negligible, inexact)
    still = jnp.all(move <= termination.resolution(setup) * abs(here.x))
    hidden = (reduction <= enough + levels.noise) & (fall <= enough)
    earlier = jnp.where(state.opening == Opening.NONE, state.idle, 0)
    # A full matrix converges superlinearly once it knows every direction, and so soon shows it.
    least = DEPTH * enough if setup.plan.is_small else jnp.inf
    least = jnp.where(earlier > 0, state.least, least)
    allowed = jnp.maximum(negligible + levels.noise, jnp.where(still, reduction, 0))
    return state._replace(
        idle=jnp.where((reduction <= enough) | still | hidden, earlier + 1, 0),
        least=jnp.where(state.search.trials == 0, jnp.minimum(least, reduction), least),
        stationary=termination.is_stationary(setup, state, here, reduction, allowed),
    )


def _progress(setup: Setup, state: State, proposal: Proposal) -> tuple[jax.Array, jax.Array]:
    """Whether the descent has settled, and whether it is stuck, in which case it has too."""
    x, last, taken = state.point.x, state.search, state.steps - state.recovery.step
    moves = jnp.any(abs(state.trial - x) > setup.plan.eps * abs(x))
    sound = jnp.all(jnp.isfinite(state.trial)) & (last.slope < 0) & (last.slope > -jnp.inf)
    patience, falling = 1, jnp.asarray(True)
    if setup.plan.curvature is Curvature.BFGS:
        patience = PATIENCE + taken // round(1 / PATIENT_SHARE)
        falling = (-proposal.slope <= state.least) & (last.trials == 0)
    stuck = ~(moves & sound) | (state.rejected >= 2 * search.TRIALS)
    stuck |= state.idle >= patience + EXTRA_PATIENCE
    return stuck | ((state.idle >= patience) & falling), stuck


def _is_interrupted(setup: Setup, state: State, settled: jax.Array, rows_pass: Any) -> jax.Array:
    """Whether the rows call for a review."""
    due: Any = False
    if setup.plan.by_products:
        due = augmented_lagrangian.is_due(setup, state, rows_pass) | (settled & ~rows_pass)
    ends = restoration.has_reached_target(setup, state) | (settled & state.stationary)
    return jnp.where(state.restoring, ends, due)


def step(setup: Setup, state: State, hessian: Hessian, at: Evaluation) -> tuple[State, Hessian]:
    """The state and the model after the evaluation `at` of the trial point."""
    opening = state.opening != Opening.NONE
    state, hessian, seen = _learnt(setup, state, hessian, at)
    state, proposal = _proposed(setup, state, hessian)
    fall = jnp.where(seen.accepted, -seen.outcome.rise, 0)
    point, feasible, rows_pass = state.point, jnp.asarray(True), jnp.asarray(True)
    if setup.plan.rows:
        tolerance = Feasibility.at(setup, state.scales, point)
        feasible = tolerance.holds(setup, point.at.rows)
        rows_pass = termination.rows_pass(setup, state, tolerance) & ~state.restoring
    state = _tested(setup, state, proposal, fall, rows_pass)
    settled, over = _progress(setup, state, proposal)
    optimal = settled & state.stationary & rows_pass
    if setup.plan.rows:
        over |= _is_interrupted(setup, state, settled, rows_pass)
    if isinstance(hessian, Bfgs) and not setup.plan.is_small:
        state = state._replace(
            hands_over=subgradient.takes_over(state, hessian.units.roughness) & rows_pass
        )

    falling = (point.value < 0) & (fall > -(setup.plan.eps**0.5) * point.value)
    huge = termination.is_huge(jnp.append(point.x, point.value))
    plain = ~(probe.is_needed(setup, state) | termination.is_beaten(setup, state))
    failed = opening & ~seen.outcome.finite
    state = state.ended(
        Status.STALLED, failed & (state.steps > 1) & jnp.isfinite(state.incumbent.value)
    )
    state = state.ended(Status.NON_FINITE, failed)
    state = state.ended(Status.UNBOUNDED, ~opening & falling & huge & feasible)
    state = state.ended(Status.STALLED, over & rows_pass & (setup.tols.tol < setup.plan.eps))
    state = state.ended(Status.CONVERGED, optimal & plain & (setup.tols.tol >= setup.plan.eps))
    phase = jnp.where(optimal | over | state.hands_over, code(Phase.REVIEW), code(Phase.DESCENT))
    return state._replace(phase=phase, opening=code(Opening.NONE)), hessian
