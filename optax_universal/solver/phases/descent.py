"""The main phase: a line search on the merit function, towards the minimum of a quadratic model.

A step judges the trial point, updates the Hessian model, and solves the subproblem for the next
trial point. Once it is idle it seeks a certificate. Whatever else has to be done it leaves to
`review`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton import search, trial
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Sample, Trial
from optax_universal.solver import certificates, merit
from optax_universal.solver.certificates import Minorant
from optax_universal.solver.constraints import augmented_lagrangian, restoration, sqp
from optax_universal.solver.hessians.bfgs import Bfgs
from optax_universal.solver.hessians.exact import Exact
from optax_universal.solver.hessians.gauss_newton import GaussNewton
from optax_universal.solver.phases import bookkeeping, flat, ray, sampling, stopping, subgradient
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Evaluation, Opening, Phase, Point, State, code
from optax_universal.solver.subproblems.linearised import Solved
from optax_universal.solver.tolerances import RESOLUTION, Levels

Hessian = Bfgs | GaussNewton | Exact
_MODELS: dict[Curvature, Any] = {
    Curvature.BFGS: Bfgs,
    Curvature.GAUSS_NEWTON: GaussNewton,
    Curvature.EXACT: Exact,
}

# The subproblem is solved at most this often for one sample of the right length.
RESIZINGS = 5


def blank(setup: Setup, state: State) -> Hessian:
    """The Hessian model before the first step."""
    return _MODELS[setup.plan.curvature].blank(setup, state.trial)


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
    length = jnp.where(state.is_sampling, last.length, length)
    going = search.continued(last, seen.outcome, blind, setup.plan.dense and last.length == 1)
    anew = seen.accepted | has_pair | opening | state.is_sampling
    return _tree.select(anew, search.begun(length), going)


def _judged(setup: Setup, state: State, hessian: Hessian, point: Point) -> tuple[Sample, Trial]:
    """The merit function at the trial `point`, and what the line search makes of it."""
    plan, last, searching = setup.plan, state.search, state.opening == Opening.NONE
    here, there = merit.sample(setup, state, state.point), merit.sample(setup, state, point)
    # Terms that cancel leave their rounding in the value. The curvature shows their size, once it
    # is known or has been sampled.
    measured = (state.idle > 0) if isinstance(hessian, Bfgs) else searching
    noise = Levels.at(setup, state.scales, here.x, here.value).noise / (RESOLUTION * plan.eps)
    size = there.size + jnp.where(measured & searching, noise / trial.ROUNDING, 0)
    size *= jnp.where(-last.slope < RESOLUTION * plan.value_eps * size, RESOLUTION, 1)
    there = there._replace(size=size * (plan.value_eps / plan.working_eps))
    if plan.dense:
        # Such a trial is judged as if the merit function had risen by what it was to fall.
        risen = there._replace(
            value=jnp.maximum(there.value, here.value - last.slope), size=0 * size
        )
        untrusted = searching & ~state.is_sampling & sqp.is_untrusted(setup, state, point)
        there = _tree.select(untrusted, risen, there)
    seen = trial.compare(here, there, last, searching, hessian.scaling, plan.working_eps)
    extends = jnp.asarray(isinstance(hessian, Bfgs))
    if plan.dense:
        seen = seen._replace(misfit=sqp.misfit(state, point, here, seen))
        extends &= sqp.may_extend(setup, state, point, seen)
    # A step that may not be extended needs only Armijo's condition.
    enough = searching & (~extends | state.stationary) & search.falls(last, seen.outcome)
    seen = seen._replace(accepted=seen.accepted | enough)
    if isinstance(hessian, Bfgs):
        seen = _tree.select(state.is_sampling, sampling.judged(setup, state, seen), seen)
        seen = seen._replace(
            accepted=seen.accepted & ~certificates.is_rounding(state, seen.outcome.rise)
        )
    return there, seen


def _learnt(
    setup: Setup, state: State, hessian: Hessian, at: Evaluation
) -> tuple[State, Hessian, Trial]:
    """The state and the model after the trial has been judged."""
    last, opening, samples = state.search, state.opening != Opening.NONE, state.is_sampling
    point = bookkeeping.evaluated(setup, state, at)
    there, seen = _judged(setup, state, hessian, point)
    pair = trial.pair(last, seen, ~opening)
    update = sqp.damped_pair(state, seen, pair) if setup.plan.dense else pair

    state = bookkeeping.noted(setup, state, point, (seen.accepted & ~samples) | opening)
    here = merit.sample(setup, state, state.point)
    state = state._replace(scales=bookkeeping.scales(state, at, here, there, seen, pair))
    if isinstance(hessian, Bfgs):
        state = _tree.select(samples, sampling.combined(setup, state, point, there, seen), state)
        here = merit.sample(setup, state, state.point)
        following = _next_search(setup, state, seen, update.usable, hessian.pairs == 0)
        hessian = hessian.updated(setup, state, here, seen, update)
    else:
        following = _next_search(setup, state, seen, seen.accepted, False)
        hessian = hessian.updated(setup, state, here, seen, update, at.hessian)
        state = state._replace(scales=state.scales._replace(curvatures=hessian.curvatures))
    rejected = jnp.where(seen.accepted | samples, 0, state.rejected + 1)
    idle, stationary = jnp.where(opening, 0, state.idle), state.stationary & ~opening
    if isinstance(hessian, Bfgs):
        stationary |= certificates.is_rounding(state, seen.outcome.rise)
    state = state._replace(search=following, rejected=rejected, idle=idle, stationary=stationary)
    if setup.plan.dense and isinstance(hessian, Bfgs):
        state = sqp.corrected(setup, state, last, point, seen)
    return state, hessian, seen


def _solved(
    setup: Setup, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
) -> Solved:
    """The minimum of the model, with its Hessian divided by `length`."""
    if setup.plan.dense:
        solved = sqp.subproblem(setup, state, hessian, length, whole, wanted)
    else:
        here = merit.sample(setup, state, state.point)
        solved = Solved(hessian.minimum(setup, state, here, length))
    proposal = solved.proposal
    if setup.plan.wide and not setup.terms.absent:
        # Rounding may have taken x out of the domain, and the way back is no ascent.
        proposal = proposal._replace(slope=jnp.minimum(proposal.slope, -proposal.bend))
    return solved._replace(proposal=proposal)


def _with_trial(setup: Setup, state: State, solved: Solved, length: jax.Array) -> State:
    """The state that tries the solution of a subproblem."""
    proposal = solved.proposal
    following = state.search._replace(length=length, slope=proposal.slope, bend=proposal.bend)
    state = state._replace(trial=proposal.point, search=following, residual=proposal.residual)
    if setup.plan.dense:
        state = sqp.stepped(setup, state, solved)
    return state._replace(trial=setup.inside(state.trial))


def _rows_pass(setup: Setup, state: State) -> jax.Array:
    if not setup.plan.rows:
        return jnp.asarray(True)
    tolerance = stopping.feasibility(setup, state)
    return certificates.is_complementary(setup, state, tolerance) & ~state.restoring


def _is_interrupted(setup: Setup, state: State) -> jax.Array:
    """Whether the descent is to end with no certificate."""
    due = ray.is_due(setup, state) | (state.recovery.diverged & ~state.recovery.restarted)
    return due | (state.restoring & restoration.is_done(setup, state)) if setup.plan.rows else due


def _counted(state: State, idle: jax.Array) -> State:
    return state._replace(idle=jnp.where(idle, state.idle + 1, 0))


def _with_known_curvature(
    setup: Setup, state: State, hessian: GaussNewton | Exact, fall: jax.Array
) -> State:
    """The state with its next trial, and the certificate that the Newton decrement gives."""
    solved = _solved(setup, state, hessian, state.search.length, False, True)
    state, proposal = _with_trial(setup, state, solved, state.search.length), solved.proposal
    idle = stopping.is_idle(setup, state, solved, fall, True)
    if isinstance(hessian, GaussNewton):
        idle |= -proposal.slope <= setup.plan.eps * state.point.at.loss * ~hessian.growing
        # A step that a growing trust region holds back says nothing of what is left to gain.
        idle &= ~(hessian.holds_back(proposal.point - state.point.x) & hessian.growing)
        evaporated = hessian.has_lost_rank(state) & ~jnp.asarray(state.restoring)
        diverged = evaporated & hessian.is_at_infinity(setup, state)
        state = state.noting(evaporated=evaporated, diverged=diverged)

    def stationary() -> jax.Array:
        here, curvatures = merit.sample(setup, state, state.point), hessian.curvatures
        # The gradient is uncertain by what the rounding of x changes it by.
        moved = trial.ROUNDING * setup.plan.eps * jnp.max(curvatures * abs(here.x))
        sizes = abs(here.gradient) + moved * curvatures
        model = Minorant(
            here.gradient, 0, sizes, proposal.point, proposal.residual, curvatures, hessian.root
        )
        return certificates.is_stationary(setup, state, model, setup.tols.tol)

    # The subproblem of a quadratic program is solved inexactly, and one more step refines it.
    due = idle & ((state.idle > 0) | isinstance(hessian, GaussNewton))
    return _counted(state, idle)._replace(stationary=_batching.rarely(due, stationary, due))


class _Resizing(NamedTuple):
    """A subproblem that is solved again until its solution is as long as a sample should be."""

    solved: Solved
    length: jax.Array
    factor: jax.Array
    idle: jax.Array
    outcome: sampling.SamplingOutcome
    attempts: jax.Array


def _with_sampling(setup: Setup, state: State, hessian: Bfgs, fall: jax.Array) -> State:
    """The state with its next trial, which is a sample if the descent is idle."""
    state, rows_pass = sampling.prepared(setup, state), _rows_pass(setup, state)
    ready = rows_pass | state.restoring
    if setup.plan.dense:
        ready |= stopping.feasibility(setup, state).holds(setup, state.point.at.rows)
    ready &= ~state.stationary & ~_is_interrupted(setup, state)

    def goes_on(last: _Resizing) -> jax.Array:
        samples = state.is_sampling | (last.idle & ready)
        again = samples & (last.factor != 1) & ~last.outcome.passed & (last.attempts < RESIZINGS)
        return again | (last.attempts == 0)

    def resized(last: _Resizing) -> _Resizing:
        length = last.length * last.factor
        whole = state.is_sampling | (last.attempts > 0)
        solved = _solved(setup, state, hessian, length, whole, goes_on(last))
        idle = stopping.is_idle(setup, state, solved, fall, rows_pass)
        tested = state._replace(multipliers=solved.multipliers) if setup.plan.dense else state
        factor = sampling.length_factor(state, solved.proposal, length)
        idle |= last.idle
        outcome = _batching.rarely(
            goes_on(last) & (state.is_sampling | (idle & ready)),
            lambda: sampling.outcome(setup, tested, solved.proposal),
            undecided,
        )
        return _Resizing(solved, length, factor, idle, outcome, last.attempts + 1)

    no, length = jnp.asarray(False), state.search.length
    undecided = sampling.SamplingOutcome(no, no, no, no)
    first = _Resizing(Solved.blank(setup, state), length, 1 + 0 * length, no, undecided, code(0))
    solved, length, _, idle, found, _ = jax.lax.while_loop(goes_on, resized, first)

    samples = state.is_sampling | (idle & ready)
    state = _tree.select(state.is_sampling, state, _counted(state, idle))
    taken = jnp.where(samples, state.sampling.taken + 1, 0)
    state = state._replace(sampling=state.sampling._replace(taken=taken))
    state = _with_trial(setup, state, solved, length)
    state = sampling.concluded(
        setup, state, sampling.SamplingOutcome(*(samples & flag for flag in found))
    )
    # A certificate outlasts the steps that bear it out.
    kept = state.stationary & (idle | (fall <= state.sampling.target))
    return state._replace(stationary=jnp.where(samples, found.passed, kept))


def step(setup: Setup, state: State, hessian: Hessian, at: Evaluation) -> tuple[State, Hessian]:
    """The state and the model after the evaluation `at` of the trial point."""
    opening, was_sampling = state.opening != Opening.NONE, state.is_sampling
    state, hessian, seen = _learnt(setup, state, hessian, at)
    fall = jnp.where(seen.accepted, -seen.outcome.rise, 0)
    if isinstance(hessian, Bfgs):
        state = _with_sampling(setup, state, hessian, fall)
    else:
        state = _with_known_curvature(setup, state, hessian, fall)
    rows_pass = _rows_pass(setup, state)
    # The Newton step that a sampling ends with is worth its evaluation.
    settled = state.stationary & ~(was_sampling & jnp.any(state.trial != state.point.x))
    over = stopping.is_stuck(state) | (state.recovery.failures >= sampling.FAILURES)
    over |= _is_interrupted(setup, state)
    if setup.plan.rows:
        due: Any = False
        if setup.plan.by_products:
            due = augmented_lagrangian.is_due(setup, state, rows_pass)
            due |= (state.idle >= stopping.PATIENCE) & ~rows_pass
        over |= jnp.where(state.restoring, settled, due)
    if isinstance(hessian, Bfgs) and not setup.plan.dense:
        takes_over = subgradient.takes_over(state, hessian.units.roughness) & rows_pass
        state = state._replace(hands_over=takes_over)
    over = (over | state.hands_over) & ~state.is_sampling

    optimal = settled & rows_pass
    plain = ~(flat.is_needed(setup, state) | certificates.is_beaten(setup, state))
    plain &= ~state.recovery.evaporated
    failed = opening & ~seen.outcome.finite
    state = state.ended(Status.STALLED, failed & jnp.isfinite(state.incumbent.value))
    state = state.ended(Status.NON_FINITE, failed & ~flat.is_singular(state))
    over |= failed
    state = state.ended(
        Status.STALLED, (over | optimal) & rows_pass & (setup.tols.tol < setup.plan.eps)
    )
    state = state.ended(Status.CONVERGED, optimal & plain & ~ray.is_due(setup, state))
    phase = jnp.where(optimal | over, code(Phase.REVIEW), code(Phase.DESCENT))
    return state._replace(phase=phase, opening=code(Opening.NONE)), hessian
