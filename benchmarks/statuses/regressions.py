"""Models of statistics on raw tables, given to `solve`. The oracles work on whitened columns."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.stats

import optax_universal as ou
from benchmarks.statuses import data
from benchmarks.statuses.data import Rng
from benchmarks.statuses.problem import Problem, minimise, single

# A few shapes, since each is compiled.
SHAPES = (100, 3), (200, 8), (300, 20)
# With this many columns `solve` keeps a limited memory.
WIDE = 1000, 120


def _table(rng: Rng) -> np.ndarray:
    return data.table(rng, *SHAPES[rng.choice(3, p=[0.4, 0.4, 0.2])])


def _oracle(X: np.ndarray, objective: Callable[[Any, Any], Any], unit: float = 1.0) -> np.ndarray:
    """The w that minimises `objective(X @ w / unit, w)`, which may also return constraints."""
    T = data.whitening(X)
    z = cp.Variable(T.shape[1])
    found = objective(X @ T @ z, unit * T @ z)
    minimise(*(found if isinstance(found, tuple) else (found,)))
    return unit * T @ z.value


def _newton(loss: Callable[..., Any], X: np.ndarray, y: np.ndarray, outputs: int = 1) -> np.ndarray:
    """The minimiser of a smooth `loss(w, X, y)`, by SciPy's trust region method."""
    T = data.whitening(X)
    with jax.enable_x64():
        found = scipy.optimize.minimize(
            jax.jit(loss),
            np.zeros(T.shape[1] * outputs),
            args=(X @ T, y),
            method="trust-exact",
            jac=jax.jit(jax.grad(loss)),
            hess=jax.jit(jax.hessian(loss)),
            tol=1e-10,
        )
    return (T @ found.x.reshape(-1, outputs)).ravel()


def _least_squares(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    T = data.whitening(X)
    return T @ np.linalg.lstsq(X @ T, y)[0]


def _squares(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean((X @ w - y) ** 2)


def _linear(rng: Rng, X: np.ndarray) -> Problem:
    y = data.targets(rng, X)
    return Problem(_squares, data.start(rng, X.shape[1]), {"args": (X, y)}, _least_squares(X, y))


def linear(rng: Rng) -> Problem:
    """linear regression"""
    return _linear(rng, _table(rng))


def wide_linear(rng: Rng) -> Problem:
    """linear regression, 120 columns"""
    X = np.c_[data.table(rng, WIDE[0], 6), single(rng.normal(size=(WIDE[0], WIDE[1] - 6)))]
    return _linear(rng, X)


def _one_hot(rng: Rng) -> np.ndarray:
    return np.c_[data.table(rng, 200, 4), np.eye(4)[rng.integers(4, size=200)]]


def collinear(rng: Rng) -> Problem:
    """linear regression, collinear indicators"""
    return _linear(rng, _one_hot(rng))


def _logistic(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean(jax.nn.softplus(-y * (X @ w)))


def _classifier(rng: Rng, X: np.ndarray) -> Problem:
    y = data.labels(rng, X)
    return Problem(_logistic, np.zeros(X.shape[1]), {"args": (X, y)}, _newton(_logistic, X, y))


def logistic(rng: Rng) -> Problem:
    """logistic regression"""
    return _classifier(rng, _table(rng) if rng.uniform() < 0.7 else _one_hot(rng))


def wide_logistic(rng: Rng) -> Problem:
    """logistic regression, 120 columns"""
    indicators = rng.uniform(size=(WIDE[0], WIDE[1] - 6)) < 0.3
    return _classifier(rng, np.c_[data.table(rng, WIDE[0], 6), indicators])


def _poisson(w: Any, X: Any, y: Any) -> Any:
    return jnp.sum(jnp.exp(X @ w) - y * (X @ w))


def poisson(rng: Rng) -> Problem:
    """Poisson regression"""
    X = _table(rng)
    y = rng.poisson(np.exp(rng.uniform(0, 4) + data.signal(rng, X) / 2)).astype(float)
    return Problem(_poisson, np.zeros(X.shape[1]), {"args": (X, y)}, _newton(_poisson, X, y))


def _softmax(w: Any, X: Any, y: Any) -> Any:
    return optax.softmax_cross_entropy(X @ w.reshape(-1, 3), y).mean()


def softmax(rng: Rng) -> Problem:
    """softmax regression"""
    X = data.table(rng, 200, 4)
    scores = np.transpose([data.signal(rng, X) for _ in range(3)]) + rng.gumbel(size=(200, 3))
    y = np.eye(3)[scores.argmax(1)]
    return Problem(_softmax, np.zeros(12), {"args": (X, y)}, _newton(_softmax, X, y, 3))


def _huber(w: Any, X: Any, y: Any, delta: Any) -> Any:
    return optax.huber_loss(X @ w, y, delta=delta).sum()


def huber(rng: Rng) -> Problem:
    """Huber regression"""
    y = data.targets(rng, X := _table(rng), heavy=True)
    delta = single(y.std() * 10 ** rng.uniform(-2, 0))
    truth = _oracle(X, lambda fit, _: cp.sum(cp.huber(fit - y / y.std(), delta / y.std())), y.std())
    return Problem(_huber, data.start(rng, X.shape[1]), {"args": (X, y, delta)}, truth)


def _absolute(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean(abs(X @ w - y))


def absolute(rng: Rng) -> Problem:
    """least absolute deviations"""
    y = data.targets(rng, X := _table(rng), heavy=True)
    truth = _oracle(X, lambda fit, _: cp.norm1(fit - y / y.std()), y.std())
    return Problem(_absolute, data.start(rng, X.shape[1]), {"args": (X, y)}, truth)


def _pinball(w: Any, X: Any, y: Any, level: Any) -> Any:
    return jnp.sum(jnp.maximum(level * (y - X @ w), (level - 1) * (y - X @ w)))


def quantile(rng: Rng) -> Problem:
    """quantile regression"""
    y, level = data.targets(rng, X := _table(rng)), single(rng.choice([0.1, 0.25, 0.75, 0.95]))

    def objective(fit: Any, _: Any) -> Any:
        return cp.sum(cp.maximum(level * (y / y.std() - fit), (level - 1) * (y / y.std() - fit)))

    truth = _oracle(X, objective, y.std())
    return Problem(_pinball, data.start(rng, X.shape[1]), {"args": (X, y, level)}, truth)


def _largest(w: Any, X: Any, y: Any) -> Any:
    return jnp.max(abs(X @ w - y))


def chebyshev(rng: Rng) -> Problem:
    """minimax regression"""
    y = data.targets(rng, X := _table(rng))
    truth = _oracle(X, lambda fit, _: cp.norm_inf(fit - y / y.std()), y.std())
    return Problem(_largest, data.start(rng, X.shape[1]), {"args": (X, y)}, truth)


def _hinge(w: Any, X: Any, y: Any, strength: Any) -> Any:
    return jnp.mean(jnp.maximum(0, 1 - y * (X @ w))) + strength * w[1:] @ w[1:]


def svm(rng: Rng) -> Problem:
    """support vector machine"""
    y, strength = data.labels(rng, X := _table(rng)), single(10 ** rng.uniform(-4, -1))

    def objective(fit: Any, w: Any) -> Any:
        return cp.mean(cp.pos(1 - cp.multiply(y, fit))) + strength * cp.sum_squares(w[1:])

    return Problem(_hinge, np.zeros(X.shape[1]), {"args": (X, y, strength)}, _oracle(X, objective))


def lasso(rng: Rng) -> Problem:
    """lasso with a free intercept"""
    y = data.targets(rng, X := _table(rng))
    strengths = single(y.std() * 10 ** rng.uniform(-3, 0) * (np.arange(X.shape[1]) > 0))

    def objective(fit: Any, w: Any) -> Any:
        return cp.mean((fit - y / y.std()) ** 2) + strengths / y.var() @ cp.abs(w)

    options = {"args": (X, y), "penalty": ou.penalties.L1(strengths)}
    return Problem(_squares, data.start(rng, X.shape[1]), options, _oracle(X, objective, y.std()))


def non_negative(rng: Rng) -> Problem:
    """non-negative least squares"""
    y = data.targets(rng, X := _table(rng))
    norms, options = np.linalg.norm(X, axis=0), {"args": (X, y), "domain": ou.domains.NonNegative()}
    truth = scipy.optimize.nnls(X / norms, y)[0] / norms
    return Problem(_squares, data.start(rng, X.shape[1]), options, truth)


def logistic_in_a_ball(rng: Rng) -> Problem:
    """logistic regression in a ball"""
    y = data.labels(rng, X := data.table(rng, 200, 8))
    radius = float(single(10 ** rng.uniform(-1, 1)))
    norm, ball = ((cp.norm1, ou.domains.L1Ball), (cp.norm2, ou.domains.L2Ball))[rng.integers(2)]
    units, z = 1 / np.maximum(np.linalg.norm(X, axis=0) / 14, 1), cp.Variable(8)
    fit = cp.mean(cp.logistic(-cp.multiply(y, X * units @ z)))
    minimise(fit, norm(cp.multiply(units, z)) <= radius)
    options = {"args": (X, y), "domain": ball(radius)}
    return Problem(_logistic, np.zeros(8), options, units * z.value)


def absolute_with_bounds(rng: Rng) -> Problem:
    """least absolute deviations with signs and a sum"""
    y = data.targets(rng, X := data.table(rng, 100, 5), heavy=True)
    lower, mean = np.r_[-np.inf, np.zeros(4)], single(X.mean(0))
    total, scales = single(y.mean()), X.std(0)[1:] / y.std()

    def objective(fit: Any, w: Any) -> Any:
        limits = cp.multiply(scales, w[1:]) >= 0, (mean @ w - total) / y.std() == 0
        return cp.norm1(fit - y / y.std()), *limits

    options = {
        "args": (X, y),
        "domain": ou.domains.Box(lower, np.inf),
        "constraints": [ou.constraints.Linear(mean, total, total)],
    }
    return Problem(_absolute, np.zeros(5), options, _oracle(X, objective, y.std()))


def _gamma(p: Any, draws: Any) -> Any:
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(draws, p[0], scale=p[1]))


def gamma_likelihood(rng: Rng) -> Problem:
    """likelihood of a gamma distribution"""
    draws = single(rng.gamma(10 ** rng.uniform(-0.3, 1.3), data.units(rng, decades=4), 200))
    shape, _, scale = scipy.stats.gamma.fit(draws, floc=0)
    options = {"args": (draws,), "domain": ou.domains.NonNegative()}
    return Problem(_gamma, np.ones(2), options, np.array([shape, scale]))


def polynomial(rng: Rng) -> Problem:
    """sum of squares of a parabola in raw years"""
    X, z = single(np.vander(rng.integers(1950, 2000) + np.arange(31.0), 3)), np.linspace(-1, 1, 31)
    y = single(100 + np.polyval(30 * rng.normal(size=3), z) + rng.normal(size=31))
    return Problem(_squares, np.zeros(3), {"args": (X, y)}, _least_squares(X, y))


def close_absolute(rng: Rng) -> Problem:
    """least absolute deviations that are thousands of times smaller than the terms"""
    X = single(np.c_[np.ones(100), rng.integers(1990, 2021, 100), rng.normal(5e4, 1.5e4, 100)])
    noise = rng.laplace(size=100) * 10 ** rng.uniform(-1, 1)
    y = single(X @ (rng.normal(size=3) * [100, 1, 1e-3]) + noise)
    truth = _oracle(X, lambda fit, _: cp.norm1(fit - y / y.std()), y.std())
    return Problem(_absolute, np.zeros(3), {"args": (X, y)}, truth)


def _total_variation(levels: Any, y: Any, strength: Any) -> Any:
    return jnp.sum((levels - y) ** 2) + strength * jnp.sum(abs(jnp.diff(levels)))


def total_variation(rng: Rng) -> Problem:
    """denoising of 30 readings with an offset, which has a kink between most neighbours"""
    unit, z = data.units(rng), cp.Variable(30)
    y = single(unit * (np.cumsum(rng.normal(size=30)) + 10 ** rng.uniform(0, 3)))
    strength = single(unit * 10 ** rng.uniform(0, 1))
    minimise(cp.sum_squares(z - (y - y.mean()) / unit) + strength / unit * cp.norm1(cp.diff(z)))
    truth = y.mean() + unit * z.value
    return Problem(_total_variation, np.zeros(30), {"args": (y, strength)}, truth)


def _probit(w: Any, X: Any, y: Any) -> Any:
    return -jnp.sum(jax.scipy.stats.norm.logcdf(y * (X @ w)))


def probit(rng: Rng) -> Problem:
    """probit regression"""
    y = data.labels(rng, X := data.table(rng, 200, 6))
    return Problem(_probit, np.zeros(6), {"args": (X, y)}, _newton(_probit, X, y))


def _expectile(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean(jnp.where(y > X @ w, 0.9, 0.1) * (y - X @ w) ** 2)


def expectile(rng: Rng) -> Problem:
    """expectile regression"""
    y = data.targets(rng, X := _table(rng), heavy=True)
    truth = y.std() * _newton(_expectile, X, y / y.std())
    return Problem(_expectile, data.start(rng, X.shape[1]), {"args": (X, y)}, truth)


def _insensitive(w: Any, X: Any, y: Any, width: Any) -> Any:
    return jnp.sum(jax.nn.relu(abs(X @ w - y) - width))


def support_vector_regression(rng: Rng) -> Problem:
    """regression that ignores small errors"""
    y = data.targets(rng, X := data.table(rng, 150, 5), heavy=True)
    width = single(0.02 * y.std())
    truth = _oracle(
        X, lambda fit, _: cp.sum(cp.pos(cp.abs(fit - y / y.std()) - width / y.std())), y.std()
    )
    return Problem(_insensitive, data.start(rng, 5), {"args": (X, y, width)}, truth)


def _beta(p: Any, draws: Any) -> Any:
    return -jnp.mean(jax.scipy.stats.beta.logpdf(draws, p[0], p[1]))


def beta_likelihood(rng: Rng) -> Problem:
    """likelihood of a beta distribution"""
    draws = single(rng.beta(*10 ** rng.uniform(0, 1.7, 2), 300))
    truth = np.array(scipy.stats.beta.fit(draws, floc=0, fscale=1)[:2])
    return Problem(_beta, np.ones(2), {"args": (draws,), "domain": ou.domains.NonNegative()}, truth)


FAMILIES = (
    *(linear, wide_linear, collinear, polynomial, logistic, wide_logistic, softmax, poisson, huber),
    *(absolute, close_absolute, quantile, chebyshev, svm, lasso, non_negative, logistic_in_a_ball),
    *(absolute_with_bounds, gamma_likelihood, total_variation),
)
TEST_SET = probit, expectile, support_vector_regression, beta_likelihood
