"""`auto_mirror_prox` on the problems that it is the default for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import optax_universal as ou
from optax_universal import domains as d
from tests.common import assert_close
from tests.test_games import bilinear, duality_gap

rng = np.random.default_rng(0)


@pytest.mark.parametrize("simplex", [d.Simplex(), d.EntropicSimplex()], ids=["l2", "entropic"])
def test_gaussian_games_converge_linearly(simplex):
    start, domain = (np.full(100, 1 / 100), np.full(150, 1 / 150)), d.Product((simplex, simplex))
    for seed in range(3):
        payoff = np.random.default_rng(seed).normal(size=(100, 150))
        tol = 1e-5 * duality_gap(start, payoff)
        sol = ou.minimax(bilinear, start, args=(payoff,), domain=domain, tol=tol, steps=20_000)
        assert sol.status == ou.Status.CONVERGED and duality_gap(sol.params, payoff) <= tol


def test_the_scale_of_the_operator_is_irrelevant():
    def answer(scale):
        return ou.minimax(lambda u, v: scale * (u * v + abs(u - 1)), (3.0, 2.0), steps=60).params

    for player in jax.vmap(answer)(jnp.array([2.0**-80, 1.0, 2.0**80])):
        np.testing.assert_allclose(player, player[1], rtol=1e-10)


def test_quadratic_programs_however_the_constraints_are_scaled():
    root, matrix, cost, target = (rng.normal(size=s) for s in [(30, 30), (10, 30), 30, 10])
    hessian = root @ root.T / 30 + 0.1 * np.eye(30)
    kkt = np.block([[hessian, matrix.T], [matrix, np.zeros((10, 10))]])
    expected = np.linalg.solve(kkt, np.r_[-cost, target])[:30]

    def solve(scale, far):
        def lagrangian(x, m):
            return x @ hessian @ x / 2 + far * cost @ x + scale * m @ (matrix @ x - far * target)

        return ou.minimax(lagrangian, (np.zeros(30), np.zeros(10)), steps=10_000).params[0] / far

    found = jax.vmap(solve)(jnp.array([1, 30, 0.03, 1, 1]), jnp.array([1, 1, 1, 1e6, 1e-6]))
    assert_close(found, np.tile(expected, (5, 1)), 1e-5)


def test_a_linear_program():
    matrix, cost = rng.uniform(size=(15, 40)), rng.uniform(1, 2, size=40)
    expected = linprog(cost, -matrix, -np.ones(15)).x
    sol = ou.minimax(
        lambda x, m: cost @ x + m @ (1 - matrix @ x),
        (np.zeros(40), np.zeros(15)),
        domain=d.Product((d.NonNegative(), d.NonNegative())),
        tol=1e-8,
        steps=200_000,
    )
    assert sol.status == ou.Status.CONVERGED
    assert_close(sol.params[0], expected, 1e-5)


@pytest.mark.slow
def test_kinks_and_noise_on_an_unbounded_domain():
    coupling, centre = rng.normal(size=(10, 10)), 5 * rng.normal(size=20)

    def error(kink, noise, far):
        def operator(x, key):
            u, v = jnp.split(x / far - centre, 2)
            skew = jnp.concatenate([coupling @ v, -u @ coupling])
            return skew + kink * jnp.sign(x / far - centre) + noise * jax.random.normal(key, (20,))

        sol = ou.solve_vi(operator, np.zeros(20), key=jax.random.key(0), steps=20_000)
        return jnp.linalg.norm(sol.params / far - centre) / np.linalg.norm(centre)

    cases = jnp.array([[1, 0, 1], [1, 1, 1], [0, 1e-4, 1], [0, 1, 1], [0, 1, 1e3], [0, 1, 1e-3]])
    np.testing.assert_array_less(jax.vmap(error)(*cases.T), [1e-4, 1e-3, 1e-4, 0.05, 0.05, 0.05])


def test_payoffs_with_logarithms_on_an_entropic_domain():
    payoff = rng.normal(size=(5, 7))

    def regularised(u, v):
        return u @ payoff @ v + 0.3 * (u @ jnp.log(u) - v @ jnp.log(v))

    domain = d.Product((d.EntropicSimplex(), d.EntropicSimplex()))
    u, v = ou.minimax(regularised, (np.eye(5)[0], np.eye(7)[0]), domain=domain, steps=10_000).params
    assert_close(
        (u, v), (jax.nn.softmax(-payoff @ v / 0.3), jax.nn.softmax(u @ payoff / 0.3)), 1e-5
    )


def test_steep_growth_and_a_start_beside_the_solution():
    def solve(start):
        return ou.solve_vi(lambda x: jnp.exp(x) - 1e3, start, steps=3000).params

    root = np.log(1e3)
    assert_close(jax.vmap(solve)(jnp.array([-30, 30, root + 1e-12])), np.full(3, root), 1e-8)


@pytest.mark.slow
def test_linear_programs_with_stiff_idle_columns_stay_bounded():
    """A long step is stable until such a column leaves its bound."""

    def growth(A, solution, multipliers):
        cost = multipliers @ A * (np.arange(40) >= 8)
        sol = ou.minimax(
            lambda x, m: cost @ x + m @ A @ (solution - x),
            (np.zeros(40), np.zeros(30)),
            domain=d.Product((d.NonNegative(), d.Unconstrained())),
            steps=10_000,
        )
        return jnp.linalg.norm(jnp.concatenate(sol.params)) / jnp.linalg.norm(solution)

    rng = np.random.default_rng(1)
    matrices = rng.normal(size=(16, 30, 40)) * np.where(np.arange(40) < 2, 100, 1)
    solutions = 10 ** rng.uniform(1, 3, (16, 40)) * (np.arange(40) >= 8)
    assert np.all(jax.vmap(growth)(matrices, solutions, rng.normal(size=(16, 30))) < 3)


def test_it_follows_a_solution_that_moves_after_it_was_found():
    def solve(target, resume=None):
        return ou.solve_vi(lambda x: x - target, np.zeros(2), steps=2000, resume=resume)

    assert_close(
        solve(np.array([-3.0, 1]), solve(np.array([2.0, 5]))).params, np.array([-3, 1]), 1e-8
    )


@pytest.mark.slow
def test_a_noisy_lagrangian_at_any_scale(float32):
    def answer(scale, key):
        def payoff(x, y, key):
            return (x - 2 + 0.5 * jax.random.normal(key)) ** 2 + y * scale * (x - 1)

        domain = d.Product((d.Unconstrained(), d.NonNegative()))
        x, y = ou.minimax(payoff, (0.0, 0.0), domain=domain, key=key, steps=10_000).params
        return x, y * scale

    scales = jnp.array([1e-4, 0.1, 1, 1e4])
    x, y = jax.vmap(answer)(scales, jax.random.split(jax.random.key(0), 4))
    assert_close(x, np.ones(4), 0.01)
    assert_close(y, np.full(4, 2), 0.1)


@pytest.mark.slow
def test_the_worst_of_two_noisy_losses_at_any_scale(float32):
    def answer(scale, key):
        def payoff(w, q, key):
            return q @ (w - scale * (jnp.array([-1, 3]) + 0.3 * jax.random.normal(key, (2,)))) ** 2

        domain = d.Product((d.Unconstrained(), d.Simplex()))
        sol = ou.minimax(payoff, (0.0, jnp.ones(2)), domain=domain, key=key, steps=10_000)
        return sol.params[0] / scale

    answers = jax.vmap(answer)(jnp.array([1e-4, 1, 1e4]), jax.random.split(jax.random.key(0), 3))
    assert_close(answers, np.ones(3), 0.03)
