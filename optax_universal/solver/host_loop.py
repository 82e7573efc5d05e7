"""The driver for concrete values: a Python loop over the compiled evaluation and the compiled step.

An edit of the loss compiles only the evaluation, and a phase is compiled when a run reaches it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._compiler._host_calls import Effort, Fixed, Packed
from optax_universal.solver import answer, machine
from optax_universal.solver.answer import Answer
from optax_universal.solver.constraints.rows import Rows
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.phases import linear_program, review
from optax_universal.solver.recorder import Columns, Recorder
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import RUNNING, Evaluation, Phase, Request, State

# With no more variables and rows than this, a step is not worth the time that optimising it takes.
SMALL = 40

# The packed state and memories, the request, and the phase, the status and the steps.
Reply = tuple[Packed, Request, jax.Array]


def _reply(setup: Setup, state: State, model: Any) -> Reply:
    signal = jnp.stack([state.phase, state.status, state.steps])
    return Packed.of((state, model)), machine.request(setup, state), signal


def _start(setup: Setup, multipliers: Any) -> Reply:
    setup.terms.domain.check(setup.terms.like)
    setup = setup.flattened()
    state = machine.start(setup, multipliers)
    return _reply(setup, state, machine.rule(setup, Phase.DESCENT).blank(setup, state))


def _descend(setup: Setup, packed: Packed, at: Evaluation) -> Reply:
    (state, model), setup = packed.unpacked(), setup.flattened()
    return _reply(setup, *machine.rule(setup, Phase.DESCENT).step(setup, state, model, at))


def _review(setup: Setup, packed: Packed) -> Reply:
    (state, model), setup = packed.unpacked(), setup.flattened()
    return _reply(setup, review.step(setup, state), model)


def _probe(setup: Setup, packed: Packed, at: Evaluation) -> Reply:
    (state, model), setup = packed.unpacked(), setup.flattened()
    return _reply(setup, machine.rule(setup, Phase.PROBE).step(setup, state, None, at)[0], model)


def _blank_for_kinks(setup: Setup, packed: Packed) -> Packed:
    setup = setup.flattened()
    return Packed.of(machine.rule(setup, Phase.KINKS).blank(setup, packed.unpacked()[0]))


def _kinks(setup: Setup, packed: Packed, memory: Packed, at: Evaluation) -> tuple[Reply, Packed]:
    (state, model), setup = packed.unpacked(), setup.flattened()
    state, kept = machine.rule(setup, Phase.KINKS).step(setup, state, memory.unpacked(), at)
    return _reply(setup, state, model), Packed.of(kept)


def _blank_for_program(fixed: tuple[Setup, Rows], packed: Packed, at: Evaluation) -> Packed:
    return Packed.of(linear_program.begun(*fixed, packed.unpacked()[0], at))


def _program(
    fixed: tuple[Setup, Rows], packed: Packed, memory: Packed, at: Evaluation, pause: jax.Array
) -> tuple[Reply, Packed]:
    state, model = packed.unpacked()
    state, kept = linear_program.step(*fixed, state, memory.unpacked(), at, pause)
    return _reply(fixed[0], state, model), Packed.of(kept)


def _answer(setup: Setup, packed: Packed, latest: bool = False) -> Answer:
    return answer.of(setup, packed.unpacked()[0], setup.terms.like, latest=latest)


def _record(fixed: tuple[Setup, Recorder], columns: Columns, packed: Packed) -> Columns:
    return fixed[1].written(columns, _answer(fixed[0], packed, latest=True))


class Run:
    """A run that has started."""

    def __init__(
        self, setup: Setup, oracle: Oracle, multipliers: Any, recorder: Recorder | None
    ) -> None:
        self.setup, self.oracle, self.recorder = setup, oracle, recorder
        small = max(setup.plan.variables, setup.plan.rows) <= SMALL
        self.effort = Effort.LEAST if small else Effort.MODERATE
        self._fixed = Fixed(setup).placed()
        self._bound: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._memories: dict[int, Packed] = {}
        self.evaluate = Fixed(oracle).placed().bind(evaluate, Effort.FULL)
        self._receive(self._fixed.bind(_start, self.effort)(multipliers))
        self.columns: Columns = {}
        if recorder is not None:
            self._recorder = Fixed(recorder)
            self._write = Fixed((setup, recorder)).placed().bind(_record, self.effort, donates=True)
            self.columns = self._recorder.bind(Recorder.blank, self.effort)(self.answer())

    def _receive(self, reply: Reply) -> None:
        self._packed, self._request, signal = reply
        self.phase, self.status, self.steps = np.asarray(signal).tolist()

    def _call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn` on the state, which it overwrites."""
        if fn not in self._bound:
            fixed = (
                Fixed((self.setup, self.oracle.rows)).placed() if fn is _program else self._fixed
            )
            self._bound[fn] = fixed.bind(fn, self.effort, donates=True)
        return self._bound[fn](self._packed, *args)

    def _step_with_memory(self, at: Evaluation, pause: int) -> Reply:
        phase, memories = self.phase, self._memories
        if phase == Phase.KINKS:
            if phase not in memories:
                memories[phase] = self._fixed.bind(_blank_for_kinks, self.effort)(self._packed)
            reply, memories[phase] = self._call(_kinks, memories[phase], at)
            return reply
        if phase not in memories:
            begin = Fixed((self.setup, self.oracle.rows)).bind(_blank_for_program, self.effort)
            memories[phase] = begin(self._packed, at)
        reply, memories[phase] = self._call(_program, memories[phase], at, np.int32(pause))
        return reply

    def step(self) -> None:
        """Makes one evaluation and takes it in. A linear program takes many steps at once."""
        at, _ = self.evaluate(self._request)
        every = None if self.recorder is None else self.recorder.every
        if self.phase == Phase.DESCENT:
            self._receive(self._call(_descend, at))
        elif self.phase == Phase.PROBE:
            self._receive(self._call(_probe, at))
        else:
            pause = linear_program.pause(self.setup.plan, self.steps, every)
            self._receive(self._step_with_memory(at, pause))
        if self.phase == Phase.REVIEW and self.status == RUNNING:
            self._receive(self._call(_review))
        if every is not None and self.steps % every == 0:
            self.columns = self._write(self.columns, self._packed)

    def answer(self) -> Answer:
        """The answer so far."""
        return self._fixed.bind(_answer, self.effort)(self._packed)

    def history(self, found: Answer) -> Columns:
        """The history of a run that ends with `found`."""
        if self.recorder is None:
            return {}
        return self._recorder.bind(Recorder.finished, self.effort)(self.columns, found)

    def finish(self, watch: Callable[["Run"], Any] | None) -> bool:
        """Runs to the end, or until `watch` gives true after a step. Returns whether it did."""
        most = int(self.setup.tols.max_steps)
        while self.status == RUNNING and self.steps < most:
            self.step()
            if watch is not None and watch(self) and self.status == RUNNING:
                return True
        return False
