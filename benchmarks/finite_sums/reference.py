"""Minimisers to the last digits, and the relative error of a point, in NumPy."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit

from benchmarks.gradients.optimum import CONSTRAINTS
from benchmarks.gradients.problem import Problem

# A row's loss and its first two derivatives, from the prediction and the target.
_ROWS: dict[str, Any] = {
    "squares": lambda p, b: ((p - b) ** 2 / 2, p - b, np.ones_like(p)),
    "logistic": lambda p, b: (np.logaddexp(0, -b * p), -b * expit(-b * p), expit(p) * expit(-p)),
    "poisson": lambda p, b: (np.exp(p) - b * p, np.exp(p) - b, np.exp(p)),
}
# A level with one class only has its optimum at infinity, and Newton gains a factor e in each step.
_NEWTON_STEPS = 45
# An interior-point solver leaves an entry about this near its bound.
_AT_BOUND = 1e-8


def value(problem: Problem, x: np.ndarray) -> float:
    """The whole objective."""
    with np.errstate(over="ignore", invalid="ignore"):
        loss = np.mean(_ROWS[problem.loss](problem.A @ x, problem.b)[0])
    return float(loss + problem.ridge / 2 * x @ x + problem.l1 * np.abs(x).sum())


def _gradient(problem: Problem, x: np.ndarray) -> np.ndarray:
    slopes = _ROWS[problem.loss](problem.A @ x, problem.b)[1]
    return problem.A.T @ slopes / len(slopes) + problem.ridge * x


def _newton_point(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The minimiser of the quadratic model at `x`, with the penalty and within the domain."""
    weights = _ROWS[problem.loss](problem.A @ x, problem.b)[2] / len(problem.b)
    hessian = problem.A.T * weights @ problem.A + problem.ridge * np.eye(len(x))
    sizes = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
    hessian, grads = hessian / np.outer(sizes, sizes), _gradient(problem, x) / sizes
    if problem.domain == "none" and not problem.l1:
        return x - np.linalg.pinv(hessian, 1e-14, hermitian=True) @ grads / sizes
    move = cp.Variable(len(x))
    end = x + move / sizes
    model = grads @ move + cp.quad_form(move, cp.psd_wrap(hessian)) / 2
    model += problem.l1 * cp.norm1(end)
    program = cp.Problem(cp.Minimize(model), CONSTRAINTS[problem.domain](end, problem.size))
    program.solve(cp.CLARABEL, tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14)
    return end.value


def _by_newton(problem: Problem) -> np.ndarray:
    x = problem.start
    for _ in range(_NEWTON_STEPS):
        move = _newton_point(problem, x) - x
        trials = [x, *(x + move / 2**k for k in range(12))]
        if (best := int(np.nanargmin([value(problem, y) for y in trials]))) == 0:
            break
        x = trials[best]
    return x


def _by_lbfgs(problem: Problem) -> np.ndarray:
    """L-BFGS-B on the positive and the negative part of x, in which an l1 penalty is linear."""

    def split_objective(parts: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.subtract(*parts.reshape(2, -1))
        grads, slack = _gradient(problem, x), parts.sum() - np.abs(x).sum()
        return value(problem, x) + problem.l1 * slack, np.append(grads, -grads) + problem.l1

    found = scipy.optimize.minimize(
        split_objective,
        np.zeros(2 * problem.A.shape[1]),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0 if problem.l1 else -np.inf, np.inf),
        options={"maxiter": 5000, "ftol": 0, "gtol": 0},
    )
    return np.subtract(*found.x.reshape(2, -1))


def minimiser(problem: Problem) -> np.ndarray:
    """From damped proximal Newton steps for a table, and from L-BFGS-B for sparse data."""
    return _by_lbfgs(problem) if scipy.sparse.issparse(problem.A) else _by_newton(problem)


def relative_error(problem: Problem, optimum: float, values: Any) -> np.ndarray:
    """The excess over the smaller of the optimum's size and the start's excess."""
    start = float(problem.value(problem.start))
    return (np.asarray(values) - optimum) / min(abs(optimum), start - optimum)


def wrong_zeros(problem: Problem, best: np.ndarray, x: Any) -> int:
    """The entries that are at zero or at a bound in just one of `best` and, exactly, `x`."""
    face = problem.size if problem.domain == "box" else 0
    return int(np.sum((np.abs(np.abs(best) - face) < _AT_BOUND) != (np.abs(x) == face)))
