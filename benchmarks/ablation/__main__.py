"""Prints the tables of docs/benchmarks/ablation.md."""

import argparse
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks.ablation import cases, hard, variants
from benchmarks.gradients.problem import TARGETS
from optax_universal.methods import transformation

SUITES = {"auto": cases.minimisations, "auto_mirror_prox": cases.games}
# Rounding alone moves a count, so each problem is run with several seeds and scales.
REPEATS = 6
# The draws of each hard case, and how many more failures than the shipped rule's count as a loss.
DRAWS, EXTRA_FAILURES = 16, 3
# As in the gradient benchmark, smaller counts are taken as this.
FLOOR = 50
# A variant is given this many times the gradients of the shipped rule.
BUDGET_FACTOR = 5


def counter(name: str, case: cases.Case) -> Callable[..., jax.Array]:
    """A function from constants, a seed and a budget to the gradients that `case` takes."""
    method = transformation.bare_method(case.optimizer)
    first = transformation.start_state(method, case.start)
    goal = case.target * case.error(ou.eval_params(first, case.start))

    def count(constants: variants.Changes, seed: jax.Array, budget: jax.Array) -> jax.Array:
        def step(_: Any, carry: Any) -> Any:
            query, state = carry
            grads = case.operator(query, jax.random.fold_in(jax.random.key(seed), state.count))
            if method.penalty is None:
                grads = jax.tree.map(lambda g: (1 + seed / 7) * g, grads)
            return transformation.advance(method, grads, state)

        def run_until_check(carry: Any) -> Any:
            return jax.lax.fori_loop(0, 1 + carry[1].count // 64, step, carry)

        def unsolved(carry: Any) -> jax.Array:
            return (carry[1].count < budget) & ~(case.error(carry[1].iterates.answer()) <= goal)

        with variants.applied(name, constants):
            start = method.query(first.iterates, method.clock(first.count, case.start)), first
            return jnp.maximum(jax.lax.while_loop(unsolved, run_until_check, start)[1].count, FLOOR)

    return jax.jit(count)


def ratios(name: str, case: cases.Case) -> tuple[float, list[float]]:
    """The shipped rule's count, and each variant's over it, as geometric means."""
    count, shipped = counter(name, case), variants.defaults(name)

    def mean(changes: variants.Changes, budget: float) -> float:
        constants = {key: float(value) for key, value in (shipped | changes).items()}
        return float(np.exp(np.log([count(constants, s, budget) for s in range(REPEATS)]).mean()))

    base = mean({}, float(case.budget))
    budget = float(min(BUDGET_FACTOR * base, case.budget))
    base = mean({}, budget)
    return base, [mean(changes, budget) / base for changes in variants.VARIANTS[name].values()]


def failures(name: str, case: hard.Hard) -> np.ndarray:
    """For the shipped rule and then each variant, the draws of `case` that it fails."""
    method = transformation.bare_method(getattr(ou, name)(case.domain))
    first = transformation.start_state(method, case.start)

    def fails(constants: variants.Changes, key: jax.Array) -> jax.Array:
        v = jax.random.normal(key, (8,), first.peak.dtype)

        def step(t: jax.Array, carry: Any) -> Any:
            now = jnp.where(case.flips & (t < case.steps // 2), -v, v)
            grads = case.operator(carry[0], now, jax.random.fold_in(key, t))
            query, state = transformation.advance(method, grads, carry[1])
            counts = t >= (case.steps // 2 if case.stays else case.steps - 1)
            inaccurate = ~(case.error(state.iterates.answer(), v) <= case.limit)
            return query, state, carry[2] | (counts & inaccurate)

        with variants.applied(name, constants):
            start = method.query(first.iterates, method.clock(first.count, case.start)), first
            return jax.lax.fori_loop(0, case.steps, step, (*start, False))[2]

    shipped = variants.defaults(name)
    rows = [shipped, *(shipped | changes for changes in variants.VARIANTS[name].values())]
    constants = {key: np.array([row[key] for row in rows], first.peak.dtype) for key in shipped}
    everything = jax.jit(jax.vmap(jax.vmap(fails, (None, 0)), (0, None)))
    return np.sum(everything(constants, jax.random.split(jax.random.key(0), DRAWS)), axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("method", choices=SUITES)
    parser.add_argument("--data", type=pathlib.Path, help="a folder with LIBSVM files and netlib/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = [(c.kind, *ratios(options.method, c)) for c in SUITES[options.method](options.data)]
    kinds, counts, table = map(np.array, zip(*results, strict=True))
    groups = [*(kinds == kind for kind in TARGETS), kinds == kinds]

    names = np.array([case.name for case in hard.HARD[options.method]])
    failed = np.array([failures(options.method, case) for case in hard.HARD[options.method]]).T

    def row(label: str, values: np.ndarray, digits: int, fails: np.ndarray, shown: Any) -> None:
        means = (f"{np.exp(np.log(values[group]).mean()):,.{digits}f}" for group in groups)
        lost = ", ".join(
            f"{name} ({n})" for name, n in zip(names[shown], fails[shown], strict=True)
        )
        print(f"| {label} | {' | '.join(means)} | {lost} |")

    print(f"| without | {' | '.join(TARGETS)} | all | hard cases failed |\n" + "| --- " * 6 + "|")
    row("nothing: gradients", counts, 0, failed[0], failed[0] > 0)
    for label, *columns in zip(variants.VARIANTS[options.method], table.T, failed[1:], strict=True):
        row(label, columns[0], 2, columns[1], columns[1] >= failed[0] + EXTRA_FAILURES)


if __name__ == "__main__":
    main()
