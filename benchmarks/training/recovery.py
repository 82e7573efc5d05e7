"""Small problems with known answers, far in scale or in kind from the networks."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_universal as ou
from benchmarks.speed.timing import Table

RNG = np.random.default_rng(0)
MATRIX, VECTOR = (RNG.normal(size=shape).astype(np.float32) for shape in ((20, 10), 30))
DESIGN = (RNG.normal(size=(200, 30)) * np.geomspace(0.03, 30, 30)).astype(np.float32)
# The part of the examples that are positive.
RARE = 0.003


class Problem(NamedTuple):
    """A start, the loss at a step with a key, and the minimum at the end."""

    start: Any
    loss: Callable[[Any, jax.Array, jax.Array], jax.Array]
    answer: Any
    steps: int = 3000


def _noisy(start: Any, answer: Any, noise: float, before: Any = None, steps: int = 3000) -> Problem:
    """A mean to find. For the first half of the run it may be another, `before`."""

    def loss(w: jax.Array, step: jax.Array, key: jax.Array) -> jax.Array:
        target = answer if before is None else jnp.where(step < steps // 2, before, answer)
        return jnp.mean((w - target + noise * jax.random.normal(key, w.shape)) ** 2)

    return Problem(start, loss, answer, steps)


def _late(w: jax.Array, step: jax.Array, key: jax.Array) -> jax.Array:
    return (step >= 20_000) * _noisy(w, MATRIX, 0.1).loss(w, step, key)


def _burst(w: jax.Array, step: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.where(step == 100, 1e12, 1) * _noisy(w, 5 * MATRIX, 0.1).loss(w, step, key)


def _rare(logit: jax.Array, step: jax.Array, key: jax.Array) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(logit, jax.random.bernoulli(key, RARE, (4,))).mean()


PROBLEMS = {
    "a matrix, from 0 to 3": _noisy(0 * MATRIX, 0 * MATRIX + 3, 0.1),
    "a vector, from 0 to 150": _noisy(0 * VECTOR, 0 * VECTOR + 150, 0.1),
    "a vector, from 0 to a million": _noisy(0 * VECTOR, 1e6 * VECTOR, 1e3),
    "a matrix, from 0 to a millionth": _noisy(0 * MATRIX, 1e-6 * MATRIX, 1e-7),
    "a matrix, from 1,000 to 1": _noisy(0 * MATRIX + 1000, MATRIX, 0.1),
    "a start at the answer": _noisy(100 * MATRIX, 100 * MATRIX, 0.1),
    "noise ten times the answer": _noisy(0 * MATRIX, MATRIX, 10.0),
    "a target that jumps to 50": _noisy(0 * MATRIX, 50 * MATRIX, 0.1, before=-MATRIX),
    "a noiseless target that jumps": _noisy(0 * VECTOR, VECTOR, 0.0, before=-VECTOR),
    "no gradient for 20,000 steps": Problem(0 * MATRIX, _late, MATRIX, 30_000),
    "one gradient 10¹² times the rest": Problem(0 * MATRIX, _burst, 5 * MATRIX),
    "deterministic least squares, raw columns": Problem(
        0 * VECTOR, lambda w, step, key: jnp.mean((DESIGN @ (w - VECTOR)) ** 2), VECTOR
    ),
    "the logit of a rare label": Problem(np.float32(0), _rare, np.log(RARE / (1 - RARE)), 30_000),
}


def solve(problem: Problem) -> Any:
    """The answer of `auto_train`, with nothing set."""
    optimizer, start = ou.auto_train(), jnp.asarray(problem.start)

    def step(count: jax.Array, carry: Any) -> Any:
        params, state = carry
        grads = jax.grad(problem.loss)(params, count, jax.random.key(count))
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, problem.steps, step, (start, optimizer.init(start)))
    return ou.eval_params(state, params)


def recovery() -> Table:
    """The distance from the minimum over its norm, and the seconds with compiling"""
    table = [["problem", "steps", "relative error", "seconds"]]
    for name, problem in PROBLEMS.items():
        began = time.perf_counter()
        error = np.linalg.norm(solve(problem) - problem.answer) / np.linalg.norm(problem.answer)
        table.append(
            [name, f"{problem.steps:,}", f"{error:.1e}", f"{time.perf_counter() - began:.1f}"]
        )
    return table
