"""The default methods step back from a query where the function is not finite, and stay bounded."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from tests.common import assert_close, least_squares, regression, solve_by_hand

pytestmark = pytest.mark.usefixtures("float32")
both_methods = pytest.mark.parametrize("method", [ou.auto, ou.auto_mirror_prox])


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("domain", [d.NonNegative(), None], ids=repr)
def test_a_logarithm(method, domain):
    """Left of zero its value is NaN while its gradient is finite."""

    def solve(start):
        return ou.minimize(lambda x: x - 3 * jnp.log(x), start, method(domain), steps=3000)

    sol = jax.vmap(solve)(jnp.array([100, 1e4, 0.01]))
    assert np.all(sol.status == Status.MAX_STEPS)
    assert_close(sol.params, np.full(3, 3), 1e-3)


@both_methods
def test_a_logarithm_in_a_chain_and_in_a_hand_written_loop(method):
    def loss(x):
        return x - 3 * jnp.log(x)

    chained = optax.chain(optax.identity(), method(d.NonNegative()))
    assert_close(ou.minimize(loss, 100.0, chained).params, 3, 1e-3)
    assert_close(solve_by_hand(chained, loss, jnp.float32(100), 1000), 3, 1e-3)


@pytest.mark.slow
@both_methods
def test_entropy_on_the_simplex(method):
    def solve(costs):
        loss = lambda p: p @ jnp.log(p) + costs @ p  # noqa: E731
        return ou.minimize(loss, np.full(4, 0.25), method(d.Simplex()), steps=20_000)

    costs = jnp.array([[0, 2, 4, 8], *np.outer([1, *np.linspace(0.7, 1.5, 40)], [0, 5, 10, 30])])
    sol = jax.vmap(solve)(costs)
    assert np.all(sol.status == Status.MAX_STEPS)
    # One step size for curvatures from 1 to 3000 loses as many digits in the largest entry.
    assert_close(sol.params[0], jax.nn.softmax(-costs[0]), 1e-5 if method is ou.auto else 4e-4)
    if method is ou.auto:
        errors = sol.value + scipy.special.logsumexp(-costs, axis=1)
        assert np.all(abs(errors[:2]) < 1e-4) and np.all(abs(errors) < 1e-3)


def test_the_graphical_lasso():
    S = 0.9 ** np.abs(np.subtract.outer(range(4), range(4)))

    def loss(X):
        return jnp.sum(S * X) - 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))

    sol = ou.minimize(loss, np.eye(4), penalty=ou.penalties.L1(0.05 * (1 - np.eye(4))))
    assert_close(sol.value, 0.116939, 1e-5)


def test_a_poisson_regression_that_overflows_at_once():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.uniform(0.5, 1.5, 200)]
    counts, scales = rng.poisson(np.exp(X @ [0.3, 1])), np.array([1, 1e7])
    best = scipy.optimize.root(lambda w: (np.exp(X @ w) - counts) @ X, np.zeros(2)).x

    def loss(w):
        return jnp.mean(jnp.exp(X * scales @ w) - counts * (X * scales @ w))

    assert_close(ou.minimize(loss, np.zeros(2), steps=5000).params * scales, best, 1e-3)


@pytest.mark.slow
def test_a_game_and_an_operator_with_logarithms():
    domain = d.Product((d.NonNegative(), d.NonNegative()))
    sol = ou.minimax(lambda u, v: u - 3 * jnp.log(u) + 2 * jnp.log(v) - v, (100, 50), domain=domain)
    assert_close(sol.params, (3, 2), 1e-3)
    assert_close(ou.solve_vi(lambda x: jnp.log(x / 3), 100.0).params, 3, 1e-3)


@both_methods
def test_a_bad_start_is_named(method):
    sol = ou.minimize(lambda x: x - jnp.log(x), -1.0, method())
    assert (sol.status, sol.steps, sol.params) == (Status.NON_FINITE, 0, -1)
    assert "at the start" in repr(sol)


@both_methods
def test_a_mini_batch_with_nan_is_not_skipped(method):
    A, b = regression(200)
    b[17] = np.nan
    loss = ou.minibatch(least_squares, 2)
    sol = ou.minimize(loss, np.zeros(8), method(), args=(A, b), key=jax.random.key(0))
    assert sol.status == Status.NON_FINITE and 0 < sol.steps < 1000
    assert "NaN in the data" in repr(sol)


@both_methods
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_in_a_loop_one_bad_gradient_is_survived_and_a_lasting_one_shows(method, bad):
    def answer(last_bad):
        def step(t, carry):
            x, state = carry
            grads = jnp.where((t >= 15) & (t <= last_bad), bad, x - jnp.arange(3.0))
            updates, state = optimizer.update(grads, state, x)
            return x + updates, state

        optimizer, x = method(), jnp.zeros(3)
        x, state = jax.lax.fori_loop(0, 400, step, (x, optimizer.init(x)))
        return ou.eval_params(state, x), x

    answers, queries = jax.vmap(answer)(jnp.array([15, 40]))
    assert_close(answers[0], np.arange(3), 1e-5)
    assert np.isnan(answers[1]).all() and np.isnan(queries[1]).all()


@pytest.mark.parametrize(
    "method", [ou.universal_mirror_prox, ou.unixgrad, ou.optimistic_mirror_descent, ou.adagrad_norm]
)
def test_a_diameter_that_is_too_large_does_not_diverge(method):
    target = np.array([1, -1, 2, 1, 0, -1, 1])
    loss = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
    assert (
        ou.minimize(loss, np.zeros(7), method(domain=None, diameter=100), steps=30_000).value < 1e-2
    )
