"""Problems whose minimisers form a line or a surface, along which a derivative is only rounding."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.statuses import data
from benchmarks.statuses.data import Rng
from benchmarks.statuses.problem import Problem, single


def _quotient(x: Any, A: Any) -> Any:
    return x @ A @ x / (x @ x)


def rayleigh(rng: Rng) -> Problem:
    """Rayleigh quotient, which ignores the length of x"""
    root = rng.normal(size=(6, 6))
    A = single(data.units(rng) * (root + root.T))
    return Problem(_quotient, np.ones(6), {"args": (A,)}, np.linalg.eigh(A)[1][:, 0])


def _negative_ratio(w: Any, mean: Any, covariance: Any) -> Any:
    return -(mean @ w) / jnp.sqrt(w @ covariance @ w)


def sharpe(rng: Rng) -> Problem:
    """portfolio of greatest Sharpe ratio"""
    returns = 0.01 * (rng.normal(size=(250, 8)) + rng.normal(size=(250, 1)))
    mean, covariance = single(rng.uniform(0, 1e-3, 8)), single(np.cov(returns.T))
    options = {"args": (mean, covariance)}
    return Problem(_negative_ratio, np.ones(8) / 8, options, np.linalg.solve(covariance, mean))


def _misfit(x: Any, table: Any) -> Any:
    return jnp.sum((x[:12].reshape(6, 2) @ x[12:].reshape(2, 5) - table) ** 2)


def factorisation(rng: Rng) -> Problem:
    """nearest matrix of rank 2, half of the time from beside the answer"""
    table = single(data.units(rng, decades=2) * rng.normal(size=(6, 5)))
    left, values, right = np.linalg.svd(table)
    truth = np.r_[
        (left[:, :2] * values[:2] ** 0.5).ravel(), (right[:2].T * values[:2] ** 0.5).T.ravel()
    ]
    noise = rng.normal(size=22)
    start = truth * (1 + 10 ** rng.uniform(-7, -2) * noise) if rng.integers(2) else noise
    return Problem(_misfit, single(start), {"args": (table,)}, truth)


FAMILIES = rayleigh, sharpe, factorisation
TEST_SET = ()
