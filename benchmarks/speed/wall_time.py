"""The wall time to a relative error of 1e-6, against JAXopt, SciPy and CVXPY."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
import scipy.special
from sklearn import datasets, preprocessing

import optax_universal as ou
from benchmarks.speed.timing import Table, geometric_mean, least_squares, race, seconds

MAX_STEPS = 50_000


class Case(NamedTuple):
    """A loss on `(A, b)` with a set or an l1 penalty, which `size` scales."""

    name: str
    logistic: bool
    A: np.ndarray
    b: np.ndarray
    kind: str
    size: float

    def terms(self) -> tuple[ou.domains.Domain, ou.penalties.Penalty | None]:
        """The domain and the penalty."""
        if self.kind in ("l1", "none"):
            return ou.domains.Unconstrained(), ou.penalties.L1(
                self.size
            ) if self.kind == "l1" else None
        if self.kind == "box":
            return ou.domains.Box(-self.size, self.size), None
        return {"ball": ou.domains.L2Ball, "simplex": ou.domains.Simplex}[self.kind](
            self.size
        ), None


def logistic_loss(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-b * (A @ x)))


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(500, 100))
    b = A @ rng.normal(size=100) + rng.normal(size=500)
    yield Case("Gaussian 500 x 100, l2 ball", False, A, b, "ball", 5.0)
    yield Case("the same, simplex", False, A, b, "simplex", 20.0)
    yield Case(
        "the same with uneven columns, box", False, A * np.geomspace(0.03, 3, 100), b, "box", 2.0
    )
    wide = rng.normal(size=(200, 1000))
    yield Case("Gaussian 200 x 1000, lasso", False, wide, wide[:, :20].sum(1), "l1", 0.05)
    X, y = map(preprocessing.scale, datasets.load_diabetes(return_X_y=True))
    yield Case("diabetes, lasso", False, X, y, "l1", 0.002)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield Case(
        "breast cancer, logistic, l2 ball", True, preprocessing.scale(X), 2.0 * y - 1, "ball", 8.0
    )
    yield Case("the same, l1 penalty", True, preprocessing.scale(X), 2.0 * y - 1, "l1", 0.002)
    X, y = datasets.load_digits(return_X_y=True)
    yield Case("digits, logistic, box", True, X / 16, 2.0 * (y % 2) - 1, "box", 2.0)


def _cvxpy(case: Case) -> tuple[float, float]:
    """The optimum, and the solver's own time at its default accuracy."""
    x = cp.Variable(case.A.shape[1])
    fit = (
        cp.sum(cp.logistic(-cp.multiply(case.b, case.A @ x)))
        if case.logistic
        else cp.sum_squares(case.A @ x - case.b) / 2
    )
    constraints = {
        "ball": [cp.norm(x) <= case.size],
        "box": [x >= -case.size, x <= case.size],
        "simplex": [x >= 0, cp.sum(x) == case.size],
        "l1": [],
    }[case.kind]
    penalty = case.size * cp.norm1(x) if case.kind == "l1" else 0
    problem = cp.Problem(cp.Minimize(fit / len(case.b) + penalty), constraints)
    return problem.solve(cp.CLARABEL), problem.solver_stats.solve_time


def _lbfgsb(case: Case, target: float) -> float | None:
    """L-BFGS-B's time to `target`. It takes an l1 penalty by splitting x into its two signs."""
    if case.kind not in ("box", "l1"):
        return None
    A, b, split = case.A, case.b, case.kind == "l1"

    def value_and_grad(z: np.ndarray) -> tuple[float, np.ndarray]:
        scores = A @ (np.subtract(*np.split(z, 2)) if split else z)
        value = (
            np.logaddexp(0, -b * scores).mean() if case.logistic else np.mean((scores - b) ** 2) / 2
        )
        g = (-b * scipy.special.expit(-b * scores) if case.logistic else scores - b) @ A / len(b)
        return (value + case.size * z.sum(), np.r_[g, -g] + case.size) if split else (value, g)

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    start = np.zeros(A.shape[1] * (1 + split))
    bounds = (
        scipy.optimize.Bounds(0, np.inf) if split else scipy.optimize.Bounds(-case.size, case.size)
    )
    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "callback": stop, "tol": 0}
    return min(
        seconds(lambda: scipy.optimize.minimize(value_and_grad, start, **options).x)
        for _ in range(3)
    )


def _jax_runs(case: Case, optimum: float) -> tuple[dict[str, Callable[[], Any]], float]:
    """Compiled runs of just as many steps as each solver needs, and the value that they reach."""
    loss, size = logistic_loss if case.logistic else least_squares, case.size
    operator, setting = {
        "ball": (jaxopt.projection.projection_l2_ball, size),
        "box": (jaxopt.projection.projection_box, (-size, size)),
        "simplex": (jaxopt.projection.projection_simplex, size),
        "l1": (jaxopt.prox.prox_lasso, size),
    }[case.kind]
    domain, penalty = case.terms()
    solver = functools.partial(
        jaxopt.ProximalGradient if penalty else jaxopt.ProjectedGradient, loss, operator
    )
    start, data = (
        domain.project(jnp.zeros(case.A.shape[1])),
        (jnp.asarray(case.A), jnp.asarray(case.b)),
    )

    def value(x: jax.Array) -> jax.Array:
        return loss(x, *data) + (penalty.value(x) if penalty else 0)

    def auto(x: jax.Array, *data: jax.Array, **options: Any) -> ou.Solution:
        return ou.minimize(loss, x, args=data, domain=domain, penalty=penalty, **options)

    target, sol = optimum + 1e-6 * (value(start) - optimum), None
    while sol is None or (sol.value > target and sol.steps < MAX_STEPS):
        sol = auto(start, *data, steps=200, record_every=1, resume=sol)
    steps = int(sol.history["step"][np.argmax(sol.history["value"] <= target)])
    if sol.value > target:
        raise RuntimeError(f"auto did not reach the target on {case.name}")

    baseline = solver()
    update, (x, state) = (
        jax.jit(baseline.update),
        (start, baseline.init_state(start, setting, *data)),
    )
    while value(x) > target and state.iter_num < MAX_STEPS:
        x, state = update(x, state, setting, *data)
    runs = {
        "auto": functools.partial(auto, steps=steps),
        "JAXopt": lambda x, *data: solver(maxiter=int(iterations), tol=-1).run(x, setting, *data),
    }
    iterations = int(state.iter_num)
    return {k: functools.partial(jax.jit(run), start, *data) for k, run in runs.items()}, float(
        target
    )


def wall_time() -> Table:
    """Milliseconds to a relative error of 1e-6 in float64, compiling apart"""
    table, ratios = [["problem", "auto", "JAXopt", "auto / JAXopt", "L-BFGS-B", "CVXPY"]], []
    with jax.enable_x64():
        for case in cases():
            optimum, cvxpy_time = _cvxpy(case)
            runs, target = _jax_runs(case, optimum)
            times = race(runs)
            ratios.append(times["auto"] / times["JAXopt"])
            row = [times["auto"], times["JAXopt"], _lbfgsb(case, target), cvxpy_time]
            cells = [
                "" if t is None else f"{1e3 * t:.2f}" if t < 0.1 else f"{1e3 * t:.0f}" for t in row
            ]
            table.append([case.name, *cells[:2], f"{ratios[-1]:.2f}", *cells[2:]])
    return [*table, ["geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", ""]]
