"""Implicit derivatives in any units, of singular systems, and through one mode only.

Each run starts at its exact answer, so that the derivative alone is tested.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.ode import odeint

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties as p
from optax_universal.constraints import Linear, Nonlinear

YEARS = np.arange(2010.0, 2021)


def at(answer, loss, **options):
    return ou.minimize(loss, answer, steps=0, **options).params


def both_modes(fn):
    return jax.jit(lambda *args: (jax.jacfwd(fn)(*args), jax.jacrev(fn)(*args)))


def test_a_line_through_years(float32):
    """The scaled Hessian has the condition number 1.6e6, and two million years later 1.6e12."""

    def fit(y, years, answer):
        return at(answer, lambda w: jnp.sum((w[0] * years + w[1] - y) ** 2))

    jacobians, y = both_modes(fit), np.sin(YEARS) + np.arange(11) / 2
    slope = (YEARS - 2015) / 110
    for found in jacobians(y, YEARS, np.polyfit(YEARS, y, 1)):
        np.testing.assert_allclose(found[0], slope, atol=2e-5)
        np.testing.assert_allclose(found[1], 1 / 11 - 2015 * slope, atol=4e-2)
    assert np.isnan(jacobians(y, YEARS + 2e6, np.polyfit(YEARS + 2e6, y, 1))).all()


def test_two_variables_in_different_units(float32):
    def answer(c, unit):
        return at(jnp.array([1, 1 / unit]), lambda x: (x[0] - c) ** 2 + (unit * x[1] - c) ** 2)

    derivatives = jax.jit(
        lambda unit: (jax.jacfwd(answer)(1.0, unit), jax.grad(lambda c: answer(c, unit).sum())(1.0))
    )
    for unit in 1e4, 1e-12, 1e15:
        forward, of_sum = derivatives(unit)
        np.testing.assert_allclose([*forward, of_sum], [1, 1 / unit, 1 + 1 / unit], rtol=1e-5)


def quadratic(size, seed, spread):
    """A Hessian, a point, and the units of the variables and of the loss."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2 * size, size)) / size**0.5
    units = 10 ** rng.uniform(-spread, spread, size + 1)
    return root.T @ root, rng.uniform(0.5, 2, size), units[1:], units[0] ** 2


def on_face(hessian, normals):
    """The derivative of the minimiser by minus the linear term, where `normals` are active."""
    face = scipy.linalg.null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return face @ np.linalg.solve(face.T @ hessian @ face, face.T)


def case(kind, x, units):
    """The answer, the gradient there, the active normals, and any curvature of the boundary."""
    zeros = np.eye(len(x))[:2]
    on_bounds, push = x * (1 - zeros.sum(0)), zeros.sum(0) / 2
    matrix = np.cos(np.outer([1, 2], np.arange(len(x))))
    level = 1 / np.sum((x / units) ** 2)
    return {
        "box": (on_bounds, push, zeros, 0),
        "projection": (on_bounds, push, zeros, 0),
        "l1": (on_bounds, 3 * push - 1, zeros, 0),
        "simplex": (on_bounds, push - units.min() / units, np.r_[zeros, 1 / units[None]], 0),
        "affine": (x, matrix.sum(0), matrix, 0),
        "ball": (x, -level * x / units**2, x[None] / units**2, np.diag(level / units**2)),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("l1", 6),
        ("simplex", 6),
        ("affine", 6),
        ("projection", 6),
        ("box", 1100),
        ("ball", 6),
        ("simplex", 100),
    ],
)
def test_domains_and_penalties_in_any_units(kind, size, float32):
    direction = np.sin(np.arange(size) ** 2 + 1)

    @jax.jit
    def products(hessian, linear, units, weight, w, normals):
        def answer(c):
            loss = lambda w: weight * (units * w) @ (hessian @ (units * w) / 2 - c)  # noqa: E731
            options = {
                "box": lambda: dict(domain=d.NonNegative()),
                "projection": lambda: dict(domain=d.Projection(jax.nn.relu)),
                "l1": lambda: dict(penalty=p.L1(weight * units)),
                "simplex": lambda: dict(domain=d.Simplex(w.sum())),
                "affine": lambda: dict(domain=d.Affine(normals * units, normals @ (units * w))),
                "ball": lambda: dict(domain=d.L2Ball(jnp.linalg.norm(w))),
            }
            return units * at(w, loss, **options[kind]())

        _, forward = jax.linearize(answer, linear)
        change = jnp.asarray(direction)
        return forward(change), jax.linear_transpose(forward, linear)(change)[0]

    # In the widest units, the projection of the start onto a large simplex leaves the answer.
    spreads = {6: [0, 2, 2, 4, 4, 4], 100: [0, 2, 2], 1100: [0, 2, 4]}[size]
    for seed, spread in enumerate(spreads):
        hessian, x, units, weight = quadratic(size, seed, spread)
        x, gradient, normals, curvature = case(kind, x, units)
        found = products(hessian, hessian @ x - gradient, units, weight, x / units, normals)
        expected = on_face(hessian + curvature, normals) @ direction
        np.testing.assert_allclose(found, [expected] * 2, atol=1e-4 * abs(expected).max())


def test_a_game_in_any_units(float32):
    def saddle(c, a, b):
        def payoff(u, v):
            return (a * u - c) ** 2 / 2 + 2 * (a * u) * (b * v) - (b * v) ** 2 / 2

        sol = ou.minimax(payoff, (0.2 / a, 0.4 / b), steps=0)
        return jnp.array([a * sol.params[0], b * sol.params[1], sol.value])

    jacobians = both_modes(saddle)
    for units in (1e-6, 1e5), (1e8, 1.0):
        np.testing.assert_allclose(jacobians(1.0, *units), [[0.2, 0.4, 0.8]] * 2, rtol=1e-5)


@pytest.mark.slow
def test_dependent_constraints_in_any_units():
    matrix = np.array([[1.0, -2, 0], [1, 0, -1], [2, -2, -1]])
    line, target = np.array([2.0, 1, 2]) / 3, np.array([1.0, 2, 3])

    def nearest(y, units, constraint_units):
        loss = lambda x: 1e-9 * jnp.sum((units * x - y) ** 2)  # noqa: E731
        equalities = Linear(constraint_units[:, None] * matrix * units, 0, 0)
        excess = 2e-9 * (target - line * (line @ target))
        duals = np.linalg.lstsq(matrix.T, excess)[0] / constraint_units
        start = line * (line @ target) / units
        options = dict(constraints=[equalities], multipliers=[duals])
        return units * ou.solve(loss, start, **options).params

    gradient = jax.jit(jax.grad(lambda *args: nearest(*args).sum()))
    for units in np.ones(3), np.array([1e-4, 1, 1e5]):
        found = gradient(target, units, units[::-1])
        np.testing.assert_allclose(found, [10 / 9, 5 / 9, 10 / 9], rtol=1e-6)


@pytest.mark.parametrize("size", [1, pytest.param(1100, marks=pytest.mark.slow)])
def test_entries_that_the_loss_leaves_undetermined_affect_no_others(size, float32):
    def answer(c):
        def loss(x):
            fitted = jnp.sum((1e3 * x["fitted"] - c) ** 2)
            return fitted + (x["pair"] @ np.array([1.0, 3]) - c) ** 2 + (x["quartic"] - c) ** 4

        start = dict(fitted=np.full(size, 1e-3), pair=np.full(2, 0.25), quartic=1.0, unused=7.0)
        x = at(start, loss)
        outputs = x["fitted"].mean(), x["unused"], x["quartic"], x["pair"][0]
        return jnp.array([*outputs, x["pair"] @ np.array([1.0, 3])])

    forward, reverse = both_modes(answer)(1.0)
    np.testing.assert_allclose(forward, [1e-3, 0, np.nan, np.nan, np.nan], rtol=1e-4)
    np.testing.assert_allclose(reverse, [1e-3, 0, np.nan, np.nan, 1], rtol=1e-4)


def test_a_large_system_beyond_the_precision_is_right_or_nan(float32):
    def derivatives(y):
        loss = lambda w: jnp.sum((w[:, :1] * YEARS + w[:, 1:] - y) ** 2)  # noqa: E731
        return at(np.zeros((600, 2)), loss)[:, 0]

    change = np.random.default_rng(0).normal(size=(600, 11)).astype(np.float32)
    found = jax.jvp(derivatives, (0 * change,), (change,))[1]
    assert not np.any(abs(found - change @ (YEARS - 2015) / 110) > 5e-3)


def test_an_answer_right_on_a_kink_gives_nan(float32):
    def answer(c):
        def loss(x):
            return (x[0] - c) ** 2 + abs(1e5 * x[1] - c) + (1e5 * x[1] - 1.2) ** 2 / 2

        return at(np.array([1, 1e-5]), loss)

    assert np.isnan(jax.grad(lambda c: answer(c)[1])(1.0))


@pytest.mark.slow
def test_groups_in_any_units(float32):
    target, units = np.array([[3.0, 4], [3, 4], [0.3, 0.4]]), np.array([1e-5, 1e5, 1])

    def answer(s):
        loss = lambda x: jnp.sum((units[:, None] * x - target) ** 2) / 2  # noqa: E731
        start = target * np.array([0.8, 0.8, 0])[:, None] / units[:, None]
        return units[:, None] * at(start, loss, penalty=p.GroupL2(s * units))

    expected = [[-0.6, -0.8], [-0.6, -0.8], [0, 0]]
    np.testing.assert_allclose(both_modes(answer)(1.0), [expected] * 2, atol=1e-5)


def decay_by_loop(rate):
    halved = lambda c: (c[0] + 1, c[1] * jnp.exp(-rate / 4))  # noqa: E731
    return jax.lax.while_loop(lambda c: c[0] < 4, halved, (0, jnp.ones_like(rate)))[1]


def decay_by_odeint(rate):
    return odeint(lambda y, t, k: -k * y, jnp.ones_like(rate), jnp.array([0.0, 1]), rate)[1]


@pytest.mark.parametrize(
    "decay", [decay_by_loop, pytest.param(decay_by_odeint, marks=pytest.mark.slow)]
)
def test_a_fit_through_one_mode(decay):
    y = np.array([0.5, 0.2])

    def rates(seen):
        sol = ou.minimize(lambda rate: jnp.sum((decay(rate) - seen) ** 2), -np.log(y), steps=0)
        return sol.params + sol.value

    np.testing.assert_allclose(both_modes(rates)(y), [np.diag(-1 / y)] * 2, atol=1e-5)


@pytest.mark.slow
def test_a_loss_and_a_constraint_with_no_mode_in_common():
    cap = np.linspace(0.2, 0.5, 20)

    def rates(cap):
        limit = Nonlinear(decay_by_odeint, upper=cap)
        loss = lambda rate: jnp.sum((decay_by_loop(rate) - 1) ** 2)  # noqa: E731
        return ou.solve(loss, np.full(20, 1.0), constraints=[limit]).params.sum()

    np.testing.assert_allclose(jax.grad(rates)(cap), -1 / cap, rtol=1e-4)
