"""The linear programs of Netlib."""

import functools
import pathlib
from collections.abc import Iterator
from typing import Any

import highspy
import jax
import jax.numpy as jnp
import mpax
import numpy as np
from jax.experimental import sparse

import optax_universal as ou
from benchmarks import caches, netlib, variants
from benchmarks.netlib import LinearProgram
from benchmarks.speed.timing import Table, geometric_mean, race
from optax_universal.methods.auto_mirror_prox import blocks
from optax_universal.solver.phases import halpern

BUDGET, ACCURACY = 200_000, 1e-4
# The baselines' own tests are looser than `_error`, so each gets the first of these that passes.
BASELINE_TOLS = 1e-4, 1e-5, 1e-6, 1e-8
GAME_BUDGET = 100_000

STEPS: dict[str, variants.Changes] = {
    "nothing": {},
    "one step size for all variables, and one for all rows": {(halpern, "RESTING"): 1e6},
    "half the adaptation": {(halpern, "ADAPTATION"): 0.25},
    "a tenth of the step for what rests": {(halpern, "RESTING"): 0.003},
    "ten times the step for what rests": {(halpern, "RESTING"): 0.3},
}
WEIGHTS: dict[str, variants.Changes] = {
    "nothing": {},
    "equal weights": {(blocks, "RATE"): 0.0},
}


def _programs(data: pathlib.Path, match: str = "") -> Iterator[tuple[str, LinearProgram]]:
    for file in sorted((data / "netlib").glob("*.mps.gz")):
        if match in file.name:
            yield file.name.split(".")[0], netlib.read(file)


def _error(lp: LinearProgram, x: Any) -> jax.Array:
    """The larger of the relative error of the value and the relative violation."""
    rows, sides = lp.matrix.toarray() @ x, np.nan_to_num(lp.constraint_bounds, posinf=0, neginf=0)
    violation = jnp.linalg.norm(rows - jnp.clip(rows, *lp.constraint_bounds))
    error = abs(lp.cost @ x - lp.optimum) / (1 + abs(lp.optimum))
    return jnp.maximum(error, violation / (1 + np.linalg.norm(abs(sides).max(axis=0))))


def _ours(lp: LinearProgram, tol: Any = None) -> tuple[Any, Any]:
    result = ou.solve(
        lambda x: lp.cost @ x,
        np.zeros_like(lp.cost),
        domain=ou.domains.Box(*lp.bounds),
        constraints=ou.constraints.Linear(lp.matrix, *lp.constraint_bounds),
        tol=tol,
        max_steps=BUDGET,
    )
    return jnp.where(result.status == ou.Status.CONVERGED, result.params, jnp.nan), result.steps


def _pdlp(lp: LinearProgram, tol: float) -> tuple[Any, Any]:
    solver, rows, nothing = highspy.Highs(), lp.matrix.tocsr(), np.zeros(0)
    options = {"output_flag": False, "solver": "pdlp", "pdlp_iteration_limit": BUDGET}
    for option in (options | {"kkt_tolerance": tol}).items():
        solver.setOptionValue(*option)
    solver.addCols(len(lp.cost), lp.cost, *lp.bounds, 0, nothing, nothing, nothing)
    solver.addRows(
        rows.shape[0], *lp.constraint_bounds, rows.nnz, rows.indptr, rows.indices, rows.data
    )
    solver.run()
    return np.array(solver.getSolution().col_value), solver.getInfo().pdlp_iteration_count


def _mpax(lp: LinearProgram) -> Any:
    A, (low, high) = lp.matrix.toarray(), lp.constraint_bounds
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    E, G = map(sparse.BCOO.fromdense, (A[equal], np.r_[A[above], -A[below]]))
    program = mpax.create_lp(lp.cost, E, low[equal], G, np.r_[low[above], -high[below]], *lp.bounds)

    @jax.jit
    def run(program: Any, tol: float) -> tuple[Any, Any]:
        end = mpax.r2HPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=BUDGET).optimize(program)
        return end.primal_solution, end.iteration_count

    return functools.partial(run, program)


def _first_to_pass(lp: LinearProgram, solver: Any) -> tuple[float, Any]:
    """The steps at the loosest tolerance that reaches the accuracy, and that call."""
    for tol in BASELINE_TOLS:
        x, count = solver(tol)
        if _error(lp, x) <= ACCURACY:
            return float(count), functools.partial(solver, tol)
    return np.nan, lambda: None


def _cells(numbers: Any, style: str = ",.0f") -> list[str]:
    return [format(number, style).replace("nan", "missed") for number in numbers]


def on_netlib(data: pathlib.Path, match: str = "") -> Table:
    """Netlib: steps to a relative 1e-4, and the time of `solve` over each baseline's"""
    table = [["program", "`solve`", "PDLP", "MPAX", "over PDLP", "over MPAX", "default", "error"]]
    for name, lp in caches.bounded(_programs(data, match)):
        ours = functools.partial(_ours, lp)
        solvers = ours, functools.partial(_pdlp, lp), _mpax(lp)
        counts, calls = zip(*(_first_to_pass(lp, solver) for solver in solvers), strict=True)
        times = np.where(np.isnan(counts), np.nan, [*race(dict(enumerate(calls)), 2).values()])
        x, count = ours()
        ratios, ends = _cells(times[0] / times[1:], ".2f"), (f"{count:,}", f"{_error(lp, x):.0e}")
        table.append([name, *_cells(counts), *ratios, *ends])
        print(f"<!-- {table[-1]} -->", flush=True)
    return table


def _summary(changes: Any, counts: Any, budget: int) -> Table:
    """A row for each of the `changes`. A failure counts as the whole budget."""
    counts = np.transpose(counts)
    ratios = np.nan_to_num(counts, nan=budget) / np.nan_to_num(counts[0], nan=budget)
    solved = np.isfinite(counts).sum(axis=1)
    rows = zip(changes, map(str, solved), _cells(map(geometric_mean, ratios), ".2f"), strict=True)
    return [["change", f"solved of {counts.shape[1]}", "steps"], *map(list, rows)]


def steps(data: pathlib.Path) -> Table:
    """The method for linear programs with other constants"""
    counts = []
    for name, lp in _programs(data):
        ends = variants.each(functools.partial(_ours, lp), STEPS)
        counts.append([count if _error(lp, x) <= ACCURACY else np.nan for x, count in ends])
        print(f"<!-- {name} {_cells(counts[-1])} -->", flush=True)
    return _summary(STEPS, counts, BUDGET)


def _as_game(lp: LinearProgram, every: int = 200) -> jax.Array:
    lagrangian, domain = netlib.as_game(lp)
    start = np.zeros_like(lp.cost), np.zeros(lp.matrix.shape[0])
    options = dict(steps=GAME_BUDGET, record_every=every, record=lambda pair: _error(lp, pair[0]))
    passed = ou.minimax(lagrangian, start, domain=domain, **options).history["record"] <= ACCURACY
    return jnp.where(passed.any(), every * (1 + passed.argmax()), jnp.nan)


def as_games(data: pathlib.Path) -> Table:
    """`minimax` on their Lagrangians, with those rules of PDLP that need no matrix"""
    counts = []
    for name, lp in _programs(data):
        counts.append(variants.each(functools.partial(_as_game, lp), WEIGHTS))
        print(f"<!-- {name} {_cells(counts[-1])} -->", flush=True)
    return _summary(WEIGHTS, counts, GAME_BUDGET)
