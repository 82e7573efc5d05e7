"""What each constant of preconditioned SVRG is worth, on hard problems of the tuning set."""

import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import variants
from benchmarks.finite_sums import reference, runs, suite
from benchmarks.finite_sums.passes import nonsmooth_problems
from benchmarks.gradients import optimum as optima
from benchmarks.gradients.problem import Problem
from benchmarks.speed.timing import Table, geometric_mean
from optax_universal.methods.svrg import curvature, epochs, importance, preconditioned

_LIMIT, _BATCHES, _SEEDS = 20, (32, 512), 2
_CHOSEN = {
    "diamonds, linear, collinear",
    "census2000, linear, collinear",
    "check_times, linear",
    "Default, logistic",
    "nassCDS, logistic, collinear",
    "countymurders, Poisson",
    "baseball, Poisson",
    "heavy tails, Poisson",
    "rare levels, linear",
}
_TRACED = {
    (importance, "UNIFORM_SHARE"): (0.05, 1.0),
    (curvature, "WINDOW"): (10.0, 100.0),
    (curvature, "WINDOW_FRACTION"): (0.0, 0.4),
    (curvature, "SECANT_FLOOR"): (1e-4, 1.0),
    (curvature, "RIDGE_FRACTION"): (0.0, 1.0),
    (preconditioned, "INITIAL_STEP"): (0.02, 1.0),
    (preconditioned, "STEP_FACTOR"): (0.45, 1.8),
    (preconditioned, "DECAY"): (2.0, 1e9),
    (preconditioned, "NOISE_WEIGHT"): (1.0, 9.0),
    (preconditioned, "AVERAGING"): (2.0, 5.0),
    (preconditioned, "OVERSHOOT"): (10.0, 1e30),
    (preconditioned, "DAMPING"): (0.06, 1.0),
}
# This one sets the length of a loop, and so is compiled anew.
_STATIC = {(epochs, "DENSE_FRACTION"): (0.125, 0.5)}
# The values that switch off a rule which the chosen problems do not need.
_OFF = {
    (curvature, "WINDOW_FRACTION"): 0.0,
    (preconditioned, "DECAY"): 1e9,
    (preconditioned, "DAMPING"): 1.0,
}
_LARGE = {"flights, linear", "mortgages, logistic, collinear"}


def _problems() -> Iterator[Problem]:
    for problem in (*suite.tables(), *suite.generated()):
        if problem.name in _CHOSEN:
            yield problem
            if "collinear" in problem.name:
                yield dataclasses.replace(problem, ridge=1e-3)


def _passes(problem: Problem, batch: int) -> dict[Any, list[float]]:
    """For each change, and for `None`, the passes of each seed."""
    optimum = reference.value(problem, reference.minimiser(problem))

    def run() -> Any:
        seeds = jnp.arange(_SEEDS)
        return jax.lax.map(lambda s: runs.recorded(problem, batch, _LIMIT, s).history, seeds)

    changes = {None: {}} | {(k, x): {k: x} for k, values in _TRACED.items() for x in values}
    found = dict(zip(changes, variants.each(run, changes), strict=True))
    for key, values in _STATIC.items():
        for value in values:
            with mock.patch.object(*key, value):
                found[key, value] = jax.device_get(run())
    return {
        change: [
            runs.passes_needed(problem, optimum, batch, {k: v[seed] for k, v in history.items()})
            for seed in range(_SEEDS)
        ]
        for change, history in found.items()
    }


def constants() -> Table:
    """Constants: the geometric mean of the passes, and the runs that need more than 15"""
    found = [_passes(problem, batch) for problem in _problems() for batch in _BATCHES]

    def cell(change: Any) -> str:
        passes = np.concatenate([run[change] for run in found])
        return f"{geometric_mean(np.minimum(passes, _LIMIT)):.1f} ({np.sum(passes > 15)})"

    table = [["constant", "value", "lower", "passes", "higher", "passes"]]
    for key, values in (_TRACED | _STATIC).items():
        cells = (text for value in values for text in (f"{value:g}", cell((key, value))))
        table.append([f"`{key[1]}`", f"{getattr(*key):g}", *cells])
    return [*table, [f"**as shipped**, of {len(found) * _SEEDS} runs", "", "", cell(None), "", ""]]


def safeguards() -> Table:
    """The relative error with one rule switched off, on large tables and on nonsmooth losses"""
    cases = [(p, 5, reference.minimiser(p)) for p in suite.tables() if p.name in _LARGE]
    dense = (p for p in nonsmooth_problems() if isinstance(p.A, np.ndarray))
    cases += [(p, 24, optima.minimiser(p)) for p in dense]
    changes = {"as shipped": {}} | {f"no `{key[1]}`": {key: x} for key, x in _OFF.items()}
    table = [["problem", "passes", *changes]]
    for problem, passes, best in cases:

        def run(problem: Problem = problem, passes: int = passes) -> Any:
            return jax.lax.map(lambda s: runs.fit(problem, 32, passes, s).value, jnp.arange(_SEEDS))

        optimum = float(problem.value(jnp.asarray(best)))
        errors = reference.relative_error(problem, optimum, variants.each(run, changes)).mean(1)
        table.append([problem.name, str(passes), *(f"{error:.0e}" for error in errors)])
    return table
