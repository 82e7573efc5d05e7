"""The size up to which a Cholesky solve is unrolled under `vmap`."""

import functools

import jax
import numpy as np

from benchmarks.speed.timing import Table, race, seconds
from optax_universal._compiler._tiny_systems import by_cholesky, by_elimination

LANES, SIZES = 1000, (2, 4, 6, 8, 12, 16)


def tiny_systems() -> Table:
    """1,000 positive definite systems under `vmap`: unrolled elimination, and LAPACK"""
    table = [["unknowns", "times faster", "more compiling, s"]]
    for size in SIZES:
        rng = np.random.default_rng(0)
        roots = rng.normal(size=(LANES, size, size))
        system = jax.device_put((roots @ roots.mT + np.eye(size), rng.normal(size=(LANES, size))))
        calls = {
            name: functools.partial(jax.jit(jax.vmap(solve)), *system)
            for name, solve in {"unrolled": by_elimination, "LAPACK": by_cholesky}.items()
        }
        more, times = seconds(calls["unrolled"]) - seconds(calls["LAPACK"]), race(calls, 20)
        table.append([str(size), f"{times['LAPACK'] / times['unrolled']:.1f}", f"{more:.2f}"])
    return table
