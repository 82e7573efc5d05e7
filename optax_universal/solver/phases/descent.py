"""The main phase: a line search on the merit function, towards the minimum of a quadratic model.

A step assesses the trial point, updates the Hessian model, and solves the subproblem for the next
trial point. Once it is idle it seeks a certificate, which `QuasiNewtonDescent` gets by sampling
gradients and `NewtonDescent` from its Hessian. All else is left to `recovery`.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton import search, trial
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import certificates
from optax_universal.solver.phases import bookkeeping, perturbation, ray, sampling, stopping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, Point, State, code
from optax_universal.solver.subproblems.linearised import Solved
from optax_universal.solver.tolerances import RESOLUTION, Levels


class Descent(Rule):
    """The steps that all descents share. The memory is the Hessian model."""

    def algorithm(self, setup: Setup) -> str:
        return setup.strategy.name.format(hessian=setup.plan.hessian.name)

    def blank(self, setup: Setup, state: State, evaluate: Callable[[], Evaluation]) -> Any:
        return setup.plan.hessian.blank(setup, state.trial)

    def initialised(self, state: State) -> State:
        """The first `state`, with the fields that this kind of descent adds."""
        return state

    @abc.abstractmethod
    def updated(
        self, setup: Setup, state: State, hessian: Any, at: Evaluation
    ) -> tuple[State, Any, Trial]:
        """The state and the model after the evaluation `at`, and what that has shown."""

    @abc.abstractmethod
    def proposed(self, setup: Setup, state: State, hessian: Any, decrease: jax.Array) -> State:
        """The state with its next trial and any certificate, after a step with this `decrease`."""

    def with_handover(self, setup: Setup, state: State, hessian: Any, allowed: jax.Array) -> State:
        """The state that hands over to the nonsmooth phase, if that is due and `allowed`."""
        return state

    def step(self, setup: Setup, state: State, hessian: Any, at: Evaluation) -> tuple[State, Any]:
        initial, was_sampling, strategy = state.is_initial, state.is_sampling, setup.strategy
        state, hessian, tried = self.updated(setup, state, hessian, at)
        decrease = jnp.where(tried.accepted, -tried.outcome.increase, 0)
        state = self.proposed(setup, state, hessian, decrease)
        constraints_pass = strategy.constraints_pass(state)
        # The Newton step that a sampling ends with is worth its evaluation.
        settled = state.stationary & ~(was_sampling & jnp.any(state.trial != state.point.x))
        over = stopping.is_stuck(state) | (state.recovery.failures >= sampling.FAILURES)
        over |= is_interrupted(setup, state)
        over |= strategy.is_over(state, settled, constraints_pass)
        state = self.with_handover(setup, state, hessian, constraints_pass)
        over = (over | state.hands_over) & ~state.is_sampling

        optimal = settled & constraints_pass
        plain = ~(perturbation.is_needed(setup, state) | certificates.is_beaten(setup, state))
        plain &= ~state.recovery.evaporated
        failed = initial & ~tried.outcome.finite
        state = state.ended(Status.STALLED, failed & jnp.isfinite(state.incumbent.value))
        state = state.ended(Status.NON_FINITE, failed & ~perturbation.is_singular(state))
        over |= failed
        unattainable = setup.tols.tol < setup.plan.eps
        state = state.ended(Status.STALLED, (over | optimal) & constraints_pass & unattainable)
        state = state.ended(Status.CONVERGED, optimal & plain & ~ray.is_due(setup, state))
        phase = jnp.where(optimal | over, code(Phase.RECOVERY), code(Phase.DESCENT))
        return state._replace(phase=phase, initialisation=code(Initialisation.NONE)), hessian


def assessed(
    setup: Setup, state: State, point: Point, scaling: jax.Array, *, measured: Any, extends: bool
) -> tuple[Sample, Trial]:
    """The merit function at the trial `point`, and what the line search makes of it.

    Terms that cancel leave their rounding in the value, and the curvature shows their size once it
    is `measured`. A search that never `extends` a step needs only Armijo's condition.
    """
    plan, strategy, last, searching = setup.plan, setup.strategy, state.search, ~state.is_initial
    here, there = strategy.merit(state, state.point), strategy.merit(state, point)
    noise = Levels.at(setup, state.scales, here.x, here.value).noise / (RESOLUTION * plan.eps)
    size = there.size + jnp.where(measured & searching, noise / trial.ROUNDING, 0)
    size *= jnp.where(-last.slope < RESOLUTION * plan.value_eps * size, RESOLUTION, 1)
    there = there._replace(size=size * (plan.value_eps / plan.working_eps))
    there = strategy.safeguarded(state, point, here, there)
    tried = trial.compare(here, there, last, searching, scaling, plan.working_eps)
    tried, may_extend = strategy.assessed(state, point, here, tried)
    enough = searching & (~(jnp.asarray(extends) & may_extend) | state.stationary)
    enough &= search.has_sufficient_decrease(last, tried.outcome)
    return there, tried._replace(accepted=tried.accepted | enough)


def recorded(
    setup: Setup, state: State, point: Point, there: Sample, tried: Trial
) -> tuple[State, Pair]:
    """The state that has taken in the trial `point`, and the pair for the Hessian model."""
    pair = trial.pair(state.search, tried, ~state.is_initial)
    update = setup.strategy.damped_pair(state, tried, pair)
    moves = (tried.accepted & ~state.is_sampling) | state.is_initial
    state = bookkeeping.recorded(setup, state, point, moves)
    here = setup.strategy.merit(state, state.point)
    scales = bookkeeping.updated_scales(state, point.at, here, there, tried, pair)
    rejected = jnp.where(tried.accepted | state.is_sampling, 0, state.rejected + 1)
    idle = jnp.where(state.is_initial, 0, state.idle)
    stationary = state.stationary & ~state.is_initial
    state = state._replace(scales=scales, rejected=rejected, idle=idle, stationary=stationary)
    return state, update


def next_search(setup: Setup, state: State, tried: Trial, has_pair: Any, blind: Any) -> Search:
    """A new search once the point or the model has changed, and else the last one's next trial."""
    last, initial = state.search, state.is_initial
    # A length that no pair has taken over serves the next search too.
    length = jnp.where(has_pair | initial, 1, last.length)
    if not setup.plan.retries_whole_step:
        length = jnp.where(tried.accepted | initial, length, last.length / 2)
    length = jnp.where(state.is_sampling, last.length, length)
    continued = search.next_trial(
        last, tried.outcome, blind, setup.strategy.backtracks_on_segment(last)
    )
    restarts = tried.accepted | has_pair | initial | state.is_sampling
    return _tree.select(restarts, search.initial(length), continued)


def subproblem(
    setup: Setup, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
) -> Solved:
    """The minimum of the model, with its Hessian divided by `length`."""
    solved = setup.strategy.subproblem(state, hessian, length, whole, wanted)
    proposal = solved.proposal
    if setup.plan.wide and not setup.terms.absent:
        # Rounding may have taken x out of the domain, and the way back is no ascent.
        proposal = proposal._replace(slope=jnp.minimum(proposal.slope, -proposal.curvature))
    return solved._replace(proposal=proposal)


def with_trial(setup: Setup, state: State, solved: Solved, length: jax.Array) -> State:
    """The state that tries the solution of a subproblem."""
    proposal = solved.proposal
    following = state.search._replace(length=length).predicting(proposal.slope, proposal.curvature)
    state = state._replace(trial=proposal.point, search=following, residual=proposal.residual)
    state = setup.strategy.stepped(state, solved)
    return state._replace(trial=setup.inside(state.trial))


def is_interrupted(setup: Setup, state: State) -> jax.Array:
    """Whether the descent is to end with no certificate."""
    due = ray.is_due(setup, state) | (state.recovery.diverged & ~state.recovery.restarted)
    return due | setup.strategy.is_interrupted(state)


def with_idle_count(state: State, idle: jax.Array) -> State:
    """The state that counts one more step in a row if this one is `idle`."""
    return state._replace(idle=jnp.where(idle, state.idle + 1, 0))
