"""Linear and quadratic programs in mixed units. The oracles solve them in even ones."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks.statuses import data
from benchmarks.statuses.data import Rng
from benchmarks.statuses.problem import Problem, minimise, single
from optax_universal import Status
from optax_universal.constraints import Linear

# Constraints and variables. With the last shape a linear program begins with PDHG.
SHAPES, LARGE = ((4, 3), (8, 12), (20, 30)), (60, 120)


class Program(NamedTuple):
    """Minimise `cost @ x + |root @ x|² / 2`, with `lower <= A @ x <= upper` and `x >= floor`."""

    cost: np.ndarray
    A: np.ndarray
    lower: Any = -np.inf
    upper: Any = np.inf
    root: np.ndarray | None = None
    floor: float = 0.0


def _linear(x: Any, cost: Any) -> Any:
    return cost @ x


def _quadratic(x: Any, cost: Any, root: Any) -> Any:
    return cost @ x + jnp.sum((root @ x) ** 2) / 2


def _oracle(p: Program) -> Any:
    lower, upper = (np.broadcast_to(side, len(p.A)) for side in (p.lower, p.upper))
    if p.root is None:
        limits = scipy.optimize.LinearConstraint(p.A, lower, upper)
        found = scipy.optimize.milp(
            p.cost, constraints=limits, bounds=(p.floor, np.inf), options={"presolve": False}
        )
        return (
            found.x if found.success else {2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[found.status]
        )
    x, above, below = cp.Variable(len(p.cost)), np.isfinite(lower), np.isfinite(upper)
    limits = [p.A[above] @ x >= lower[above], p.A[below] @ x <= upper[below]]
    limits += [x >= p.floor] if p.floor == 0 else []
    minimise(p.cost @ x + cp.sum_squares(p.root @ x) / 2, *limits)
    return x.value


def _in_mixed_units(rng: Rng, program: Program, truth: Any = None) -> Problem:
    """The units are powers of 2, so that the program stays exactly the same."""
    p = Program(*(part if part is None else single(part) for part in program))
    truth, (m, n) = _oracle(p) if truth is None else truth, p.A.shape
    rows, columns, root = (
        2 ** np.round(np.log2(data.units(rng, size, decades)))
        for size, decades in ((m, 3), (n, 3), ((), 1.5))
    )
    options = {
        "args": (root**2 * p.cost / columns,),
        "constraints": [Linear(rows[:, None] * p.A / columns, rows * p.lower, rows * p.upper)],
    }
    if p.floor == 0:
        options["domain"] = ou.domains.NonNegative()
    if p.root is not None:
        options["args"] += (root * p.root / columns,)
    truth = truth if isinstance(truth, Status) else truth * columns
    return Problem(_linear if p.root is None else _quadratic, data.start(rng, n), options, truth)


def _shape(rng: Rng) -> tuple[int, int]:
    return SHAPES[rng.integers(len(SHAPES))]


def _uses(rng: Rng, shape: tuple[int, int]) -> np.ndarray:
    """A matrix of positive numbers and zeros, with no empty row or column."""
    (m, n), present = shape, rng.uniform(size=shape) < 0.4
    present[rng.integers(m, size=n), np.arange(n)] = True
    present[np.arange(m), rng.integers(n, size=m)] = True
    return rng.uniform(0.1, 5, shape) * present


def _production(rng: Rng, shape: tuple[int, int]) -> Program:
    profits, stocks = rng.uniform(1, 20, shape[1]), rng.uniform(10, 1000, shape[0])
    return Program(-profits, _uses(rng, shape), upper=stocks)


def production(rng: Rng) -> Problem:
    """production plan"""
    return _in_mixed_units(rng, _production(rng, _shape(rng)))


def large_program(rng: Rng) -> Problem:
    """production plan, 120 variables"""
    return _in_mixed_units(rng, _production(rng, LARGE))


def diet(rng: Rng) -> Problem:
    """diet"""
    m, n = shape = _shape(rng)
    program = Program(rng.uniform(0.5, 9, n), _uses(rng, shape), lower=rng.uniform(1, 100, m))
    return _in_mixed_units(rng, program)


def transport(rng: Rng) -> Problem:
    """transport, with dependent equalities"""
    plan = rng.integers(0, 50, (4, 5))
    A = np.r_[np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))]
    sums = A @ plan.ravel()
    return _in_mixed_units(rng, Program(rng.integers(1, 20, 20), A, sums, sums))


def free_program(rng: Rng) -> Problem:
    """linear program with free variables, of any status"""
    A = rng.normal(size=(12, 5))
    upper = rng.normal(size=12) + rng.uniform(0, 2)
    return _in_mixed_units(rng, Program(rng.normal(size=5), A, upper=upper, floor=-np.inf))


def big_m(rng: Rng) -> Problem:
    """fixed charges with a big M"""
    big, profits = single(10 ** rng.uniform(2, 7, 3)), single(rng.uniform(1, 5, 3))
    charges = single(big * profits * rng.uniform(0, 1.3, 3) * rng.integers(2))
    A = np.block([[np.eye(3), -np.diag(big)], [np.zeros((3, 3)), np.eye(3)]])
    options = {
        "args": (np.r_[-profits, charges],),
        "domain": ou.domains.NonNegative(),
        "constraints": [Linear(A, upper=np.repeat([0.0, 1.0], 3))],
    }
    opened = big * profits > charges
    return Problem(_linear, data.start(rng, 6), options, np.r_[big * opened, opened])


def _infeasible(rng: Rng) -> Program:
    """A production plan that must earn more than it can."""
    p = _production(rng, _shape(rng))
    most = p.cost @ _oracle(p) * (1 + 10 ** rng.uniform(-2, 0))
    return p._replace(A=np.r_[p.A, [p.cost]], upper=np.r_[p.upper, most])


def infeasible(rng: Rng) -> Problem:
    """infeasible linear program"""
    return _in_mixed_units(rng, _infeasible(rng))


def infeasible_quadratic(rng: Rng) -> Problem:
    """infeasible quadratic program"""
    p = _infeasible(rng)
    p = p._replace(root=rng.normal(size=(len(p.cost),) * 2))
    return _in_mixed_units(rng, p, Status.INFEASIBLE)


def _with_ray(rng: Rng) -> tuple[Program, np.ndarray]:
    """A feasible program, and a ray of integers along which its cost decreases."""
    m, n = _shape(rng)
    ray, A = rng.integers(0, 3, n) + np.eye(n)[0], rng.integers(-5, 6, (m, n)).astype(float)
    A *= np.where(A @ ray > 0, -1, 1)[:, None]
    cost = rng.normal(size=n)
    cost -= (cost @ ray / (ray @ ray) + rng.uniform(0.05, 1)) * ray
    return Program(cost, A, upper=A @ rng.uniform(0, 5, n) + rng.uniform(0.1, 5, m)), ray


def unbounded(rng: Rng) -> Problem:
    """unbounded linear program"""
    return _in_mixed_units(rng, _with_ray(rng)[0])


def unbounded_quadratic(rng: Rng) -> Problem:
    """unbounded quadratic program"""
    p, ray = _with_ray(rng)
    root = rng.integers(-3, 4, (2, len(ray))) * ray[0]
    root[:, 0] -= root @ ray / ray[0]
    return _in_mixed_units(rng, p._replace(root=root), Status.UNBOUNDED)


def quadratic(rng: Rng) -> Problem:
    """quadratic program with a singular Hessian"""
    m, n = shape = _shape(rng)
    A = np.r_[rng.normal(size=shape), np.ones((1, n))]
    values, is_equality = single(A @ rng.uniform(0, 2, n)), np.arange(m + 1) < min(m, n) // 3
    lower, upper = np.where(is_equality, values, -np.inf), values + ~is_equality
    root = rng.normal(size=(n // 2 + 1, n))
    return _in_mixed_units(rng, Program(5 * rng.normal(size=n), A, lower, upper, root))


def _norm(x: Any) -> Any:
    return x @ x


def chain(rng: Rng) -> Problem:
    """least norm, where each variable is a multiple of the last"""
    n = rng.choice([4, 6])
    factors = single(10 ** rng.uniform(0.3, 9 / n, n - 1)) ** rng.choice([1, 1, -1])
    A, first = single(np.eye(n) - np.diag(factors, -1)), np.eye(n)[0]
    options = {"constraints": [Linear(A, first, first)]}
    return Problem(_norm, data.start(rng, n), options, np.cumprod(np.r_[1, -np.diag(A, -1)]))


def _variance(w: Any, covariance: Any) -> Any:
    return w @ covariance @ w


def portfolio(rng: Rng) -> Problem:
    """portfolio of least variance with a floor on the return"""
    unit = rng.choice([1e-2, 0.15, 1.0])
    returns = rng.normal(size=(250, 3)) @ rng.normal(0.5, 0.5, (3, 30)) + rng.normal(size=(250, 30))
    covariance, means = single(np.cov(unit * returns.T)), single(unit * rng.normal(0.05, 0.03, 30))
    floor, w = single(np.quantile(means, rng.uniform(0.4, 0.95))), cp.Variable(30)
    limits = cp.sum(w) == 1, w >= 0, (means @ w - floor) / unit >= 0
    minimise(cp.quad_form(w, covariance / unit**2, assume_PSD=True), *limits)
    options = {"args": (covariance,), "constraints": [Linear(means, floor)]}
    if rng.integers(2):
        options["domain"] = ou.domains.Simplex()
    else:
        options["domain"] = ou.domains.Box(0, 1)
        options["constraints"].append(Linear(np.ones(30), 1, 1))
    return Problem(_variance, np.full(30, rng.choice([0, 1 / 32])), options, w.value)


def flow(rng: Rng) -> Problem:
    """cheapest flow through a network, whose capacities may not suffice"""
    arcs = np.array([rng.choice(8, 2, replace=False) for _ in range(24)])
    incidence = (np.eye(8)[arcs[:, 0]] - np.eye(8)[arcs[:, 1]]).T
    supplies = incidence @ rng.integers(0, 40, 24)
    lower, upper = np.r_[supplies, np.full(24, -np.inf)], np.r_[supplies, rng.integers(5, 70, 24)]
    program = Program(rng.integers(1, 30, 24), np.r_[incidence, np.eye(24)], lower, upper)
    return _in_mixed_units(rng, program)


def blend(rng: Rng) -> Problem:
    """cheapest blend with contents in narrow ranges, which may conflict"""
    contents = rng.lognormal(0, 0.7, (5, 9)) * 10 ** rng.uniform(-4, 2, (5, 1))
    wanted, tonnes = contents.mean(1) * rng.uniform(0.7, 1.3, 5), 10 ** rng.uniform(0, 5)
    lower, upper = (tonnes * np.r_[1, share * wanted] for share in (0.97, 1.03))
    program = Program(rng.uniform(100, 900, 9), np.r_[np.ones((1, 9)), contents], lower, upper)
    return _in_mixed_units(rng, program)


def dispatch(rng: Rng) -> Problem:
    """power stations with quadratic costs that meet a demand"""
    capacities = rng.uniform(50, 900, 12)
    demand, A = capacities.sum() * rng.uniform(0.3, 0.98), np.r_[np.ones((1, 12)), np.eye(12)]
    root = np.diag(10 ** rng.uniform(-2, -0.5, 12))
    lower, upper = np.r_[demand, capacities / 5], np.r_[demand, capacities]
    return _in_mixed_units(rng, Program(rng.uniform(10, 90, 12), A, lower, upper, root))


FAMILIES = (
    *(production, large_program, diet, transport, free_program, big_m, infeasible, unbounded),
    *(infeasible_quadratic, unbounded_quadratic, quadratic, chain, portfolio),
)
TEST_SET = flow, blend, dispatch
