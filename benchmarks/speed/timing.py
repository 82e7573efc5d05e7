"""Timing that is fair on a busy machine."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Table = list[list[str]]


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call, waiting for its results."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls: Mapping[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """The best time of each call after a warm-up. The calls take turns, and so share any load."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.min(times[1:], axis=0).tolist(), strict=True))


def show(title: str | None, table: Table) -> None:
    """Prints `table`, whose first row is its header, as Markdown."""
    print(f"\n## {title}\n")
    for row in table[0], ["---"] * len(table[0]), *table[1:]:
        print("| " + " | ".join(row) + " |", flush=True)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def least_squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean((A @ x - b) ** 2) / 2


def regression(rows: int, columns: int) -> tuple[jax.Array, jax.Array, jax.Array, float]:
    """A start, a Gaussian matrix, targets, and a radius that puts the optimum on the boundary."""
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    return jnp.zeros(columns), jnp.asarray(A), jnp.asarray(A @ truth), columns**0.5 / 2
