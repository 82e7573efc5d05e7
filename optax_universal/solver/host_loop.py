"""The host loop, for concrete values: Python alternates the compiled evaluation and a phase's step.

An edit of the loss compiles only the evaluation, and a phase is compiled when a run reaches it.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing._host_calls import Effort, FixedArgument
from optax_universal._trees._tree import Tree
from optax_universal.solver import answer, machine
from optax_universal.solver.answer import Answer
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.evaluation.residuals import SumOfSquares
from optax_universal.solver.phases import recovery
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.recorder import Columns, Recorder
from optax_universal.solver.specification import Setup, narrowed, widened
from optax_universal.solver.state import RUNNING, Evaluation, Phase, Request, State

# With no more variables and constraints than this, a step is not worth the time to optimise it.
SMALL = 40

# The state with a phase's memory; the request; and the phase, the status and the steps.
Reply = tuple[tuple[State, Any], Request, jax.Array]


def _donatable(tree: Tree) -> Tree:
    """A copy, lest an array be the caller's own and then be overwritten."""
    return jax.tree.map(jnp.copy, tree)


def _reply(setup: Setup, state: State, memory: Any) -> Reply:
    signal = jnp.stack([state.phase, state.status, state.steps])
    return _donatable((state, memory)), machine.request(setup, state), signal


def _in_state_precision(setup: Setup, state: State, at: Evaluation) -> Evaluation:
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
    return _reply(setup, machine.start(setup, multipliers), None)


def _blank(fixed: tuple[Rule, Setup], state: State, at: Evaluation) -> Any:
    rule, setup = fixed[0], fixed[1].flattened()
    return _donatable(rule.blank(setup, state, lambda: _in_state_precision(setup, state, at)))


def _step(fixed: tuple[Rule, Setup], carry: tuple[State, Any], at: Evaluation) -> Reply:
    rule, setup, (state, memory) = fixed[0], fixed[1].flattened(), carry
    return _reply(setup, *rule.step(setup, state, memory, _in_state_precision(setup, state, at)))


def _recover(setup: Setup, state: State) -> Reply:
    setup = setup.flattened()
    return _reply(setup, recovery.step(setup, state), None)


def _answer(setup: Setup, state: State) -> Answer:
    return answer.from_state(setup.flattened(), state, setup.terms.like)


def _latest(setup: Setup, state: State) -> Answer:
    return answer.from_state(setup.flattened(), state, setup.terms.like, latest=True)


class HostRun:
    """A run that has started.

    Attributes:
      last: the last request that was evaluated.
      non_finite_at: the last one with a derivative that finite differences could not stand in for.
    """

    last: Request
    non_finite_at: Request | None = None

    def __init__(
        self, setup: Setup, oracle: Oracle, multipliers: Any, recorder: Recorder | None
    ) -> None:
        self.setup, self.oracle, self.recorder = setup, oracle, recorder
        self._algorithms: list[str] = []
        small = max(setup.plan.variables, setup.plan.constraints) <= SMALL
        self.effort = Effort.LEAST if small else Effort.MODERATE
        self._every = None if recorder is None else recorder.every
        self._fixed = FixedArgument(setup).on_device()
        self._steppers: dict[int, Callable[..., Reply]] = {}
        self._memories: dict[int, Any] = {}
        self._evaluate = FixedArgument(oracle).on_device().bind(evaluate, Effort.FULL)
        self._reduce = FixedArgument(oracle.squares).on_device().bind(_reduced, Effort.MODERATE)
        with self._precision():
            self._receive(self._fixed.bind(_start, self.effort)(multipliers))
        self.columns: Columns = {}
        if recorder is not None:
            self._recorder = FixedArgument(recorder).on_device()
            self._write = self._recorder.bind(Recorder.written, self.effort, donates=True)
            self.columns = self._recorder.bind(Recorder.blank, self.effort)(self.answer())

    @property
    def algorithm(self) -> str:
        """The algorithms that have taken a step, in the order in which they began."""
        return ", then ".join(self._algorithms)

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        """The mode for the state machine. The user's code is never traced or run in it."""
        return jax.enable_x64(True) if self.setup.plan.wide else contextlib.nullcontext()

    def _reduced(self, at: Evaluation) -> Evaluation:
        if at.residuals is None:
            return at
        with self._precision():
            return self._reduce(at)

    def _evaluate_trial(self) -> Evaluation:
        """The evaluation of the trial. Finite differences are compiled once a run needs them."""
        self.last, (at, _) = self._request, self._evaluate(self._request)
        if at.broken is not None and np.asarray(at.broken):
            fixed = FixedArgument((self.oracle, self.setup)).on_device()
            at, _ = fixed.bind(_with_differences, Effort.MODERATE)(self._request)
            self.non_finite_at = self._request if np.asarray(at.broken) else self.non_finite_at
        return self._reduced(at)

    def evaluation(self, request: Request) -> tuple[Evaluation, Any]:
        """What `evaluate` gives, in the user's precision."""
        at, aux = self._evaluate(request)
        with self._precision():
            return narrowed(self._reduced(at), self.setup.plan), aux

    def _receive(self, reply: Reply) -> Any:
        """Takes in a `reply`, and returns the memory in it."""
        (self._state, memory), self._request, signal = reply
        self.phase, self.status, self.steps = np.asarray(signal).tolist()
        return memory

    def _enter(self, phase: Phase, at: Evaluation) -> None:
        """Prepares the step and the memory of a `phase` that the run has reached."""
        rule = machine.rule(phase, self.setup, self.oracle.constraints, self._every)
        fixed = FixedArgument((rule, self.setup)).on_device()
        self._steppers[phase] = fixed.bind(_step, self.effort, donates=True)
        with self._precision():
            self._memories[phase] = fixed.bind(_blank, self.effort)(self._state, at)
        if name := rule.algorithm(self.setup):
            self._algorithms.append(name)

    def step(self) -> None:
        """Makes one evaluation and takes it in. A linear program takes many steps at once."""
        at, phase = self._evaluate_trial(), self.phase
        if phase not in self._steppers:
            self._enter(Phase(phase), at)
        with self._precision():
            reply = self._steppers[phase]((self._state, self._memories[phase]), at)
            self._memories[phase] = self._receive(reply)
            if self.phase == Phase.RECOVERY and self.status == RUNNING:
                self._receive(self._fixed.bind(_recover, self.effort, donates=True)(self._state))
        if self._every is not None and self.steps % self._every == 0:
            self.columns = self._write(self.columns, self.answer(_latest))

    def answer(self, which: Callable[[Setup, State], Answer] = _answer) -> Answer:
        """The answer so far."""
        with self._precision():
            return self._fixed.bind(which, self.effort)(self._state)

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
