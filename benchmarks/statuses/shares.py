"""How often each outcome occurs."""

from collections import Counter

import jax

from benchmarks.speed.timing import Table
from benchmarks.statuses import families, problem
from benchmarks.statuses.problem import Family, Outcome

# No seed from the first on was looked at while the solver was designed.
FIRST, SEEDS = 6000, 25


def _outcomes(family: Family, seeds: range, float64: bool, traced: bool) -> list[Outcome]:
    with jax.enable_x64():
        problems = [families.problem(family, seed) for seed in seeds]
    found = [problem.judge(p, problem.run(p, float64, traced), float64) for p in problems]
    notable = {s: o.value for s, o in zip(seeds, found, strict=True) if o is not Outcome.RIGHT}
    print(f"<!-- {family.__name__}, {float64=}, {traced=}: {notable} -->", flush=True)
    jax.clear_caches()
    return found


def _shares(first: int, seeds: int, match: str, *precisions: bool, traced: bool) -> Table:
    table = [["precision", "families", "problems", *(outcome.value for outcome in Outcome)]]
    for float64 in precisions:
        for name, chosen in ("tuning", families.TUNING_SET), ("test", families.TEST_SET):
            chosen = [family for family in chosen if match in family.__name__]
            counts: Counter[Outcome] = Counter()
            for family in chosen:
                counts.update(_outcomes(family, range(first, first + seeds), float64, traced))
            if total := counts.total():
                cells = (f"{counts[o]:,} ({counts[o] / total:.1%})" for o in Outcome)
                precision = "float64" if float64 else "float32"
                table.append([precision, f"{len(chosen)} {name}", f"{total:,}", *cells])
    return table


def plain(first: int = FIRST, seeds: int = SEEDS, match: str = "") -> Table:
    """Plain calls"""
    return _shares(first, seeds, match, False, True, traced=False)


def traced(first: int = FIRST, seeds: int = SEEDS, match: str = "") -> Table:
    """Calls under `jit`, whose algebra is in the precision of the problem"""
    return _shares(first, seeds, match, False, traced=True)
