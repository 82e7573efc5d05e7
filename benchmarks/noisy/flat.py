"""Noisy regressions with nearly equal columns, whose loss is nearly flat in some directions."""

from collections.abc import Iterator

import numpy as np

from benchmarks.gradients import data
from benchmarks.gradients.problem import Problem


def twin_columns(seed: int, gaps: tuple[float, float] = (0.1, 0.2)) -> data.Data:
    """500 rows in which two columns differ from their neighbours by the `gaps`."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(500, 10))
    A[:, [1, 3]] = A[:, [0, 2]] + gaps * A[:, [1, 3]]
    A = data.with_intercept(A)
    return A, A @ np.array([100, -90, 40, -30, *[5] * 6, 150]) + 50 * rng.normal(size=500)


def problems() -> Iterator[Problem]:
    for seed in range(2):
        yield Problem(f"twin columns, l1, draw {seed}", "absolute", *twin_columns(seed), batch=8)
    yield Problem("twin columns, squares", "squares", *twin_columns(2), batch=8)
    yield Problem("closer twins, quantile", "quantile", *twin_columns(3, (0.05, 0.1)), batch=32)
    A, b = twin_columns(4)
    yield Problem("twin columns, logistic", "logistic", A, np.sign(b - 150), batch=8)
    A = data.design(5, 500, 30, correlation=0.98)
    b = A @ np.resize([1.0, -1.0], 30) + 0.5 * np.random.default_rng(5).normal(size=500)
    yield Problem("30 correlated columns, l1", "absolute", A, b, batch=16)
