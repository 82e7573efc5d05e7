"""Small hard problems with known optima, in families. They share a few shapes, to compile less."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from optax_universal.constraints import Nonlinear

# More than any run of the shipped rule takes, and few enough that one which cycles costs a second.
MAX_STEPS = 3000
# The relative error of a right value: far above the default `tol`, even that of float32.
ACCURACY = 1e-4
# A volume, and factors on the loss and on the constraint, so that no unit is near 1 in all.
SCALES = (1e3, 1.0, 1.0), (1e-3, 1.0, 1.0), (1e9, 1.0, 1.0), (1e3, 1e6, 1e-6)
# Units for eight variables, which span the digits of float32.
UNITS = 10.0 ** np.arange(-4, 4)
# Abscissae far from their origin, which make the loss of a line a narrow valley.
YEARS = np.arange(2000, 2021.0)


class Problem(NamedTuple):
    """A call of `solve` or `least_squares`, the values at its local minima, and its status."""

    name: str
    call: Callable[[], Any]
    minima: tuple[float, ...]
    float64: bool = False
    accuracy: float = ACCURACY
    status: ou.Status = ou.Status.CONVERGED

    def is_right(self, result: ou.Result) -> bool:
        """Whether the status is, and the value. The error is absolute where a minimum is zero."""
        errors = (abs(float(result.value) - least) / (abs(least) or 1) for least in self.minima)
        return int(result.status) == self.status and min(errors, default=0) <= self.accuracy


def _problem(
    name: str, minima: Any, fun: Any, start: Any, solver: Any = ou.solve, **options: Any
) -> Problem:
    start = np.asarray(start, float)
    call = functools.partial(solver, fun, start, max_steps=MAX_STEPS, **options)
    return Problem(f"{name} from {start.tolist()}", call, tuple(np.atleast_1d(minima).tolist()))


def minimum(objective: Any, *constraints: Any) -> float:
    """The least value of a program in CVXPY, by Clarabel."""
    return float(cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL"))


def _regression(columns: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(60, columns))
    return matrix, matrix @ rng.normal(size=columns) + rng.standard_t(2, 60)


def _rosenbrock(x: jax.Array, units: Any, offset: float) -> jax.Array:
    x = x * units
    return offset + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _quadratic(x: jax.Array, matrix: Any, target: Any, offset: float) -> jax.Array:
    return offset + jnp.sum((matrix @ x - target) ** 2)


def _cliff(x: jax.Array) -> jax.Array:
    return (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + jnp.exp(20 * (x[0] - x[1]))


def _saddle(x: jax.Array, unit: float) -> jax.Array:
    x = x / unit
    return (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2


def _smooth_in_two_variables() -> Iterator[Problem]:
    for unit, offset, start in itertools.product(
        (1e6, 1e-6, 1e12), (0.0, 5.0), ([0, 0], [3, 0], [3, 3])
    ):
        args = np.diag([1, unit]), np.ones(2), offset
        yield _problem(f"unit {unit:g}, offset {offset:g}", offset, _quadratic, start, args=args)
    line = np.c_[YEARS, np.ones_like(YEARS)]
    for seed, start in itertools.product(range(2), ([0, 0], [1, 1], [-5, 100])):
        y = 2 * YEARS - 3995 + np.random.default_rng(seed).normal(size=len(YEARS))
        least = np.linalg.lstsq(line, y)[1]
        yield _problem(f"years {seed}", least, _quadratic, start, args=(line, y, 0.0))
    for start in [0, -1], [0, 0], [10, 9], [-20, 5]:
        yield _problem("cliff", (1 + np.log(20)) / 20, _cliff, start)
    for offset, start in itertools.product((0.0, 1.0), ([-1.2, 1], [0, 0], [30, 30], [1e3, 1e3])):
        args = np.ones(2), offset
        yield _problem(f"Rosenbrock + {offset:g}", offset, _rosenbrock, start, args=args)
    for unit in 1.0, 1e-3, 1e3:
        yield _problem(f"saddle, unit {unit:g}", 0, _saddle, [0, 0], args=(unit,))
    # These values tend to zero no faster than linearly.
    for start in [0.5, 0.25], [30, -2]:
        yield _problem("fourth powers", 0, lambda x: jnp.sum(x**4), start)
        yield _problem("exponentials", 0, lambda x: jnp.exp(-x).sum(), start)


def smooth() -> Iterator[Problem]:
    """Bad scaling, narrow valleys, far starts and saddles, with no constraints."""
    for problem in _smooth_in_two_variables():
        yield problem
        yield problem._replace(name=f"{problem.name} in float64", float64=True)
    for (label, units), offset in itertools.product([("1", UNITS**0), ("mixed", UNITS)], (0.0, 1)):
        name, args = f"units {label}, offset {offset:g}", (units, float(offset))
        # With eight variables Rosenbrock's function has a second local minimum.
        minima = offset, offset + 3.985888
        yield _problem(f"Rosenbrock, {name}", minima, _rosenbrock, np.zeros(8), args=args)
    for seed, spread in itertools.product(range(3), (0.5, 1.0)):
        matrix, target = _regression(8, seed)
        least, args = np.linalg.lstsq(matrix, target)[1], (matrix * UNITS**spread, target, 0.0)
        yield _problem(f"regression {seed}, {spread:g}", least, _quadratic, np.zeros(8), args=args)


def _absolute(x: jax.Array, matrix: Any, target: Any) -> jax.Array:
    return abs(matrix @ x - target).sum()


def _largest(x: jax.Array, matrix: Any, target: Any) -> jax.Array:
    return abs(matrix @ x - target).max()


def kinks() -> Iterator[Problem]:
    """Least absolute deviations and minimax fits, with no constraints."""
    z, zeros = cp.Variable(8), np.zeros(8)
    for seed in range(3):
        matrix, target = _regression(8, seed)
        for name, loss, norm in ("l1", _absolute, cp.norm1), ("minimax", _largest, cp.norm_inf):
            least = minimum(norm(matrix @ z - target))
            for label, units in ("1", 1.0), ("1e12", 1e12), ("mixed", UNITS):
                args = matrix * units, target
                yield _problem(f"{name} {seed}, units {label}", least, loss, zeros, args=args)
        # Rows with a target of zero put a kink in every variable at the start.
        matrix, target = np.r_[5 * np.eye(8), matrix[8:]], np.r_[zeros, target[8:]]
        least = minimum(cp.norm1(matrix @ z - target))
        yield _problem(f"kink at the start {seed}", least, _absolute, zeros, args=(matrix, target))
        rng = np.random.default_rng(seed)
        steep = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.r_[1, [300] * 7][:, None]
        args = steep, steep @ rng.normal(size=8)
        # An offset makes the accuracy asked for greater than the rounding of such large terms.
        yield _problem(f"valley {seed}", 30, _raised, zeros, args=(*args, 30.0))


def _raised(x: jax.Array, matrix: Any, target: Any, offset: float) -> jax.Array:
    return offset + _absolute(x, matrix, target)


def _containers(volume: float, cost: float, unit: float) -> Iterator[Problem]:
    """The box and the can of least area. The can's height is the sum of two variables."""
    name, size, domain = f"{volume:g} {cost:g} {unit:g}", unit * volume, ou.domains.NonNegative()

    def box(x: jax.Array) -> jax.Array:
        return cost * 2 * x @ jnp.roll(x, 1)

    def can(x: jax.Array) -> jax.Array:
        return cost * 2 * np.pi * x[0] * x.sum()

    constraint, least = Nonlinear(lambda x: unit * x.prod(), size), cost * 6 * volume ** (2 / 3)
    for start in [20, 20, 20], [1, 1, 1], [0.1, 5, 100], [300, 200, 1], [0, 0, 0]:
        yield _problem(f"box {name}", least, box, start, domain=domain, constraints=constraint)
    constraint = Nonlinear(lambda x: unit * np.pi * x[0] ** 2 * (x[1] + x[2]), size, size)
    least = cost * 6 * np.pi * (volume / 2 / np.pi) ** (2 / 3)
    for start in [10, 5, 5], [1, 0.5, 0.5], [0.1, 25, 25], [100, 0.05, 0.05], [0, 0, 0]:
        yield _problem(f"can {name}", least, can, start, domain=domain, constraints=constraint)


def _flat_constraints(unit: float) -> Iterator[Problem]:
    """The nearest point outside a quartic surface. The end of each axis is a local minimum."""
    axes = unit * np.array([6, 3, 4.5])
    constraint = Nonlinear(lambda x: jnp.sum((x / axes) ** 4), 1.0)
    terms = dict(domain=ou.domains.NonNegative(), constraints=constraint)
    for start in [0.1] * 3, [0, 0, 0], [1e-3, 2e-3, 1e-3], [10] * 3, [1, 0.01, 0.01]:
        yield _problem(
            f"quartic {unit:g}", axes**2, lambda x: x @ x, unit * np.array(start), **terms
        )


def _constraints_56(x: jax.Array) -> jax.Array:
    sines = jnp.sin(x[3:]) ** 2
    return jnp.append(x[:3] - 4.2 * sines[:3], x[0] + 2 * x[1] + 2 * x[2] - 7.2 * sines[3])


def _loss_100(x: jax.Array) -> jax.Array:
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _constraints_100(x: jax.Array) -> jax.Array:
    a, b, c, d, e, f, g = x
    return jnp.array(
        [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ]
    )


def _constraints_of_waechter(x: jax.Array) -> jax.Array:
    """Two copies of Wächter and Biegler's constraints, on which line searches stall."""
    return jnp.append(x[:2] ** 2 - x[2:4] - 1, x[:2] - x[4:6] - 0.5)


def _four_constraints() -> Iterator[Problem]:
    """Seven variables. HS stands for the collection of Hock and Schittkowski."""
    rng, inf = np.random.default_rng(0), np.full(7, np.inf)
    free, signs = ou.domains.Box(-inf, inf), ou.domains.Box(np.r_[-inf[:2], np.zeros(5)], inf)
    start_56 = np.r_[1, 1, 1, np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))]
    for spread in 0.0, 0.03, 0.1, 0.2, 0.3:
        start = (start_56 + spread * rng.normal(size=7)).round(4)
        terms = dict(domain=free, constraints=Nonlinear(_constraints_56, 0.0, 0.0))
        yield _problem("HS56", -3.456, lambda x: -x[:3].prod(), start, **terms)
        start = (np.array([1, 2, 0, 4, 0, 1, 1]) + 30 * spread * rng.normal(size=7)).round(2)
        terms = dict(domain=free, constraints=Nonlinear(_constraints_100, upper=0.0))
        yield _problem("HS100", 680.6300573, _loss_100, start, **terms)
    terms = dict(domain=signs, constraints=Nonlinear(_constraints_of_waechter, 0.0, 0.0))
    for first in [2, 3], [0.3, 10], [0.1, 0.2]:
        start = np.r_[first, np.ones(5)]
        yield _problem("Wächter", 2, lambda x: x[0] + x[1] + x[6], start, **terms)
    for seed in range(4):
        yield from _kinked_constraints(seed, free)


def _kinked_constraints(seed: int, domain: Any) -> Iterator[Problem]:
    args, z = _regression(7, seed), cp.Variable(7)
    normals, residuals = np.random.default_rng(seed).normal(size=(2, 7)), args[0] @ z - args[1]
    limits = cp.norm1(z) <= 2, cp.sum_squares(z) <= 1, normals @ z <= 0.1
    constraint = Nonlinear(
        lambda x, *_: jnp.append(jnp.array([abs(x).sum() - 2, x @ x - 1]), normals @ x - 0.1),
        upper=0.0,
    )
    terms = dict(domain=domain, constraints=constraint)
    least = minimum(cp.norm1(residuals), *limits)
    yield _problem(f"l1 in an l1 ball {seed}", least, _absolute, np.zeros(7), args=args, **terms)
    least, args = minimum(cp.sum_squares(residuals), *limits), (*args, 0.0)
    yield _problem(f"l2 in an l1 ball {seed}", least, _quadratic, np.zeros(7), args=args, **terms)


def _largest_as_a_row() -> Iterator[Problem]:
    z = cp.Variable(8)
    for seed in range(4):
        matrix, target = _regression(8, seed)
        upper = 2 * minimum(cp.norm_inf(matrix @ z - target))
        least = minimum(cp.sum(z), cp.norm_inf(matrix @ z - target) <= upper)
        terms = dict(args=(matrix, target), constraints=Nonlinear(_largest, upper=upper))
        yield _problem(
            f"a maximum as a constraint {seed}", least, lambda x, *_: x.sum(), np.zeros(8), **terms
        )


def constrained() -> Iterator[Problem]:
    """Nonlinear constraints: flat at the start, badly scaled, far from it, or with kinks."""
    for scales in SCALES:
        yield from _containers(*scales)
    for unit in 1.0, 1e-3, 1e4:
        yield from _flat_constraints(unit)
    yield from _four_constraints()
    yield from _largest_as_a_row()


def _growth(p: Any, times: Any, y: Any, exp: Any = jnp.exp) -> Any:
    return p[0] * (1 - exp(-p[1] * times)) - y


def _decay(p: jax.Array, times: Any, y: Any) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * times) - y


def _brown_dennis(x: jax.Array) -> jax.Array:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def fits() -> Iterator[Problem]:
    """`least_squares` with robust losses, large residuals, plateaus and a curved constraint."""
    fit = functools.partial(_problem, solver=ou.least_squares)
    times = np.linspace(0, 8, 40)
    y = _growth([200, 0.5], times, 0, np.exp) + 3 * np.random.default_rng(0).standard_t(2, 40)
    losses = ("linear", 1.0), ("soft_l1", 0.1), ("soft_l1", 5.0), ("huber", 0.3), ("cauchy", 5.0)
    for loss, scale in losses:
        options = dict(loss=loss, f_scale=scale)
        baseline = scipy.optimize.least_squares(
            _growth, [200, 0.5], args=(times, y, np.exp), ftol=1e-14, xtol=1e-14, **options
        )
        for start in [190, 0.5], [100, 0.75], [1, 1]:
            yield fit(
                f"{loss} {scale:g}", baseline.cost, _growth, start, args=(times, y), **options
            )
    for height, start in itertools.product((300, 3e7), ([1e-3, 1e-3], [0, 0], [1, 1])):
        # An observation at time zero of the opposite error leaves residuals of a known size.
        at, errors = np.r_[0, times[:-1]], np.r_[1, -1, np.zeros(38)] * height / 100
        args = at, height * np.exp(-at) + errors
        yield fit(f"decay {height:g}", errors @ errors / 2, _decay, start, args=args)
    for factor in 1, 10, 100:
        yield fit("Brown-Dennis", 85822.2016 / 2, _brown_dennis, factor * np.array([25, 5, -5, -1]))
    z = cp.Variable(4)
    for seed, radius in itertools.product(range(2), (0.05, 0.5)):
        matrix, target = _regression(4, seed)
        least = minimum(cp.sum_squares(matrix @ z - target) / 2, cp.norm(z) <= radius)
        constraint = Nonlinear(lambda x, *_: x @ x, upper=radius**2)
        terms = dict(args=(matrix, target), constraints=constraint)
        yield fit(f"ball {seed} {radius}", least, lambda x, A, b: A @ x - b, np.zeros(4), **terms)
