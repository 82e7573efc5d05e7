"""Curves for `least_squares`, from ones or a rough guess. SciPy's fits start at the true curve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks.statuses import data
from benchmarks.statuses.data import Rng
from benchmarks.statuses.problem import Problem, single


def _guess(rng: Rng, p: np.ndarray, spread: Any = 3.0) -> np.ndarray:
    """`p`, wrong by factors of up to `spread`."""
    return single(p * np.asarray(spread) ** rng.uniform(-1, 1, len(p)))


def _fit(rng: Rng, fun: Callable[..., Any], t: Any, p: Any, start: Any, **options: Any) -> Problem:
    """Data around the curve with the parameters `p`. A robust `loss` gets outliers."""
    t = single(t)
    with jax.enable_x64():
        curve = np.asarray(fun(jnp.asarray(p), t, 0))
        level = curve.std() * 10 ** rng.uniform(-3, -1)
        y = single(curve + level * rng.standard_t(1.5 if "loss" in options else 30, len(t)))
        if "loss" in options:
            options["f_scale"] = float(single(level))
        box, residuals = options.get("domain"), jax.jit(fun)
        found = scipy.optimize.least_squares(
            lambda z: residuals(z * p, t, y) / level,
            np.ones(len(p)),
            jac="3-point",
            bounds=(-np.inf if box is None else 0, np.inf),
            loss=options.get("loss", "linear"),
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14),
        )
    return Problem(fun, start, options | {"args": (t, y)}, found.x * p, is_fit=True, convex=False)


def _linear(p: Any, X: Any, y: Any) -> Any:
    return X @ p - y


def _linear_fit(rng: Rng, X: np.ndarray, y: np.ndarray, **options: Any) -> Problem:
    norms, box = np.linalg.norm(X, axis=0), options.get("domain")
    bounds = (-np.inf, np.inf) if box is None else (box.lower, box.upper)
    found = scipy.optimize.lsq_linear(X / norms, y / y.std(), bounds, "bvls", tol=1e-14)
    start, truth = data.start(rng, X.shape[1]), found.x * y.std() / norms
    return Problem(_linear, start, options | {"args": (X, y)}, truth, is_fit=True)


def trend(rng: Rng) -> Problem:
    """parabola in raw years, or a cubic in ages"""
    first, degree = (rng.integers(1900, 2000), 2) if rng.integers(2) else (rng.integers(10, 50), 3)
    t, z = first + np.arange(31.0), np.linspace(-1, 1, 31)
    y = 100 + np.polyval(20 * rng.normal(size=degree + 1), z) + rng.normal(size=31)
    return _linear_fit(rng, single(np.vander(t, degree + 1)), single(data.units(rng) * y))


def bounded_columns(rng: Rng) -> Problem:
    """raw columns with signs"""
    X = data.table(rng, 200, 8)
    box = ou.domains.Box(np.r_[-np.inf, np.zeros(7)], np.inf)
    return _linear_fit(rng, X, data.targets(rng, X), domain=box)


def _decay(p: Any, t: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def _decay_fit(rng: Rng, **options: Any) -> Problem:
    height, span = 10 ** rng.uniform(-3, 5), 10 ** rng.uniform(0, 2)
    p = np.array([height, rng.uniform(2, 10) / span, height * rng.uniform(0.05, 1)])
    start = np.ones(3) if rng.integers(3) else _guess(rng, p)
    return _fit(rng, _decay, np.linspace(0, span, 60), p, start, **options)


def decay(rng: Rng) -> Problem:
    """decay to a floor"""
    return _decay_fit(rng)


def robust_decay(rng: Rng) -> Problem:
    """decay with outliers, a robust loss and bounds"""
    return _decay_fit(rng, loss="soft_l1", domain=ou.domains.NonNegative())


def _signal(p: Any, t: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * t) - y


def faint(rng: Rng) -> Problem:
    """decay of a size from 1e-20 to 1e15"""
    p = np.array([10 ** rng.uniform(-20, 15), rng.uniform(0.2, 2)])
    return _fit(rng, _signal, np.linspace(0, 4, 20), p, np.r_[_guess(rng, p)[0], 1])


def _dose_response(p: Any, dose: Any, y: Any) -> Any:
    return p[0] / (1 + (dose / p[1]) ** p[2]) - y


def dose_response(rng: Rng) -> Problem:
    """Hill's curve, with a dose of zero"""
    p = np.array([rng.choice([1, 100]), 10 ** rng.uniform(-2, 2), rng.uniform(0.5, 3)])
    doses = np.r_[0, p[1] * np.logspace(-2, 2, 11) * rng.uniform(0.5, 2)]
    return _fit(rng, _dose_response, doses, p, np.r_[_guess(rng, p)[:2], 1])


def _sigmoid(p: Any, x: Any, y: Any) -> Any:
    return 1 / (1 + jnp.exp((p[0] - x) / p[1])) - y


def threshold(rng: Rng) -> Problem:
    """a sigmoid whose exponential overflows"""
    p = np.array([rng.uniform(100, 2000), rng.uniform(1, 4)])
    x = np.r_[0, p[0] + p[1] * np.linspace(-4, 4, 9)]
    return _fit(rng, _sigmoid, x, p, single([p[0] + p[1] * rng.normal(), 10]))


def _peak(p: Any, x: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3] - y


def peak(rng: Rng) -> Problem:
    """spectral line on a background"""
    height, centre, width = data.units(rng, decades=5), rng.uniform(400, 700), rng.uniform(1, 5)
    p = np.array([height, centre, width, height * rng.uniform(0.1, 2)])
    start = _guess(rng, p, [3, 1 + width / centre, 2, 2])
    return _fit(rng, _peak, centre + np.linspace(-20, 25, 80), p, start)


def _saturation(p: Any, s: Any, y: Any) -> Any:
    return p[0] * s / (p[1] + s) - y


def michaelis_menten(rng: Rng) -> Problem:
    """Michaelis-Menten kinetics"""
    p = np.array([10 ** rng.uniform(-6, 3), 10 ** rng.uniform(-4, 2)])
    terms = {"domain": ou.domains.NonNegative()}
    return _fit(rng, _saturation, p[1] * np.logspace(-1, 1.3, 15), p, np.ones(2), **terms)


def _power(p: Any, x: Any, y: Any) -> Any:
    return p[0] * x ** p[1] - y


def power_law(rng: Rng) -> Problem:
    """power law"""
    p = np.array([10 ** rng.uniform(-3, 3), rng.choice([-1, 1]) * rng.uniform(0.3, 2.5)])
    return _fit(rng, _power, np.logspace(0, 1.5, 30) * 10 ** rng.uniform(-1, 3), p, np.ones(2))


def _arrhenius(p: Any, temperature: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-p[1] / (8.314 * temperature)) - y


def arrhenius(rng: Rng) -> Problem:
    """Arrhenius's law"""
    p = np.array([10 ** rng.uniform(4, 10), rng.uniform(3e4, 7e4)])
    return _fit(rng, _arrhenius, np.linspace(290, 350, 20), p, _guess(rng, p, [30, 1.3]))


def _rise(p: Any, t: Any, y: Any) -> Any:
    return p[0] * (1 - jnp.exp(-p[1] * t)) - y


def rise(rng: Rng) -> Problem:
    """rise to a ceiling, from ones that may lie on a plateau"""
    span = 10 ** rng.uniform(0, 3)
    p = np.array([10 ** rng.uniform(-1, 5), rng.uniform(2, 6) / span])
    return _fit(rng, _rise, np.linspace(0, span, 40), p, np.ones(2))


def _relaxation(p: Any, t: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-t / p[1]) + p[2] - y


def lifetime(rng: Rng) -> Problem:
    """decay with a time constant"""
    height, span = 10 ** rng.uniform(0, 4), 10 ** rng.uniform(0, 2.5)
    p = np.array([height, span / rng.uniform(2, 6), height * rng.uniform(-1, 1)])
    return _fit(rng, _relaxation, np.linspace(0, span, 40), p, np.ones(3))


def _logistic(p: Any, day: Any, y: Any) -> Any:
    return p[0] / (1 + jnp.exp(-p[1] * (day - p[2]))) - y


def growth(rng: Rng) -> Problem:
    """logistic growth of up to a million cases, from ones"""
    p = np.array([10 ** rng.uniform(1, 6), rng.uniform(0.15, 0.6), rng.uniform(15, 35)])
    return _fit(rng, _logistic, np.arange(50.0), p, np.ones(3))


def _diode(p: Any, volts: Any, y: Any) -> Any:
    return p[0] * (jnp.exp(volts / (0.02585 * p[1])) - 1) - y


def diode(rng: Rng) -> Problem:
    """current of a diode"""
    p = np.array([10 ** rng.uniform(-14, -9), rng.uniform(1, 2)])
    return _fit(rng, _diode, np.linspace(0.3, 0.7, 20), p, single([1e-12, 1.5]))


def _gompertz(p: Any, t: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t)) - y


def gompertz(rng: Rng) -> Problem:
    """Gompertz's curve"""
    span = 10 ** rng.uniform(0.5, 2)
    p = np.array([10 ** rng.uniform(0, 4), rng.uniform(2, 8), rng.uniform(4, 8) / span])
    start = np.ones(3) if rng.integers(2) else _guess(rng, p)
    return _fit(rng, _gompertz, np.linspace(0, span, 40), p, start)


def _resonance(p: Any, frequency: Any, y: Any) -> Any:
    return p[0] / (1 + ((frequency - p[1]) / p[2]) ** 2) - y


def resonance(rng: Rng) -> Problem:
    """Lorentzian line at up to a gigahertz"""
    centre = 10 ** rng.uniform(2, 9)
    p = np.array([data.units(rng), centre, width := centre * 10 ** rng.uniform(-3, -1)])
    start = _guess(rng, p, [3, 1 + width / centre, 3])
    return _fit(rng, _resonance, centre + width * np.linspace(-6, 7, 70), p, start)


def seasons(rng: Rng) -> Problem:
    """a trend and two harmonics, in days since the year 1"""
    days = rng.integers(730_000, 738_000) + 7 * np.arange(150.0)
    angles = 2 * np.pi / 365.25 * days[:, None] * [1, 2]
    X = single(np.c_[np.ones(150), days, np.sin(angles), np.cos(angles)])
    return _linear_fit(rng, X, data.targets(rng, X))


FAMILIES = (
    *(trend, bounded_columns, decay, robust_decay, faint, lifetime, rise, growth, dose_response),
    *(threshold, peak, michaelis_menten, power_law, arrhenius, diode),
)
TEST_SET = gompertz, resonance, seasons
