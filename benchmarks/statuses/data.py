"""Tables, units and starts as users have them."""

import numpy as np

from benchmarks.statuses.problem import single

Rng = np.random.Generator


def units(rng: Rng, size: int | tuple[()] = (), decades: float = 3) -> np.ndarray:
    """Factors within so many `decades` of 1. A third of the time they are all 1."""
    return 10 ** (rng.uniform(-decades, decades, size) * (rng.uniform() > 1 / 3))


def table(rng: Rng, rows: int, columns: int) -> np.ndarray:
    """An intercept and raw columns: years, incomes, ages, indicators, traces and near copies."""
    kinds = (
        lambda: rng.integers(1990, 2025, rows),
        lambda: rng.lognormal(10.5, 0.6, rows),
        lambda: rng.uniform(18, 80, rows),
        lambda: rng.uniform(size=rows) < 0.4,
        lambda: rng.lognormal(-9, 0.5, rows),
        lambda: rng.normal(1013, 8, rows),
        lambda: rng.normal(size=rows),
        lambda: found[-1] * rng.normal(1, 0.02, rows),
    )
    found = [np.ones(rows)]
    for kind in rng.integers(len(kinds), size=columns - 1):
        found.append(kinds[kind]().astype(float))
    return single(np.transpose(found))


def signal(rng: Rng, X: np.ndarray) -> np.ndarray:
    """A linear function of the columns with a mean of 0 and a deviation of 1."""
    centred = X[:, 1:] - X[:, 1:].mean(0)
    scores = centred / centred.std(0) @ rng.normal(size=centred.shape[1])
    return scores / scores.std()


def targets(rng: Rng, X: np.ndarray, heavy: bool = False) -> np.ndarray:
    """Noisy responses with an offset, in any unit."""
    noise = rng.standard_t(2 if heavy else 30, len(X)) * 10 ** rng.uniform(-1.5, 0)
    return single(units(rng) * (rng.uniform(0, 10) + signal(rng, X) + noise))


def labels(rng: Rng, X: np.ndarray) -> np.ndarray:
    """Signs that no plane separates."""
    return np.where(signal(rng, X) + rng.logistic(size=len(X)) > 0, 1.0, -1.0)


def start(rng: Rng, size: int) -> np.ndarray:
    """Zeros, ones or normal numbers."""
    return single((np.zeros(size), np.ones(size), rng.normal(size=size))[rng.integers(3)])


def whitening(X: np.ndarray) -> np.ndarray:
    """A T for which `X @ T` has orthogonal columns of unit variance, and the same span as X."""
    norms = np.linalg.norm(X, axis=0)
    _, values, vectors = np.linalg.svd(X / norms, full_matrices=False)
    kept = values > 1e-12 * values[0]
    return vectors[kept].T / values[kept] / norms[:, None] * len(X) ** 0.5
