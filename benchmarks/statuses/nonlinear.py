"""Problems with curved constraints or valleys, most of them with closed forms."""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

import optax_universal as ou
from benchmarks.statuses import data
from benchmarks.statuses.data import Rng
from benchmarks.statuses.problem import Problem, minimise, single
from optax_universal import Status
from optax_universal.constraints import Linear, Nonlinear


def _change_of_variables(rng: Rng, n: int, decades: float = 2) -> np.ndarray:
    """A rotation with singular values over so many `decades`, and mixed units."""
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return single(left * 10 ** rng.uniform(-decades, 0, n) @ right * data.units(rng, n, 2))


def _cost(x: Any, cost: Any, *_: Any) -> Any:
    return cost @ x


def _squared_distance(x: Any, _: Any, A: Any, centre: Any) -> Any:
    return jnp.sum((A @ x - centre) ** 2)


def _distance(x: Any, _: Any, A: Any, centre: Any) -> Any:
    return jnp.linalg.norm(A @ x - centre)


def _on_ellipsoid(rng: Rng, fn: Any, centre: np.ndarray) -> Problem:
    A = _change_of_variables(rng, n := len(centre))
    cost = single(rng.normal(size=n) @ A * data.units(rng))
    gradient = np.linalg.solve(A.T, cost)
    truth = np.linalg.solve(A, centre - gradient / np.linalg.norm(gradient))
    options = {"args": (cost, A, centre), "constraints": [Nonlinear(fn, upper=1.0)]}
    return Problem(_cost, data.start(rng, n), options, truth)


def ellipsoid(rng: Rng) -> Problem:
    """linear cost on an ellipsoid"""
    return _on_ellipsoid(rng, _squared_distance, single(rng.normal(size=rng.choice([3, 8]))))


def cone(rng: Rng) -> Problem:
    """linear cost with a limit on a norm, whose derivative is NaN at zeros"""
    return _on_ellipsoid(rng, _distance, np.zeros(rng.choice([3, 8])))


def _two_distances(x: Any, _: Any, A: Any, centres: Any) -> Any:
    return jnp.sum(((A @ x)[None] - centres) ** 2, axis=1)


def disjoint(rng: Rng) -> Problem:
    """two ellipsoids that do not meet"""
    A, centre, apart = _change_of_variables(rng, 4), rng.normal(size=4), rng.normal(size=4)
    apart *= (2 + 10 ** rng.uniform(-1.5, 1)) / np.linalg.norm(apart)
    args = single(rng.normal(size=4) @ A), A, single([centre, centre + apart])
    options = {"args": args, "constraints": [Nonlinear(_two_distances, upper=1.0)]}
    return Problem(_cost, data.start(rng, 4), options, Status.INFEASIBLE)


def _nothing(x: Any, *_: Any) -> float:
    return 0.0


def equations(rng: Rng) -> Problem:
    """a point on an ellipsoid, with a constant loss"""
    A, centre = _change_of_variables(rng, 3), single(rng.normal(size=3))
    options = {"args": (0, A, centre), "constraints": [Nonlinear(_squared_distance, 1.0, 1.0)]}
    return Problem(_nothing, data.start(rng, 3), options, np.linalg.solve(A, centre + np.eye(3)[0]))


def _material(x: Any, prices: Any) -> Any:
    return prices @ (jnp.roll(x, 1) * jnp.roll(x, 2))


def _volume(x: Any, _: Any) -> Any:
    return jnp.prod(x)


def container(rng: Rng) -> Problem:
    """cheapest box of a given volume"""
    prices, volume = single(rng.uniform(1, 10, 3)), single(10 ** rng.uniform(-4, 7))
    options = {
        "args": (prices,),
        "domain": ou.domains.NonNegative(),
        "constraints": [Nonlinear(_volume, volume)],
    }
    start = single(10 ** rng.uniform(-1, 2, 3)) if rng.integers(2) else np.ones(3)
    return Problem(_material, start, options, prices * (volume / prices.prod()) ** (1 / 3))


def _negative_entropy(p: Any) -> Any:
    return -jax.scipy.special.entr(p).sum()


def entropy(rng: Rng) -> Problem:
    """greatest entropy with two raw moments"""
    points = np.linspace(*np.sort(rng.uniform(0, 10, 2) + np.array([0, 10])), 12) * data.units(rng)
    moments, z = single([points, points**2]), np.linspace(-1, 1, 12)
    shares = scipy.special.softmax(rng.normal() * z + rng.normal() * z**2)
    sides = single(moments @ shares)
    options = {"domain": ou.domains.Simplex(), "constraints": [Linear(moments, sides, sides)]}
    return Problem(_negative_entropy, np.ones(12), options, shares)


def _utility(x: Any, weights: Any) -> Any:
    return -weights @ jnp.sqrt(x)


def allocation(rng: Rng) -> Problem:
    """a budget shared among roots, whose derivatives are infinite at zero"""
    weights, prices = single(rng.uniform(1, 5, 6)), single(data.units(rng, 6, 1))
    budget, shares = single(10 ** rng.uniform(-1, 6)), weights**2 / prices
    options = {
        "args": (weights,),
        "domain": ou.domains.NonNegative(),
        "constraints": [Linear(prices, upper=budget)],
    }
    truth = budget * shares / shares.sum() / prices
    return Problem(_utility, abs(data.start(rng, 6)), options, truth)


def _risk(w: Any, _: Any, root: Any) -> Any:
    return jnp.linalg.norm(root @ w)


def risk_limit(rng: Rng) -> Problem:
    """portfolio of greatest return with a limit on the risk"""
    unit, w = rng.choice([1e-2, 0.15, 10]), cp.Variable(15)
    root = single(unit * (np.diag(rng.uniform(0.5, 2, 15)) + rng.normal(0.1, 0.2, (15, 15))))
    cost, limit = single(-unit * rng.uniform(size=15)), np.linalg.norm(root.mean(1))
    limit = single(limit * rng.uniform(1, 2))
    minimise(cost / unit @ w, cp.norm(root / unit @ w) <= limit / unit, cp.sum(w) == 1, w >= 0)
    options = {
        "args": (cost, root),
        "domain": ou.domains.Simplex(),
        "constraints": [Nonlinear(_risk, upper=limit)],
    }
    return Problem(_cost, data.start(rng, 15), options, w.value)


def _rosenbrock(x: Any, A: Any, offset: Any) -> Any:
    z = A @ x
    return offset + jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def rosenbrock(rng: Rng) -> Problem:
    """Rosenbrock's function after a linear change of variables"""
    A = _change_of_variables(rng, n := rng.choice([2, 6]), 3)
    options, truth = {"args": (A, single(rng.integers(2)))}, np.linalg.solve(A, np.ones(n))
    start = single(np.linalg.solve(A, 2 * rng.normal(size=n))) * rng.integers(2)
    return Problem(_rosenbrock, start, options, truth, convex=False)


def _valley(x: Any, cost: Any, A: Any, target: Any) -> Any:
    return cost @ x + jnp.sum((A @ x - target) ** 2)


def valley(rng: Rng) -> Problem:
    """a straight valley with no end"""
    units = 2 ** np.round(np.log2(data.units(rng, 4, 2)))
    A, cost = rng.integers(-4, 5, (3, 4)) + np.eye(3, 4) / 2, single(rng.normal(size=4))
    options = {"args": (cost * units, A * units, single(rng.normal(size=3)))}
    return Problem(_valley, data.start(rng, 4), options, Status.UNBOUNDED)


def _negative_volume(x: Any) -> Any:
    return -x[:3].prod()


def _parcel(x: Any) -> Any:
    sines = jnp.sin(x[3:]) ** 2
    return jnp.append(x[:3] - 4.2 * sines[:3], x[0] + 2 * x[1] + 2 * x[2] - 7.2 * sines[3])


def hs56(rng: Rng) -> Problem:
    """Hock-Schittkowski 56, whose loss decreases faster than the violation grows"""
    start = np.r_[1, 1, 1, np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))]
    start = single(start + 10 ** rng.uniform(-7, -1) * rng.normal(size=7))
    truth = np.r_[2.4, 1.2, 1.2, np.arcsin(np.sqrt([4 / 7, 2 / 7, 2 / 7, 1]))]
    options = {"constraints": [Nonlinear(_parcel, 0.0, 0.0)]}
    return Problem(_negative_volume, start, options, truth, convex=False)


def _total_distance(x: Any, sites: Any, weights: Any) -> Any:
    return weights @ jnp.linalg.norm(x[None] - sites, axis=1)


def facility(rng: Rng) -> Problem:
    """the point nearest to ten sites in all, which may be one of them"""
    unit, weights = data.units(rng), single(rng.lognormal(0, 1.5, 10))
    sites, z = single(unit * (rng.uniform(0, 50, 2) + rng.normal(size=(10, 2)))), cp.Variable(2)
    minimise(sum(w * cp.norm(z - site / unit) for w, site in zip(weights, sites, strict=True)))
    start = sites[0] if rng.integers(2) else np.zeros(2)
    return Problem(_total_distance, start, {"args": (sites, weights)}, unit * z.value)


def thin_ellipsoid(rng: Rng) -> Problem:
    """linear cost on an ellipsoid whose axes differ by up to a million"""
    cost, A = single(rng.normal(size=4)), single(np.diag(10 ** rng.uniform(-3, 3, 4)))
    gradient = cost / np.diag(A)
    options = {
        "args": (cost, A, np.zeros(4)),
        "constraints": [Nonlinear(_squared_distance, upper=1.0)],
    }
    return Problem(_cost, np.zeros(4), options, -gradient / np.linalg.norm(gradient) / np.diag(A))


def _deflection(areas: Any, _: Any, loads: Any) -> Any:
    return jnp.sum(loads / areas)


def truss(rng: Rng) -> Problem:
    """lightest bars that limit a deflection"""
    masses, loads = (single(rng.lognormal(0, 1, 8) * data.units(rng)) for _ in range(2))
    limit = single(loads.sum() * 10 ** rng.uniform(-2, 3))
    options = {
        "args": (masses, loads),
        "domain": ou.domains.NonNegative(),
        "constraints": [Nonlinear(_deflection, upper=limit)],
    }
    truth = np.sqrt(loads / masses) * np.sqrt(loads * masses).sum() / limit
    return Problem(_cost, np.ones(8), options, truth)


def _output(x: Any, _: Any, powers: Any) -> Any:
    return jnp.prod(x**powers)


def cobb_douglas(rng: Rng) -> Problem:
    """cheapest inputs for a given output"""
    prices, powers = single(10 ** rng.uniform(-1, 3, 4)), single(0.9 * rng.dirichlet([3] * 4))
    wanted, mix = single(10 ** rng.uniform(0, 4)), powers / prices
    options = {
        "args": (prices, powers),
        "domain": ou.domains.NonNegative(),
        "constraints": [Nonlinear(_output, wanted)],
    }
    truth = mix * (wanted / np.prod(mix**powers)) ** (1 / powers.sum())
    return Problem(_cost, np.ones(4), options, truth)


def _energy(x: Any, stiffness: Any, *_: Any) -> Any:
    return x @ stiffness @ x


def eigenvector(rng: Rng) -> Problem:
    """lowest mode of a generalised eigenproblem"""
    A, root = _change_of_variables(rng, 5, 1), rng.normal(size=(8, 5))
    stiffness = single(data.units(rng) * (root @ A).T @ (root @ A))
    lowest = scipy.linalg.eigh((stiffness + stiffness.T) / 2, A.T @ A)[1][:, 0]
    options = {
        "args": (stiffness, A, np.zeros(5)),
        "constraints": [Nonlinear(_squared_distance, 1.0, 1.0)],
    }
    return Problem(_energy, np.ones(5), options, lowest)


FAMILIES = (
    *(ellipsoid, thin_ellipsoid, cone, disjoint, equations, container, entropy, allocation),
    *(risk_limit, rosenbrock, valley, hs56, facility),
)
TEST_SET = truss, cobb_douglas, eigenvector
