"""Derivatives of solutions against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties as p
from tests.common import (
    LINE_SEARCHES,
    METHODS,
    absolute_error,
    assert_close,
    least_squares,
    regression,
)

A, b = regression()
X0 = np.zeros(8)
HESSIAN, MOMENT = A.T @ A / len(b), A.T @ b / len(b)


def ridge(strength, b=b, start=X0, **options):
    options = dict(args=(A, b), penalty=p.SquaredL2(strength), tol=1e-11, steps=20_000) | options
    return ou.minimize(least_squares, start, **options)


def exact_ridge(strength, b=b):
    return jnp.linalg.solve(HESSIAN + strength * np.eye(8), A.T @ b / len(b))


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("at_optimum", [False, True])
def test_ridge(mode, at_optimum):
    start = exact_ridge(0.3) if at_optimum else X0
    found = mode(lambda s, b: ridge(s, b, start).params, (0, 1))(0.3, b)
    assert_close(found, jax.jacobian(exact_ridge, (0, 1))(0.3, b), 1e-8)


def test_the_value_and_second_derivatives():
    def exact(s):
        x = exact_ridge(s)
        return least_squares(x, A, b) + s * x @ x / 2

    def both(f):
        return jax.jit(jax.value_and_grad(jax.grad(f)))(0.3)

    assert_close(both(lambda s: ridge(s).value), both(exact), 1e-8)


def test_lasso_under_vmap():
    def lasso(strength):
        return ou.minimize(least_squares, X0, args=(A, b), penalty=p.L1(strength), tol=1e-11).params

    strengths = jnp.array([0.2, 0.5])
    for x, found in zip(*jax.vmap(lambda s: jax.jvp(lasso, (s,), (1.0,)))(strengths), strict=True):
        support, expected = np.abs(x) > 1e-6, np.zeros(8)
        assert 0 < support.sum() < 8
        expected[support] = -np.linalg.solve(HESSIAN[support][:, support], np.sign(x[support]))
        assert_close(found, expected, 1e-7)


def test_projection_with_a_closed_over_target():
    def nearest(target, radius):
        return ou.minimize(lambda x: jnp.sum((x - target) ** 2), X0, domain=d.L2Ball(radius)).params

    exact = jax.jacobian(lambda t, r: r * t / jnp.linalg.norm(t), (0, 1))(MOMENT, 0.5)
    assert_close(jax.jacobian(nearest, (0, 1))(MOMENT, 0.5), exact, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [d.L1Ball, d.EntropicSimplex, lambda s: d.Box(-s, s), lambda s: d.BoxSection(-s, s)]
)
def test_finite_differences_on_a_logistic_loss(build):
    @jax.jit
    def solve(size):
        loss = lambda x: jnp.mean(jax.nn.softplus(-np.sign(b) * (A @ x)))  # noqa: E731
        sol = ou.minimize(loss, X0, domain=build(size), steps=3000)
        return sol.params, sol.value

    difference = jax.tree.map(lambda x, y: (x - y) / 2e-4, solve(0.9 + 1e-4), solve(0.9 - 1e-4))
    assert_close(jax.jacrev(solve)(0.9), difference, 1e-5)


def test_many_unknowns_are_solved_iteratively():
    curvature = np.linspace(1, 30, 700)

    def total(s):
        loss = lambda x: jnp.sum(curvature * x**2 / 2 - x)  # noqa: E731
        return ou.minimize(loss, np.zeros(700), penalty=p.SquaredL2(s), tol=1e-10).params.sum()

    assert_close(jax.grad(total)(0.5), -np.sum((curvature + 0.5) ** -2), 1e-7)


def test_a_game():
    def saddle(c):
        payoff = lambda u, v: (u - c) ** 2 / 2 + 2 * u * v - v**2 / 2  # noqa: E731
        return ou.minimax(payoff, (0.0, 0.0), ou.mirror_prox(0.3, average=False)).params

    assert_close(jax.jacrev(saddle)(1.0), (0.2, 0.4), 1e-9)


def test_memory_does_not_grow_with_steps():
    def temporary_bytes(steps):
        gradient = jax.jit(jax.grad(lambda s: ridge(s, steps=steps, tol=None).params[0]))
        return gradient.lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(100) == temporary_bytes(100_000)


@pytest.mark.parametrize("penalty", [None, p.SquaredL2(0.1)])
def test_a_kink_gives_nan_rather_than_a_wrong_number(penalty):
    def solve(b):
        sol = ou.minimize(absolute_error, X0, args=(A, b), penalty=penalty)
        return sol.params[0] + sol.value

    value, derivative = jax.value_and_grad(solve)(b)
    assert np.isfinite(value) and np.isnan(derivative).all()


@pytest.mark.slow
def test_a_kink_gives_nan_wherever_the_run_stops():
    def solve(b, start):
        return ou.minimize(absolute_error, start, optax.sgd(1e-9), args=(A, b), steps=1).params[0]

    best = ou.solve(absolute_error, X0, args=(A, b)).params
    starts = best + np.geomspace(1e-8, 1e-2, 24)[:, None] * np.cos(np.arange(len(X0)))
    assert np.isnan(jax.vmap(jax.grad(solve), (None, 0))(b, starts)).all()


def test_noise_is_refused():
    def solve(c):
        noisy = lambda x, key: (x - c - jax.random.normal(key)) ** 2  # noqa: E731
        return ou.minimize(noisy, 0.0, key=jax.random.key(0)).params

    with pytest.raises(TypeError, match='differentiate="unrolled"'):
        jax.grad(solve)(1.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda s: ou.unixgrad(d.Simplex(s), g0=None),
        lambda s: ou.universal_mirror_prox(d.L2Ball(s)),
        lambda s: ou.accelegrad(d.L1Ball(s)),
        lambda s: ou.auto(d.L2Ball(s)),
    ],
)
def test_unrolled(build):
    @jax.jit
    def answer(s):
        options = dict(args=(A, s * b), steps=9, tol=1e-12, differentiate="unrolled")
        return ou.minimize(least_squares, X0, build(s), **options).params @ MOMENT

    assert_close(jax.grad(answer)(1.1), (answer(1.1 + 1e-6) - answer(1.1 - 1e-6)) / 2e-6, 1e-6)


# `amsgrad` divides by Optax's root of the second moment, which has no derivative at zero.
@pytest.mark.thorough
@pytest.mark.parametrize("name", sorted(set(METHODS) - {*LINE_SEARCHES, "amsgrad"}))
def test_unrolled_from_a_start_where_every_gradient_is_zero(name):
    def answer(scale):
        options = dict(steps=4, differentiate="unrolled")
        optimizer = METHODS[name](d.L2Ball(2.0))
        return ou.minimize(lambda x: scale * x @ x, X0, optimizer, **options).params.sum()

    assert jax.grad(answer)(1.0) == 0


@pytest.mark.slow
def test_an_inexact_answer_on_a_simplex_has_a_derivative(float32):
    """Its active set may differ from the solution's, which is no kink of the loss."""
    rng = np.random.default_rng(0)
    problems = rng.normal(size=(100, 25, 20)), rng.normal(size=(100, 25))

    def derivative(A, b, tol):
        def answer(b):
            options = dict(args=(A, b), domain=d.Simplex(), tol=tol)
            return ou.minimize(least_squares, np.full(20, 0.05), **options).params

        return jax.jvp(answer, (b,), (jnp.ones(25),))

    derivatives = jax.jit(jax.vmap(derivative, (0, 0, None)))
    assert np.isfinite(derivatives(*problems, 1e-2)[1]).all()
    answers, found = map(np.asarray, derivatives(*problems, 1e-6))
    errors = []
    for A, x, change in zip(problems[0], answers, found, strict=True):
        face, ones = A[:, x > 1e-5], np.ones((1, np.sum(x > 1e-5)))
        system = np.block([[face.T @ face, ones.T], [ones, np.zeros((1, 1))]])
        expected = np.linalg.solve(system, np.r_[face.sum(0), 0])[:-1]
        errors.append(np.abs(change[x > 1e-5] - expected).max())
    assert np.quantile(errors, 0.95) < 1e-3


def test_products_in_reduced_precision(float32):
    def loss(x, A, b):
        rounded = (jax.lax.reduce_precision(v, 8, 10) for v in (A, x))
        return jnp.mean((jnp.matmul(*rounded) - b) ** 2) / 2

    def derivative(A, b):
        def answer(s):
            return ou.minimize(loss, X0, args=(A, b), penalty=p.SquaredL2(s)).params

        system = A.T @ A / len(b) + 0.3 * jnp.eye(8)
        exact = -jnp.linalg.solve(system, jnp.linalg.solve(system, b @ A / len(b)))
        return jnp.linalg.norm(jax.jacfwd(answer)(0.3) - exact) / jnp.linalg.norm(exact)

    problems = zip(*(regression(seed=seed) for seed in range(20)), strict=True)
    assert np.all(jax.vmap(derivative)(*map(np.array, problems)) < 1e-2)


def test_certificates_and_derivatives_multiply_at_the_highest_precision():
    def value(A):
        return ou.minimize(least_squares, X0, args=(A, b), domain=d.L2Ball(1), tol=1e-6).params[0]

    lines = jax.jit(jax.grad(value)).lower(A).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "40x" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("size", [512, 513])
def test_an_ill_conditioned_system_on_either_side_of_the_dense_limit(size):
    curvature = np.geomspace(1e-4, 1, size)

    def total(shift):
        loss = lambda x: jnp.sum(curvature * x**2 / 2 - shift * x)  # noqa: E731
        return ou.minimize(loss, 1 / curvature, steps=0).params.sum()

    np.testing.assert_allclose(jax.grad(total)(1.0), np.sum(1 / curvature), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_projection_with_a_custom_vjp(mode):
    @jax.custom_vjp
    def positive(x):
        return jnp.maximum(x, 0)

    positive.defvjp(lambda x: (positive(x), x > 0), lambda free, g: (g * free,))

    def nearest(target):
        loss = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
        return ou.minimize(loss, np.zeros(3), domain=d.Projection(positive)).params

    assert_close(mode(nearest)(jnp.array([1.0, -2, 3])), np.diag([1, 0, 1]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [dict(domain=d.NuclearBall(2.0)), dict(domain=d.Spectrahedron()), dict(penalty=p.Nuclear(1.0))],
    ids=["ball", "spectrahedron", "penalty"],
)
def test_repeated_singular_values(term):
    target, change = np.diag([3.0, 3, 0, 0]), A[:4, :4] + A[:4, :4].T

    def nearest(target):
        return ou.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, target, **term).params

    ends = (ou.prox(target + sign * 1e-6 * change, **term) for sign in (1, -1))
    assert_close(jax.jvp(nearest, (target,), (change,))[1], np.subtract(*ends) / 2e-6, 1e-4)
