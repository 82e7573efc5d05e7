"""Problems with known optima that are too large for the solver's dense methods."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks.solve.hard_problems import Problem, minimum
from optax_universal import Status
from optax_universal.constraints import Linear, Nonlinear

# Ten times the default `tol` of a large problem with kinks.
KINK_ACCURACY = 1e-3
# The duality gap that `CONVERGED` allows there.
CERTIFIED_ACCURACY = 3e-3


def _pinball(x: jax.Array, matrix: Any, target: Any, quantile: float) -> jax.Array:
    residuals = target - matrix @ x
    return jnp.maximum(quantile * residuals, (quantile - 1) * residuals).sum()


def kinks() -> Iterator[Problem]:
    """Quantile regressions in 120 variables."""
    z = cp.Variable(120)
    for seed, quantile in itertools.product(range(3), (0.5, 0.9)):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(400, z.size))
        target = matrix @ rng.normal(size=z.size) + rng.standard_t(2, 400)
        residuals = target - matrix @ z
        least = minimum(cp.sum(cp.maximum(quantile * residuals, (quantile - 1) * residuals)))
        for units in 1.0, 10 ** rng.uniform(-2, 2, z.size):
            args = matrix * units, target, quantile
            call = functools.partial(ou.solve, _pinball, np.zeros(z.size), args=args)
            yield Problem(f"quantile {quantile} {seed}", call, (least,), accuracy=KINK_ACCURACY)


def _hinge(x: jax.Array, matrix: Any, ridge: float) -> jax.Array:
    return jnp.maximum(0, 1 - matrix @ x).mean() + ridge / 2 * x @ x


def support_vector_machine(seed: int) -> Problem:
    """A hinge loss in 120 badly scaled variables. The classes nearly separate: a narrow valley."""
    rng, z = np.random.default_rng(seed), cp.Variable(120)
    units = np.geomspace(0.1, 10, z.size) ** (seed % 3 / 2 + 0.5)
    matrix = rng.normal(size=(300, z.size)) * units + (seed % 4 == 0)
    labels = np.sign(matrix @ rng.normal(size=z.size) + 3 * rng.normal(size=300))
    matrix, ridge = labels[:, None] * matrix, 10.0 ** (-1 - seed % 5 / 2)
    least = minimum(cp.mean(cp.pos(1 - matrix @ z)) + ridge / 2 * cp.sum_squares(z))
    call = functools.partial(ou.solve, _hinge, np.zeros(z.size), args=(matrix, ridge))
    return Problem(f"hinge {seed}", call, (least,), accuracy=CERTIFIED_ACCURACY)


def valleys() -> Iterator[Problem]:
    """Support vector machines, most of which `solve` cannot finish, and must not certify."""
    return map(support_vector_machine, range(60))


def _softplus(x: jax.Array, slopes: Any, *_: Any) -> jax.Array:
    return jax.nn.softplus(slopes * x).sum()


def _ball_and_planes(x: jax.Array, _: Any, normals: Any, units: Any) -> jax.Array:
    return units * jnp.append(x @ x, normals @ x)


def constrained() -> Iterator[Problem]:
    """A smooth loss in 400 variables, in a ball and on 20 planes, which may not meet it."""
    z = cp.Variable(400)
    for seed, spread, reach in itertools.product(range(3), (0, 3), (0.3, 0.98, 1.5)):
        rng = np.random.default_rng(seed)
        slopes, units = 10 ** rng.uniform(-1, 1, z.size), 10 ** rng.uniform(-spread, spread, 21)
        normals = rng.normal(size=(20, z.size)) + rng.normal(size=z.size)
        nearest = normals.T @ rng.normal(size=20)
        offsets = normals @ nearest * reach * 10 / np.linalg.norm(nearest)
        constraint = Nonlinear(
            _ball_and_planes, units * np.r_[-np.inf, offsets], units * np.r_[100, offsets]
        )
        terms = dict(args=(slopes, normals, units), constraints=constraint)
        call = functools.partial(ou.solve, _softplus, np.zeros(z.size), **terms)
        name = f"planes at {reach} radii, spread {spread}, {seed}"
        if reach > 1:
            yield Problem(name, call, (), status=Status.INFEASIBLE)
        else:
            loss = cp.sum(cp.logistic(cp.multiply(slopes, z)))
            yield Problem(name, call, (minimum(loss, cp.norm(z) <= 10, normals @ z == offsets),))


def _cost(x: jax.Array, prices: Any) -> jax.Array:
    return prices @ x


def programs() -> Iterator[Problem]:
    """Production plans for 120 goods in mixed units. In some, one good is free to make."""
    z = cp.Variable(120, nonneg=True)
    for seed, spread, bounded in itertools.product(range(4), (0, 3), (True, False)):
        rng = np.random.default_rng(seed)
        uses = rng.uniform(0.1, 5, (60, z.size)) * (rng.random((60, z.size)) < 0.3)
        prices, stocks = -rng.uniform(1, 10, z.size), rng.uniform(10, 100, 60)
        uses[:, 0] = uses[:, 0] if bounded else -uses[:, 1]
        columns, lines = (10 ** rng.uniform(-spread, spread, n) for n in (z.size, 60))
        constraint = Linear(lines[:, None] * uses * columns, upper=lines * stocks)
        terms = dict(
            args=(prices * columns,), domain=ou.domains.NonNegative(), constraints=constraint
        )
        call = functools.partial(ou.solve, _cost, np.zeros(z.size), **terms)
        name = f"production, spread {spread}, {seed}"
        if bounded:
            yield Problem(name, call, (minimum(prices @ z, uses @ z <= stocks),))
        else:
            yield Problem(name, call, (), status=Status.UNBOUNDED)
