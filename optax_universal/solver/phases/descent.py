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
from optax_universal.methods.quasi_newton.trial import Sample, Trial
from optax_universal.solver import merit, termination
from optax_universal.solver.constraints import augmented_lagrangian, restoration, sqp
from optax_universal.solver.hessians.bfgs import Bfgs
from optax_universal.solver.hessians.known_curvature import KnownCurvature
from optax_universal.solver.phases import bookkeeping, probe, stopping, subgradient
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Evaluation, Opening, Phase, Point, State, code
from optax_universal.solver.termination import Feasibility, Levels

Hessian = Bfgs | KnownCurvature

# A sum that cancels is noisier than its last digit. So where the values cannot show the predicted
# reduction, a rise of this many times their rounding is no reason to reject a step.
NOISY = 8


def blank(setup: Setup, state: State) -> Hessian:
    """The Hessian model before the first step."""
    return (Bfgs if setup.plan.curvature is Curvature.BFGS else KnownCurvature).blank(
        setup, state.trial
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


def _judged(setup: Setup, state: State, hessian: Hessian, point: Point) -> tuple[Sample, Trial]:
    """The merit function at the trial `point`, and what the line search makes of it."""
    plan, last, searching = setup.plan, state.search, state.opening == Opening.NONE
    here, there = merit.sample(setup, state, state.point), merit.sample(setup, state, point)
    size, extends = there.size, jnp.asarray(isinstance(hessian, Bfgs))
    if isinstance(hessian, KnownCurvature):
        # Residuals that cancel leave the rounding of their terms in the value.
        noise = Levels.at(setup, state.scales, here).noise / termination.resolution(setup)
        size += jnp.where(searching, noise / trial.ROUNDING, 0)
    size *= jnp.where(-last.slope < NOISY * plan.value_eps * size, NOISY, 1)
    there = there._replace(size=size * (plan.value_eps / float(jnp.finfo(size.dtype).eps)))
    if plan.dense:
        # Such a trial is judged as if the merit function had risen by what it was to fall.
        risen = there._replace(
            value=jnp.maximum(there.value, here.value - last.slope), size=0 * size
        )
        there = _tree.select(searching & sqp.is_untrusted(setup, state, point), risen, there)
    seen = trial.compare(here, there, last, searching, hessian.scaling)
    if plan.dense:
        seen = seen._replace(misfit=sqp.misfit(state, point, here, seen))
        extends &= sqp.may_extend(setup, state, point, seen)
    # A step that may not be extended needs only Armijo's condition.
    enough = searching & ~extends & search.falls(last, seen.outcome)
    return there, seen._replace(accepted=seen.accepted | enough)


def _learnt(
    setup: Setup, state: State, hessian: Hessian, at: Evaluation
) -> tuple[State, Hessian, Trial]:
    """The state and the model after the trial has been judged."""
    last, opening = state.search, state.opening != Opening.NONE
    point = bookkeeping.evaluated(setup, state, at)
    there, seen = _judged(setup, state, hessian, point)
    pair = trial.pair(last, seen, ~opening)
    update = sqp.damped_pair(state, seen, pair) if setup.plan.dense else pair

    state = bookkeeping.noted(setup, state, point, seen.accepted | opening)
    state = state._replace(scales=bookkeeping.scales(state, at, there, seen, pair))
    here = merit.sample(setup, state, state.point)
    if isinstance(hessian, Bfgs):
        following = _next_search(setup, state, seen, update.usable, hessian.pairs == 0)
        hessian = hessian.updated(setup, state, here, seen, update)
    else:
        following = _next_search(setup, state, seen, seen.accepted, False)
        hessian = hessian.updated(setup, state, here, seen, update, at.hessian)
        state = state._replace(scales=state.scales._replace(curvatures=hessian.diagonal))
    rejected = jnp.where(seen.accepted, 0, state.rejected + 1)
    return state._replace(search=following, rejected=rejected), hessian, seen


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
    state = stopping.tested(setup, state, proposal, fall, rows_pass)
    held_back = isinstance(hessian, KnownCurvature) and hessian.holds_back(proposal.point - point.x)
    settled, over = stopping.progress(setup, state, proposal, held_back)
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
