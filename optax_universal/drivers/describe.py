"""The `repr` of a result."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from optax_universal._trees import _checks


class _Text(str):
    __repr__ = str.__str__


def is_readable(x: Any) -> bool:
    """Whether `x` is an array that is concrete, and so can be printed."""
    return isinstance(x, jax.Array | np.ndarray | np.generic) and _checks.is_concrete(x)


def _array(x: Any) -> str:
    if not is_readable(x):
        return repr(x)
    if x.size > 8 or x.ndim > 1:
        return f"{x.dtype}{list(x.shape)}"
    numbers = [
        f"{v:.6g}" if isinstance(v, float | complex) else str(v) for v in np.ravel(x).tolist()
    ]
    return f"[{', '.join(numbers)}]" if x.ndim else numbers[0]


def status(codes: Any, advice: Mapping[Any, str]) -> str:
    """One status with its `advice`, or the count of each."""
    if not (is_readable(codes) and np.isin(codes, list(advice)).all()):
        return repr(codes)
    counts = {known: int(np.sum(np.asarray(codes) == known)) for known in advice}
    return ", ".join(
        f"{count} {known.name}" if codes.ndim else f"{known.name} ({advice[known]})"
        for known, count in counts.items()
        if count
    )


def run(result: Any, status: str, fields: Iterable[str]) -> str:
    """The status, the `fields`, the parameters and the names in the history."""
    lines = [f"status: {status}", *(f"{name}: {_array(getattr(result, name))}" for name in fields)]
    lines.append(f"params: {jax.tree.map(lambda x: _Text(_array(x)), result.params)!r}")
    if result.history:
        lines.append(f"history: {', '.join(result.history)}")
    return f"{type(result).__name__}(\n  " + "\n  ".join(lines) + "\n)"
