"""Sequential quadratic programming (Powell, 1978), for constraints whose Jacobian is formed.

Its merit function is the l1 penalty function of Han and Powell. `sqp_step` has the subproblem, and
`sqp_search` the safeguards of the line search.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import certificates, violations
from optax_universal.solver.constraints import equilibration, restoration, sqp_search, sqp_step
from optax_universal.solver.constraints.constrained import ConstrainedStrategy
from optax_universal.solver.state import Attempt, Evaluation, Goal, Point, State
from optax_universal.solver.subproblems.linearised import Solved
from optax_universal.solver.tolerances import Feasibility


class Sqp(ConstrainedStrategy):
    """Each step minimises the model subject to the linearised constraints."""

    name = "SQP with {hessian}"
    forms_jacobian = True

    def initialised(self, state: State, multipliers: Any) -> State:
        state, zeros = super().initialised(state, multipliers), jnp.zeros_like(state.trial)
        each = jnp.zeros_like(state.multipliers)
        point = state.point.with_evaluation(jacobian=jnp.outer(each, zeros))
        return state._replace(point=point, subgradient=zeros, correction=each)

    def with_sizes(self, state: State, x: jax.Array, at: Evaluation) -> Evaluation:
        # Terms that overflow excuse no violation.
        terms = jnp.nan_to_num(abs(at.jacobian) @ abs(x) + abs(at.constraints), posinf=0)
        return at._replace(norms=_reduce.row_norms(at.jacobian), terms=terms)

    def merit_term(self, state: State, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
        excess = abs(violations.excess(self.setup, point.at.constraints))
        term = state.penalties @ jnp.where(state.restoring, excess**2 / 2, excess)
        weights = jnp.where(state.restoring, state.penalties * excess, state.multipliers)
        return term, state.multipliers @ point.at.jacobian, weights

    def multiplier_estimate(self, state: State, point: Point) -> jax.Array:
        return state.multipliers

    def merit_with_subgradient(self, state: State, point: Point) -> tuple[Sample, Any]:
        found = self.merit(state, point)
        excess = violations.excess(self.setup, point.at.constraints)
        exact = state.penalties * jnp.where(state.restoring, excess, jnp.sign(excess))
        gradient = found.gradient + (exact - state.multipliers) @ point.at.jacobian
        return found._replace(gradient=gradient), exact

    def objective_gradient(self, state: State, point: Point) -> jax.Array:
        of_violation = violations.excess(self.setup, point.at.constraints) @ point.at.jacobian
        return jnp.where(state.restoring, of_violation, self.merit(state, point).gradient)

    def smooth_change(self, state: State, start: Point, end: Point) -> jax.Array:
        change = end.at.constraints - start.at.constraints
        return end.at.loss - start.at.loss + state.multipliers @ change

    def safeguarded(self, state: State, trial: Point, here: Sample, there: Sample) -> Sample:
        return sqp_search.safeguarded(self.setup, state, trial, here, there)

    def assessed(self, state: State, trial: Point, here: Sample, tried: Trial) -> tuple[Trial, Any]:
        tried = tried._replace(misfit=sqp_search.misfit(state, trial, here, tried))
        return tried, sqp_search.may_extend(self.setup, state, trial, tried)

    def damped_pair(self, state: State, tried: Trial, pair: Pair) -> Pair:
        return sqp_search.damped_pair(state, tried, pair)

    def backtracks_on_segment(self, last: Search) -> Any:
        return last.length == 1

    def corrected(self, state: State, last: Search, trial: Point, tried: Trial) -> State:
        return sqp_search.corrected(self.setup, state, last, trial, tried)

    def first_scaling(self, state: State, here: Sample, scaling: jax.Array) -> jax.Array:
        guess = 1 / equilibration.restoration_curvatures(self.setup, state)
        return jnp.where(state.restoring, guess, scaling)

    def blank_solution(self, state: State) -> Solved:
        blank = super().blank_solution(state)
        return blank._replace(multipliers=state.multipliers, accurate=jnp.asarray(False))

    def subproblem(
        self, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
    ) -> Solved:
        return sqp_step.subproblem(self.setup, state, hessian, length, whole, wanted)

    def with_multipliers(self, state: State, solved: Solved) -> State:
        return state._replace(multipliers=solved.multipliers)

    def stepped(self, state: State, solved: Solved) -> State:
        return sqp_step.stepped(self.setup, state, solved)

    def predicted(self, state: State, solved: Solved) -> tuple[jax.Array, jax.Array]:
        reduction, move = super().predicted(state, solved)
        reduction += sqp_step.restoration_gain(self.setup, state, solved.multipliers)
        return reduction, move * jnp.minimum(state.search.length, 1)

    def negligible(self, state: State, asked: jax.Array, constraints_pass: Any) -> jax.Array:
        # The rounding of x alone moves the constraints by this much.
        errors = self.setup.plan.eps * state.point.at.terms
        return asked + jnp.where(state.restoring, (state.penalties * errors) @ errors, 0)

    def may_sample(self, state: State, constraints_pass: jax.Array) -> jax.Array:
        """Feasibility is enough, since the samples improve the multipliers."""
        feasible = self.feasibility(state).holds(self.setup, state.point.at.constraints)
        return super().may_sample(state, constraints_pass) | feasible

    def with_handover(self, state: State, wanted: jax.Array) -> State:
        """SQP goes on at kinks until it is stuck. It hands over only to a restoration."""
        return state

    def has_handed_over(self, state: State) -> Any:
        return False

    def discounted(self, state: State, shares: jax.Array, weights: Any, multipliers: Any) -> Any:
        """A cut from beyond a constraint counts less, as its weight exceeds the multiplier."""
        terms = state.point.at.terms
        own = state.scales.partials @ abs(state.point.x) + abs(weights @ multipliers) @ terms
        return shares * jnp.fmin(certificates.MARGIN * own / (abs(multipliers) @ terms), 1)

    def with_cut_multipliers(self, state: State, weights: jax.Array, multipliers: Any) -> State:
        """Those of the cuts that were made at a constraint's other bound are left out."""
        combined = weights @ multipliers
        slack = abs(violations.slack(self.setup, state.point.at.constraints, combined))
        return state._replace(multipliers=jnp.where(slack < jnp.inf, combined, 0))

    def final_tolerance(self, state: State, strict: Feasibility) -> Feasibility:
        """The bundle method meets the constraints only as closely as it finds the value."""
        lenient = super().final_tolerance(state, strict)
        least = certificates.MARGIN * self.setup.tols.kink_tol * state.point.at.terms
        coarse = Feasibility(*(jnp.maximum(part, least) for part in lenient))
        by_bundle = state.stationary & (state.recovery.attempts == Attempt.NONE_LEFT)
        return _tree.select(by_bundle & ~state.restoring, coarse, lenient)

    def own_recovery(
        self, state: State, strict: Feasibility, lenient: Feasibility, ending: State
    ) -> tuple[tuple[Any, State], State]:
        """An infeasible x calls for a restoration, at once if far or after a failed subproblem."""
        setup = self.setup
        feasible = lenient.holds(setup, state.point.at.constraints)
        entered = restoration.entered(setup, state, Goal.RESTORATION)
        spent = restoration.is_spent(setup, state)
        entered = _tree.select(spent, state.ended(Status.STALLED), entered)
        urgent = state.hands_over | restoration.is_far(setup, state)
        due = ~state.restoring & ~feasible & urgent
        return (due, entered), _tree.select(feasible, ending, entered)
