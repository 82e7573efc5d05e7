"""Synthetic convex problems of a few hundred variables, against CVXPY."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks.speed.timing import Table, seconds
from optax_universal.constraints import Linear, Nonlinear
from optax_universal.domains import Box

N = 300

# The call of `solve`, and the same problem for CVXPY.
Case = tuple[Callable[[], ou.Result], cp.Problem]


def _case(loss: Any, start: Any, objective: Any, same: list[Any], **terms: Any) -> Case:
    problem = cp.Problem(cp.Minimize(objective), same)
    return functools.partial(ou.solve, loss, start, **terms), problem


def quadratic(rng: np.random.Generator, x: cp.Variable) -> Case:
    """quadratic with condition 1e4, constraints in mixed units"""
    Q = np.linalg.qr(rng.normal(size=(N, N)))[0] * np.geomspace(1, 100, N)
    c = 10 * rng.normal(size=N)
    A = rng.normal(size=(N // 2, N)) * 10 ** rng.uniform(-2, 2, (N // 2, 1))
    b = A @ rng.uniform(size=N)
    return _case(
        lambda v: jnp.sum((v @ Q) ** 2) / 2 + c @ v,
        np.zeros(N),
        cp.sum_squares(x @ Q) / 2 + c @ x,
        [A @ x <= b, A[::3] @ x == b[::3], x >= 0, x <= 1],
        domain=Box(0, 1),
        constraints=Linear(A, np.where(np.arange(len(b)) % 3, -np.inf, b), b),
    )


def control(rng: np.random.Generator, x: cp.Variable) -> Case:
    """control of a double integrator"""
    h, first, weights = 15 / N, rng.normal(size=2) / 2, np.tile([1, 1, 0.01], N // 3)

    def defects(v: Any) -> list[Any]:
        return [v[i + 3 :: 3] - v[i:-3:3] - h * v[i + 1 : -3 : 3] for i in (0, 1)] + [v[:2] - first]

    return _case(
        lambda v: h * weights @ v**2,
        np.zeros(N),
        h * weights @ x**2,
        [*(defect == 0 for defect in defects(x)), cp.abs(x[2::3]) <= 1],
        constraints=[Nonlinear(defects, 0, 0), Nonlinear(lambda v: v[2::3], -1, 1)],
    )


def cones(rng: np.random.Generator, x: cp.Variable) -> Case:
    """second-order cones"""
    A, b, c = (rng.normal(size=shape) for shape in ((N // 4, 5, N), (N // 4, 5), N))
    radii = np.linalg.norm(b, axis=1) + 1
    return _case(
        lambda v: c @ v,
        np.zeros(N),
        c @ x,
        [*(cp.norm(A[i] @ x + b[i]) <= radii[i] for i in range(len(A))), cp.abs(x) <= 3],
        domain=Box(-3, 3),
        constraints=Nonlinear(lambda v: jnp.linalg.norm(A @ v + b, axis=1), upper=radii),
    )


def margin(rng: np.random.Generator, x: cp.Variable) -> Case:
    """SVM with a hard margin"""
    X = rng.normal(size=(3 * N, N))
    A = np.sign(X @ rng.normal(size=(N, 1))) * X
    limits = Linear(A, lower=1)
    return _case(lambda v: v @ v, np.zeros(N), cp.sum_squares(x), [A @ x >= 1], constraints=limits)


def geometric(rng: np.random.Generator, x: cp.Variable) -> Case:
    """geometric program"""
    shape = N // 2, 4, N
    A = rng.normal(size=shape) * (rng.uniform(size=shape) < 5 / N)
    b, c = rng.normal(size=shape[:2]) - 3, rng.normal(size=N)
    return _case(
        lambda v: c @ v,
        np.zeros(N),
        c @ x,
        [*(cp.log_sum_exp(A[i] @ x + b[i]) <= 0 for i in range(len(A))), cp.abs(x) <= 5],
        domain=Box(-5, 5),
        constraints=Nonlinear(lambda v: jnp.exp(A @ v + b).sum(1), upper=1),
    )


def flows(rng: np.random.Generator, x: cp.Variable) -> Case:
    """logarithmic utility of flows"""
    A = 1.0 * (rng.uniform(size=(N // 2, N)) < 8 / N)
    A[rng.integers(len(A), size=N), np.arange(N)] = 1
    capacities = rng.uniform(1, 100, len(A))
    return _case(
        lambda v: -jnp.log(v).sum(),
        np.full(N, 0.01),
        -cp.sum(cp.log(x)),
        [A @ x <= capacities],
        domain=Box(1e-6, np.inf),
        constraints=Linear(A, upper=capacities),
    )


def convex_fit(rng: np.random.Generator, x: cp.Variable) -> Case:
    """fit of a convex curve"""
    y = np.linspace(-1, 1, N) ** 2 + rng.normal(size=N) / 10
    return _case(
        lambda v: jnp.sum((v - y) ** 2),
        y,
        cp.sum_squares(x - y),
        [cp.diff(x, 2) >= 0],
        constraints=Nonlinear(lambda v: jnp.diff(v, 2), lower=0),
    )


def pursuit(rng: np.random.Generator, x: cp.Variable) -> Case:
    """basis pursuit, with the l1 norm in the loss"""
    A = rng.normal(size=(N // 3, N))
    b = A @ (rng.normal(size=N) * (rng.uniform(size=N) < 0.1))
    limits = Linear(A, b, b)
    return _case(lambda v: abs(v).sum(), np.zeros(N), cp.norm1(x), [A @ x == b], constraints=limits)


def hinge(rng: np.random.Generator, x: cp.Variable) -> Case:
    """hinge loss with small covariances"""
    X = rng.normal(size=(2 * N, N)) * np.geomspace(0.1, 10, N)
    A = np.sign(X @ rng.normal(size=N) + 20 * rng.normal(size=len(X)))[:, None] * X
    Z = rng.normal(size=(10, len(X))) @ X / len(X)
    return _case(
        lambda v: jnp.mean(jnp.maximum(0, 1 - A @ v)) + v @ v / 10,
        np.zeros(N),
        cp.mean(cp.pos(1 - A @ x)) + cp.sum_squares(x) / 10,
        [cp.abs(Z @ x) <= 1e-3],
        constraints=Linear(Z, -1e-3, 1e-3),
    )


CASES = quadratic, control, cones, margin, geometric, flows, convex_fit, pursuit, hinge


def on_convex(match: str = "") -> Table:
    """300 variables: the larger of the relative error and the violation, and a first call's time"""
    table = [["problem", "status", "error", "steps", "seconds"]]
    for case in (case for case in CASES if match in str(case.__doc__)):
        solve, problem = case(np.random.default_rng(N), cp.Variable(N))
        optimum, once = problem.solve(solver="CLARABEL"), functools.cache(solve)
        taken, result = seconds(once), once()
        error = max(abs(result.value / optimum - 1), result.violation)
        status = f"`{ou.Status(int(result.status)).name}`"
        table.append(
            [str(case.__doc__), status, f"{error:.0e}", f"{result.steps:,}", f"{taken:.1f}"]
        )
        print(f"<!-- {table[-1]} -->", flush=True)
    return table
