"""Passes to a relative error of 1e-8, beside SAGA's, and the error on nonsmooth losses."""

import dataclasses
import math
import pathlib
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from benchmarks import caches
from benchmarks.finite_sums import reference, runs, suite
from benchmarks.gradients import optimum
from benchmarks.gradients.problem import NON_SMOOTH, Problem
from benchmarks.limit import suite as limit_suite
from benchmarks.speed.timing import Table, geometric_mean

SEEDS = range(3)


def _shown(passes: float | None, limit: float) -> str:
    return "" if passes is None else f"> {limit}" if passes == math.inf else f"{passes:.3g}"


def _table(problems: Iterable[Problem], batches: Sequence[int], limit: int) -> Table:
    """A row for each problem, with the worst of the seeds. A miss counts as its limit in a mean."""
    header = ["problem", "set", "rows", "columns", *(f"batch {b}" for b in batches), "SAGA"]
    table, found = [[*header, "wrong zeros"]], []
    for part, problem in limit_suite.with_parts(caches.bounded(problems)):
        best = reference.minimiser(problem)
        value, ours, wrong = reference.value(problem, best), [], 0
        for batch in batches:
            sols = [runs.recorded(problem, batch, limit, seed) for seed in SEEDS]
            ours.append(max(runs.passes_needed(problem, value, batch, s.history) for s in sols))
            wrong = max(wrong, *(reference.wrong_zeros(problem, best, s.params) for s in sols))
        saga = runs.saga_passes(problem, value)
        cells = [*(_shown(p, limit) for p in ours), _shown(saga, runs.SAGA_PASSES)]
        has_zeros = problem.l1 or problem.domain not in ("none", "ball")
        sizes = (f"{size:,}" for size in problem.A.shape)
        table.append([problem.name, part, *sizes, *cells, str(wrong) if has_zeros else ""])
        found.append((part, np.minimum(ours, limit), saga and min(saga, runs.SAGA_PASSES)))

    def means(name: str, part: str, rows: list[Sequence[float]]) -> list[str]:
        cells = [f"{geometric_mean(column):.3g}" for column in zip(*rows, strict=True)]
        return [f"**{name}**", part, "", "", *cells, *[""] * (len(batches) + 2 - len(cells))]

    for wanted in "tuning", "test":
        table.append(means("geometric mean", wanted, [o for p, o, _ in found if p == wanted]))
    shared = [[*ours, saga] for _, ours, saga in found if saga]
    return [*table, means(f"the {len(shared)} that SAGA takes", "both", shared)]


def tables() -> Table:
    """Real tables"""
    return _table(suite.tables(), (32, 256), 30)


def generated() -> Table:
    """Generated tables"""
    return _table(suite.generated(), (32, 256), 30)


def sparse(data: pathlib.Path | None = None) -> Table:
    """Sparse data"""
    return _table(suite.sparse(data), (32,), 240)


def nonsmooth_problems() -> Iterable[Problem]:
    """Absolute, quantile and hinge losses on real data."""
    for problem in limit_suite.general(None):
        if problem.loss in NON_SMOOTH and problem.domain == "none":
            yield problem
    named = {problem.name: problem for problem in suite.tables()}
    for name, loss, ridge in (
        ("deliveries, linear", "absolute", 0.0),
        ("HI, logistic, collinear", "hinge", 1e-3),
    ):
        title = f"{name.split(',')[0]}, {loss}"
        yield dataclasses.replace(named[name], name=title, loss=loss, ridge=ridge)
    yield dataclasses.replace(next(suite.sparse(None)), name="tweets, hinge", loss="hinge")


def nonsmooth() -> Table:
    """Nonsmooth losses: the relative error without and with variance reduction"""
    budgets = {"plain, 4": (False, 4), "plain, 24": (False, 24), "reduced, 24": (True, 24)}
    table = [["problem", "rows", "columns", *(f"{name} passes" for name in budgets)]]
    for problem in nonsmooth_problems():
        best = float(problem.value(jnp.asarray(optimum.minimiser(problem))))
        values = [
            [runs.fit(problem, 32, passes, seed, variance_reduction=on).value for seed in SEEDS]
            for on, passes in budgets.values()
        ]
        errors = reference.relative_error(problem, best, values).mean(1)
        sizes = (f"{size:,}" for size in problem.A.shape)
        table.append([problem.name, *sizes, *(f"{error:.0e}" for error in errors)])
    return table
