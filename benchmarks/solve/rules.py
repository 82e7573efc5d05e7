"""What each constant of `solve` is worth."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax

from benchmarks.solve import hard_problems, large_problems
from benchmarks.solve.variants import NOT_VARIED, VARIANTS, Variant
from benchmarks.speed.timing import Table, geometric_mean
from benchmarks.statuses import families, problem
from benchmarks.statuses.problem import Outcome
from optax_universal import Status

PACKAGE = "optax_universal.solver"
FAMILIES = {
    "smooth": hard_problems.smooth,
    "kinks": hard_problems.kinks,
    "constrained": hard_problems.constrained,
    "fits": hard_problems.fits,
    "large_kinks": large_problems.kinks,
    "large_valleys": large_problems.valleys,
    "large_constrained": large_problems.constrained,
    "large_programs": large_problems.programs,
}
# Any other family is one of `benchmarks.statuses`, in float32 and with these seeds.
SEEDS = range(30)
# With this before its name, it is run under `jit`.
TRACED = "traced_"


class Run(NamedTuple):
    """How a run ended."""

    outcome: Outcome
    steps: int
    value: float


def _hard(posed: hard_problems.Problem) -> Run:
    with jax.enable_x64(posed.float64):
        result = posed.call()
    outcome = Outcome.RIGHT if posed.is_right(result) else Outcome.FALSE
    if Status(int(result.status)) in problem.GIVING_UP:
        outcome = Outcome.GAVE_UP
    return Run(outcome, int(result.steps), float(result.value))


def _random(posed: problem.Problem, traced: bool) -> Run:
    result = problem.run(posed, float64=False, traced=traced)
    return Run(problem.judge(posed, result, False), int(result.steps), float(result.value))


@functools.cache
def _calls(name: str) -> list[Callable[[], Run]]:
    if name in FAMILIES:
        return [functools.partial(_hard, posed) for posed in FAMILIES[name]()]
    traced, name = name.startswith(TRACED), name.removeprefix(TRACED)
    (family,) = (family for family in families.TUNING_SET if family.__name__ == name)
    return [functools.partial(_random, families.problem(family, seed), traced) for seed in SEEDS]


@functools.cache
def _shipped(name: str) -> list[Run]:
    return [call() for call in _calls(name)]


def _home(constant: str) -> Any:
    return importlib.import_module(f".{constant.rpartition('.')[0]}", PACKAGE)


def _shipped_value(constant: str) -> Any:
    return getattr(_home(constant), constant.rpartition(".")[2])


@contextlib.contextmanager
def applied(variant: Variant) -> Iterator[None]:
    """Patches the constant wherever it was imported. It is read when a step is traced."""
    name, shipped = variant.constant.rpartition(".")[2], _shipped_value(variant.constant)
    with contextlib.ExitStack() as stack:
        for path, module in list(sys.modules.items()):
            ours = path.startswith(PACKAGE) or module is _home(variant.constant)
            if ours and getattr(module, name, None) is shipped:
                stack.enter_context(mock.patch.object(module, name, variant.value))
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        yield


def _cells(runs: Sequence[Run], shipped: Sequence[Run]) -> list[str]:
    pairs, failures = list(zip(runs, shipped, strict=True)), (Outcome.GAVE_UP, Outcome.FALSE)
    solved = [(new, old) for new, old in pairs if new.outcome is old.outcome is Outcome.RIGHT]
    counts = (
        [sum(run.outcome is failure for run in some) for some in (shipped, runs)]
        for failure in failures
    )
    return [
        f"{sum(new != old for new, old in pairs)} of {len(pairs)}",
        *(f"{old} → {new}" if new != old else str(old) for old, new in counts),
        f"{geometric_mean([new.steps / old.steps for new, old in solved]):.2f}" if solved else "",
    ]


def rules(match: str = "") -> Table:
    """`solve` with one constant changed. Steps are over the shipped ones, where both are right"""
    table = [["constant", "value", "families", "runs changed", "gave up", "false", "steps"]]
    for variant in (variant for variant in VARIANTS if match in variant.constant):
        shipped = [run for name in variant.families for run in _shipped(name)]
        with applied(variant):
            runs = [call() for name in variant.families for call in _calls(name)]
        change = f"{_shipped_value(variant.constant):g} → {variant.value:g}"
        label = f"`{'.'.join(variant.constant.split('.')[-2:])}`"
        table.append([label, change, ", ".join(variant.families), *_cells(runs, shipped)])
        print(f"<!-- {table[-1]} -->", flush=True)
    return table


def fixed_rules() -> Table:
    """The constants that `rules` does not change"""
    rows = (
        [reason, ", ".join(f"`{'.'.join(name.split('.')[-2:])}`" for name in names)]
        for reason, names in NOT_VARIED.items()
    )
    return [["kind", "constants"], *rows]
