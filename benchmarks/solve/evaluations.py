"""The evaluations of the loss that each solver needs, counted by the loss itself."""

import math
import pathlib
import tomllib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks import caches
from benchmarks.gradients import contenders, race, suite
from benchmarks.gradients.__main__ import baselines
from benchmarks.gradients.optimum import optimal_value
from benchmarks.gradients.problem import TARGETS, Problem
from benchmarks.solve import cutest
from benchmarks.speed.timing import Table, geometric_mean

BUDGET, ACCURACY = 5000, 1e-6
# On the gradient benchmark's problems, smaller counts are taken as this.
FLOOR = 20
# L-BFGS-B with SciPy's default memory, to which counts are compared, and with a larger one.
MEMORIES = {"L-BFGS-B": 10, "L-BFGS-B, memory 30": 30}
# The default `tol`. A run stops promptly within this factor of the steps that first reached it,
# plus a few for the termination criterion.
TOL, PROMPT_FACTOR, PROMPT_STEPS = 1e-12, 1.5, 10
TUNED_BASELINES = pathlib.Path(__file__).with_name("tuned_baselines.toml")


def _within_budget(values: list[float]) -> np.ndarray:
    return np.nan_to_num(values[:BUDGET], nan=np.inf, posinf=np.inf, neginf=np.inf)


def _ours(problem: cutest.Problem) -> tuple[np.ndarray, ou.Result]:
    """Every value that `solve` asks for, and what it returns."""
    values: list[float] = []

    def loss(x: jax.Array) -> jax.Array:
        value = problem.loss(x)
        jax.debug.callback(lambda v: values.append(float(v)), value)
        return value

    domain = problem.bounds and ou.domains.Box(*problem.bounds)
    result = jax.block_until_ready(ou.solve(loss, problem.start, domain=domain, max_steps=BUDGET))
    jax.effects_barrier()
    return _within_budget(values), result


def _lbfgsb(problem: cutest.Problem, both: Callable[..., Any], memory: int) -> np.ndarray:
    """Every value that L-BFGS-B asks of `both`, with its stopping tests off."""
    values: list[float] = []

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        values.append(float(value))
        return values[-1], np.array(gradient)

    options = {"maxfun": BUDGET, "maxiter": BUDGET, "ftol": 0, "gtol": 0, "maxcor": memory}
    limits = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    scipy.optimize.minimize(
        counted, problem.start, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return _within_budget(values)


def _first_below(values: Any, goal: float) -> float:
    return 1 + int(np.argmax(values <= goal)) if np.any(values <= goal) else math.inf


def _steps_to_tol(values: np.ndarray, final: float) -> float:
    """`TOL` is relative to the final value, or to the whole reduction where that value is zero."""
    reduction = values[0] - final
    size = abs(final) if abs(final) > TOL * reduction else reduction
    return _first_below(values, final + TOL * size)


def on_cutest(data: pathlib.Path, match: str = "") -> Table:
    """CUTEst: problems solved, and evaluations over L-BFGS-B's where both solve"""
    counts, ends = [], []
    for problem in caches.bounded(cutest.problems(data / "cutest.txt", match=match)):
        (ours, result), both = _ours(problem), jax.jit(jax.value_and_grad(problem.loss))
        runs = {"`solve`": ours} | {k: _lbfgsb(problem, both, m) for k, m in MEMORIES.items()}
        best = min(values.min() for values in runs.values())
        goal = best + ACCURACY * (ours[0] - best)
        counts.append({name: _first_below(values, goal) for name, values in runs.items()})
        status, steps = ou.Status(int(result.status)).name, int(result.steps)
        reached = _steps_to_tol(ours, float(result.value))
        prompt = status != "MAX_STEPS" and steps <= PROMPT_FACTOR * reached + PROMPT_STEPS
        ends.append((status, bool(result.value <= goal), prompt))
        end = f"{status} at {steps}, tol at {reached}"
        print(f"<!-- {problem.name} {[*counts[-1].values()]} {end} -->", flush=True)

    table = [["solver", "problems", "solved", "evaluations"]]
    for name in counts[0]:
        pairs = np.array([(row[name], row["L-BFGS-B"]) for row in counts])
        solved = np.isfinite(pairs)
        ratio = geometric_mean(np.divide(*pairs[solved.all(axis=1)].T))
        table.append([name, str(len(pairs)), str(solved[:, 0].sum()), f"{ratio:.2f}"])
    for status in sorted({status for status, _, _ in ends}):
        hits = [hit for name, hit, _ in ends if name == status]
        table.append([f"`solve` ends `{status}`", str(len(hits)), str(sum(hits)), ""])
    hits = [hit for _, hit, prompt in ends if prompt]
    label = f"`solve` stops within {PROMPT_FACTOR} times the steps to `tol`, plus {PROMPT_STEPS}"
    return [*table, [label, f"{len(hits)} ({len(hits) / len(ends):.0%})", str(sum(hits)), ""]]


def _optimum_and_baseline(problem: Problem, cache: pathlib.Path | None) -> tuple[float, float]:
    """The optimal value and the best baseline's count. Without a cache that is the stored count."""
    stored = tomllib.loads(TUNED_BASELINES.read_text())
    if cache is None and problem.name in stored:
        return optimal_value(problem), stored[problem.name]
    found = baselines(problem, cache)
    counts = found["tuned"][0], *(found[name] for name in contenders.PARAMETER_FREE)
    return found["optimum"], min(race.BUDGET, *counts)


def on_convex_problems(
    data: pathlib.Path | None = None, cache: pathlib.Path | None = None, match: str = ""
) -> Table:
    """Deterministic convex problems: evaluations, and those over the best tuned baseline's"""
    table = [["problem", "variables", "`solve`", "baseline", "ratio", "ends at", "with the error"]]
    for label, part in ("development", suite.development), ("held out", suite.held_out):
        ratios = []
        for problem in caches.bounded(
            p for p in part(data) if p.kind != "noisy" and match in p.name
        ):
            (optimum, baseline), start = _optimum_and_baseline(problem, cache), problem.start
            terms = contenders.domain_of(problem), contenders.penalty_of(problem)
            result = ou.solve(
                problem.loss_on, start, domain=terms[0], penalty=terms[1], record_every=1
            )
            errors = np.asarray(result.history["value"]) - optimum
            errors /= float(problem.value(start)) - optimum
            ours = _first_below(errors, TARGETS[problem.kind])
            ratios.append(max(ours, FLOOR) / max(baseline, FLOOR))
            converged = result.status == ou.Status.CONVERGED
            end = f"{result.steps:,}" if converged else ou.Status(int(result.status)).name
            cells = [f"{ours:,}", f"{baseline:,.0f}", f"{ratios[-1]:.2f}"]
            cells += [end, f"{abs(errors[-1]):.0e}"]
            table.append([problem.name, str(start.size), *cells])
            print(f"<!-- {table[-1]} -->", flush=True)
        if ratios:
            mean = f"**{geometric_mean(ratios):.2f}**"
            table.append([f"**{label}**: geometric mean", "", "", "", mean, "", ""])
    return table
