"""Many small fits under one `vmap`, against a loop of SciPy's `curve_fit`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks.speed.timing import Table, race, seconds

# The loop's time is in proportion to its length, so it is timed on a part and scaled up.
FITS, LOOPED_FITS = 10_000, 1000
# A fit is as low as another within this, which is above the error at SciPy's default tolerances.
ACCURACY = 1e-6
TIMES, START = np.linspace(0, 10, 60), np.array([1.0, 5, 2])
BOUNDS = {"free": None, "bounded": (np.array([0, 0, 0.1]), np.array([100.0, 10, 10]))}


def _bell(t: Any, height: Any, centre: Any, width: Any, xp: Any = np) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2)


def _jacobian(t: np.ndarray, height: float, centre: float, width: float) -> np.ndarray:
    z = (t - centre) / width
    bell = np.exp(-(z**2) / 2)
    slope = height / width * bell * z
    return np.array([bell, slope, slope * z]).T


def _ours(bounds: Any, y: jax.Array) -> ou.Result:
    domain = bounds and ou.domains.Box(*bounds)
    return ou.least_squares(lambda p: _bell(TIMES, *p, jnp) - y, START, domain=domain)


def _looped(bounds: Any, ys: np.ndarray) -> np.ndarray:
    """The values that MINPACK reaches, or TRF if there are bounds, with a Jacobian in NumPy."""
    options = {"jac": _jacobian, "bounds": bounds or (-np.inf, np.inf), "check_finite": False}

    def value(y: np.ndarray) -> float:
        try:
            info = scipy.optimize.curve_fit(_bell, TIMES, y, START, full_output=True, **options)[2]
        except RuntimeError:
            return np.inf
        return info["fvec"] @ info["fvec"] / 2

    return np.array([value(y) for y in ys])


def many_fits() -> Table:
    """10,000 fits of a bell curve to 60 points: `least_squares` under `vmap`, and `curve_fit`"""
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 3, 0.5], [10, 7, 2], (FITS, 3))
    ys = _bell(TIMES, *truths.T[:, :, None]) + 0.1 * rng.normal(size=(FITS, TIMES.size))
    header = "compiling, s", "`vmap`, s", "loop, s", "times faster", "as low", "`CONVERGED`"
    table = [["fits", *header, "median steps", "most steps"]]
    for name, bounds in BOUNDS.items():
        fit = jax.jit(jax.vmap(functools.partial(_ours, bounds)))
        compiled = functools.cache(lambda fit=fit: fit.lower(ys).compile())
        compiling, call = seconds(compiled), functools.partial(compiled(), ys)
        ours, results = race({name: call}, 2)[name], call()
        loop = functools.cache(functools.partial(_looped, bounds, ys[:LOOPED_FITS]))
        theirs = seconds(loop) * FITS / LOOPED_FITS
        as_low = results.value[:LOOPED_FITS] <= loop() * (1 + ACCURACY)
        shares = (
            f"{np.mean(hits):.2%}" for hits in (as_low, results.status == ou.Status.CONVERGED)
        )
        times = (f"{figure:.2f}" for figure in (compiling, ours, theirs, theirs / ours))
        steps = f"{np.median(results.steps):.0f}", f"{results.steps.max():,}"
        table.append([name, *times, *shares, *steps])
        print(f"<!-- {table[-1]} -->", flush=True)
    return table
