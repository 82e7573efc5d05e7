"""`variance_reduced` against a transcription of SVRG, and the pieces of the preconditioned rule."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal.methods.svrg import curvature
from optax_universal.methods.svrg.importance import Sampler
from tests.common import assert_close, least_squares, regression

A, b = regression(rows=203, columns=5)
BEST = np.linalg.lstsq(A, b)[0]
FUN, KEY = ou.minibatch(least_squares, 4), jax.random.key(0)


def loop(optimizer, updates, fun=FUN, start=None, args=(A, b), grad=None):
    """The answer and the state. Each key is that of the driver's step with the same count."""
    start = jnp.zeros(5) if start is None else start

    def step(carry, t):
        params, state = carry
        key = jax.random.fold_in(KEY, t)
        grads = (grad or jax.grad(fun))(params, key, *args)
        moves, state = optimizer.update(grads, state, params, key=key, args=args)
        return (optax.apply_updates(params, moves), state), None

    (params, state), _ = jax.lax.scan(step, (start, optimizer.init(start)), jnp.asarray(updates))
    return ou.eval_params(state, params), state


def counts(epochs):
    """The count at each step: 52 plain ones, then 32 that cost two after each 51 for all rows."""
    corrected = [52 + 115 * epoch + 51 + 2 * k for epoch in range(epochs) for k in range(32)]
    return [*range(52), *corrected]


def test_sgd_follows_johnson_and_zhang():
    def gradient(x, rows=slice(None)):
        return A[rows].T @ (A[rows] @ x - b[rows]) / len(b[rows])

    x, indices = np.zeros(5), ou.minibatch(lambda _, rows: rows, 4)
    for k, count in enumerate(counts(3)):
        rows = np.asarray(indices(0.0, jax.random.fold_in(KEY, count), np.arange(203)))
        if k >= 52 and (k - 52) % 32 == 0:
            snapshot = x
        correction = gradient(snapshot) - gradient(snapshot, rows) if k >= 52 else 0
        x = x - 0.05 * (gradient(x, rows) + correction)

    answer, state = loop(ou.variance_reduced(optax.sgd(0.05), FUN), counts(3))
    assert_close(answer, x, 1e-13)
    options = dict(args=(A, b), key=KEY, steps=52 + 3 * 115, variance_reduction=True)
    sol = ou.minimize(FUN, np.zeros(5), optax.sgd(0.05), **options)
    assert_close((sol.params, sol.state), (x, state), 1e-12)
    assert state.count == sol.steps


def test_auto_gets_the_exact_lasso():
    penalty = ou.penalties.L1(0.5)
    answer, _ = loop(ou.variance_reduced(ou.auto(penalty=penalty), FUN), range(1000))
    # The lasso's optimality conditions.
    grads, zero = A.T @ (A @ answer - b) / len(b), np.asarray(answer == 0)
    assert zero.any() and np.abs(grads[zero]).max() < 0.5
    assert_close(grads[~zero], -0.5 * np.sign(answer[~zero]), 1e-9)


@pytest.mark.thorough
def test_auto_returns_to_its_plain_state_after_a_bad_epoch():
    optimizer = ou.variance_reduced(ou.auto(), FUN)
    plain, _ = loop(optimizer, range(52))

    def misleading(params, key, *args):
        """Uphill in the first epoch."""
        keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(52, 84))
        return jax.grad(FUN)(params, key, *args) + jnp.where(jnp.any(keys == key), 10 * BEST, 0)

    answer, state = loop(optimizer, range(85), grad=misleading)
    assert_close(answer, plain, 1e-15)
    assert state.rollback.plain_epochs == 1 and state.rollback.backoff == 2
    assert_close(loop(optimizer, range(1500), grad=misleading)[0], BEST, 1e-8)


@pytest.mark.thorough
def test_a_game_gives_its_operator():
    """The dual form of least squares in a basis of the columns."""
    payoff = ou.saddle_grad(lambda u, v, X, y: jnp.mean((X @ v) * (X @ u - y - X @ v / 2)))
    operator = ou.minibatch(payoff, 4)
    optimizer = ou.variance_reduced(ou.auto_mirror_prox(), operator, operator=True)
    (u, _), _ = loop(optimizer, range(6000), start=(jnp.zeros(5), jnp.zeros(5)), grad=operator)
    assert_close(u, BEST, 1e-7)


@pytest.mark.thorough
def test_a_model_with_other_leaves_outside_jit():
    model = eqx.nn.Sequential([eqx.nn.Linear(5, 1, False, key=KEY), eqx.nn.Lambda(jnp.sum)])
    fun = ou.minibatch(lambda model, X, y: jnp.mean((jax.vmap(model)(X) - y) ** 2) / 2, 64)
    optimizer = ou.variance_reduced(optax.sgd(0.2), fun)
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for key in jax.random.split(KEY, 170):
        grads = eqx.filter_grad(fun)(model, key, A, b)
        updates, state = optimizer.update(grads, state, model, key=key, args=(A, b))
        model = eqx.apply_updates(model, updates)
    assert_close(model.layers[0].weight[0], BEST, 1e-4)


def test_bad_input_is_named():
    optimizer, x = ou.variance_reduced(optax.sgd(0.01), FUN), jnp.zeros(5)
    with pytest.raises(TypeError, match=r"`fun` must come straight from ou\.minibatch"):
        ou.variance_reduced(optax.sgd(0.1), least_squares)
    with pytest.raises(TypeError, match="`inner` must be an Optax optimizer"):
        ou.variance_reduced(ou.auto, FUN)
    with pytest.raises(TypeError, match=r"key=key, args=\(X, y\)"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(TypeError, match="`variance_reduction=True` instead"):
        ou.minimize(FUN, x, optimizer, args=(A, b), key=KEY)

    total = ou.minibatch(lambda x, A, b: jnp.sum((A @ x - b) ** 2), 4)
    optimizer = ou.variance_reduced(optax.sgd(0.01), total)
    assert np.isnan(loop(optimizer, range(53), total)[0]).all()
    due = optimizer.init(x)._replace(count=jnp.int32(52))
    with pytest.raises(ValueError, match="mean over the rows"):
        optimizer.update(x, due, x, key=KEY, args=(A, b))


def test_the_secants_of_a_linear_model_give_its_hessian_for_any_move(monkeypatch):
    monkeypatch.setattr(curvature, "SECANT_FLOOR", 0.0)
    monkeypatch.setattr(curvature, "WINDOW", 0.0)
    move, weights = np.array([3.0, -1, 0, 0, 1e-3]), np.linspace(0.5, 2, len(A))
    old = curvature.Curvature(jnp.eye(5), jnp.zeros(()), jnp.eye(5))
    new = old.updated(move, A * (A @ move)[:, None], weights, 0.0)
    hessian = A.T * weights @ A / len(A)
    assert_close(new.matrix, hessian, 1e-12)
    assert_close(new.factor @ new.factor.T, np.linalg.inv(hessian + new.ridge * np.eye(5)), 1e-9)


def test_weighted_draws_give_the_mean_over_rows():
    scores = jnp.asarray(np.abs(b) ** 3)
    sampler = Sampler.from_scores(scores)
    rows, weights = jax.vmap(lambda number: sampler.draw(KEY, number, 50))(jnp.arange(2000))
    assert_close(np.mean(weights[..., None] * A[rows], (0, 1)), A.mean(0), 1e-3)
    assert np.mean(rows == scores.argmax()) > 5 / len(A)
