"""What each rule of `solve` is worth that has no published source."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import jax

from benchmarks.solve import hard_problems
from benchmarks.solve.hard_problems import Problem
from benchmarks.speed.timing import Table, geometric_mean
from optax_universal import Status
from optax_universal.solver import termination
from optax_universal.solver.constraints import sqp
from optax_universal.solver.hessians import known_curvature
from optax_universal.solver.phases import bundle, probe, review, stopping

# A factor that lifts a limit. Infinity would make NaN of a limit of zero, which fails a test.
HUGE = 1e30
FAMILIES = {
    "smooth": hard_problems.smooth,
    "kinks": hard_problems.kinks,
    "rows": hard_problems.rows,
    "fits": hard_problems.fits,
}


class Variant(NamedTuple):
    """The solver without a rule: the constants that turn it off, and the families it is run on."""

    without: str
    module: ModuleType
    constants: Mapping[str, float]
    families: tuple[str, ...]


SHIPPED = Variant("nothing", stopping, {}, tuple(FAMILIES))
VARIANTS = (
    Variant("patience", stopping, {"PATIENCE": 1}, ("smooth",)),
    Variant("a model that explains the residual", termination, {"UNEXPLAINED": HUGE}, ("smooth",)),
    Variant("the fall of the derivatives", termination, {"FALLEN": 0.0}, ("smooth", "kinks")),
    Variant("a scale for a zero value", termination, {"VANISHING": 0.0}, ("smooth",)),
    Variant("the probe for saddles", probe, {"PERTURBATION": 0.0}, ("smooth",)),
    Variant("the phase for kinks", bundle, {"STEPS_PER_CUT": 0}, ("kinks",)),
    Variant("the limit on a row's error", sqp, {"LINEARITY": math.inf}, ("rows",)),
    Variant("the rejection of flat rows", sqp, {"FLAT": 0.0}, ("rows",)),
    Variant("longer feasible steps", sqp, {"TANGENTIAL": math.inf}, ("rows",)),
    Variant("restoration after a short step", sqp, {"SHORTEST": 0.0}, ("rows",)),
    Variant("weights that stop falling", sqp, {"WEIGHT_AGE": math.inf}, ("rows",)),
    Variant("the fall of excessive weights", sqp, {"WEIGHT_EXCESS": math.inf}, ("rows",)),
    Variant("returns to the incumbent", review, {"RETURNS": 0}, ("rows",)),
    Variant("BFGS updates of JᵀJ", known_curvature, {"MISFIT": math.inf}, ("fits",)),
)


class Outcome(NamedTuple):
    """How a run ended, and whether its value is that of a minimum."""

    status: Status
    steps: int
    value: float
    right: bool

    @property
    def solved(self) -> bool:
        return self.status == Status.CONVERGED and self.right

    @property
    def falsely_converged(self) -> bool:
        return self.status == Status.CONVERGED and not self.right


@contextlib.contextmanager
def applied(variant: Variant) -> Iterator[None]:
    """Patches the constants, which are read when a step is traced, and checks that one was."""
    with contextlib.ExitStack() as stack:
        for name, value in variant.constants.items():
            stack.enter_context(mock.patch.object(variant.module, name, value))
        step = stack.enter_context(mock.patch.object(stopping, "tested", wraps=stopping.tested))
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        yield
    if not step.called:
        raise RuntimeError(f"No step was traced for the variant without {variant.without}.")


def _outcome(problem: Problem) -> Outcome:
    with jax.enable_x64(problem.float64):
        result = problem.call()
    value = float(result.value)
    return Outcome(Status(int(result.status)), int(result.steps), value, problem.is_right(value))


def outcomes(
    variant: Variant, problems: Mapping[str, Sequence[Problem]]
) -> dict[str, list[Outcome]]:
    """Those of the variant on each of its families."""
    with applied(variant):
        return {family: list(map(_outcome, problems[family])) for family in variant.families}


def _cells(runs: Sequence[Outcome], shipped: Sequence[Outcome]) -> list[str]:
    pairs = list(zip(runs, shipped, strict=True))
    ratios = [new.steps / old.steps for new, old in pairs if new.solved and old.solved]
    return [
        f"{sum(run.solved for run in runs)} of {len(runs)}",
        str(sum(run.falsely_converged for run in runs)),
        f"{geometric_mean(ratios):.2f}" if ratios else "",
        str(sum(new != old for new, old in pairs)),
    ]


def rules() -> Table:
    """`solve` without each rule. Steps are over the shipped rule's, on the problems both solve"""
    problems = {family: list(make()) for family, make in FAMILIES.items()}
    shipped = outcomes(SHIPPED, problems)
    header = "without", "constants", "family", "solved", "falsely CONVERGED", "steps"
    table = [[*header, "runs changed"]]
    for variant in SHIPPED, *VARIANTS:
        found = shipped if variant is SHIPPED else outcomes(variant, problems)
        module = variant.module.__name__.rpartition(".")[2]
        changes = ", ".join(f"`{module}.{k}={v:g}`" for k, v in variant.constants.items())
        for family, runs in found.items():
            table.append([variant.without, changes, family, *_cells(runs, shipped[family])])
    return table
