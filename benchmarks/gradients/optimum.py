"""The minimiser and the optimal value of a problem, from CVXPY."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from benchmarks.gradients.problem import QUANTILE, Problem

LOSSES: dict[str, Any] = {
    "squares": lambda p, b: cp.sum_squares(p - b) / (2 * len(b)),
    "logistic": lambda p, b: cp.mean(cp.logistic(-cp.multiply(b, p))),
    "hinge": lambda p, b: cp.mean(cp.pos(1 - cp.multiply(b, p))),
    "absolute": lambda p, b: cp.mean(cp.abs(p - b)),
    "huber": lambda p, b: cp.mean(cp.huber(p - b)) / 2,
    "quantile": lambda p, b: cp.mean(QUANTILE * (b - p) + cp.pos(p - b)),
    "poisson": lambda p, b: cp.mean(cp.exp(p) - cp.multiply(b, p)),
    "squared hinge": lambda p, b: cp.sum_squares(cp.pos(1 - cp.multiply(b, p))) / len(b),
    "log wealth": lambda p, b: -cp.mean(cp.log(p)),
    "log-sum-exp": lambda p, b: cp.log_sum_exp(p - b),
    "maximum": lambda p, b: cp.max(p - b),
    "softmax": lambda p, b: cp.mean(cp.log_sum_exp(p, axis=1)) - cp.sum(cp.multiply(b, p)) / len(b),
}

CONSTRAINTS: dict[str, Any] = {
    "none": lambda x, size: [],
    "ball": lambda x, size: [cp.norm(cp.vec(x, order="C")) <= size],
    "box": lambda x, size: [x >= -size, x <= size],
    "nonnegative": lambda x, size: [x >= 0],
    "simplex": lambda x, size: [x >= 0, cp.sum(x) == 1],
    "l1 ball": lambda x, size: [cp.sum(cp.abs(x)) <= size],
}


def _solved(problem: Problem) -> tuple[np.ndarray, float]:
    """Solves the problem with Clarabel, in variables that give the columns equal size."""
    squares = problem.A.power(2) if scipy.sparse.issparse(problem.A) else problem.A**2
    columns = np.sqrt(np.asarray(squares.mean(axis=0)).ravel())
    columns[columns == 0] = 1
    scaled = cp.Variable(problem.start.shape)
    x = cp.multiply(1 / columns.reshape((-1,) + (1,) * (scaled.ndim - 1)), scaled)
    predictions = problem.A @ scipy.sparse.diags_array(1 / columns) @ scaled
    objective = LOSSES[problem.loss](predictions, problem.b)
    if problem.ridge:
        objective += problem.ridge / 2 * cp.sum_squares(x)
    if problem.l1:
        objective += problem.l1 * cp.sum(cp.abs(x))
    program = cp.Problem(cp.Minimize(objective), CONSTRAINTS[problem.domain](x, problem.size))
    program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"CVXPY ended {problem.name!r} with the status {program.status}.")
    return x.value, float(objective.value)


def minimiser(problem: Problem) -> np.ndarray:
    """A point with the optimal value."""
    return _solved(problem)[0]


def optimal_value(problem: Problem) -> float:
    """The minimum of the whole objective."""
    return _solved(problem)[1]
