"""The optimisation loop that all drivers share, as one `lax.scan` or `lax.while_loop`.

Every batch element takes the same steps, and one that has ended ignores them. The counter that
schedules records, stopping tests and progress is therefore never batched, so that under
`vmap` they stay branches instead of running at every step.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._problem import gaps
from optax_universal._problem import history as histories
from optax_universal._problem.gaps import LowerModel
from optax_universal._problem.problem import Problem
from optax_universal._problem.progress import Bar
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _batching, _one_kernel
from optax_universal.drivers.solution import Solution, Status
from optax_universal.drivers.stepper import OracleSample, Stepper, new_evaluations
from optax_universal.methods import state as method_state
from optax_universal.methods.auto.iterates import upgrade_within

RUNNING = int(Status.MAX_STEPS)


class Schedule(NamedTuple):
    """What is fixed when a run is compiled.

    Attributes:
      steps: the most steps to take.
      period: the steps in one loop body; if 2, each is compiled for its own phase.
      skip: 1 if the first body is entered halfway.
      records: the rows of the history.
      records_last: whether the history would be empty, and so gets the last point as its one row.
      record_every: the steps between rows, or `None`.
      check_every: the steps between stopping tests.
      projects_answer: whether the answer has to be projected.
      feasible: whether the answer lies in the domain.
      backtracks: whether the optimizer backtracks from a query where the function is not finite.
      unrolled: whether the loop has to be differentiable in reverse.
      progress: whether to show a bar.
    """

    steps: int
    period: int
    skip: int
    records: int
    records_last: bool
    record_every: int | None
    check_every: int
    projects_answer: bool
    feasible: bool
    backtracks: bool
    unrolled: bool
    progress: bool


class LoopState(NamedTuple):
    """The carry of the loop."""

    query: Tree
    state: Any
    model: LowerModel | None
    # What to return if the function is not finite at the answer: the last query where it was,
    # if the optimizer backtracks, and else the answer before the last step.
    fallback: Tree
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array


class Loop:
    """A run of `stepper` on `problem`, to be built and called inside `jit`."""

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper,
        schedule: Schedule,
        tol: Any,
        record: Callable[[Tree], Any] | None,
    ) -> None:
        self.problem, self.stepper, self.schedule = problem, stepper, schedule
        self.tol, self.record = tol, record
        # Traced once, however many places call it.
        self.oracle = jax.jit(lambda point, key: problem.oracle(point, key))

    def keeps_model(self) -> bool:
        """Whether the run builds a lower model for its gap."""
        return gaps.keeps_model(self.problem)

    def extras_are_finite(self, point: Tree, key: jax.Array | None) -> Any:
        """Whether whatever a step evaluates besides the oracle is finite."""
        return True

    def extra_history(self, point: Tree) -> dict[str, Any]:
        """What the history holds of `point` besides its value."""
        return {}

    def answer(self, run: LoopState) -> Tree:
        point = method_state.answer(run.state, run.query)
        if not self.schedule.projects_answer:
            return point
        return _tree.cast_like(self.problem.domain.project(point), point)

    def finite_answer(self, run: LoopState) -> tuple[Tree, jax.Array, jax.Array]:
        """The answer or else the fallback, its objective, and whether it is the answer."""
        point = self.answer(run)
        value = self.problem.objective(point)
        finite = _reduce.all_finite((value, point)) & ~method_state.has_strayed(run.state)
        point, value = _batching.rarely(
            ~finite, lambda: (run.fallback, self.problem.objective(run.fallback)), (point, value)
        )
        return point, value, finite

    def start(self, params: Tree) -> LoopState:
        """A new run."""
        query, state = self.stepper.start(params)
        zero, running = jnp.int32(0), jnp.int32(RUNNING)
        model = None
        if self.keeps_model():
            model = LowerModel(_tree.zeros(_tree.working(query)), _tree.scalar(0, query))
        return LoopState(query, state, model, query, zero, zero, running)

    def resume_from(self, new: LoopState, resume: Solution) -> LoopState:
        """The run that `resume` describes, which must be of the same kind as `new`."""

        def layout(tree: Tree) -> Any:
            return jax.tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

        resume = resume._replace(state=upgrade_within(resume.state, new.state))
        if layout((resume.carry["query"], resume.state)) != layout((new.query, new.state)):
            raise ValueError(
                "`resume` comes from another optimizer, or from parameters of other shapes or "
                "dtypes, or has other `constraints` or `variance_reduction`. Pass the same ones, "
                "or start anew from `resume.params`. If an older release saved it, open it with "
                "ou.migrate."
            )
        model = None if new.model is None else self._resumed_model(resume)
        query, state, fallback = resume.carry["query"], resume.state, resume.params
        return LoopState(
            query, state, model, fallback, resume.steps, resume.evaluations, new.status
        )

    def _resumed_model(self, resume: Solution) -> LowerModel:
        """The saved model, unless the loss has changed, in which case it bounds nothing."""
        value, grads = self.oracle(resume.params, None)
        fresh = gaps.tangent(resume.params, value, grads)
        if "slope" not in resume.carry:
            return fresh
        now = _tree.scalar(value, grads) + self.problem.penalty_value(resume.params)
        same = jnp.abs(now - resume.value) <= 8 * jnp.finfo(now.dtype).eps * jnp.abs(now)
        return _tree.select(
            same, LowerModel(resume.carry["slope"], resume.carry["intercept"]), fresh
        )

    def step(
        self, run: LoopState, start: Tree, number: jax.Array, phase: int | None, wanted: Any
    ) -> LoopState:
        """Step `number` of a run from `start`. A running batch element takes it if `wanted`."""
        key, backtracks = self.problem.key_at(number), self.schedule.backtracks
        value, grads = self.oracle(run.query, key)
        # The first of two queries is only a hint, and leaving out its value saves a sum.
        hint = phase is not None and phase + 1 < self.schedule.period and not backtracks
        finite_sample = _reduce.all_finite(grads if hint and key is None else (value, grads))
        finite_sample &= self.extras_are_finite(run.query, key)
        active = (run.status == RUNNING) & wanted

        # A logarithm has a finite gradient where it has no value. The optimizer sees only that.
        masked = grads
        if backtracks:
            masked = jax.tree.map(lambda g: jnp.where(finite_sample, g, jnp.nan), grads)
        query, state = self.stepper.step(
            OracleSample(run.query, value, masked, key), run.state, phase
        )

        model = run.model
        if model is not None and not hint:
            share = self.stepper.model_share(run.steps, query)
            plane = gaps.tangent(run.query, value, grads)
            first = run.steps < self.stepper.period
            model = _tree.average(model, plane, jnp.where(first, 1, share), run.steps)
        if backtracks:
            model, fallback = _tree.select(
                finite_sample, (model, run.query), (run.model, run.fallback)
            )
            finite_sample |= ~self.fails_at_start(active & ~finite_sample, start, key)
        else:
            fallback = self.answer(run)
        evaluations = run.evaluations + new_evaluations(run.state, state)
        moved = LoopState(query, state, model, fallback, run.steps + 1, evaluations, run.status)

        finite = finite_sample & _reduce.all_finite(query)
        run = _tree.select(active & finite, moved, run)
        return run._replace(status=jnp.where(active & ~finite, int(Status.NON_FINITE), run.status))

    def fails_at_start(self, failed: jax.Array, start: Tree, key: jax.Array | None) -> jax.Array:
        """Whether a sample that `failed` does so at the start too. Backtracking would skip it."""
        if key is None:
            return jnp.asarray(False)

        def fails() -> jax.Array:
            finite = _reduce.all_finite(self.oracle(start, key))
            return ~(finite & self.extras_are_finite(start, key))

        return _batching.rarely(failed, fails, False)

    def gap_and_convergence(self, run: LoopState, point: Tree) -> tuple[jax.Array, Any]:
        """The gap at `point`, and whether it passes the stopping test."""
        problem = self.problem
        if not problem.has_deterministic_oracle:
            passes = self.tol is not None and gaps.noisy_residual(problem, point) <= self.tol
            return _tree.scalar(jnp.inf, point), passes
        return self.gap_and_test(run, point, *self.oracle(point, None))

    def gap_and_test(
        self, run: LoopState, point: Tree, value: jax.Array, grads: Tree
    ) -> tuple[jax.Array, Any]:
        """`gap_and_convergence`, from the deterministic oracle's output at `point`."""
        problem = self.problem
        gap = gaps.gap(
            problem,
            point,
            value,
            grads,
            run.model,
            run.steps // self.stepper.period,
            self.schedule.feasible,
        )
        if self.tol is None:
            return gap, False
        error = jnp.where(gap < jnp.inf, gap, problem.residual(point, grads))
        return gap, (error <= _tree.scalar(self.tol, point)) & jnp.isfinite(value)

    def status_after_test(self, run: LoopState) -> jax.Array:
        """The status after a stopping test."""
        _, passes = self.gap_and_convergence(run, self.answer(run))
        return jnp.where((run.status == RUNNING) & passes, int(Status.CONVERGED), run.status)

    def history_row(self, run: LoopState) -> dict[str, Any]:
        """One row of the history."""
        if self.schedule.backtracks:
            point, value, _ = self.finite_answer(run)
        else:
            point = self.answer(run)
            value = self.problem.objective(point)
        return histories.row(run.steps, value, point, self.record) | self.extra_history(point)

    def blank_history(self, run: LoopState) -> dict[str, Any]:
        """The columns that the loop fills."""
        if self.schedule.record_every is None:
            return {}
        return histories.blank(self.history_row(run), self.schedule.records)

    def final_history(
        self, run: LoopState, history: dict[str, Any], written: jax.Array | None
    ) -> dict[str, Any]:
        """The history of an ended run. If only some rows were `written`, the last point repeats."""
        if self.schedule.records_last:
            return jax.tree.map(lambda x: x[None], self.history_row(run))
        if written is None:
            return history
        return histories.padded(history, written, self.history_row(run))

    def iterate(
        self, run: LoopState, start: Tree, origin: jax.Array
    ) -> tuple[LoopState, dict[str, Any]]:
        """Runs the loop. `origin` is the number of steps before it, and is not batched."""
        schedule, first = self.schedule, run.steps
        bodies = -(-(schedule.skip + schedule.steps) // schedule.period)
        ragged = bodies * schedule.period != schedule.steps
        bar = Bar(schedule.steps, "step") if schedule.progress else None
        bar_every = max(1, bodies // 100)
        history = self.blank_history(run)

        def rows_by(taken: jax.Array) -> jax.Array:
            assert schedule.record_every is not None
            return (origin + taken) // schedule.record_every - origin // schedule.record_every

        def taken_by(index: jax.Array) -> jax.Array:
            return jnp.clip(index * schedule.period - schedule.skip, 0, schedule.steps)

        def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, run, history = carry
            if self.tol is not None:
                due = (origin + taken_by(index)) % schedule.check_every == 0
                run = run._replace(
                    status=jax.lax.cond(due, self.status_after_test, lambda r: r.status, run)
                )
            for phase in range(schedule.period):
                number = index * schedule.period + (phase - schedule.skip)
                wanted = (number >= 0) & (number < schedule.steps) if ragged else True
                known_phase = phase if schedule.period > 1 else None
                run = self.step(run, start, first + number, known_phase, wanted)
            if schedule.records:
                before, after = rows_by(taken_by(index)), rows_by(taken_by(index + 1))
                history = histories.written_if(
                    after > before, history, before, lambda: self.history_row(run)
                )
            if bar is not None:
                amount = jnp.where(index == 0, 0, bar_every * schedule.period)
                jax.lax.cond(index % bar_every == 0, lambda: bar.advance(amount), lambda: None)
            return index + 1, run, history

        carry: Any = (jnp.int32(0), run, history)
        if self.tol is None or schedule.unrolled:
            carry, _ = jax.lax.scan(lambda c, _: (body(c), None), carry, length=bodies)
        else:
            carry = jax.lax.while_loop(
                lambda c: (c[0] < bodies) & _batching.any_in_batch(c[1].status == RUNNING),
                body,
                carry,
            )
        index, run, history = carry

        written = rows_by(taken_by(index)) if schedule.records and self.tol is not None else None
        history = self.final_history(run, history, written)
        if bar is not None:
            shown = jnp.maximum(index - 1, 0) // bar_every * bar_every * schedule.period
            ended = _batching.any_in_batch(run.steps >= first)
            bar.advance(taken_by(index) - shown, finished=True, after=ended)
        return run, history

    def solve(self, params: Tree, resume: Solution | None, origin: jax.Array) -> Solution:
        """The whole run."""
        # Two kernels rather than one, so that they compile side by side. The start is in neither:
        # in one of its own, `vmap` would batch all its results, and with them each step's key.
        call = operator.call if self.schedule.unrolled else _one_kernel.call
        first = self.start(params)
        run = first if resume is None else self.resume_from(first, resume)
        run, history = call(lambda: self.iterate(run, first.query, origin))
        if resume and resume.history and history and set(resume.history) != set(history):
            raise ValueError(
                f"`record` gives {sorted(history)}, but `resume` has {sorted(resume.history)}. "
                "Record the same entries, or pass resume._replace(history={})."
            )
        return call(lambda: self.finish(run))._replace(history=history)

    def finish(self, run: LoopState) -> Solution:
        """The answer of an ended run, with its value, gap and status."""
        point, value, finite = self.finite_answer(run)
        if self.schedule.backtracks:
            # The run may have ended just before it would have backtracked.
            finite = jnp.isfinite(value) & ~method_state.has_strayed(run.state)
        gap, passes = self.gap_and_convergence(run, point)
        status = jnp.where((run.status == RUNNING) & passes, int(Status.CONVERGED), run.status)
        status = jnp.where(finite, status, int(Status.NON_FINITE))
        carry = {"query": run.query} | ({} if run.model is None else run.model._asdict())
        gap = jnp.where(jnp.isfinite(value), gap, jnp.inf)
        return Solution(point, value, gap, run.steps, status, {}, run.state, run.evaluations, carry)
