"""Convex quadratic programs of Maros and Mészáros, read from MATLAB files."""

import pathlib
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

# The files write an infinite bound as 1e20, give or take rounding.
INFINITE = 9e19


class QuadraticProgram(NamedTuple):
    """Minimise `value` with `x` within `bounds` and `matrix @ x` within `constraint_bounds`."""

    name: str
    hessian: scipy.sparse.csc_matrix
    cost: np.ndarray
    constant: float
    matrix: scipy.sparse.csc_matrix
    bounds: tuple[np.ndarray, np.ndarray]
    constraint_bounds: tuple[np.ndarray, np.ndarray]

    def value(self, x: Any) -> float:
        return float(x @ (self.hessian @ x) / 2 + self.cost @ x + self.constant)

    def stacked(self) -> tuple[scipy.sparse.csc_matrix, np.ndarray, np.ndarray]:
        """The matrix and its two bounds, with a further row for each variable."""
        matrix = scipy.sparse.vstack([self.matrix, scipy.sparse.identity(self.cost.size)], "csc")
        lower, upper = np.hstack([self.constraint_bounds, self.bounds])
        return matrix, lower, upper

    def violation(self, x: Any) -> float:
        """The largest violation of a bound, relative to that bound if it is larger than 1."""
        matrix, lower, upper = self.stacked()
        nearest = np.clip(values := matrix @ x, lower, upper)
        return float(np.max(abs(values - nearest) / np.maximum(1, abs(nearest))))


def read(file: pathlib.Path) -> QuadraticProgram:
    """The program in a `.mat` file, whose last n rows are the bounds of the variables."""
    fields = scipy.io.loadmat(file)
    P, A = (scipy.sparse.csc_matrix(fields[key], dtype=float) for key in "PA")
    q, r, lower, upper = (fields[key].astype(float).ravel() for key in "qrlu")
    lower[lower < -INFINITE], upper[upper > INFINITE] = -np.inf, np.inf
    m = A.shape[0] - q.size
    bounds, constraint_bounds = (lower[m:], upper[m:]), (lower[:m], upper[:m])
    return QuadraticProgram(file.stem, P, q, r.item(), A[:m], bounds, constraint_bounds)


def problems(folder: str | pathlib.Path) -> list[QuadraticProgram]:
    """The programs in `folder`, in the order of their names."""
    files = sorted(pathlib.Path(folder).glob("*.mat"))
    if not files:
        raise FileNotFoundError(f"`folder` must hold the .mat files, and {folder} has none.")
    return [read(file) for file in files]
