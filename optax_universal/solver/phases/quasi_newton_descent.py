"""A quasi-Newton descent, for a loss with no known Hessian. `sampling` gives its certificate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.methods.quasi_newton.trial import Trial
from optax_universal.solver import certificates
from optax_universal.solver.hessians.bfgs import Bfgs
from optax_universal.solver.phases import bookkeeping, descent, sampling, stopping, subgradient
from optax_universal.solver.phases.sampling import SamplingOutcome
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, State, code
from optax_universal.solver.subproblems.linearised import Solved

# The subproblem is solved at most this often for one sample of the right length.
RESIZINGS = 5


class _Resizing(NamedTuple):
    """A subproblem that is solved again until its solution is as long as a sample should be."""

    solved: Solved
    length: jax.Array
    factor: jax.Array
    idle: jax.Array
    outcome: SamplingOutcome
    attempts: jax.Array


class QuasiNewtonDescent(descent.Descent):
    """A descent with a BFGS model and a weak Wolfe search."""

    def initialised(self, state: State) -> State:
        return state._replace(sampling=sampling.blank(state.point, state.multipliers))

    def updated(
        self, setup: Setup, state: State, hessian: Bfgs, at: Evaluation
    ) -> tuple[State, Any, Trial]:
        last, point = state.search, bookkeeping.evaluated(setup, state, at)
        there, tried = descent.assessed(
            setup, state, point, hessian.scaling, measured=state.idle > 0, extends=True
        )
        tried = _tree.select(state.is_sampling, sampling.assessed(setup, state, tried), tried)
        is_rounding = certificates.is_rounding(state, tried.outcome.increase)
        tried = tried._replace(accepted=tried.accepted & ~is_rounding)

        state, pair = descent.recorded(setup, state, point, there, tried)
        combined = sampling.combined(setup, state, point, there, tried)
        state = _tree.select(state.is_sampling, combined, state)
        following = descent.next_search(setup, state, tried, pair.usable, hessian.pairs == 0)
        hessian = hessian.updated(
            setup, state, setup.strategy.merit(state, state.point), tried, pair
        )
        state = state._replace(search=following, stationary=state.stationary | is_rounding)
        return setup.strategy.corrected(state, last, point, tried), hessian, tried

    def proposed(self, setup: Setup, state: State, hessian: Bfgs, decrease: jax.Array) -> State:
        """The next trial is a sample if the descent is idle."""
        strategy = setup.strategy
        state, constraints_pass = sampling.prepared(setup, state), strategy.constraints_pass(state)
        ready = strategy.may_sample(state, constraints_pass)
        ready &= ~state.stationary & ~descent.is_interrupted(setup, state)

        def goes_on(last: _Resizing) -> jax.Array:
            samples = state.is_sampling | (last.idle & ready)
            again = samples & (last.factor != 1) & ~last.outcome.passed
            return (again & (last.attempts < RESIZINGS)) | (last.attempts == 0)

        def resized(last: _Resizing) -> _Resizing:
            length = last.length * last.factor
            whole = state.is_sampling | (last.attempts > 0)
            solved = descent.subproblem(setup, state, hessian, length, whole, goes_on(last))
            idle = stopping.is_idle(setup, state, solved, decrease, constraints_pass) | last.idle
            tested = strategy.with_multipliers(state, solved)
            factor = sampling.length_factor(state, solved.proposal, length)
            outcome = _batching.rarely(
                goes_on(last) & (state.is_sampling | (idle & ready)),
                lambda: sampling.outcome(setup, tested, solved.proposal),
                undecided,
            )
            return _Resizing(solved, length, factor, idle, outcome, last.attempts + 1)

        no, length = jnp.asarray(False), state.search.length
        undecided, blank = SamplingOutcome(no, no, no, no), strategy.blank_solution(state)
        first = _Resizing(blank, length, 1 + 0 * length, no, undecided, code(0))
        solved, length, _, idle, found, _ = jax.lax.while_loop(goes_on, resized, first)

        samples = state.is_sampling | (idle & ready)
        state = _tree.select(state.is_sampling, state, descent.with_idle_count(state, idle))
        taken = jnp.where(samples, state.sampling.taken + 1, 0)
        state = state._replace(sampling=state.sampling._replace(taken=taken))
        state = descent.with_trial(setup, state, solved, length)
        state = sampling.concluded(setup, state, SamplingOutcome(*(samples & f for f in found)))
        # A certificate outlasts the steps that bear it out.
        kept = state.stationary & (idle | (decrease <= state.sampling.target))
        return state._replace(stationary=jnp.where(samples, found.passed, kept))

    def with_handover(self, setup: Setup, state: State, hessian: Bfgs, allowed: jax.Array) -> State:
        due = subgradient.takes_over(state, hessian.preconditioner.roughness)
        return setup.strategy.with_handover(state, due & allowed)
