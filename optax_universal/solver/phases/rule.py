"""The interface of a phase of the state machine."""

import abc
from collections.abc import Callable
from typing import Any

from optax_universal._trees._node import Node
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, State


class Rule(Node, abc.ABC):
    """A phase that takes evaluations. It resets any memory of its own at its initial point."""

    def algorithm(self, setup: Setup) -> str | None:
        """Its name in `Result.algorithm`. A phase that only probes a few points has none."""
        return None

    def blank(self, setup: Setup, state: State, evaluate: Callable[[], Evaluation]) -> Any:
        """The memory before the phase is entered. `evaluate` evaluates the trial point."""
        return None

    @abc.abstractmethod
    def step(self, setup: Setup, state: State, memory: Any, at: Evaluation) -> tuple[State, Any]:
        """The state and the memory after the evaluation `at` of the trial point."""
