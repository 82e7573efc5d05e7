"""The phase for a large linear program: the termination criteria and restarts of Halpern PDHG.

Its steps need only products with the matrix, so it takes many of them between two evaluations. It
can end a run only as `CONVERGED`, and leaves every other status to a descent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._trees import _reduce, _tree
from optax_universal._xla import _batching
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.solver import certificates, violations
from optax_universal.solver.constraints.equilibration import Equilibration
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.halpern import Halpern, HalpernEpoch, PrimalDual, Steps
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup, widened
from optax_universal.solver.state import Evaluation, Initialisation, Phase, State, code
from optax_universal.solver.tolerances import RESOLVED, Feasibility

# The steps between two checks of the termination criteria, each of which costs about two steps.
PERIOD = 20
# Between two evaluations the steps times the variables are about this, a fraction of a second.
WORK = 2_000_000
# A program whose matrix can be formed is handed on after this many steps, half the default budget.
DENSE_STEPS = 5000
# A direction looks like a ray if it is one to within ε to this power.
RAY = 0.4
# No step goes further than an epoch's first, so at this factor rounding has taken over.
ERROR_GROWTH = 10.0
# How the steps stand: they go on, meet the KKT conditions, can get no further, or head for a ray.
GOING, OPTIMAL, SPENT, DIVERGING = range(4)


class PdhgState(NamedTuple):
    """What the phase keeps.

    Attributes:
      scales: those that equilibrate the matrix.
      offset: the loss at the origin.
      epoch: the iterates since the last restart.
      first: the initial step sizes.
      terms: the size of the terms that each constraint adds up.
      reach: the largest size that each variable has had.
      error: that of the epoch at the last check.
      was_stuck: whether rounding has stopped the steps before.
      outcome: how the steps stand.
    """

    scales: Equilibration
    offset: jax.Array
    epoch: HalpernEpoch
    first: Steps
    terms: jax.Array
    reach: jax.Array
    error: jax.Array
    was_stuck: jax.Array
    outcome: jax.Array


class _LinearProgram:
    """The problem of `setup` and `constraints`, with this `cost` and any known `scales`."""

    def __init__(
        self, setup: Setup, constraints: ConstraintFunction, cost: jax.Array, scales: Any = None
    ) -> None:
        domain, penalty, like = setup.terms
        like = _tree.working(like)
        if setup.plan.wide:
            like, lower, upper = widened((like, constraints.lower, constraints.upper))
            constraints = constraints._replace(lower=lower, upper=upper)
        self.setup, self.constraints, self.cost, self.eps = setup, constraints, cost, setup.plan.eps
        self.terms = Terms(domain, penalty, like)
        self.method = Halpern(cost, self.terms, constraints, scales)

    def value(self, memory: PdhgState, x: jax.Array) -> jax.Array:
        return memory.offset + self.cost @ x + self.terms.value(x)

    def answer(self, epoch: HalpernEpoch) -> PrimalDual:
        """The image. With nothing to minimise, multipliers of zero suit any feasible point."""
        idle = jnp.all(self.cost == 0) & (self.terms.penalty is None)
        image = epoch.image
        return _tree.select(idle, image._replace(y=0 * image.y, grads=0 * image.grads), image)

    def constraint_terms(self, pair: PrimalDual) -> jax.Array:
        return self.constraints.row_norms(self.terms.like, pair.x) + jnp.abs(pair.values)

    def is_optimal(self, memory: PdhgState) -> jax.Array:
        """The KKT conditions, with the gradient mapping of a step as long as x is large."""
        (x, y, values, grads), (scaling, weights) = self.answer(memory.epoch), self.method.scales
        tol, product = self.setup.tols.feasibility_tol, grads - self.cost
        gradient_size = _reduce.norm((scaling * self.cost, scaling * product))
        size = _tree.nonzero(_reduce.norm(x / scaling))
        long = scaling * jnp.sqrt(size / _tree.nonzero(gradient_size))
        residual = (x - self.terms.prox(x - long * (long * grads), long)) / long / long
        errors = self.eps**RESOLVED * abs(x) + self.eps * memory.reach
        negligible = tol * abs(self.value(memory, x)) + (abs(self.cost) + abs(product)) @ errors
        ranges = jnp.max(memory.reach / scaling) / weights
        feasibility = Feasibility.from_ranges(tol, ranges, memory.terms, self.eps)
        met = feasibility.is_complementary(self.constraints, values, y, negligible)
        return met & certificates.is_dual_feasible(
            self.setup, x / scaling, scaling * residual, gradient_size, negligible
        )

    def _seems_to_diverge(self, memory: PdhgState) -> jax.Array:
        """Whether the violation is at a positive minimum, or the epoch's move is a descent ray."""
        (scaling, weights), small, epoch = self.method.scales, self.eps**RAY, memory.epoch
        x, project = epoch.image.x, self.terms._replace(penalty=None).prox
        size = _reduce.norm(x / scaling)
        excess = weights * violations.excess(self.constraints, epoch.image.values)
        gradient = self.method.transposed(weights * excess)
        end = project(x - scaling * (scaling * gradient) / small, scaling)
        infeasible = _reduce.norm(excess) > _reduce.norm((x - end) / scaling) + small * size

        move, length = x - epoch.anchor.x, size / small
        far = project(x + move * (length / _tree.nonzero(_reduce.norm(move / scaling))), scaling)
        far_excess = violations.excess(self.constraints, self.method.values(far))
        inside = _reduce.norm(weights * far_excess) < size
        decrease = self.value(memory, x) - self.value(memory, far)
        unbounded = inside & (decrease > small**0.5 * length * _reduce.norm(scaling * self.cost))
        return infeasible | unbounded | ~_reduce.all_finite(epoch.image)

    def _is_stuck(self, epoch: HalpernEpoch) -> jax.Array:
        """Whether the steps are lost in rounding."""
        image, scales = epoch.image, epoch.steps.scales
        move = _tree.sub(image, epoch.anchor)
        moves, sizes = (jnp.stack(scales.lengths(p.x, p.y)) for p in (move, image))
        return jnp.all(moves <= self.eps**RESOLVED * sizes) | (
            epoch.error > ERROR_GROWTH * epoch.first
        )

    def _restarted(self, memory: PdhgState) -> PdhgState:
        """Lopsided step sizes magnify rounding, so a stuck run tries its first ones once more."""
        stuck, epoch = self._is_stuck(memory.epoch), self.method.restarted(memory.epoch)
        outcome = jnp.where(stuck & memory.was_stuck, code(SPENT), code(GOING))
        return memory._replace(
            epoch=epoch._replace(steps=_tree.select(stuck, memory.first, epoch.steps)),
            terms=self.constraint_terms(memory.epoch.image),
            error=epoch.error,
            was_stuck=memory.was_stuck | stuck,
            outcome=jnp.where(self._seems_to_diverge(memory), code(DIVERGING), outcome),
        )

    def checked(self, memory: PdhgState, steps: jax.Array) -> PdhgState:
        """The memory after the termination criteria at the end of a period, and any restart."""
        over, epoch = memory.epoch.is_over(memory.error, steps), memory.epoch
        memory = memory._replace(
            reach=jnp.maximum(memory.reach, abs(epoch.image.x)), error=epoch.error
        )
        spent = (steps >= DENSE_STEPS) & self.setup.strategy.forms_jacobian
        outcome = jnp.where(
            self.is_optimal(memory), code(OPTIMAL), jnp.where(spent, code(SPENT), code(GOING))
        )
        memory = memory._replace(outcome=outcome)
        return _tree.select_rarely(
            (outcome == GOING) & over, lambda: self._restarted(memory), memory
        )

    def run(
        self, memory: PdhgState, steps: jax.Array, end: jax.Array
    ) -> tuple[PdhgState, jax.Array]:
        """The memory and the count once the steps have reached `end`, or an outcome."""

        def period(carry: tuple[PdhgState, jax.Array]) -> tuple[PdhgState, jax.Array]:
            memory, steps = carry
            count = jnp.minimum(PERIOD - steps % PERIOD, end - steps)
            epoch = jax.lax.fori_loop(0, count, lambda _, e: self.method.advanced(e), memory.epoch)
            memory, steps = memory._replace(epoch=epoch), steps + count
            due = steps % PERIOD == 0
            return _batching.rarely(due, lambda: self.checked(memory, steps), memory), steps

        return jax.lax.while_loop(
            lambda c: (c[0].outcome == GOING) & (c[1] < end), period, (memory, steps)
        )


class Pdhg(Rule):
    """The phase for the problem `given`, whose terms see the user's tree as `constraints` does."""

    def __init__(self, given: Setup, constraints: ConstraintFunction, record_every: Any) -> None:
        self.given, self.constraints = given, constraints
        self.record_every = None if record_every is None else np.int32(record_every)

    def algorithm(self, setup: Setup) -> str:
        return "PDHG"

    def _next_evaluation(self, setup: Setup, steps: jax.Array) -> jax.Array:
        """The step at which to make it."""
        count: Any = PERIOD * max(
            WORK // (PERIOD * (setup.plan.variables + setup.plan.constraints)), 1
        )
        if self.record_every is not None:
            count = jnp.minimum(self.record_every - steps % self.record_every, count)
        return jnp.minimum(steps + count, setup.tols.max_steps)

    def blank(self, setup: Setup, state: State, evaluate: Callable[[], Evaluation]) -> PdhgState:
        at = evaluate()
        x, program = state.trial, _LinearProgram(self.given, self.constraints, at.gradient)
        epoch = program.method.first_epoch(x, state.multipliers)
        excess = violations.excess(self.constraints, at.constraints)
        finite = _reduce.all_finite((at.loss, at.gradient, excess, state.multipliers))
        return PdhgState(
            scales=program.method.scales,
            offset=at.loss - at.gradient @ x,
            epoch=epoch,
            first=epoch.steps,
            terms=program.constraint_terms(epoch.pair),
            reach=abs(x),
            error=epoch.error,
            was_stuck=jnp.asarray(False),
            outcome=jnp.where(finite, code(GOING), code(DIVERGING)),
        )

    def step(
        self, setup: Setup, state: State, memory: PdhgState, at: Evaluation
    ) -> tuple[State, PdhgState]:
        """It takes all steps up to the next evaluation."""
        program = _LinearProgram(self.given, self.constraints, at.gradient, memory.scales)
        point, start = bookkeeping.evaluated(setup, state, at), state.recovery.x
        before, state = state.steps, bookkeeping.recorded(setup, state, point, jnp.asarray(True))
        state = state.ended(
            Status.CONVERGED, (memory.outcome == OPTIMAL) & jnp.isfinite(point.value)
        )
        diverged = (memory.outcome == DIVERGING) | ~jnp.isfinite(point.value)

        # The evaluation counts as a step only if the method takes none.
        memory, steps = program.run(memory, before, self._next_evaluation(setup, before))
        x, y, values, _ = program.answer(memory.epoch)
        point = point._replace(
            x=x,
            penalty=program.terms.value(x),
            at=point.at._replace(loss=memory.offset + at.gradient @ x, constraints=values),
        )
        moved = state._replace(steps=steps, point=point, multipliers=y)
        state = _tree.select(steps > before, moved, state)
        diverged |= memory.outcome == DIVERGING
        initial = jnp.where(diverged, start, x)
        handed_on = state.entering(Phase.DESCENT, Initialisation.COLD, initial)
        handed_on = handed_on._replace(multipliers=jnp.where(diverged, 0, y))
        handed_on = handed_on.with_recovery(step=state.steps)
        goes_on = state.entering(Phase.LINEAR_PROGRAM, Initialisation.WARM, x)
        return _tree.select(diverged | (memory.outcome == SPENT), handed_on, goes_on), memory
