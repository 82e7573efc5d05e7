"""A problem's minimiser, and the statistical limit on the excess loss near it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.gradients import optimum
from benchmarks.gradients.problem import LOSSES, NON_SMOOTH, Problem

# An entry, times the size of its column, below this fraction of the largest is at its bound.
_ZERO = 1e-7


def minimiser(problem: Problem) -> np.ndarray:
    """From L-BFGS-B if the problem is smooth and free and large, and else from CVXPY."""
    is_plain = problem.domain == "none" and not problem.l1 and problem.loss not in NON_SMOOTH
    if not is_plain:
        return optimum.minimiser(problem)
    shape = problem.start.shape
    basis = _whitening(problem) if problem.start.size <= 100 else None

    def point(v: jax.Array) -> jax.Array:
        return v.reshape(shape) if basis is None else basis @ v.reshape(-1, *shape[1:])

    size = problem.start.size if basis is None else basis.shape[1] * int(np.prod(shape[1:]))
    found = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda v: problem.value(point(v)))),
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 5000, "ftol": 0, "gtol": 0, "maxcor": 50},
    )
    return np.asarray(point(found.x))


def _whitening(problem: Problem) -> np.ndarray:
    """A basis of the variables in which the columns, with the ridge, are orthonormal."""
    gram = problem.A.T @ problem.A / len(problem.A) + problem.ridge * np.eye(problem.A.shape[1])
    sizes = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    kept = values > 1e-12
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


def one_sample_limit(problem: Problem, best: np.ndarray) -> float:
    """tr(H⁺Σ) / 2 on the entries of `best` that no bound or l1 penalty holds at zero."""
    sizes = np.abs(best.T * np.sqrt(np.mean(problem.A**2, axis=0))).T.ravel()
    free = (sizes > _ZERO * sizes.max()) | (problem.domain == "none" and not problem.l1)

    def row_loss(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        return LOSSES[problem.loss](a[None] @ x, b[None])

    rows = jax.vmap(jax.grad(row_loss), (None, 0, 0))(jnp.asarray(best), problem.A, problem.b)
    covariance = np.cov(rows.reshape(len(rows), -1)[:, free].T, bias=True)
    hessian = np.reshape(jax.hessian(problem.loss_on)(best), (best.size,) * 2)[np.ix_(free, free)]
    units = np.outer(*[np.sqrt(np.diag(hessian))] * 2)
    return float(np.trace(np.linalg.pinv(hessian / units, 1e-12) @ (covariance / units))) / 2
