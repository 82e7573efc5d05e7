"""Fits by `minimize` and by scikit-learn, and the passes that they need."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn import exceptions, linear_model

import optax_universal as ou
from benchmarks.finite_sums import reference
from benchmarks.gradients.problem import LOSSES, Problem

TARGET = 1e-8
# SAGA is given up on after this many passes.
SAGA_PASSES = 512


def loss(problem: Problem) -> Callable[..., jax.Array]:
    """The loss as a user would write it."""

    def on_rows(x: jax.Array, A: Any, b: jax.Array) -> jax.Array:
        value = LOSSES[problem.loss](A @ x, b)
        return value + problem.ridge / 2 * jnp.sum(x**2) if problem.ridge else value

    return on_rows


def terms(problem: Problem) -> dict[str, Any]:
    """The `domain` and the `penalty`."""
    size = problem.size
    domain = {
        "none": None,
        "ball": ou.domains.L2Ball(size),
        "box": ou.domains.Box(-size, size),
        "nonnegative": ou.domains.NonNegative(),
        "l1 ball": ou.domains.L1Ball(size),
    }[problem.domain]
    return {"domain": domain, "penalty": ou.penalties.L1(problem.l1) if problem.l1 else None}


def fit(problem: Problem, batch: int, passes: float, seed: Any = 0, **options: Any) -> ou.Solution:
    """A run of `minimize`, with variance reduction unless the `options` turn it off."""
    return ou.minimize(
        ou.minibatch(loss(problem), batch),
        problem.start,
        key=jax.random.key(seed),
        steps=math.ceil(passes * len(problem.b) / batch),
        **{"args": (problem.A, problem.b), "variance_reduction": True} | terms(problem) | options,
    )


def recorded(problem: Problem, batch: int, passes: float, seed: Any = 0) -> ou.Solution:
    """A `fit` with about 60 records."""
    every = max(1, round(passes * len(problem.b) / batch / 60))
    return fit(problem, batch, passes, seed, record_every=every)


def passes_needed(problem: Problem, optimum: float, batch: int, history: dict[str, Any]) -> float:
    """The passes at the first record that meets the target, or infinity."""
    met = reference.relative_error(problem, optimum, history["value"]) <= TARGET
    return float(history["step"][met.argmax()]) * batch / len(problem.b) if met.any() else math.inf


def _standardising(problem: Problem) -> np.ndarray | None:
    """The change of variables that standardises the columns, if it leaves the problem the same."""
    if problem.l1 or problem.ridge:
        return None
    sizes = problem.A.std(0)
    change = np.diag(1 / np.where(sizes > 0, sizes, 1))
    change[-1, :-1] = -problem.A.mean(0)[:-1] * np.diag(change)[:-1]
    return change


def scikit_learn(problem: Problem, solver: str) -> Callable[[int, float], np.ndarray] | None:
    """The fit as a function of `max_iter` and `tol`, if `solver` takes the problem."""
    rows, is_linear = len(problem.b), problem.loss == "squares"
    if problem.domain != "none" or problem.loss == "poisson":
        return None
    if is_linear and (problem.l1 or solver == "liblinear"):
        return None
    change = _standardising(problem)
    A = problem.A if change is None else problem.A @ change
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_matrix((A.data, np.int32(A.indices), np.int32(A.indptr)), A.shape)
    if is_linear:
        model = functools.partial(linear_model.Ridge, rows * problem.ridge)
    else:
        # liblinear cannot go without a penalty, and this one changes the optimum by far less than
        # the target.
        strength = rows * (problem.l1 or problem.ridge or 1e-14)
        ratio = float(problem.l1 > 0)
        model = functools.partial(linear_model.LogisticRegression, C=1 / strength, l1_ratio=ratio)

    def solved(max_iter: int, tol: float) -> np.ndarray:
        options = dict(solver=solver, fit_intercept=False, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
            x = model(max_iter=max_iter, tol=tol, **options).fit(A, problem.b).coef_.ravel()
        return x if change is None else change @ x

    return solved


def meets_target(problem: Problem, optimum: float, x: Any) -> bool:
    """Whether `x` is accurate enough."""
    value = reference.value(problem, np.asarray(x))
    return bool(reference.relative_error(problem, optimum, value) <= TARGET)


def saga_passes(problem: Problem, optimum: float) -> float | None:
    """The passes that SAGA needs, to within a twentieth. `None` if it does not take the problem."""
    if (saga := scikit_learn(problem, "saga")) is None:
        return None
    low, high = 0, 8
    while not meets_target(problem, optimum, saga(high, 0)):
        if high == SAGA_PASSES:
            return math.inf
        low, high = high, 2 * high
    while high - low > max(1, high / 20):
        middle = (low + high) // 2
        met = meets_target(problem, optimum, saga(middle, 0))
        low, high = (low, middle) if met else (middle, high)
    return high
