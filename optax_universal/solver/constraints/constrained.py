"""What the strategies for constraints share: a merit function's form, KKT tests and restoration."""

import abc
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver import certificates, violations
from optax_universal.solver.constraints import restoration
from optax_universal.solver.constraints.strategy import RecoveryOptions, Strategy
from optax_universal.solver.phases.stopping import PATIENCE
from optax_universal.solver.state import Goal, Incumbent, Point, Request, State, code, first_of
from optax_universal.solver.tolerances import RESOLUTION, Feasibility

# A run goes back to its incumbent at most this often.
RETURNS = 4


class ConstrainedStrategy(Strategy, abc.ABC):
    """A strategy whose merit function is the objective plus a term for the constraints.

    In a restoration that term is a weighted sum of the squared violations, with no loss.
    """

    @abc.abstractmethod
    def merit_term(self, state: State, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
        """That term, the constraints' part of the Lagrangian's gradient, and a weight for each
        constraint by which its rounding enters the term."""

    @abc.abstractmethod
    def own_recovery(
        self, state: State, strict: Feasibility, lenient: Feasibility, ending: State
    ) -> tuple[tuple[Any, State], State]:
        """The method's recovery step for a descent on the objective, and its `ending`."""

    def initialised(self, state: State, multipliers: Any) -> State:
        setup, dtype, no = self.setup, state.trial.dtype, jnp.asarray(False)
        zero, zeros = jnp.zeros((), dtype), jnp.zeros(setup.plan.constraints, dtype)
        multipliers = jnp.asarray(multipliers, dtype)
        bounds = jnp.where(multipliers > 0, setup.upper, setup.lower)
        multipliers = jnp.where(jnp.isinf(bounds), 0, multipliers)
        return state._replace(
            goal=code(Goal.OPTIMALITY),
            point=state.point.with_evaluation(constraints=zeros, norms=zeros, terms=zeros),
            multipliers=multipliers,
            penalties=jnp.full_like(multipliers, jnp.finfo(dtype).tiny ** 0.5),
            is_feasible=no,
            incumbent=state.incumbent._replace(multipliers=multipliers, violation=zero),
        ).with_recovery(target=zero, restorations=code(0), infeasible=no, relative=no)

    def request(self, state: State) -> Request:
        return Request(state.trial, is_initial=state.is_initial)

    def _largest_violation(self, point: Point) -> jax.Array:
        return jnp.max(abs(violations.excess(self.setup, point.at.constraints)))

    def candidate(self, state: State, trial: Point) -> tuple[Incumbent, jax.Array, jax.Array]:
        setup, values = self.setup, trial.at.constraints
        feasible = Feasibility.at(setup, state.scales, trial).holds(setup, values)
        error = RESOLUTION * setup.plan.eps * trial.at.terms
        worst = jnp.maximum(*(abs(violations.excess(setup, values + e)) for e in (error, -error)))
        clearly = feasible & jnp.all(worst <= jnp.sqrt(setup.tols.feasibility_tol))
        multipliers = jnp.where(state.restoring, 0, state.multipliers)
        found = Incumbent(trial.x, trial.value, multipliers, self._largest_violation(trial))
        return found, feasible, clearly

    def answer(self, state: State, prefer_iterate: jax.Array, latest: bool) -> Incumbent:
        """An iterate that is lower and all but feasible is preferred too, as is the `latest`."""
        setup, point, best = self.setup, state.iterate, state.incumbent
        nearly = Feasibility.at(setup, state.scales, point, jnp.sqrt(setup.tols.feasibility_tol))
        is_lower = nearly.holds(setup, point.at.constraints) & (point.value <= best.value)
        prefer_iterate |= is_lower | latest
        prefer_iterate &= ~((state.status == Status.NON_FINITE) & jnp.isfinite(best.value))
        excess = violations.excess(setup, point.at.constraints)
        estimate = jnp.where(state.restoring, 0, self.multiplier_estimate(state, point))
        multipliers = jnp.where(state.status == Status.INFEASIBLE, excess, estimate)
        found = Incumbent(point.x, point.value, multipliers, self._largest_violation(point))
        return _tree.select(prefer_iterate, found, best)

    def merit(self, state: State, point: Point) -> Sample:
        at, (added, product, weights) = point.at, self.merit_term(state, point)
        # A restoration keeps to where the loss is finite. One to the least violation need not.
        own = at.loss, at.gradient, abs(at.loss)
        weighted = _tree.scale(1 - state.restoring.astype(at.loss.dtype), own)
        loss, gradient, size = jax.tree.map(
            lambda v: jnp.where(state.goal == Goal.LEAST_VIOLATION, 0, v), weighted
        )
        size += abs(point.penalty) + abs(added) + abs(weights) @ at.terms
        return Sample(point.x, loss + point.penalty + added, gradient + product, size)

    def objective(self, state: State) -> jax.Array:
        point = state.iterate
        return jnp.where(state.restoring, self.merit(state, point).value, point.value)

    def feasibility(self, state: State) -> Feasibility:
        """The tolerance on the constraints at x, which widens once a descent gets no closer."""
        strict = Feasibility.at(self.setup, state.scales, state.iterate)
        wide = strict.widened(self.setup, state.iterate)
        return jax.tree.map(lambda a, b: jnp.where(state.idle >= PATIENCE, a, b), wide, strict)

    def constraints_pass(self, state: State) -> jax.Array:
        holds = certificates.is_complementary(self.setup, state, self.feasibility(state))
        return holds & ~state.restoring

    def is_interrupted(self, state: State) -> Any:
        return state.restoring & restoration.is_done(self.setup, state)

    def is_over(self, state: State, stationary: jax.Array, constraints_pass: jax.Array) -> Any:
        return jnp.where(state.restoring, stationary, self.is_update_due(state, constraints_pass))

    def is_update_due(self, state: State, constraints_pass: jax.Array) -> Any:
        """Whether a descent on the objective should make way for an outer iteration."""
        return False

    def cold_started(self, state: State, x: jax.Array) -> State:
        return restoration.with_goal(state, Goal.OPTIMALITY, x)

    def from_incumbent(self, state: State) -> State:
        """It then keeps closer to the feasible set: see `restoration.stiffening`."""
        returns = state.recovery.returns
        back = super().from_incumbent(state).with_recovery(returns=returns + 1)
        return _tree.select(returns < RETURNS, back, state.ended(Status.STALLED))

    def with_ray(self, state: State) -> State:
        """It also needs a feasible point that rounding cannot explain."""
        state = state._replace(ray=state.ray._replace(found=jnp.asarray(True)))
        seeking = restoration.from_start(self.setup, state)
        return _tree.select(state.is_feasible, state.ended(Status.UNBOUNDED), seeking)

    def final_tolerance(self, state: State, strict: Feasibility) -> Feasibility:
        """The tolerance on the constraints for a phase that has stopped."""
        return strict.widened(self.setup, state.point)

    def recovery_options(self, state: State) -> RecoveryOptions:
        setup = self.setup
        strict = Feasibility.at(setup, state.scales, state.point)
        lenient = self.final_tolerance(state, strict)
        feasible = lenient.holds(setup, state.point.at.constraints)
        restored = state.restoring & (feasible | restoration.is_done(setup, state))
        resumed = self.cold_started(state, state.point.x)
        resumed = resumed._replace(is_feasible=state.is_feasible | feasible)
        resumed = resumed.ended(Status.UNBOUNDED, feasible & state.ray.found)

        optimal = state.stationary & certificates.is_complementary(setup, state, lenient)
        own, ending = self.own_recovery(state, strict, lenient, self.terminated(state, optimal))
        infeasible = certificates.is_infeasible(setup, state)
        return RecoveryOptions(
            ((restored, resumed), own),
            jnp.where(state.restoring, infeasible, optimal),
            _tree.select(state.restoring, self._after_restoration(state, infeasible), ending),
        )

    def _after_restoration(self, state: State, proven: jax.Array) -> State:
        """What follows a restoration that can reduce the violation no further.

        The run goes on to the least violation in the user's units, wherever the loss has a value or
        not. Infeasibility must be `proven` at the end of one of the two searches.
        """
        ended = state.ended(Status.INFEASIBLE, proven | state.recovery.infeasible)
        least = restoration.entered(self.setup, state, Goal.LEAST_VIOLATION)
        return first_of(
            (jnp.isfinite(state.incumbent.value), self.from_incumbent(state)),
            (state.goal == Goal.LEAST_VIOLATION, ended.ended(Status.STALLED)),
            otherwise=least.with_recovery(infeasible=proven),
        )
