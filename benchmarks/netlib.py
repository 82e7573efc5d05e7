"""Linear programs of the Netlib collection, read and solved by HiGHS."""

import gzip
import pathlib
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse

import optax_universal as ou


class LinearProgram(NamedTuple):
    """Minimise `cost @ x` with `x` within `bounds` and `matrix @ x` within `constraint_bounds`."""

    cost: np.ndarray
    matrix: scipy.sparse.csc_array
    bounds: tuple[np.ndarray, np.ndarray]
    constraint_bounds: tuple[np.ndarray, np.ndarray]
    solution: np.ndarray
    optimum: float


def read(file: pathlib.Path) -> LinearProgram:
    """The program in a gzipped MPS file."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        unpacked = pathlib.Path(folder, "program.mps")
        unpacked.write_bytes(gzip.decompress(file.read_bytes()))
        solver.readModel(str(unpacked))
    solver.run()
    lp, solution = solver.getLp(), np.array(solver.getSolution().col_value)
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return LinearProgram(
        np.array(lp.col_cost_),
        scipy.sparse.csc_array(entries, (lp.num_row_, lp.num_col_)),
        (np.array(lp.col_lower_), np.array(lp.col_upper_)),
        (np.array(lp.row_lower_), np.array(lp.row_upper_)),
        solution,
        float(np.dot(lp.col_cost_, solution)),
    )


def as_game(program: LinearProgram) -> tuple[Callable[..., Any], ou.domains.Domain]:
    """The Lagrangian and its domain, if each constraint is an equality or has one bound."""
    A, (low, high) = program.matrix.toarray(), program.constraint_bounds
    side = np.where(np.isfinite(low), low, high)
    signs = np.where(np.isfinite(high), -np.inf, 0), np.where(np.isfinite(low), np.inf, 0)
    domain = ou.domains.Product((ou.domains.Box(*program.bounds), ou.domains.Box(*signs)))
    return lambda x, m: program.cost @ x + m @ (side - A @ x), domain
