"""Names the residual or the constraint that is not finite, for the text of a `Result`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import _modes
from optax_universal._tracing._host_calls import Effort, FixedArgument
from optax_universal._trees import _flat
from optax_universal.solver.evaluation.oracle import Oracle


def _non_finite_flags(
    fn: Callable[[jax.Array], jax.Array], x: jax.Array, modes: _modes.Modes
) -> Any:
    """Which entries of `fn(x)` are not finite, and which have a derivative that is not.

    Reverse mode spreads a NaN over all entries, so without forward mode they share one flag.
    """
    if modes.forward:
        values, changes = jax.jvp(fn, (x,), (jnp.ones_like(x),))
    else:
        values, pull_back = _modes.vjp(fn, x, modes)
        changes = jnp.sum(pull_back(jnp.ones_like(values))[0])
    return ~jnp.isfinite(values), ~jnp.isfinite(changes)


def _all_non_finite_flags(oracle: Oracle, x: jax.Array) -> list[Any]:
    def flags_of(part: Any, pick: Callable[[Any], Any] = lambda result: result) -> Any:
        return _non_finite_flags(
            lambda v: _flat.flatten(pick(part(oracle.tree(v)))), x, _modes.supported(part)
        )

    blocks = () if oracle.constraints is None else oracle.constraints.blocks
    return [flags_of(oracle.function, lambda pair: pair[0]), *map(flags_of, blocks)]


def describe_non_finite(oracle: Oracle, x: jax.Array, constraints: Sequence[str]) -> str:
    """What is not finite at `x`, or nothing. `constraints` holds their names."""
    flags = jax.device_get(FixedArgument(oracle).bind(_all_non_finite_flags, Effort.LEAST)(x))
    names = "`fun`" if oracle.squares is None else "`residuals`", *constraints
    for kind, prefix in enumerate(("", "the derivative of ")):
        for name, both in zip(names, flags, strict=False):
            places = np.flatnonzero(both[kind])
            if places.size:
                entry = f"entry {places[0]} of " if np.size(both[kind]) > 1 else ""
                others = f", like {places.size - 1} more" if places.size > 1 else ""
                return f"{prefix}{entry}{name} is not finite{others}"
    return ""
