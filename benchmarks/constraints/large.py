"""Large problems with sparse constraints."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import optax_universal as ou
from benchmarks.speed.timing import Table, seconds

VARIABLES, ROW_ENTRIES = 100_000, 50
# A step is timed as the difference between runs of these lengths.
SHORT, LONG = 10, 30
LOSSES = {
    "projection": lambda x, c: jnp.sum((x - c) ** 2) / 2,
    "softplus": lambda x, c: jnp.sum(jax.nn.softplus(-4 * c * x) + x**2 / 10),
    "linear program": lambda x, c: -c @ x,
}


def _solver(loss: Any, variables: int) -> Any:
    """Within the unit box, with a tenth as many constraints, half of them equalities."""
    rng, count = np.random.default_rng(0), variables // 10
    A = scipy.sparse.random_array(
        (count, variables), density=ROW_ENTRIES / variables, rng=rng, data_sampler=rng.normal
    )
    upper = A @ rng.uniform(size=variables)
    limits = ou.constraints.Linear(A, np.where(np.arange(count) % 2, upper, -np.inf), upper)
    terms = dict(args=(rng.normal(size=variables),), domain=ou.domains.Box(0, 1))
    return functools.partial(ou.solve, loss, np.zeros(variables), constraints=limits, **terms)


def _step_seconds(solve: Any) -> float:
    _, short, long = (seconds(functools.partial(solve, max_steps=n)) for n in (1, SHORT, LONG))
    return (long - short) / (LONG - SHORT)


def growth() -> Table:
    """1e5 variables and 1e4 sparse constraints, with compiling, and a step at ten times both"""
    table = [["loss", "status", "steps", "seconds", "violation", "gap / value", "step at 1e6"]]
    for name, loss in LOSSES.items():
        solve = _solver(loss, VARIABLES)
        once = functools.cache(solve)
        time, result = seconds(once), once()
        ratio = _step_seconds(_solver(loss, 10 * VARIABLES)) / _step_seconds(solve)
        errors = (f"{x:.0e}" for x in (result.violation, result.gap / abs(result.value)))
        status = f"`{ou.Status(int(result.status)).name}`"
        table.append([name, status, f"{result.steps:,}", f"{time:.0f}", *errors, f"{ratio:.1f}"])
        print(f"<!-- {table[-1]} -->", flush=True)
    return table
