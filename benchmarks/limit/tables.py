"""The excess loss of `auto` over the statistical limit, and over that of tuned baselines."""

import pathlib
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from benchmarks import variants
from benchmarks.ablation import variants as ablations
from benchmarks.gradients.problem import Problem
from benchmarks.limit import reference, runs, suite
from benchmarks.speed.timing import Table, geometric_mean

MARKS, SEEDS = (4000, 40_000), 16
# The general problems are larger, and their runs differ less.
GENERAL_SEEDS = 4
_DISTANCE_FACTORS = "step_size.DENSE_DISTANCE_FACTOR", "step_size.DIAGONAL_DISTANCE_FACTOR"
CONSTANTS: dict[str, ablations.Changes] = {
    "nothing": {},
    "averaging 2.5": {"variables.NOISY_AVERAGING": 2.5},
    "averaging 4": {"variables.NOISY_AVERAGING": 4.0},
    "no momentum": {"variables.MOMENTUM": 0.0},
    "momentum 0.8": {"variables.MOMENTUM": 0.8},
    "distance factors 0.8": dict.fromkeys(_DISTANCE_FACTORS, 0.8),
    "distance factors 2": dict.fromkeys(_DISTANCE_FACTORS, 2.0),
    "no growth by drift": {"step_size.DRIFT": 0.0},
    "detection time 0": {"variables.DETECTION_TIME": 0.0},
    "forgetting 5": {"step_size.FORGETTING": 5.0},
    "forgetting 20": {"step_size.FORGETTING": 20.0},
    "no decay of the radius": {"step_size.RADIUS_FORGETTING": 0.0},
    "no dual averaging": {"step_size.MAX_MEMORY": 0.0},
    "no preconditioner": {"preconditioner.NOISY_RATE": 1e-9},
    "preconditioner's rate 2": {"preconditioner.NOISY_RATE": 2.0},
    "preconditioner's rate 8": {"preconditioner.NOISY_RATE": 8.0},
    "no perturbation": {"whitening.PERTURBATION": 0.0},
    "perturbation 0.01": {"whitening.PERTURBATION": 0.01},
}


def _optimum_and_limit(problem: Problem, smooth: bool) -> tuple[float, float]:
    """The least value, and for a `smooth` problem the limit after one step."""
    with jax.enable_x64():
        best = reference.minimiser(problem)
        limit = reference.one_sample_limit(problem, best) / problem.batch if smooth else np.nan
        return float(problem.value(best)), limit


def _auto_excess(problem: Problem, optimum: float, marks: Sequence[int], seeds: int) -> np.ndarray:
    points = jax.jit(lambda: runs.auto_answers(problem, marks, seeds))()
    jax.clear_caches()
    return runs.mean_excess(problem, optimum, points)


def _figures(values: Iterable[float]) -> list[str]:
    return [f"{value:.2f}" if value < 100 else f"{value:.0e}" for value in values]


def _summary(parts: Sequence[str], ratios: Sequence[np.ndarray]) -> Table:
    """Rows for the geometric mean and the worst of each set."""
    by_part = {part: np.compress(np.equal(parts, part), ratios, 0) for part in dict.fromkeys(parts)}
    return [
        [f"**{label}**", part, "", *_figures(map(summarise, columns.T))]
        for label, summarise in (("geometric mean", geometric_mean), ("worst", max))
        for part, columns in by_part.items()
    ]


def smooth() -> Table:
    """The excess loss of `auto` over the statistical limit"""
    table, parts, ratios = [["problem", "set", "variables", "4,000 steps", "40,000"]], [], []
    for part, problem in suite.with_parts(suite.smooth()):
        optimum, limit = _optimum_and_limit(problem, smooth=True)
        parts.append(part)
        ratios.append(_auto_excess(problem, optimum, MARKS, SEEDS) * MARKS / limit)
        table.append([problem.name, part, str(problem.start.size), *_figures(ratios[-1])])
    return table + _summary(parts, ratios)


def general(data: pathlib.Path | None = None) -> Table:
    """The excess loss of `auto` over that of SGD or AMSGrad with a tuned cosine decay"""
    table = [["problem", "set", "variables", "4,000 steps", "40,000", "the baselines"]]
    parts, ratios = [], []
    for part, problem in suite.with_parts(suite.general(data)):
        optimum, _ = _optimum_and_limit(problem, smooth=False)
        baselines = (runs.tuned(problem, optimum, steps, GENERAL_SEEDS) for steps in MARKS)
        theirs, names = zip(*baselines, strict=True)
        parts.append(part)
        ratios.append(_auto_excess(problem, optimum, MARKS, GENERAL_SEEDS) / theirs)
        size = f"{problem.start.size:,}"
        table.append([problem.name, part, size, *_figures(ratios[-1]), "; ".join(names)])
    return table + [[*row, ""] for row in _summary(parts, ratios)]


def _variants_over_shipped(problem: Problem, smooth: bool) -> np.ndarray:
    optimum, _ = _optimum_and_limit(problem, smooth)
    changes = {
        label: {ablations.resolve("auto", name): value for name, value in row.items()}
        for label, row in CONSTANTS.items()
    }
    points = variants.each(lambda: runs.auto_answers(problem, MARKS[:1], GENERAL_SEEDS), changes)
    excesses = np.concatenate([runs.mean_excess(problem, optimum, x) for x in points])
    return excesses / excesses[0]


def constants() -> Table:
    """The excess loss after 4,000 steps with other constants, over the shipped rule's"""
    columns = []
    for problems, is_smooth in (suite.smooth(), True), (suite.general(None), False):
        tuning = (problem for part, problem in suite.with_parts(problems) if part == "tuning")
        ratios = np.transpose([_variants_over_shipped(problem, is_smooth) for problem in tuning])
        columns += [_figures(map(geometric_mean, ratios)), _figures(map(max, ratios))]
    header = ["changed", "smooth", "its worst", "general", "its worst"]
    return [header, *map(list, zip(CONSTANTS, *columns, strict=True))]
