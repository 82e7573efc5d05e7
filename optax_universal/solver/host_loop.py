"""The driver for concrete values: a Python loop over the compiled evaluation and the compiled step.

An edit of the loss compiles only the evaluation, and a phase is compiled when a run reaches it.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._tracing._host_calls import Effort, Fixed
from optax_universal.solver import answer, machine
from optax_universal.solver.answer import Answer
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.evaluation.residuals import SumOfSquares
from optax_universal.solver.phases import linear_program, review
from optax_universal.solver.recorder import Columns, Recorder
from optax_universal.solver.specification import Setup, narrowed, widened
from optax_universal.solver.state import RUNNING, Evaluation, Phase, Request, State

# With no more variables and rows than this, a step is not worth the time that optimising it takes.
SMALL = 40

# The packed state and memories, the request, and the phase, the status and the steps.
Reply = tuple[Any, Request, jax.Array]


def _reply(setup: Setup, state: State, model: Any) -> Reply:
    signal = jnp.stack([state.phase, state.status, state.steps])
    return (state, model), machine.request(setup, state), signal


def _taken(setup: Setup, state: State, at: Evaluation) -> Evaluation:
    """`at` in the precision of the state, with the point that the user's functions saw."""
    if not setup.plan.wide:
        return at
    return widened(at._replace(x=narrowed(state.trial, setup.plan) if at.x is None else at.x))


def _with_differences(fixed: tuple[Oracle, Setup], request: Request) -> tuple[Evaluation, Any]:
    return evaluate(fixed[0], request, fixed[1])


def _reduced(squares: SumOfSquares, at: Evaluation) -> Evaluation:
    return squares.reduced(widened(at))


def _start(setup: Setup, multipliers: Any) -> Reply:
    setup.terms.domain.check(setup.terms.like)
    setup = setup.flattened()
    state = machine.start(setup, multipliers)
    return _reply(setup, state, machine.rule(setup, Phase.DESCENT).blank(setup, state))


def _descend(setup: Setup, packed: Any, at: Evaluation) -> Reply:
    (state, model), setup = packed, setup.flattened()
    return _reply(
        setup,
        *machine.rule(setup, Phase.DESCENT).step(setup, state, model, _taken(setup, state, at)),
    )


def _review(setup: Setup, packed: Any) -> Reply:
    (state, model), setup = packed, setup.flattened()
    return _reply(setup, review.step(setup, state), model)


def _without_memory(phase: Phase, setup: Setup, packed: Any, at: Evaluation) -> Reply:
    (state, model), setup = packed, setup.flattened()
    state, _ = machine.rule(setup, phase).step(setup, state, None, _taken(setup, state, at))
    return _reply(setup, state, model)


def _flat(setup: Setup, packed: Any, at: Evaluation) -> Reply:
    return _without_memory(Phase.FLAT, setup, packed, at)


def _ray(setup: Setup, packed: Any, at: Evaluation) -> Reply:
    return _without_memory(Phase.RAY, setup, packed, at)


def _blank_for_kinks(setup: Setup, packed: Any) -> Any:
    setup = setup.flattened()
    return machine.rule(setup, Phase.KINKS).blank(setup, packed[0])


def _kinks(setup: Setup, packed: Any, memory: Any, at: Evaluation) -> tuple[Reply, Any]:
    (state, model), setup = packed, setup.flattened()
    at = _taken(setup, state, at)
    state, kept = machine.rule(setup, Phase.KINKS).step(setup, state, memory, at)
    return _reply(setup, state, model), kept


def _blank_for_program(fixed: tuple[Setup, ConstraintFunction], packed: Any, at: Evaluation) -> Any:
    state = packed[0]
    return linear_program.begun(*fixed, state, _taken(fixed[0], state, at))


def _program(
    fixed: tuple[Setup, ConstraintFunction],
    packed: Any,
    memory: Any,
    at: Evaluation,
    pause: jax.Array,
) -> tuple[Reply, Any]:
    state, model = packed
    at = _taken(fixed[0], state, at)
    state, kept = linear_program.step(*fixed, state, memory, at, pause)
    return _reply(fixed[0], state, model), kept


def _answer(setup: Setup, packed: Any) -> Answer:
    return answer.of(setup.flattened(), packed[0], setup.terms.like)


def _latest(setup: Setup, packed: Any) -> Answer:
    return answer.of(setup.flattened(), packed[0], setup.terms.like, latest=True)


_STEPS = {Phase.DESCENT: _descend, Phase.FLAT: _flat, Phase.RAY: _ray}


class HostRun:
    """A run that has started.

    Attributes:
      last: the last request that was evaluated.
      unmended: the last one with a derivative that finite differences could not stand in for.
    """

    last: Request
    unmended: Request | None = None

    def __init__(
        self, setup: Setup, oracle: Oracle, multipliers: Any, recorder: Recorder | None
    ) -> None:
        self.setup, self.oracle, self.recorder = setup, oracle, recorder
        small = max(setup.plan.variables, setup.plan.rows) <= SMALL
        self.effort = Effort.LEAST if small else Effort.MODERATE
        self._fixed = Fixed(setup).placed()
        self._bound: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._memories: dict[int, Any] = {}
        self._evaluate = Fixed(oracle).placed().bind(evaluate, Effort.FULL)
        self._reduce = Fixed(oracle.squares).placed().bind(_reduced, Effort.MODERATE)
        self._with_rows = Fixed((setup, oracle.rows)).placed() if setup.plan.linear else self._fixed
        with self._precision():
            self._receive(self._fixed.bind(_start, self.effort)(multipliers))
        self.columns: Columns = {}
        if recorder is not None:
            self._recorder = Fixed(recorder).placed()
            self._write = self._recorder.bind(Recorder.written, self.effort, donates=True)
            self.columns = self._recorder.bind(Recorder.blank, self.effort)(self.answer())

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        """The mode for the state machine. The user's code is never traced or run in it."""
        return jax.enable_x64(True) if self.setup.plan.wide else contextlib.nullcontext()

    def _reduced(self, at: Evaluation) -> Evaluation:
        if at.residuals is None:
            return at
        with self._precision():
            return self._reduce(at)

    def _measured(self) -> Evaluation:
        """The evaluation of the trial. Finite differences are compiled once a run needs them."""
        self.last, (at, _) = self._request, self._evaluate(self._request)
        if at.broken is not None and np.asarray(at.broken):
            fixed = Fixed((self.oracle, self.setup)).placed()
            at, _ = fixed.bind(_with_differences, Effort.MODERATE)(self._request)
            self.unmended = self._request if np.asarray(at.broken) else self.unmended
        return self._reduced(at)

    def evaluation(self, request: Request) -> tuple[Evaluation, Any]:
        """What `evaluate` gives, in the user's precision."""
        at, aux = self._evaluate(request)
        with self._precision():
            return narrowed(self._reduced(at), self.setup.plan), aux

    def _receive(self, reply: Reply) -> None:
        self._packed, self._request, signal = reply
        self.phase, self.status, self.steps = np.asarray(signal).tolist()

    def _call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn` on the state, which it overwrites."""
        if fn not in self._bound:
            fixed = self._with_rows if fn is _program else self._fixed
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
            begin = self._with_rows.bind(_blank_for_program, self.effort)
            memories[phase] = begin(self._packed, at)
        reply, memories[phase] = self._call(_program, memories[phase], at, np.int32(pause))
        return reply

    def step(self) -> None:
        """Makes one evaluation and takes it in. A linear program takes many steps at once."""
        at = self._measured()
        every = None if self.recorder is None else self.recorder.every
        with self._precision():
            if self.phase in _STEPS:
                self._receive(self._call(_STEPS[Phase(self.phase)], at))
            else:
                pause = linear_program.pause(self.setup.plan, self.steps, every)
                self._receive(self._step_with_memory(at, pause))
            if self.phase == Phase.REVIEW and self.status == RUNNING:
                self._receive(self._call(_review))
        if every is not None and self.steps % every == 0:
            self.columns = self._write(self.columns, self.answer(_latest))

    def answer(self, which: Callable[[Setup, Any], Answer] = _answer) -> Answer:
        """The answer so far."""
        with self._precision():
            return self._fixed.bind(which, self.effort)(self._packed)

    def history(self, found: Answer) -> Columns:
        """The history of a run that ends with `found`."""
        if self.recorder is None:
            return {}
        return self._recorder.bind(Recorder.finished, self.effort)(self.columns, found)

    def finish(self, watch: Callable[["HostRun"], Any] | None) -> bool:
        """Runs to the end, or until `watch` gives true after a step. Returns whether it did."""
        most = int(self.setup.tols.max_steps)
        while self.status == RUNNING and self.steps < most:
            self.step()
            if watch is not None and watch(self) and self.status == RUNNING:
                return True
        return False
