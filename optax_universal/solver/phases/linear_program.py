"""The phase for a large linear program: when `halpern` is done, and when it should give up.

Its steps need only products with the rows, so it takes many of them between two evaluations. It can
end a run only as `CONVERGED`, and leaves every other verdict to a descent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._trees import _reduce, _tree
from optax_universal._xla import _batching
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.solver import certificates
from optax_universal.solver.constraints.equilibration import Equilibration
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.halpern import Halpern, HalpernEpoch, PrimalDual, Steps
from optax_universal.solver.specification import Plan, Setup, widened
from optax_universal.solver.state import Evaluation, Opening, Phase, State, code
from optax_universal.solver.tolerances import RESOLVED, Feasibility

# The steps between two looks at the tests, each of which costs about two steps.
PERIOD = 20
# Between two evaluations the steps times the variables are about this, a fraction of a second.
WORK = 2_000_000
# A program whose matrix can be formed is handed on after this many steps, half the default budget.
DENSE_STEPS = 5000
# A direction looks like a ray if it is one to within ε to this power.
RAY = 0.4
# No step goes further than an epoch's first, so at this factor rounding has taken over.
SWAMPED = 10.0
# How the steps stand: they go on, have passed the test, can get no further, or head for a ray.
GOING, OPTIMAL, SPENT, HOPELESS = range(4)


class PdhgState(NamedTuple):
    """What the phase keeps.

    Attributes:
      scales: those that equilibrate the matrix.
      offset: the loss at the origin.
      first: the step sizes at the start.
      terms: the size of the terms that each row adds up.
      reach: the largest size that each variable has had.
      error: that of the epoch at the last look.
      was_stuck: whether rounding has stopped the steps before.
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


def pause(plan: Plan, steps: Any, record_every: int | None) -> Any:
    """The step at which to make the next evaluation."""
    most = PERIOD * max(WORK // (PERIOD * (plan.variables + plan.rows)), 1)
    if record_every is None:
        return steps + most
    left = record_every - steps % record_every
    return steps + (min if isinstance(left, int) else jnp.minimum)(left, most)


class _LinearProgram:
    """The problem of `setup` and `rows`, with the costs and the scales that `memory` holds."""

    def __init__(
        self, setup: Setup, rows: ConstraintFunction, cost: jax.Array, scales: Any = None
    ) -> None:
        domain, penalty, like = setup.terms
        like = _tree.working(like)
        if setup.plan.wide:
            like, lower, upper = widened((like, rows.lower, rows.upper))
            rows = rows._replace(lower=lower, upper=upper)
        self.setup, self.rows, self.cost, self.eps = setup, rows, cost, setup.plan.eps
        self.terms = Terms(domain, penalty, like)
        self.method = Halpern(cost, self.terms, rows, scales)

    def value(self, memory: PdhgState, x: jax.Array) -> jax.Array:
        return memory.offset + self.cost @ x + self.terms.value(x)

    def answer(self, epoch: HalpernEpoch) -> PrimalDual:
        """The image. With nothing to minimise, multipliers of zero suit any feasible point."""
        idle = jnp.all(self.cost == 0) & (self.terms.penalty is None)
        image = epoch.image
        return _tree.select(idle, image._replace(y=0 * image.y, grads=0 * image.grads), image)

    def row_terms(self, pair: PrimalDual) -> jax.Array:
        return self.rows.row_norms(self.terms.like, pair.x) + jnp.abs(pair.values)

    def is_optimal(self, memory: PdhgState) -> jax.Array:
        """The KKT conditions, with the gradient mapping of a step as long as x is large."""
        (x, y, values, grads), (units, weights) = self.answer(memory.epoch), self.method.scales
        tol, product = self.setup.tols.row_tol, grads - self.cost
        slope = _reduce.norm((units * self.cost, units * product))
        size = _tree.nonzero(_reduce.norm(x / units))
        long = units * jnp.sqrt(size / _tree.nonzero(slope))
        residual = (x - self.terms.prox(x - long * (long * grads), long)) / long / long
        errors = self.eps**RESOLVED * abs(x) + self.eps * memory.reach
        negligible = tol * abs(self.value(memory, x)) + (abs(self.cost) + abs(product)) @ errors
        rows = Feasibility.of(tol, jnp.max(memory.reach / units) / weights, memory.terms, self.eps)
        met = rows.is_complementary(self.rows, values, y, negligible)
        return met & certificates.is_dual_feasible(
            self.setup, x / units, units * residual, slope, negligible
        )

    def _looks_hopeless(self, memory: PdhgState) -> jax.Array:
        """Whether the violation is at a floor, or the epoch's move is a ray of descent."""
        (units, weights), small, epoch = self.method.scales, self.eps**RAY, memory.epoch
        x, project = epoch.image.x, self.terms._replace(penalty=None).prox
        size, excess = _reduce.norm(x / units), weights * self.rows.excess(epoch.image.values)
        end = project(x - units * (units * self.method.transposed(weights * excess)) / small, units)
        infeasible = _reduce.norm(excess) > _reduce.norm((x - end) / units) + small * size

        move, length = x - epoch.anchor.x, size / small
        far = project(x + move * (length / _tree.nonzero(_reduce.norm(move / units))), units)
        inside = _reduce.norm(weights * self.rows.excess(self.method.values(far))) < size
        fall = self.value(memory, x) - self.value(memory, far)
        unbounded = inside & (fall > small**0.5 * length * _reduce.norm(units * self.cost))
        return infeasible | unbounded | ~_reduce.all_finite(epoch.image)

    def _is_stuck(self, epoch: HalpernEpoch) -> jax.Array:
        """Whether the steps are lost in rounding."""
        image, scales = epoch.image, epoch.steps.scales
        move = _tree.sub(image, epoch.anchor)
        moves, sizes = (jnp.stack(scales.lengths(p.x, p.y)) for p in (move, image))
        return jnp.all(moves <= self.eps**RESOLVED * sizes) | (epoch.error > SWAMPED * epoch.first)

    def _restarted(self, memory: PdhgState) -> PdhgState:
        """Lopsided step sizes magnify rounding, so a stuck run tries its first ones once more."""
        stuck, epoch = self._is_stuck(memory.epoch), self.method.restarted(memory.epoch)
        outcome = jnp.where(stuck & memory.was_stuck, code(SPENT), code(GOING))
        return memory._replace(
            epoch=epoch._replace(steps=_tree.select(stuck, memory.first, epoch.steps)),
            terms=self.row_terms(memory.epoch.image),
            error=epoch.error,
            was_stuck=memory.was_stuck | stuck,
            outcome=jnp.where(self._looks_hopeless(memory), code(HOPELESS), outcome),
        )

    def looked_at(self, memory: PdhgState, steps: jax.Array) -> PdhgState:
        """The memory after the tests at the end of a period, and any restart."""
        over, epoch = memory.epoch.is_over(memory.error, steps), memory.epoch
        memory = memory._replace(
            reach=jnp.maximum(memory.reach, abs(epoch.image.x)), error=epoch.error
        )
        spent = (steps >= DENSE_STEPS) & self.setup.plan.dense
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
            return _batching.rarely(
                steps % PERIOD == 0, lambda: self.looked_at(memory, steps), memory
            ), steps

        return jax.lax.while_loop(
            lambda c: (c[0].outcome == GOING) & (c[1] < end), period, (memory, steps)
        )


def begun(setup: Setup, rows: ConstraintFunction, state: State, at: Evaluation) -> PdhgState:
    """The memory at the start, which has the evaluation `at`."""
    x, program = state.trial, _LinearProgram(setup, rows, at.gradient)
    epoch = program.method.begun(x, state.multipliers)
    sound = _reduce.all_finite((at.loss, at.gradient, rows.excess(at.rows), state.multipliers))
    return PdhgState(
        scales=program.method.scales,
        offset=at.loss - at.gradient @ x,
        epoch=epoch,
        first=epoch.steps,
        terms=program.row_terms(epoch.pair),
        reach=abs(x),
        error=epoch.error,
        was_stuck=jnp.asarray(False),
        outcome=jnp.where(sound, code(GOING), code(HOPELESS)),
    )


def step(
    setup: Setup,
    rows: ConstraintFunction,
    state: State,
    memory: PdhgState,
    at: Evaluation,
    pause: jax.Array,
) -> tuple[State, PdhgState]:
    """The state after the evaluation `at` of the trial point, and the steps until `pause`."""
    flat, program = setup.flattened(), _LinearProgram(setup, rows, at.gradient, memory.scales)
    point, start = bookkeeping.evaluated(flat, state, at), state.recovery.x
    before, state = state.steps, bookkeeping.noted(flat, state, point, jnp.asarray(True))
    state = state.ended(Status.CONVERGED, (memory.outcome == OPTIMAL) & jnp.isfinite(point.value))
    lost = (memory.outcome == HOPELESS) | ~jnp.isfinite(point.value)

    # The evaluation counts as a step only if the method takes none.
    memory, steps = program.run(memory, before, jnp.minimum(pause, setup.tols.max_steps))
    x, y, values, _ = program.answer(memory.epoch)
    point = point._replace(
        x=x,
        penalty=program.terms.value(x),
        at=point.at._replace(loss=memory.offset + at.gradient @ x, rows=values),
    )
    moved = state._replace(steps=steps, point=point, multipliers=y)
    state = _tree.select(steps > before, moved, state)
    lost |= memory.outcome == HOPELESS
    handed_on = state.opened(Phase.DESCENT, Opening.COLD, jnp.where(lost, start, x))
    handed_on = handed_on._replace(multipliers=jnp.where(lost, 0, y)).noting(step=state.steps)
    goes_on = state.opened(Phase.LINEAR_PROGRAM, Opening.WARM, x)
    return _tree.select(lost | (memory.outcome == SPENT), handed_on, goes_on), memory
