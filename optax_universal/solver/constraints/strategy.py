"""The constraint-handling strategy: all that the phases leave to the method for the constraints.

`Strategy` is the interface, and serves as it stands for a problem with no constraints. `Sqp` and
`AugmentedLagrangian` override what their methods do otherwise.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.model import Proposal
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import ROUNDING, Pair, Sample, Trial
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import (
    Evaluation,
    Incumbent,
    Initialisation,
    Phase,
    Point,
    Request,
    State,
    code,
)
from optax_universal.solver.subproblems.linearised import Solved


class RecoveryOptions(NamedTuple):
    """What a strategy proposes for a run whose phase has stopped.

    Attributes:
      steps: its own recovery steps, each a condition and the state that follows if it holds.
      certified: whether the function that is being minimised has a certificate.
      ending: the state that follows then, or once no recovery step is left.
    """

    steps: Sequence[tuple[Any, State]]
    certified: jax.Array
    ending: State


class Strategy:
    """The strategy for `setup`, which has no constraints."""

    # How `Result.algorithm` names the descent, given the name of its Hessian model.
    name: ClassVar[str] = "{hessian}"
    # Whether an evaluation holds the Jacobian of the constraints.
    forms_jacobian: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    # The state, and what is evaluated.

    def initialised(self, state: State, multipliers: Any) -> State:
        """The first `state`, with the fields that the strategy adds."""
        return state

    def request(self, state: State) -> Request:
        """What is to be evaluated at the trial point."""
        return Request(state.trial)

    def final_request(self, state: State, x: jax.Array) -> Request:
        """What is to be evaluated at the answer `x`."""
        return self.request(state._replace(trial=x, initialisation=code(Initialisation.NONE)))

    def with_sizes(self, state: State, x: jax.Array, at: Evaluation) -> Evaluation:
        """The evaluation `at` of `x`, with its `norms` and `terms`."""
        return at

    def candidate(self, state: State, trial: Point) -> tuple[Incumbent, jax.Array, jax.Array]:
        """`trial` as an incumbent, whether it is feasible, and whether it is beyond rounding."""
        return Incumbent(trial.x, trial.value, None, None), jnp.asarray(True), jnp.asarray(False)

    def answer(self, state: State, prefer_iterate: jax.Array, latest: bool) -> Incumbent:
        """The iterate if `prefer_iterate` holds, and else the incumbent."""
        point, best = state.iterate, state.incumbent
        # Within rounding the lowest value stands for all, so that a history never increases.
        rounding = ROUNDING * self.setup.plan.eps * (abs(point.at.loss) + abs(point.penalty))
        differs = ~(abs(point.value - best.value) <= rounding)
        value = jnp.where(prefer_iterate & differs, point.value, best.value)
        x = jnp.where(prefer_iterate, point.x, best.x)
        return Incumbent(x, value, None, jnp.zeros_like(value))

    # The merit function, which a line search reduces.

    def merit(self, state: State, point: Point) -> Sample:
        """The merit function at `point`, with the gradient of the Lagrangian's smooth part."""
        size = abs(point.at.loss) + abs(point.penalty)
        return Sample(point.x, point.value, point.at.gradient, size)

    def multiplier_estimate(self, state: State, point: Point) -> Any:
        """The multipliers in that gradient."""
        return None

    def merit_with_subgradient(self, state: State, point: Point) -> tuple[Sample, Any]:
        """`merit` with a subgradient of the merit function itself, and the multipliers in that."""
        return self.merit(state, point), self.multiplier_estimate(state, point)

    def objective(self, state: State) -> jax.Array:
        """What is minimised, at the iterate: the objective, or a restoration's merit function."""
        return state.iterate.value

    def objective_gradient(self, state: State, point: Point) -> jax.Array:
        """A gradient that is zero by the variables on which that does not depend at `point`."""
        return self.merit(state, point).gradient

    def smooth_change(self, state: State, start: Point, end: Point) -> jax.Array:
        """The change from `start` to `end` of the function whose gradient `merit` gives."""
        return end.at.loss - start.at.loss

    # The line search.

    def safeguarded(self, state: State, trial: Point, here: Sample, there: Sample) -> Sample:
        """`there`, the merit function at `trial`, as the line search is to see it."""
        return there

    def assessed(self, state: State, trial: Point, here: Sample, tried: Trial) -> tuple[Trial, Any]:
        """`tried` with the misfit of the Lagrangian, and whether a longer step is worth a try."""
        return tried, True

    def damped_pair(self, state: State, tried: Trial, pair: Pair) -> Pair:
        """The curvature pair for the Hessian model's update."""
        return pair

    def backtracks_on_segment(self, last: Search) -> Any:
        """Whether a shorter trial lies on the segment to the `last`, and not on a prox arc."""
        return False

    def corrected(self, state: State, last: Search, trial: Point, tried: Trial) -> State:
        """The state with a second-order correction, if `trial` has called for one."""
        return state

    # The subproblem.

    def first_scaling(self, state: State, here: Sample, scaling: jax.Array) -> jax.Array:
        """The root of the first diagonal preconditioner, which for the objective is `scaling`."""
        return scaling

    def blank_solution(self, state: State) -> Solved:
        """A placeholder with the shapes of what `subproblem` returns."""
        zero = jnp.zeros((), state.trial.dtype)
        return Solved(Proposal(state.trial, zero, zero, state.residual))

    def subproblem(
        self, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
    ) -> Solved:
        """The minimum of the model for a trial of this `length`, which may go the `whole` way.

        A batch element for which it is not `wanted` should hold up no other.
        """
        return Solved(hessian.minimum(self.setup, state, self.merit(state, state.point), length))

    def with_multipliers(self, state: State, solved: Solved) -> State:
        """The state in which the evidence of `solved` is checked."""
        return state

    def stepped(self, state: State, solved: Solved) -> State:
        """The state, whose trial is the solution `solved`, with all else that this changes."""
        return state

    # The termination criteria of a descent.

    def predicted(self, state: State, solved: Solved) -> tuple[jax.Array, jax.Array]:
        """The reduction that `solved` predicts, and how far its trial moves each variable."""
        return -solved.proposal.slope, abs(solved.proposal.point - state.point.x)

    def negligible(self, state: State, asked: jax.Array, constraints_pass: Any) -> jax.Array:
        """The reduction at which a descent is idle, where `tol` stands for the one `asked`."""
        return asked

    def constraints_pass(self, state: State) -> jax.Array:
        """Whether x meets the KKT conditions of feasibility and complementarity."""
        return jnp.asarray(True)

    def may_sample(self, state: State, constraints_pass: jax.Array) -> jax.Array:
        """Whether an idle descent should seek a certificate at x."""
        return constraints_pass | state.restoring

    def is_interrupted(self, state: State) -> Any:
        """Whether the descent has served its purpose, and needs no certificate."""
        return False

    def is_over(self, state: State, stationary: jax.Array, constraints_pass: jax.Array) -> Any:
        """Whether the descent should make way for one of the strategy's recovery steps."""
        return False

    # The nonsmooth phase.

    def with_handover(self, state: State, wanted: jax.Array) -> State:
        """The state that hands over to the nonsmooth phase, if that is `wanted`."""
        return state._replace(hands_over=wanted)

    def has_handed_over(self, state: State) -> Any:
        """Whether the descent has stopped for that reason."""
        return state.hands_over

    def discounted(self, state: State, shares: jax.Array, weights: Any, multipliers: Any) -> Any:
        """The `shares` with which a bundle's cuts, made with these `multipliers`, set a scale."""
        return shares

    def with_cut_multipliers(self, state: State, weights: jax.Array, multipliers: Any) -> State:
        """The state in which a combination of cuts with these `weights` is checked."""
        return state

    # Recovery.

    def cold_started(self, state: State, x: jax.Array) -> State:
        """The state that minimises the objective from `x`, with no knowledge of it."""
        return state.entering(Phase.DESCENT, Initialisation.COLD, x).with_recovery(step=state.steps)

    def from_incumbent(self, state: State) -> State:
        """The state that starts anew from the incumbent."""
        return self.cold_started(state, state.incumbent.x)

    def with_ray(self, state: State) -> State:
        """The state of a run that has followed a ray of unbounded descent to its end."""
        return state.ended(Status.UNBOUNDED)

    def recovery_options(self, state: State) -> RecoveryOptions:
        """What may follow now that a phase has stopped."""
        return RecoveryOptions((), state.stationary, self.terminated(state, state.stationary))

    def terminated(self, state: State, certified: jax.Array) -> State:
        """The end of a run on the objective, once nothing else can be tried."""
        setup = self.setup
        state = state.ended(Status.CONVERGED, certified & (setup.tols.tol >= setup.plan.eps))
        return state.ended(Status.UNBOUNDED, state.minus_infinity).ended(Status.STALLED)
