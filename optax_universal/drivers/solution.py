"""The result of a run."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_universal._trees import _checks
from optax_universal._trees._tree import Tree


class Status(enum.IntEnum):
    """Why a run ended. `Solution.status` is an integer array that compares equal to these.

    Attributes:
      CONVERGED: the test that `tol` asks for passed.
      MAX_STEPS: all `steps` were taken. This is the normal end of a run without `tol`.
      NON_FINITE: the run met NaN or infinity that it could not step back from, and kept its
        last finite answer.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2


_ADVICE = {
    Status.CONVERGED: "met `tol`",
    Status.MAX_STEPS: "used all its steps; `resume=` goes on",
    Status.NON_FINITE: (
        "met NaN or inf and could not go on. Look for NaN in the data and for an objective with "
        "no floor. If the function is only undefined in places, as a logarithm is, use the default "
        "optimizer, which steps back from them, or keep them out of the `domain`"
    ),
}
_BAD_START = (
    "NaN or inf at the start. Start where the function and its gradient are finite, such as "
    "strictly inside a logarithm's range. Otherwise look for NaN in the data, and for a traced "
    "setting that is invalid or makes the `domain` empty"
)


class Solution(NamedTuple):
    """What a driver returns: a pytree, with a leading axis for each `vmap` around the run.

    Read it by field name. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      params: the answer.
      value: the loss plus the penalty at the answer. For a game, the payoff plus the
        minimiser's penalty minus the maximiser's. For an operator, the norm of its
        gradient mapping.
      gap: a proven bound on `value` minus the optimum of a convex problem, or on the
        duality gap of a game; `inf` if none is known.
      steps: the number of gradients that the optimizer has used, resumed runs included.
      status: a `Status`, as an integer.
      history: `"step"`, `"value"` and the entries of `record`, as arrays with a row for
        each record. Empty unless asked for.
      state: the optimizer's state.
      evaluations: the further evaluations of the loss that line searches have made.
      carry: what else `resume` needs. `carry["query"]` is the point that goes with
        `state` as `params` in a hand-written loop.
    """

    params: Tree
    value: jax.Array
    gap: jax.Array
    steps: jax.Array
    status: jax.Array
    history: dict[str, Any]
    state: Any
    evaluations: jax.Array
    carry: dict[str, Any]

    def __repr__(self) -> str:
        lines = [f"status: {_describe_status(self.status, self.steps)}"]
        lines += [f"{name}: {_describe(getattr(self, name))}" for name in ("value", "gap", "steps")]
        if _is_readable(self.evaluations) and np.any(self.evaluations):
            lines.append(f"evaluations: {_describe(self.evaluations)}")
        lines.append(f"params: {jax.tree.map(lambda x: _Text(_describe(x)), self.params)!r}")
        if self.history:
            lines.append(f"history: {', '.join(self.history)}")
        return "Solution(\n  " + "\n  ".join(lines) + "\n)"


class _Text(str):
    __repr__ = str.__str__


def _is_readable(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic) and _checks.is_concrete(x)


def _describe(x: Any) -> str:
    if not _is_readable(x):
        return repr(x)
    if x.size > 8 or x.ndim > 1:
        return f"{x.dtype}{list(x.shape)}"
    numbers = [
        f"{v:.6g}" if isinstance(v, float | complex) else str(v) for v in np.ravel(x).tolist()
    ]
    return f"[{', '.join(numbers)}]" if x.ndim else numbers[0]


def _describe_status(status: Any, steps: Any) -> str:
    if not (_is_readable(status) and np.isin(status, list(Status)).all()):
        return repr(status)
    if status.ndim == 0:
        known = Status(int(status))
        at_start = known == Status.NON_FINITE and _is_readable(steps) and not np.any(steps)
        return f"{known.name} ({_BAD_START if at_start else _ADVICE[known]})"
    counts = {s.name: int(np.sum(np.asarray(status) == s)) for s in Status}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)
