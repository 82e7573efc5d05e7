"""What happens when a descent stops short of a plain success: a remedy, or a verdict.

A review evaluates nothing. Most runs never need one.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal.drivers.solution import Status
from optax_universal.solver import certificates, merit
from optax_universal.solver.constraints import augmented_lagrangian, restoration
from optax_universal.solver.phases import bookkeeping, flat, ray
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Goal, Opening, Phase, State, code
from optax_universal.solver.tolerances import Feasibility

# The remedies for a descent that has not passed the test, in their order.
RESTART, KINKS, NONE_LEFT = range(3)
# A run with rows goes back to its incumbent at most this often.
RETURNS = 4


def _first(*cases: tuple[Any, State], otherwise: State) -> State:
    """The state of the first case that holds."""
    for holds, state in reversed(cases):
        otherwise = _tree.select(holds, state, otherwise)
    return otherwise


def _returned(setup: Setup, state: State) -> State:
    """The state that starts anew from the incumbent, and keeps closer to the feasible set."""
    back = restoration.left(setup, state, state.incumbent.x)
    if not setup.plan.rows:
        return back
    back = back.noting(returns=state.recovery.returns + 1)
    return _tree.select(state.recovery.returns < RETURNS, back, state.ended(Status.STALLED))


def _restarted(setup: Setup, state: State) -> State:
    """The state that begins a fit again, whose trust region then bounds relative changes."""
    start = setup.project(_flat.flatten(setup.terms.like))
    return restoration.left(setup, state, start).noting(restarted=jnp.asarray(True))


def _verdict(setup: Setup, state: State, passed: jax.Array) -> State:
    """The end of a run on the objective, once nothing else can be tried."""
    state = state.ended(Status.CONVERGED, passed & (setup.tols.tol >= setup.plan.eps))
    return state.ended(Status.UNBOUNDED, state.minus_infinity).ended(Status.STALLED)


def _verdict_on_violation(setup: Setup, state: State, proven: jax.Array) -> State:
    """What follows a restoration that can reduce the violation no further.

    The run goes on to the least violation in the user's units, wherever the loss has a value or
    not. Infeasibility must be `proven` at the end of one of the two searches.
    """
    ended = state.ended(Status.INFEASIBLE, proven | state.recovery.infeasible).ended(Status.STALLED)
    return _first(
        (jnp.isfinite(state.incumbent.value), _returned(setup, state)),
        (state.goal == Goal.LEAST_VIOLATION, ended),
        otherwise=restoration.entered(setup, state, Goal.LEAST_VIOLATION).noting(infeasible=proven),
    )


def _remedied(setup: Setup, state: State, verdict: State) -> State:
    """The state with the next remedy, or else the `verdict`. A reduction makes all worth a try."""
    noted, x = state.recovery, state.point.x
    fell = bookkeeping.has_fallen(setup, state, noted.value)
    attempts = jnp.where(fell, RESTART, noted.attempts)
    value = merit.sample(setup, state, state.point).value
    state = state.noting(value=value, attempts=attempts + 1, step=state.steps)
    handed_over = state.hands_over & (not setup.plan.dense)
    kinks = state.opened(Phase.KINKS, Opening.COLD, x).noting(attempts=code(NONE_LEFT))
    return _first(
        (handed_over, kinks),
        (attempts == RESTART, state.opened(Phase.DESCENT, Opening.RESCALED, x)),
        ((attempts == KINKS) & setup.plan.may_have_kinks, kinks),
        otherwise=verdict,
    )


def step(setup: Setup, state: State) -> State:
    """The state that a phase has handed in, set to go on or ended."""
    state = state.noting(failures=code(0))
    passed, cases = state.stationary, []
    beaten = certificates.is_beaten(setup, state) & ~jnp.asarray(state.restoring)
    if setup.plan.rows:
        strict = Feasibility.at(setup, state.scales, state.point)
        lenient = strict.widened(setup, state.point)
        if setup.plan.dense:
            # The bundle method meets the rows only as closely as it finds the value.
            coarse = certificates.MARGIN * setup.tols.kink_tol * state.point.at.terms
            coarse = Feasibility(*(jnp.maximum(part, coarse) for part in lenient))
            certified = passed & (state.recovery.attempts == NONE_LEFT) & ~state.restoring
            lenient = _tree.select(certified, coarse, lenient)
        feasible = lenient.holds(setup, state.point.at.rows)
        passed &= certificates.is_complementary(setup, state, lenient)
        restored = state.restoring & (feasible | restoration.is_done(setup, state))
        left = restoration.left(setup, state, state.point.x)
        left = left._replace(is_feasible=state.is_feasible | feasible)
        cases.append((restored, left.ended(Status.UNBOUNDED, feasible & state.ray.found)))
        if setup.plan.dense:
            entered = restoration.entered(setup, state, Goal.RESTORATION)
            spent = restoration.is_spent(setup, state)
            entered = _tree.select(spent, state.ended(Status.STALLED), entered)
            urgent = state.hands_over | restoration.is_far(setup, state)
            cases.append((~state.restoring & ~feasible & urgent, entered))
            verdict = _tree.select(feasible, _verdict(setup, state, passed), entered)
        else:
            due, updated = augmented_lagrangian.updated(setup, state, strict, lenient)
            cases.append((~state.restoring & due, updated))
            verdict = _verdict(setup, state, passed)
        proven = certificates.is_infeasible(setup, state)
        verdict = _tree.select(
            state.restoring, _verdict_on_violation(setup, state, proven), verdict
        )
        passed = jnp.where(state.restoring, proven, passed)
    else:
        verdict = _verdict(setup, state, passed)
    reviewed = _first(
        (flat.is_singular(state), flat.requested(setup, state)),
        (ray.is_due(setup, state), ray.requested(setup, state)),
        *cases,
        (beaten, _returned(setup, state)),
        (state.recovery.evaporated & ~state.recovery.restarted, _restarted(setup, state)),
        (flat.is_needed(setup, state), flat.requested(setup, state)),
        (passed | state.recovery.diverged, verdict),
        otherwise=_remedied(setup, state, verdict),
    )
    return reviewed._replace(hands_over=jnp.asarray(False))
