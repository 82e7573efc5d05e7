"""What each mechanism of `quasi_newton` is worth."""

import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks.ablation import variants
from benchmarks.gradients import contenders, suite
from benchmarks.gradients.problem import TARGETS
from benchmarks.solve import cutest
from benchmarks.solve.evaluations import ACCURACY
from benchmarks.speed.timing import Table
from optax_universal.methods import transformation

BUDGET = 1500
KINDS = "CUTEst", "smooth", "non-smooth"


def _problems(data: pathlib.Path) -> Iterator[tuple[str, Callable[..., Any], Any, Any]]:
    for p in cutest.problems(data / "cutest.txt"):
        yield "CUTEst", p.loss, p.start, ou.quasi_newton(p.bounds and ou.domains.Box(*p.bounds))
    for q in (*suite.development(data), *suite.held_out(data)):
        if q.kind != "noisy":
            optimizer = ou.quasi_newton(contenders.domain_of(q), penalty=contenders.penalty_of(q))
            yield q.kind, q.loss_on, q.start, optimizer


def _counts(loss: Callable[..., Any], start: Any, optimizer: Any, accuracy: float) -> np.ndarray:
    """The evaluations of the shipped rule and then of each variant, up to the budget."""
    method, shipped = transformation.bare_method(optimizer), variants.defaults("quasi_newton")

    def step(it: Any, _: None) -> Any:
        value, grads = jax.value_and_grad(loss)(it.trial)
        it = method.observing(it.trial, value, None).step(grads, it, None)
        return it, it.lowest

    @jax.jit
    def values(constants: variants.Changes) -> jax.Array:
        with variants.applied("quasi_newton", constants):
            return jax.lax.scan(step, method.init(jnp.asarray(start)), length=BUDGET)[1]

    rows = [{}, *variants.QUASI_NEWTON.values()]
    runs = np.array([values({k: float(v) for k, v in (shipped | row).items()}) for row in rows])
    best = np.nanmin(runs)
    solved = runs <= best + accuracy * (runs[0, 0] - best)
    jax.clear_caches()
    return np.where(solved.any(axis=1), 1 + solved.argmax(axis=1), np.nan)


def ablation(data: pathlib.Path) -> Table:
    """`quasi_newton` without each mechanism: evaluations over the shipped rule's, and failures"""
    rows = [(kind, _counts(*rest, TARGETS.get(kind, ACCURACY))) for kind, *rest in _problems(data)]
    kinds, counts = map(np.array, zip(*rows, strict=True))
    table = [["without", *KINDS, "unsolved"]]
    for label, column in zip(["nothing", *variants.QUASI_NEWTON], counts.T, strict=True):
        logs = np.log(column / counts[:, 0])
        means = (f"{np.exp(np.nanmean(logs[kinds == kind])):.2f}" for kind in KINDS)
        table.append([label, *means, str(np.isnan(column).sum())])
    return table
