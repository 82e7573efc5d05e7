"""The sizes up to which a factorisation is unrolled under `vmap`."""

import functools
from typing import Any

import jax
import numpy as np

from benchmarks.speed.timing import Table, race, seconds
from optax_universal._xla import _tiny_systems as tiny

BATCH_SIZE, COLUMNS = 1000, (2, 4, 6, 8, 12)


def _compared(unrolled: tiny.Routine, usual: tiny.Routine, *args: Any) -> list[str]:
    calls = {
        name: functools.partial(jax.jit(jax.vmap(routine)), *jax.device_put(args))
        for name, routine in {"unrolled": unrolled, "LAPACK": usual}.items()
    }
    more, times = seconds(calls["unrolled"]) - seconds(calls["LAPACK"]), race(calls, 20)
    return [f"{times['LAPACK'] / times['unrolled']:.1f}", f"{more:.2f}"]


def tiny_systems() -> Table:
    """1,000 tiny factorisations under `vmap`: unrolled, against LAPACK"""
    table = [["factorisation", "shape", "times faster", "more compiling, s"]]
    rng = np.random.default_rng(0)
    for n in COLUMNS:
        roots = rng.normal(size=(BATCH_SIZE, n, n))
        system = roots @ roots.mT + np.eye(n), rng.normal(size=(BATCH_SIZE, n))
        figures = _compared(tiny.by_elimination, tiny.by_cholesky, *system)
        table.append(["Cholesky", f"{n} x {n}", *figures])
        for m in 2 * n, 15 * n:
            matrices = rng.normal(size=(BATCH_SIZE, m, n))
            figures = _compared(tiny.by_gram_schmidt, tiny.by_householder, matrices)
            table.append(["QR", f"{m} x {n}", *figures])
    return table
