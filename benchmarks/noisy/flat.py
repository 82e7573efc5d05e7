"""Ill-conditioned noisy regressions, whose nearly collinear columns make some directions flat."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_universal as ou
from benchmarks import variants
from benchmarks.gradients import data
from benchmarks.gradients.optimum import optimal_value
from benchmarks.gradients.problem import Problem
from benchmarks.speed.timing import Table
from optax_universal.methods.auto import step_size

STEPS, SEEDS = 10_000, 6
RATES = np.geomspace(1e-3, 100, 21)
VARIANTS = {
    "auto": {},
    "without the alignment": {(step_size, "FLAT_ALIGNMENT"): 0.0},
    "threshold 0.7": {(step_size, "FLAT_ALIGNMENT"): 0.7},
    "slack 12": {(step_size, "FLAT_SLACK"): 12.0},
}


def twin_columns(seed: int, gaps: tuple[float, float] = (0.1, 0.2)) -> data.Data:
    """500 rows in which two columns differ from their neighbours by the `gaps`."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(500, 10))
    A[:, [1, 3]] = A[:, [0, 2]] + gaps * A[:, [1, 3]]
    A = data.with_intercept(A)
    return A, A @ np.array([100, -90, 40, -30, *[5] * 6, 150]) + 50 * rng.normal(size=500)


def problems() -> Iterator[Problem]:
    for seed in range(4):
        yield Problem(f"twin columns, l1, draw {seed}", "absolute", *twin_columns(seed), batch=8)
    yield Problem("twin columns, squares", "squares", *twin_columns(2), batch=8)
    yield Problem("closer twins, quantile", "quantile", *twin_columns(3, (0.05, 0.1)), batch=32)
    A, b = twin_columns(4)
    yield Problem("twin columns, logistic", "logistic", A, np.sign(b - 150), batch=8)
    A = data.design(5, 500, 30, correlation=0.98)
    b = A @ np.resize([1.0, -1.0], 30) + 0.5 * np.random.default_rng(5).normal(size=500)
    yield Problem("30 correlated columns, l1", "absolute", A, b, batch=16)


def _error(problem: Problem, optimizer: optax.GradientTransformation, optimum: float) -> jax.Array:
    """The geometric mean over the seeds of the last answer's excess loss."""

    def run(key: jax.Array) -> jax.Array:
        def step(carry: tuple, key: jax.Array) -> tuple:
            x, state = carry
            updates, state = optimizer.update(problem.gradient(x, key), state, x)
            return (x + updates, state), None

        first = problem.start, optimizer.init(problem.start)
        (x, state), _ = jax.lax.scan(step, first, jax.random.split(key, STEPS))
        return jnp.log(problem.value(ou.eval_params(state, x)) - optimum)

    return jnp.exp(jax.vmap(run)(jax.random.split(jax.random.key(0), SEEDS)).mean())


def _row(problem: Problem) -> list[str]:
    optimum = optimal_value(problem)

    def sgd(rate: jax.Array) -> jax.Array:
        return _error(problem, optax.sgd(optax.linear_schedule(rate, 0, STEPS)), optimum)

    tuned = np.nanmin(jax.jit(jax.vmap(sgd))(RATES))
    errors = variants.each(lambda: _error(problem, ou.auto(), optimum), VARIANTS)
    return [problem.name, *(f"{error / tuned:.2f}" for error in errors)]


def flat_directions() -> Table:
    """The error after 10,000 steps, over that of SGD with a tuned linear decay"""
    with jax.enable_x64():
        return [["", *VARIANTS], *map(_row, problems())]
