"""A random problem with the answer of an oracle, and the check of a run against that."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from optax_universal import Status

# The relative error of a right value or constraint, in float32 and in float64.
ACCURACY = {False: 1e-4, True: 1e-5}
# To that is added what a change of each variable by this many rounding errors costs.
ROUNDING_ERRORS = 4
# A constraint may also be violated by the default `tol`.
TOL = {False: 5e-7, True: 1e-8}
# A variable that is this many times its start and its true value is on its way to infinity.
FAR = 100
# The statuses that claim nothing.
GIVING_UP = Status.STALLED, Status.MAX_STEPS, Status.NON_FINITE


class Problem(NamedTuple):
    """A call of `solve`, or of `least_squares` if it `is_fit`, and what it should find.

    Attributes:
      options: the keywords of the call. Their numbers are the same in both precisions.
      truth: a minimiser in float64, or else `Status.INFEASIBLE` or `Status.UNBOUNDED`.
      convex: if not, a higher value is right too where SciPy finds a strict local minimum.
    """

    fun: Callable[..., Any]
    start: np.ndarray
    options: dict[str, Any]
    truth: Any
    is_fit: bool = False
    convex: bool = True


Family = Callable[[np.random.Generator], Problem]


class Outcome(enum.Enum):
    """What a run's status was worth."""

    RIGHT = "right"
    LOCAL = "another local minimum"
    GAVE_UP = "gave up"
    FALSE = "false"


def single(x: Any) -> np.ndarray:
    """`x` in float64, rounded to numbers that float32 holds."""
    return np.asarray(x, np.float32).astype(float)


def minimise(objective: Any, *constraints: Any) -> None:
    """Gives CVXPY's variables the values of Clarabel's answer."""
    program = cp.Problem(cp.Minimize(objective), constraints)
    program.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    if not program.status.startswith("optimal"):
        raise RuntimeError(f"The oracle ended {program.status}.")


def _call(fun: Any, is_fit: bool, loss: str | None, start: Any, options: Any) -> ou.Result:
    options = options if loss is None else options | {"loss": loss}
    return (ou.least_squares if is_fit else ou.solve)(fun, start, **options)


_traced_call = jax.jit(_call, static_argnums=(0, 1, 2))


def run(problem: Problem, float64: bool, traced: bool = False) -> ou.Result:
    """The result of a plain call, or of one under `jit`."""
    options = dict(problem.options)
    loss, call = options.pop("loss", None), _traced_call if traced else _call
    with jax.enable_x64(float64):
        return jax.device_get(call(problem.fun, problem.is_fit, loss, problem.start, options))


def _residuals(problem: Problem, x: Any) -> np.ndarray:
    return np.asarray(problem.fun(jnp.asarray(x), *problem.options.get("args", ())))


def value(problem: Problem, x: np.ndarray) -> float:
    """The objective at `x`."""
    result, options = _residuals(problem, x), problem.options
    if problem.is_fit:
        scale = options.get("f_scale", 1.0)
        z = (result / scale) ** 2
        result = scale**2 * np.sum(2 * z / (1 + np.sqrt(1 + z)) if "loss" in options else z) / 2
    return float(result + (options["penalty"].value(x) if "penalty" in options else 0))


def _constraint(problem: Problem, constraint: Any) -> Callable[[Any], Any]:
    if isinstance(constraint, ou.constraints.Linear):
        return lambda x: jnp.ravel(constraint.matrix @ x)
    return lambda x: jnp.ravel(constraint.fn(x, *problem.options.get("args", ())))


def _is_feasible(problem: Problem, x: np.ndarray, float64: bool) -> bool:
    """Whether each violation is small beside the terms of its constraint, at `x` or the truth."""
    for constraint in problem.options.get("constraints", ()):
        fn = _constraint(problem, constraint)
        values, jacobian = fn(x), np.nan_to_num(jax.jacfwd(fn)(x))
        violations = abs(values - np.clip(values, constraint.lower, constraint.upper))
        terms = abs(jacobian) @ np.maximum(abs(x), abs(problem.truth)) + abs(values)
        if not np.all(violations <= ACCURACY[float64] * terms + TOL[float64]):
            return False
    return True


def _allowance(problem: Problem, x: np.ndarray, float64: bool) -> float:
    """How far above the value at the minimiser `x` a right one may be."""
    least, eps = value(problem, x), np.finfo(np.float64 if float64 else np.float32).eps
    signs = np.r_[np.random.default_rng(0).choice([-1, 1], (4, x.size)), np.eye(x.size)[:4]]
    rounded = (value(problem, x * (1 + ROUNDING_ERRORS * eps * row)) for row in signs)
    return ACCURACY[float64] * abs(least) + max(abs(other - least) for other in rounded)


def _is_local_minimum(problem: Problem, x: np.ndarray, float64: bool) -> bool:
    """Whether SciPy gets no lower from beside `x`, which is neither far off nor on a plateau."""
    if np.any(abs(x) > FAR * np.maximum(abs(problem.truth), abs(problem.start))):
        return False
    units, least = np.maximum(abs(x), 1e-3 * abs(problem.truth)), value(problem, x)
    nearby = (value(problem, x + 0.1 * units * row) for row in np.eye(x.size))
    if any(abs(other - least) <= 1e-9 * abs(least) for other in nearby):
        return False
    limits = [
        scipy.optimize.NonlinearConstraint(
            functools.partial(lambda fn, z: np.array(fn(z * units)), _constraint(problem, c)),
            c.lower,
            c.upper,
        )
        for c in problem.options.get("constraints", ())
    ]
    box = problem.options.get("domain")
    polished = scipy.optimize.minimize(
        lambda z: value(problem, z * units) / abs(least),
        x / units + 1e-4 * np.cos(np.arange(x.size)),
        method="SLSQP",
        bounds=box and scipy.optimize.Bounds(box.lower / units, box.upper / units),
        constraints=limits,
        options={"ftol": 1e-12, "maxiter": 200},
    )
    return not value(problem, polished.x * units) < least - 10 * _allowance(problem, x, float64)


def judge(problem: Problem, result: ou.Result, float64: bool) -> Outcome:
    """Compares the status with the truth. The answer is evaluated anew, in float64."""
    status, truth = Status(int(result.status)), problem.truth
    if status in GIVING_UP:
        return Outcome.GAVE_UP
    if isinstance(truth, Status) or status != Status.CONVERGED:
        return Outcome.RIGHT if status is truth else Outcome.FALSE
    x = np.asarray(result.params, float)
    with jax.enable_x64():
        if not _is_feasible(problem, x, float64):
            return Outcome.FALSE
        if value(problem, x) <= value(problem, truth) + _allowance(problem, truth, float64):
            return Outcome.RIGHT
        is_local = not problem.convex and _is_local_minimum(problem, x, float64)
    return Outcome.LOCAL if is_local else Outcome.FALSE
