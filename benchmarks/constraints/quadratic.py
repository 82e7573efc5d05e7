"""The quadratic programs of Maros and Mészáros, against solvers made for them."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import clarabel
import jax
import numpy as np
import osqp
import piqp
import scipy.sparse

import optax_universal as ou
from benchmarks import caches, maros_meszaros
from benchmarks.maros_meszaros import QuadraticProgram
from benchmarks.speed.timing import Table, geometric_mean, seconds

ACCURACY = 1e-5
# The baselines' termination criteria differ from `_error`, so each gets the first that passes it.
BASELINE_TOLS = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9
# The optimal value is the lowest that an interior point method finds at one of these tolerances,
# among the answers whose violation is too small to buy an error near `ACCURACY`.
TIGHT_TOLS, TIGHT_VIOLATION = (1e-9, 1e-11), 1e-8
# OSQP does not finish some programs. This is many times what the other baselines take on any.
OSQP_SECONDS = 2.0
# A call longer than this is not repeated: compiling is then the smaller part of it.
REPEAT_SECONDS = 15.0

# From a program and a tolerance to the answer. Setting up and factorising are part of its time.
Baseline = Callable[[QuadraticProgram, float], np.ndarray]


def _loss(x: jax.Array, hessian: Any, cost: jax.Array, constant: jax.Array) -> jax.Array:
    return x @ (hessian @ x) / 2 + cost @ x + constant


def _ours(qp: QuadraticProgram) -> ou.Result:
    return ou.solve(
        _loss,
        np.zeros_like(qp.cost),
        args=(qp.hessian, qp.cost, np.asarray(qp.constant)),
        domain=ou.domains.Box(*qp.bounds),
        constraints=ou.constraints.Linear(qp.matrix, *qp.constraint_bounds),
    )


def _osqp(qp: QuadraticProgram, tol: float) -> np.ndarray:
    solver, limits = osqp.OSQP(), {"time_limit": OSQP_SECONDS, "max_iter": np.iinfo(np.int32).max}
    options = {"eps_abs": tol, "eps_rel": tol, "polishing": True, "verbose": False}
    solver.setup(qp.hessian, qp.cost, *qp.stacked(), **options, **limits)
    return solver.solve(raise_error=False).x


def _piqp(qp: QuadraticProgram, tol: float) -> np.ndarray:
    solver, (low, high) = piqp.SparseSolver(), qp.constraint_bounds
    for name in "eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel":
        setattr(solver.settings, name, tol)
    equal = low == high
    constraints = qp.matrix[equal], low[equal], qp.matrix[~equal], low[~equal], high[~equal]
    solver.setup(qp.hessian, qp.cost, *constraints, *qp.bounds)
    solver.solve()
    return np.array(solver.result.x)


def _clarabel(qp: QuadraticProgram, tol: float) -> np.ndarray:
    settings, (A, low, high) = clarabel.DefaultSettings(), qp.stacked()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    matrix = scipy.sparse.vstack([A[equal], -A[above], A[below]], "csc")
    sides = np.r_[low[equal], -low[above], high[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    hessian = scipy.sparse.triu(qp.hessian, format="csc")
    return np.array(
        clarabel.DefaultSolver(hessian, qp.cost, matrix, sides, cones, settings).solve().x
    )


BASELINES: dict[str, Baseline] = {"OSQP": _osqp, "PIQP": _piqp, "Clarabel": _clarabel}


def _optimum(qp: QuadraticProgram) -> float:
    """The lowest value of a feasible answer, or else that of the most nearly feasible one."""
    answers = (baseline(qp, tol) for baseline in (_piqp, _clarabel) for tol in TIGHT_TOLS)
    finite = (x for x in answers if np.isfinite(x).all())
    return min((max(qp.violation(x), TIGHT_VIOLATION), qp.value(x)) for x in finite)[1]


def _error(qp: QuadraticProgram, x: Any, optimum: float) -> float:
    """The larger of the relative error of the value and the relative violation."""
    x = np.asarray(x, float)
    return float(np.maximum(abs(qp.value(x) - optimum) / max(1, abs(optimum)), qp.violation(x)))


def _baseline_seconds(baseline: Baseline, qp: QuadraticProgram, optimum: float) -> float:
    """The time at the loosest tolerance that reaches the accuracy, or NaN if none does."""
    for tol in BASELINE_TOLS:
        once = functools.cache(call := functools.partial(baseline, qp, tol))
        taken = seconds(once)
        if _error(qp, once(), optimum) <= ACCURACY:
            return min(taken, seconds(call))
        if baseline is _osqp and taken >= OSQP_SECONDS:
            break
    return np.nan


def _milliseconds(taken: float) -> str:
    return "missed" if np.isnan(taken) else f"{1e3 * taken:,.1f}"


def on_maros_meszaros(data: pathlib.Path, match: str = "") -> Table:
    """Maros-Mészáros: `solve` at its defaults, and milliseconds beside the baselines' to 1e-5"""
    table = [
        ["program", "n x m", "status", "error", "steps", "first call, s", "repeated", *BASELINES]
    ]
    times, false_claims = [], 0
    programs = maros_meszaros.problems(data / "maros_meszaros")
    for qp in caches.bounded(p for p in programs if match in p.name):
        optimum, once = _optimum(qp), functools.cache(call := functools.partial(_ours, qp))
        first, result = seconds(once), once()
        again = seconds(call) if first <= REPEAT_SECONDS else first
        error, status = _error(qp, result.params, optimum), ou.Status(int(result.status))
        false_claims += status == ou.Status.CONVERGED and not error <= ACCURACY
        baselines = [_baseline_seconds(baseline, qp, optimum) for baseline in BASELINES.values()]
        times.append([again if error <= ACCURACY else np.nan, *baselines])
        shape = f"{qp.cost.size:,} x {qp.matrix.shape[0]:,}"
        cells = f"`{status.name}`", f"{error:.0e}", f"{result.steps:,}", f"{first:.2f}"
        repeated = _milliseconds(again) if first <= REPEAT_SECONDS else "not run"
        table.append([qp.name, shape, *cells, repeated, *map(_milliseconds, baselines)])
        print(f"<!-- {table[-1]} -->", flush=True)

    columns, blank = np.transpose(times), [""] * 5
    ratios = (row[np.isfinite(row)] for row in columns[0] / columns)
    return [
        *table,
        [f"solved of {len(times)}", *blank, *map(str, np.isfinite(columns).sum(axis=1))],
        ["falsely `CONVERGED`", *blank, str(false_claims), *[""] * len(BASELINES)],
        [
            "our time over each, geometric mean",
            *blank,
            *(f"{geometric_mean(r):.1f}" for r in ratios),
        ],
    ]
