"""Seconds to a relative error of 1e-8, and how time and memory grow with the rows."""

import functools
import math
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import optax_universal as ou
from benchmarks.finite_sums import reference, runs, suite
from benchmarks.gradients import data as generators
from benchmarks.gradients.problem import Problem
from benchmarks.speed import timing
from benchmarks.speed.timing import Table
from optax_universal.methods.svrg.preconditioned import MAX_SIZE

BATCH = 256
_TOLERANCES = [10.0**-k for k in range(2, 13)]
_CHOSEN = {
    "flights, linear",
    "diamonds, linear, collinear",
    "Fertility, logistic",
    "TV16, logistic",
    "mortgages, logistic, collinear",
    "nassCDS, logistic, collinear, standardised, l1",
    "countymurders, Poisson",
    "tweets, logistic, ridge",
    "tweets, logistic, l1",
    "rcv1, logistic, l1",
}
_COLUMNS = ["passes", "ours", "first call", "`solve`", "first call", "SAGA", "liblinear"]


def _cheapest(problem: Problem, optimum: float, call: Callable[[float], Any]) -> Any:
    """`call` at the loosest tolerance that meets the target, or `None`."""
    tol = next((t for t in _TOLERANCES if runs.meets_target(problem, optimum, call(t))), None)
    return tol and functools.partial(call, tol)


def _seconds(problem: Problem) -> list[str]:
    """The `_COLUMNS`. Each contender is told when to stop, and gets its data in its own format."""
    optimum = reference.value(problem, reference.minimiser(problem))
    is_dense = isinstance(problem.A, np.ndarray)
    args = jax.device_put((problem.A if is_dense else ou.sparse_matrix(problem.A), problem.b))
    batch = BATCH if is_dense else 32
    limit = 30 if problem.A.shape[1] <= MAX_SIZE else 120
    passes = runs.passes_needed(
        problem, optimum, batch, runs.recorded(problem, batch, limit).history
    )

    def solved(tol: float) -> Any:
        options = runs.terms(problem)
        return ou.solve(runs.loss(problem), problem.start, args=args, tol=tol, **options).params

    calls = {
        "ours": passes < math.inf and (lambda: runs.fit(problem, batch, passes, args=args).params),
        "solve": _cheapest(problem, optimum, solved),
    }
    if saga := runs.scikit_learn(problem, "saga"):
        needed = runs.saga_passes(problem, optimum)
        calls["saga"] = needed != math.inf and functools.partial(saga, needed, 0)
    if liblinear := runs.scikit_learn(problem, "liblinear"):
        calls["liblinear"] = _cheapest(problem, optimum, functools.partial(liblinear, 1000))

    def first_call(name: str) -> str:
        jax.clear_caches()
        return f"{timing.seconds(calls[name]):.2g}" if calls[name] else ""

    first = {name: first_call(name) for name in ("ours", "solve")}
    best = timing.race({name: call for name, call in calls.items() if call}, rounds=2)
    shown = dict.fromkeys(calls, "missed") | {name: f"{t:.2g}" for name, t in best.items()}
    ours, solve = ([shown[name], first[name]] for name in ("ours", "solve"))
    return [
        f"{passes:.3g}" if calls["ours"] else f"> {limit}",
        *ours,
        *solve,
        shown.get("saga", ""),
        shown.get("liblinear", ""),
    ]


def seconds(data: pathlib.Path | None = None) -> Table:
    """Seconds on real data"""
    chosen = [p for p in (*suite.tables(), *suite.sparse(data)) if p.name in _CHOSEN]
    rows = ([p.name, " × ".join(f"{n:,}" for n in p.A.shape), *_seconds(p)] for p in chosen)
    return [["problem", "size", *_COLUMNS], *rows]


def _working_memory(problem: Problem) -> str:
    """The megabytes that the compiled run needs besides the data."""
    run = jax.jit(lambda *args: runs.fit(problem, BATCH, 15, args=args))
    found = run.lower(problem.A, problem.b).compile().memory_analysis()
    return f"{(found.temp_size_in_bytes + found.output_size_in_bytes) / 1e6:.2g}"


def growth() -> Table:
    """Growth with the rows: logistic regression on correlated columns of different scales"""
    table = [["columns", "rows", "data, MB", "working memory, MB", *_COLUMNS]]
    for columns, sizes in (50, (10**4, 10**5, 10**6)), (300, (2 * 10**4, 2 * 10**5)):
        for rows in sizes:
            A = generators.design(0, rows, columns - 1, correlation=0.8, decades=2)
            A, b = generators.planted(A, "labels", noise=1.0)
            problem = Problem("", "logistic", generators.with_intercept(A), b)
            memory = f"{problem.A.nbytes / 1e6:,.0f}", _working_memory(problem)
            table.append([str(columns), f"{rows:,}", *memory, *_seconds(problem)])
    return table
