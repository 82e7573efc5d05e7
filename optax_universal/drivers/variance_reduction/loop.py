"""The loop of a variance-reduced run: epochs within a budget of batch gradients.

A full gradient is taken at once, when the budget covers it. So `state.count`, the gradients used,
can be behind `Solution.steps`, and a resumed run spends the difference.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem import gaps
from optax_universal._problem import history as histories
from optax_universal._problem.problem import Problem
from optax_universal._problem.progress import Bar
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _batching
from optax_universal.drivers.loop import RUNNING, Loop, LoopState, Schedule
from optax_universal.drivers.solution import Solution, Status
from optax_universal.drivers.variance_reduction.stepper import VarianceReducedStepper
from optax_universal.methods import state as method_state
from optax_universal.methods.svrg import active_set
from optax_universal.methods.svrg.snapshot import Snapshot, is_no_worse

# One step for the batch elements that want it.
Step = Callable[[LoopState, jax.Array], LoopState]


def _repeat_while(condition: Callable[[Any], jax.Array], body: Callable[..., Any], run: Any) -> Any:
    """`body(run, condition(run))` until the condition fails for every batch element."""
    return jax.lax.while_loop(
        lambda run: _batching.any_in_batch(condition(run)),
        lambda run: body(run, condition(run)),
        run,
    )


class VarianceReducedLoop(Loop):
    """A run of a `VarianceReducedStepper`. Whatever it evaluates on all rows, it does in chunks."""

    stepper: VarianceReducedStepper

    def __init__(
        self,
        problem: Problem,
        stepper: VarianceReducedStepper,
        schedule: Schedule,
        tol: Any,
        record: Callable[[Tree], Any] | None,
    ) -> None:
        problem = problem._replace(deterministic=stepper.table)
        super().__init__(problem, stepper._replace(problem=problem), schedule, tol, record)
        self.epochs = stepper.epochs

    def keeps_model(self) -> bool:
        return self.problem.is_minimisation and gaps.has_gap(self.problem)

    def snaps(self, run: LoopState) -> bool:
        """Whether the answer is an average that `active_set` has to put on its face."""
        averages = bool(method_state.method_states(run.state.inner_state))
        return averages and active_set.has_faces(self.problem.domain, self.problem.penalty)

    def state_needs_answer(self, run: LoopState) -> bool:
        """Whether `eval_params` would not find the answer in the inner state."""
        return self.snaps(run)

    def start(self, params: Tree) -> LoopState:
        query, state = self.first_query_and_state(params)
        zero = jnp.int32(0)
        model = gaps.empty_model(query) if self.keeps_model() else None
        return LoopState(query, state, model, query, zero, zero, jnp.int32(RUNNING))

    def first_query_and_state(self, params: Tree) -> tuple[Tree, Any]:
        """What the optimizer starts with."""
        return self.stepper.start(params)

    def resume_from(self, new: LoopState, resume: Solution) -> LoopState:
        if isinstance(resume.state, type(new.state)):
            resume = resume._replace(state=resume.state._replace(answer=None))
        run = super().resume_from(new, resume)
        if not self.stepper.is_auto:
            return run
        # `auto` compares later values with these, which must not be those of other data.
        old = run.state.snapshot
        now = Snapshot.at(old.point, *self.oracle(old.point, None))
        same = is_no_worse(now.value, old.value) & is_no_worse(old.value, now.value)
        renewed = run.state._replace(snapshot=now, rollback=new.state.rollback)
        return run._replace(state=_tree.select(same | jnp.isinf(old.value), run.state, renewed))

    def objective(self, snapshot: Snapshot) -> jax.Array:
        """The value of a minimisation at `snapshot`."""
        return snapshot.value + self.problem.penalty_value(snapshot.point)

    def candidate(self, run: LoopState) -> Tree:
        """The optimizer's answer, with exact zeros and bounds."""
        point, problem = self.answer(run), self.problem
        if not self.snaps(run):
            return point
        return active_set.snapped(problem.domain, problem.penalty, run.state, point)

    def finite_answer(self, run: LoopState) -> tuple[Tree, jax.Array, jax.Array]:
        """The candidate, unless the snapshot met `tol` or is the better point of `auto`.

        Another optimizer may add to the objective, as weight decay does, so its points are not
        ranked.
        """
        snapshot, converged = run.state.snapshot, run.status == int(Status.CONVERGED)
        point = _tree.select(converged, snapshot.point, self.candidate(run))
        value = self.problem.objective(point)
        finite = _reduce.all_finite((value, point))
        if self.stepper.is_auto:
            best = self.objective(snapshot)
            keeps = is_no_worse(value, best) | jnp.isinf(best)
            point, value = _tree.select(keeps, (point, value), (snapshot.point, best))
            finite |= ~keeps
        finite &= ~method_state.has_strayed(run.state)
        point, value = _batching.rarely(
            ~finite, lambda: (run.fallback, self.problem.objective(run.fallback)), (point, value)
        )
        return point, value, finite

    def history_row(self, run: LoopState) -> dict[str, Any]:
        point, value, _ = self.finite_answer(run)
        return histories.row(run.steps, value, point, self.record)

    def with_snapshot(self, run: LoopState) -> tuple[LoopState, Snapshot]:
        """The run after a full gradient at its candidate, and that gradient."""
        point = self.candidate(run)
        new = Snapshot.at(point, *self.oracle(point, None))
        state, query, _ = run.state.with_snapshot(new, self.objective(new), run.query)
        return run._replace(state=state, query=query), new

    def full_gradient(self, run: LoopState) -> LoopState:
        """The run after a full gradient, which also joins the lower model and tests `tol`."""
        run, new = self.with_snapshot(run)
        count = run.state.count + self.epochs.full
        run = run._replace(state=run.state._replace(count=count), steps=count)
        if run.model is not None:
            model = gaps.tightened(self.problem, run.model, *new)
            run = run._replace(model=_tree.select(new.is_finite, model, run.model))
        _, passes = self.gap_and_test(run, *run.state.snapshot)
        return run._replace(status=jnp.where(passes, int(Status.CONVERGED), run.status))

    def step_function(self, run: LoopState, start: Tree) -> Step:
        """The steps up to the next snapshot."""
        # In a game both queries of an iteration get one batch (Mishchenko and others, 2020). Their
        # difference, which sets the step size, is then free of noise.
        shared = 1 if self.problem.is_minimisation else self.stepper.inner.period

        def step(run: LoopState, wanted: jax.Array) -> LoopState:
            number = run.state.count - 2 * (self.epochs.step_number(run.state.count) % shared)
            # Only full gradients are tangents.
            moved = self.step(run._replace(model=None), start, number, None, wanted)
            return moved._replace(model=run.model)

        return step

    def spend(self, run: LoopState, start: Tree, budget: jax.Array) -> LoopState:
        """The run after every action that `budget` gradients in all can pay for."""

        def wants_snapshot(run: LoopState) -> jax.Array:
            count = run.state.count
            due = self.epochs.snapshot_is_due(count) & (count + self.epochs.full <= budget)
            return (run.status == RUNNING) & due

        def wants_step(run: LoopState) -> jax.Array:
            count = run.state.count
            affordable = count + self.epochs.step_cost(count) <= budget
            return (run.status == RUNNING) & ~self.epochs.snapshot_is_due(count) & affordable

        def epoch(run: LoopState, _: jax.Array) -> LoopState:
            take = functools.partial(self.full_gradient, run)
            run = _batching.rarely(wants_snapshot(run), take, run)
            return _repeat_while(wants_step, self.step_function(run, start), run)

        running = run.status == RUNNING
        new = _repeat_while(lambda run: wants_snapshot(run) | wants_step(run), epoch, run)
        steps = jnp.where(new.status == RUNNING, budget, new.state.count)
        return new._replace(steps=jnp.where(running, steps, run.steps))

    def iterate(
        self, run: LoopState, start: Tree, origin: jax.Array
    ) -> tuple[LoopState, dict[str, Any]]:
        """Spends the budget in legs, each of which ends at a record or moves the progress bar."""
        schedule, first = self.schedule, run.steps
        bar = Bar(schedule.steps, "step") if schedule.progress else None
        leg = schedule.record_every or max(1, schedule.steps // (100 if bar else 1))
        history = self.blank_history(run)

        def taken_by(legs: jax.Array) -> jax.Array:
            return jnp.clip(legs * leg - origin % leg, 0, schedule.steps)

        def goes_on(carry: tuple[Any, ...]) -> jax.Array:
            legs, run, _ = carry
            return (taken_by(legs) < schedule.steps) & _batching.any_in_batch(run.status == RUNNING)

        def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            legs, run, history = carry
            run = self.spend(run, start, first + taken_by(legs + 1))
            if schedule.records:
                due = legs < schedule.records
                history = histories.written_if(due, history, legs, lambda: self.history_row(run))
            if bar is not None:
                bar.advance(taken_by(legs + 1) - taken_by(legs))
            return legs + 1, run, history

        legs, run, history = jax.lax.while_loop(goes_on, body, (jnp.int32(0), run, history))
        history = self.final_history(run, history, legs if schedule.records else None)
        if bar is not None:
            bar.advance(0, finished=True, after=_batching.any_in_batch(run.steps >= first))
        return run, history

    def finish(self, run: LoopState) -> Solution:
        solution = super().finish(run)
        # A mean of chunks says nothing about another function, and compiled code cannot raise.
        is_mean, nan = self.stepper.table.is_mean(solution.params), solution.value * jnp.nan
        refused = solution._replace(value=nan, gap=nan, status=jnp.int32(Status.NON_FINITE))
        solution = _tree.select(is_mean, solution, refused)
        if not self.state_needs_answer(run):
            return solution
        return solution._replace(state=active_set.with_answer(run.state, solution.params))
