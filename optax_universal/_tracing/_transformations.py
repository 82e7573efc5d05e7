"""Detection of the JAX transformations that enclose a call: `jit`, `vmap` and differentiation.

Each is found by a probe that makes only public calls. This can go when JAX can be asked.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np


def is_staging() -> bool:
    """Whether `jit`, a loop or the like is recording operations, even those on concrete arrays."""
    # Any other operation would be compiled, anew for each size of an enclosing `vmap`.
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def batching_key(tracers: Sequence[Any]) -> Hashable:
    """For each enclosing `vmap`, its size and which of `tracers` it batches. Shapes hide both."""
    levels = []

    @jax.custom_batching.custom_vmap
    def probe(*arrays: Any) -> None:
        return None

    @probe.def_vmap
    def record(size: int, batched: Sequence[bool], *arrays: Any) -> tuple[None, None]:
        levels.append((size, tuple(batched)))
        return probe(*arrays), None

    probe(*jax.lax.stop_gradient(tracers))
    return tuple(levels)


def derivative_order(tracers: Sequence[Any]) -> int:
    """How many nested derivatives are being taken by `tracers`, outside any `jit`."""
    orders = []

    def probe(order: int, arrays: Sequence[Any]) -> Any:
        orders.append(order)
        fn = jax.custom_jvp(lambda *arrays: None)
        # Each derivative calls the rule with the tracers of those that enclose it.
        fn.defjvp(lambda primals, _: (probe(order + 1, primals), None), symbolic_zeros=True)
        return fn(*arrays)

    probe(0, tracers)
    return max(orders)
