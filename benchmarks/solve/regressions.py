"""`least_squares` on NIST's nonlinear regressions, against SciPy's TRF."""

import pathlib
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks import nist
from benchmarks.speed.timing import Table, geometric_mean

# NIST certifies 11 digits. Four of each parameter is the usual mark of a solved regression, and
# three of a deviation are more than anyone reports.
CERTIFIED_DIGITS, VALUE_DIGITS, DEVIATION_DIGITS = 11, 4, 3
# SciPy's default tolerance, and about the tightest that it takes.
TRF_TOLS = {"TRF": 1e-8, "TRF at 1e-15": 1e-15}
# That of `least_squares`. SciPy's default of 100 for each parameter ends some fits early.
BUDGET = 10_000


class Fit(NamedTuple):
    """The evaluations of the residuals, and the correct digits of the worst entry."""

    evaluations: int
    value_digits: float
    deviation_digits: float


def _digits(found: Any, certified: np.ndarray) -> float:
    error = np.max(abs(np.asarray(found) / certified - 1))
    return float(np.log10(1 / max(error, 10.0**-CERTIFIED_DIGITS))) if error < 1 else 0.0


def _fit(p: nist.Regression, evaluations: Any, params: Any, deviations: Any) -> Fit:
    return Fit(int(evaluations), _digits(params, p.certified), _digits(deviations, p.deviations))


def _trf(p: nist.Regression, residuals: Any, jacobian: Any, start: np.ndarray, tol: float) -> Fit:
    """With the deviations that `curve_fit` would give."""
    with np.errstate(all="ignore"):
        options = {"ftol": tol, "xtol": tol, "gtol": tol, "max_nfev": BUDGET}
        end = scipy.optimize.least_squares(residuals, start, jacobian, **options)
    variance = 2 * end.cost / (end.fun.size - end.x.size)
    deviations = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(end.jac), axis=1)
    return _fit(p, end.nfev, end.x, deviations)


def on_nist(data: pathlib.Path, match: str = "") -> Table:
    """NIST: evaluations, and digits of the certified values / of the certified deviations"""
    names = ["`least_squares`", *TRF_TOLS]
    table, rows = [["regression", "status", *(c for name in names for c in (name, "digits"))]], []
    for p in (p for p in nist.problems(data / "nist") if match in p.name):
        jitted = jax.jit(p.residuals), jax.jit(jax.jacfwd(p.residuals))
        for label, start in zip(("far", "near"), p.starts, strict=True):
            result = ou.least_squares(p.residuals, start, max_steps=BUDGET)
            ours = _fit(
                p, result.steps, result.params, ou.standard_errors(p.residuals, result.params)
            )
            rows.append([ours, *(_trf(p, *jitted, start, tol) for tol in TRF_TOLS.values())])
            cells = (cell for n, a, b in rows[-1] for cell in (f"{n:,}", f"{a:.1f} / {b:.1f}"))
            table.append([f"{p.name}, {label}", f"`{ou.Status(int(result.status)).name}`", *cells])
            print(f"<!-- {table[-1]} -->", flush=True)

    counts, values, deviations = np.array(rows).T
    summaries = {
        f"of {len(rows)}: values to {VALUE_DIGITS} digits": np.sum(values >= VALUE_DIGITS, 1),
        f"deviations to {DEVIATION_DIGITS} digits": np.sum(deviations >= DEVIATION_DIGITS, 1),
        "evaluations in all": counts.sum(1),
        "fits on which ours takes no more": np.sum(counts[0] <= counts, 1),
        "ours over each, geometric mean": [round(geometric_mean(r), 2) for r in counts[0] / counts],
    }
    for label, figures in summaries.items():
        table.append([label, "", *(cell for figure in figures for cell in (f"{figure:,g}", ""))])
    return table
