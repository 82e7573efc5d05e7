"""A whole step on sparse data, against the gradient alone in SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special

import optax_universal as ou
from benchmarks.speed.timing import Table, race
from benchmarks.speed.wall_time import logistic_loss

ROWS, COLUMNS, ENTRIES = 20_000, 47_000, 1_500_000
STEPS = 100


def matrices() -> dict[str, scipy.sparse.csr_array]:
    rng = np.random.default_rng(0)
    rows, words = rng.integers(ROWS, size=ENTRIES), 1 / (np.arange(COLUMNS) + 20)
    even = rng.integers(COLUMNS, size=ENTRIES)
    down, across = np.indices((ROWS, 3)).reshape(2, -1), np.indices((3, COLUMNS)).reshape(2, -1)
    patterns = {
        "uniform": (rows, even),
        "Zipf's law": (rows, rng.choice(COLUMNS, ENTRIES, p=words / words.sum())),
        "3 full rows and columns": np.hstack([(rows, even), down, across]),
    }
    return {
        name: scipy.sparse.csr_array((rng.normal(size=len(i)) / 9, (i, j)), dtype=np.float32)
        for name, (i, j) in patterns.items()
    }


def _scipy_gradients(X: scipy.sparse.csr_array, y: np.ndarray, w: np.ndarray) -> None:
    for _ in range(STEPS):
        X.T @ (-y * scipy.special.expit(-y * (X @ w)) / len(y))


def run(name: str, X: jax.Array, y: np.ndarray) -> ou.Solution:
    optimizer = getattr(ou, name)(ou.domains.L2Ball(100.0))
    return ou.minimize(logistic_loss, jnp.zeros(COLUMNS), optimizer, args=(X, y), steps=STEPS)


def sparse_step() -> Table:
    """A step of `minimize` on a logistic loss at 20,000 x 47,000, over SciPy's gradient"""
    table = [["1.5e6 entries", "SciPy's ms", "unixgrad", "auto", "converting", "bytes an entry"]]
    y = np.where(np.arange(ROWS) % 2, 1, -1).astype(np.float32)
    for label, X in matrices().items():
        quick = ou.sparse_matrix(X)
        calls = {"SciPy": functools.partial(_scipy_gradients, X, y, np.ones(COLUMNS, np.float32))}
        calls |= {name: functools.partial(run, name, quick, y) for name in ("unixgrad", "auto")}
        baseline, *ours, once = race(
            calls | {"": functools.partial(ou.sparse_matrix, X)}, 3
        ).values()
        ratios = (f"{time / baseline:.1f}" for time in ours)
        size = sum(x.nbytes for x in jax.tree.leaves(quick)) / X.nnz
        costs = f"{once / baseline * STEPS:.0f}", f"{size:.0f}"
        table.append([label, f"{baseline / STEPS * 1e3:.1f}", *ratios, *costs])
    return table
