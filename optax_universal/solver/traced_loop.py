"""The driver under `jit`, `vmap` or `grad`: one `while_loop` over the evaluation and the step.

Under `vmap` the loop goes on until every batch element has ended, and a phase runs if any is in it.
The others keep their state but not that phase's memory, which they initialise when they enter it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._problem.progress import Bar
from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.solver import answer, machine
from optax_universal.solver.answer import Answer
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.phases import recovery
from optax_universal.solver.recorder import Columns, Recorder
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import RUNNING, Evaluation, Phase, State

# The evaluations between two calls to the host for the progress bar.
_BAR_EVERY = 10


class _LoopCarry(NamedTuple):
    state: State
    memories: dict[Phase, Any]
    columns: Columns
    ticks: jax.Array


def _in_phase(wanted: jax.Array, step: Any, state: State, memory: Any) -> tuple[State, Any]:
    def taken(state: State, memory: Any) -> tuple[State, Any]:
        new, memory = step(state, memory)
        return _tree.select(wanted, new, state), memory

    return jax.lax.cond(_batching.any_in_batch(wanted), taken, lambda *same: same, state, memory)


def run(
    given: Setup, oracle: Oracle, multipliers: Any, recorder: Recorder | None, progress: bool
) -> tuple[Answer, Columns]:
    """The answer and the history."""
    like, setup, bar = given.terms.like, given.flattened(), Bar(None, "step")
    every = None if recorder is None else recorder.every
    given.terms.domain.check(like)
    state = machine.start(setup, multipliers)
    rules = {
        p: machine.rule(p, given, oracle.constraints, every) for p in machine.phases(setup.plan)
    }

    def evaluate_start() -> Evaluation:
        return evaluate(oracle, machine.request(setup, state))[0]

    memories = {phase: rule.blank(setup, state, evaluate_start) for phase, rule in rules.items()}

    def step(carry: _LoopCarry) -> _LoopCarry:
        state, memories, columns, ticks = carry.state, dict(carry.memories), *carry[2:]
        live, phase = machine.goes_on(setup, state), state.phase
        at, _ = evaluate(oracle, machine.request(setup, state), given)
        for name, rule in rules.items():
            take = functools.partial(rule.step, setup, at=at)
            state, memories[name] = _in_phase(live & (phase == name), take, state, memories[name])
        due = live & (state.phase == Phase.RECOVERY) & (state.status == RUNNING)
        state = _batching.rarely(due, lambda: recovery.step(setup, state), state)
        if recorder is not None:
            due = live & (state.steps % recorder.every == 0)

            def write(columns: Columns) -> Columns:
                return recorder.written(
                    columns, answer.from_state(setup, state, like, latest=True), due
                )

            columns = jax.lax.cond(_batching.any_in_batch(due), write, lambda same: same, columns)
        if progress:
            jax.lax.cond(
                (ticks + 1) % _BAR_EVERY == 0, lambda: bar.advance(_BAR_EVERY), lambda: None
            )
        return _LoopCarry(state, memories, columns, ticks + 1)

    columns = {} if recorder is None else recorder.blank(answer.from_state(setup, state, like))
    end = jax.lax.while_loop(
        lambda carry: _batching.any_in_batch(machine.goes_on(setup, carry.state)),
        step,
        _LoopCarry(state, memories, columns, jnp.int32(0)),
    )
    if progress:
        bar.advance(end.ticks % _BAR_EVERY, finished=True)
    found = answer.from_state(setup, end.state, like)
    return found, {} if recorder is None else recorder.finished(end.columns, found)
