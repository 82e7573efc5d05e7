"""Games and variational inequalities against linear programs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from tests.common import assert_close

PAYOFF = np.random.default_rng(0).normal(size=(7, 11))
START = np.full(7, 1 / 7), np.full(11, 1 / 11)
METHODS = {
    "universal_mirror_prox": ou.universal_mirror_prox,
    "mirror_prox": lambda k: ou.mirror_prox(0.1, k),
    "optimistic": lambda k: ou.optimistic_mirror_descent(None, k),
    "auto_mirror_prox": ou.auto_mirror_prox,
}


def bilinear(u, v, payoff):
    return u @ payoff @ v


def game_value(payoff):
    rows, columns = payoff.shape
    return linprog(
        np.r_[np.zeros(rows), 1],
        np.c_[payoff.T, -np.ones(columns)],
        np.zeros(columns),
        [np.r_[np.ones(rows), 0]],
        [1],
        [(0, None)] * rows + [(None, None)],
    ).fun


def duality_gap(pair, payoff):
    return np.max(pair[0] @ payoff) - np.min(payoff @ pair[1])


@pytest.mark.parametrize("simplex", [d.Simplex(), d.EntropicSimplex()], ids=["l2", "entropic"])
@pytest.mark.parametrize("name", METHODS)
def test_matrix_games(name, simplex):
    optimizer = METHODS[name](d.Product((simplex, simplex)))
    sol = ou.minimax(bilinear, START, optimizer, args=(PAYOFF,), tol=2e-3, steps=100_000)
    assert sol.status == Status.CONVERGED
    assert_close(sol.gap, duality_gap(sol.params, PAYOFF), 1e-12)
    assert abs(sol.value - game_value(PAYOFF)) <= sol.gap <= 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("simplex", [d.Simplex(), d.EntropicSimplex()], ids=["l2", "entropic"])
@pytest.mark.parametrize("method", [ou.universal_mirror_prox, ou.auto_mirror_prox])
def test_sampled_matrix_games(method, simplex):
    def sampled(pair, key):
        """Each player sees the payoffs against one move drawn from the other's strategy."""
        i, j = (
            jax.random.choice(k, len(p), p=p)
            for k, p in zip(jax.random.split(key), pair, strict=True)
        )
        return jnp.asarray(PAYOFF)[:, j], -jnp.asarray(PAYOFF)[i]

    optimizer = method(d.Product((simplex, simplex)))
    swept = ou.sweep(
        lambda key: ou.solve_vi(sampled, START, optimizer, key=key, steps=40_000), seeds=4
    )
    pairs = list(zip(*swept.results.params, strict=True))
    assert np.mean([duality_gap(pair, PAYOFF) for pair in pairs]) < 0.05
    assert_close([bilinear(*pair, PAYOFF) for pair in pairs], [game_value(PAYOFF)] * 4, 0.02)


@pytest.mark.slow
def test_minibatch_history_and_resume_in_a_game():
    payoffs = PAYOFF + np.random.default_rng(1).normal(size=(30, 7, 11))
    fun = ou.minibatch(lambda u, v, batch: u @ batch.mean(0) @ v, 4)
    domain = d.Product((d.Simplex(), d.Simplex()))
    options = dict(args=(payoffs,), domain=domain, key=jax.random.key(0), record_every=50)
    whole = ou.minimax(fun, START, steps=200, **options)
    half = ou.minimax(fun, START, steps=101, **options)
    assert_close(ou.minimax(fun, START, steps=99, resume=half, **options), whole, 1e-12)
    assert_close(whole.gap, duality_gap(whole.params, payoffs.mean(0)), 1e-12)


@pytest.mark.parametrize("name", METHODS)
def test_cournot_market(name):
    """The firms face different slopes, so the operator is not a gradient."""
    slopes, margins = np.array([1.0, 1.3, 1.6]), np.array([9.0, 10.0, 3.0])

    def operator(q):
        return slopes * (q.sum() + q) - margins

    expected = np.append(np.linalg.solve([[2, 1], [1, 2]], margins[:2] / slopes[:2]), 0)
    assert operator(expected)[2] > 0
    sol = ou.solve_vi(operator, np.zeros(3), METHODS[name](d.Box(0, 10)), steps=40_000)
    assert_close(sol.params, expected, 5e-3)
    assert sol.value < 1e-2 and sol.gap < 0.1


@pytest.mark.parametrize("name", METHODS)
def test_converges_where_descent_ascent_spirals_out(name):
    optimizer = METHODS[name](d.Product((d.Box(-5, 5), d.Box(-5, 5))))
    assert_close(ou.minimax(jnp.multiply, (1, 1), optimizer, steps=5000).params, (0, 0), 0.01)


def test_descent_ascent_does_spiral_out():
    assert np.hypot(*ou.minimax(jnp.multiply, (1, 1), optax.sgd(0.1)).params) > 100


def test_players_are_trees_with_their_own_penalties():
    def payoff(u, v):
        return (u["x"] - 3) ** 2 / 2 + u["x"] * v[0] - (v[1] - 1) ** 2 / 2

    penalty = ou.penalties.SquaredL2(({"x": 0}, (1.0, 1.0)))
    sol = ou.minimax(payoff, ({"x": 0.0}, (0.0, 0.0)), penalty=penalty, steps=4000)
    assert_close(sol.params, ({"x": 1.5}, (1.5, 0.5)), 1e-3)
    assert_close(sol.value, 1.125 + 2.25 - 0.125 - (1.5**2 + 0.5**2) / 2, 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", METHODS)
def test_entropic_range(name):
    """Huge payoffs, a huge mass, and a start at a vertex."""

    def run(scale, mass, vertex):
        simplex = d.EntropicSimplex(mass)
        start = tuple(mass * jnp.where(vertex, jnp.eye(len(p))[0], 1 / len(p)) for p in START)
        optimizer = METHODS[name](d.Product((simplex, simplex)))
        return ou.minimax(
            bilinear, start, optimizer, args=(scale * PAYOFF.astype(np.float32),), steps=20_000
        )

    scales, masses = jnp.array([1e6, 1, 1]), jnp.array([1, 1e6, 1])
    sol = jax.vmap(run)(scales, masses, jnp.array([False, False, True]))
    assert np.all(sol.status == Status.MAX_STEPS)
    np.testing.assert_allclose(sol.params[0].sum(1), masses, rtol=1e-5)
    relative = sol.gap / (scales * masses**2)
    # The learning rate of `mirror_prox` is a million times too large for batch element 0.
    assert np.all(relative[name == "mirror_prox" :] < 0.03)
