"""Prints the tables of docs/benchmarks/gradients.md."""

from __future__ import annotations

import argparse
import hashlib
import json
import math
import pathlib
import statistics
from typing import Any

import jax

from benchmarks.gradients import contenders, race, suite
from benchmarks.gradients.optimum import optimal_value
from benchmarks.gradients.problem import TARGETS, Problem

# Counts below this are taken as this.
FLOOR = 50
PARTS = {"development": suite.development, "held-out": suite.held_out}


def baselines(problem: Problem, cache: pathlib.Path | None) -> dict[str, Any]:
    """Everything that does not depend on `auto`: the optimum and the other methods' counts."""
    here = pathlib.Path(__file__).parent
    sources = ("contenders.py", "optimum.py", "problem.py", "race.py")
    version = hashlib.sha256(b"".join((here / name).read_bytes() for name in sources)).hexdigest()
    file = cache and cache / f"{problem.fingerprint}-{version[:8]}.json"
    if file and file.exists():
        return json.loads(file.read_text())
    optimum = optimal_value(problem)
    found = {
        "optimum": optimum,
        "tuned": race.best_tuned(problem, optimum),
        "L-BFGS-B": race.lbfgs(problem, optimum),
    }
    for name, build in contenders.PARAMETER_FREE.items():
        found[name] = race.race(problem, optimum, build).gradients
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return found


def ratio(ours: float, theirs: float) -> float:
    """A baseline that never finishes counts as the budget. `auto` gets no such help."""
    return max(ours, FLOOR) / min(max(theirs, FLOOR), race.BUDGET)


def _count(gradients: float | None) -> str:
    return "" if gradients is None else "–" if math.isinf(gradients) else f"{gradients:,.0f}"


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def report(problems: list[Problem], cache: pathlib.Path | None) -> None:
    """One table, and its geometric means."""
    others = [*contenders.PARAMETER_FREE, "L-BFGS-B"]
    _row("problem", "kind", "`auto`", "best tuned baseline", "ratio", *others, "float32 error")
    _row(*["---"] * (6 + len(others)))
    ratios: dict[str, list[float]] = {kind: [] for kind in TARGETS}
    for problem in sorted(problems, key=lambda p: list(TARGETS).index(p.kind)):
        found = baselines(problem, cache)
        ours = race.race(problem, found["optimum"], contenders.auto).gradients
        tuned, label = found["tuned"]
        best = min(tuned, *(found[name] for name in contenders.PARAMETER_FREE))
        ratios[problem.kind].append(ratio(ours, best))
        floor = race.float32_error(problem, found["optimum"])
        _row(
            problem.name,
            problem.kind,
            _count(ours),
            f"{_count(tuned)} ({label})",
            f"{ratios[problem.kind][-1]:.2f}",
            *(_count(found[name]) for name in others),
            "" if floor is None else f"{floor:.0e}",
        )
        jax.clear_caches()
    print()
    _row("kind", "problems", "geometric mean", "worst")
    _row(*["---"] * 4)
    ratios["all"] = [value for values in ratios.values() for value in values]
    for kind, values in ratios.items():
        if values:
            mean = math.exp(statistics.fmean(map(math.log, values)))
            _row(kind, str(len(values)), f"{mean:.2f}", f"{max(values):.2f}")


def main() -> None:
    """Runs the chosen problems in float64."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="a folder of LIBSVM files")
    parser.add_argument("--part", choices=PARTS, help="run one of the two sets")
    parser.add_argument("--match", default="", help="run the problems with this in their name")
    parser.add_argument(
        "--cache", type=pathlib.Path, help="a folder for optima and baselines' counts"
    )
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    jax.config.update("jax_enable_x64", True)
    for part in [options.part] if options.part else PARTS:
        problems = [p for p in PARTS[part](options.data) if options.match in p.name]
        if problems:
            print(f"\n## {part.capitalize()} problems\n")
            report(problems, options.cache)


if __name__ == "__main__":
    main()
