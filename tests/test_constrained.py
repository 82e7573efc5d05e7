"""Constraints under noise: `constrained`, and the `constraints` of `minimize`."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import serialization

import optax_universal as ou
from optax_universal.constraints import Linear, Nonlinear, with_surrogate
from tests.common import assert_close

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A = np.column_stack([RNG.normal(size=(400, 3)), np.ones(400)])
b = A @ np.array([3.0, -2.0, 1.0, 0.5]) + RNG.normal(size=400)
GROUP = A[:, 0] + RNG.normal(size=400)
DATA = A, b, GROUP


def squares(w, A, b, group):
    return jnp.mean((A @ w - b) ** 2) / 2


def covariance(w, A, b, group):
    return jnp.mean(group * (A @ w))


def exact(bound):
    """The answer and the multiplier with the covariance at `bound`, from the linear system."""
    normal = GROUP @ A / 400
    system = np.block([[A.T @ A / 400, normal[:, None]], [normal, 0]])
    *w, multiplier = np.linalg.solve(system, np.append(A.T @ b / 400, bound))
    return np.array(w), multiplier


def fit(bound=1.0, optimizer=None, scale=1.0, limit_scale=1.0, steps=4000, key=KEY, **options):
    loss = ou.minibatch(lambda *a: scale * squares(*a), 64)
    limit = Nonlinear(lambda *a: limit_scale * covariance(*a), upper=limit_scale * bound)
    return ou.minimize(
        loss, jnp.zeros(4), optimizer, args=DATA, constraints=limit, key=key, steps=steps, **options
    )


def loop(optimizer, loss, constraint_fn, start, steps):
    """A user's own loop, in which both functions take the parameters and a key."""

    def step(carry, key):
        params, state = carry
        grads = jax.grad(loss)(params, key)
        updates, state = optimizer.update(
            grads, state, params, constraint_fn=lambda p: constraint_fn(p, key)
        )
        return (optax.apply_updates(params, updates), state), None

    first = start, optimizer.init(start)
    (params, state), _ = jax.lax.scan(step, first, jax.random.split(KEY, steps))
    return ou.eval_params(state, params), state


def noisy_square(x, key):
    return jnp.sum((x - 2 + 0.5 * jax.random.normal(key, jnp.shape(x))) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        optax.adam(optax.linear_schedule(0.05, 0, 4000)),
        pytest.param(ou.auto_train(), marks=pytest.mark.slow),
    ],
    ids=["auto", "adam", "auto_train"],
)
def test_a_fit_ends_at_the_exact_answer(optimizer):
    sol, (w, multiplier) = fit(optimizer=optimizer, record_every=1000), exact(1.0)
    assert sol.status == ou.Status.MAX_STEPS and sol.gap == np.inf
    assert_close(sol.params, w, 0.06)
    assert sol.multipliers[0] == pytest.approx(multiplier, rel=0.1)
    assert_close(sol.violation, max(covariance(sol.params, *DATA) - 1, 0), 1e-12)
    assert_close(sol.history["violation"][-1], sol.violation, 1e-12)
    assert "violation" in repr(sol)


@pytest.mark.slow
def test_a_method_with_two_queries_keeps_its_phase():
    optimizer, limit = ou.unixgrad(ou.domains.L2Ball(5.0)), Nonlinear(lambda x, _: x, upper=1.0)
    sol = ou.minimize(noisy_square, 0.0, optimizer, constraints=limit, key=KEY, steps=3000)
    assert sol.params == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_scaling_the_loss_or_the_constraint_changes_nothing():
    scales = jnp.array([1, 2.0**10, 2.0**-10])
    runs = jax.vmap(lambda s, r: fit(scale=s, limit_scale=r, steps=300))(scales, scales[::-1])
    assert_close(runs.params, np.tile(runs.params[0], (3, 1)), 1e-9)
    relative = runs.multipliers[0] * scales[::-1] / scales
    assert_close(relative, np.full(3, relative[0]), 1e-9)


@pytest.mark.slow
def test_a_sweep_over_bounds_traces_the_trade_off():
    swept = ou.sweep(lambda key, bound: fit(bound, key=key), {"bound": [0.0, 2.0, 9.0]})
    free = np.linalg.lstsq(A, b)[0]
    assert_close(swept.results.params[:, 0], np.array([exact(0)[0], exact(2)[0], free]), 0.06)
    assert swept.results.multipliers[0][2] == 0
    assert "violation" in swept.to_frame()


@pytest.mark.slow
def test_a_saved_run_resumes_exactly():
    whole, half = fit(steps=60, record_every=10), fit(steps=30, record_every=10)
    for saved in (
        pickle.loads(pickle.dumps(half)),
        serialization.from_bytes(half, serialization.to_bytes(half)),
    ):
        assert_close(fit(steps=30, record_every=10, resume=saved), whole, 1e-12)
    with pytest.raises(ValueError, match="constraints"):
        ou.minimize(ou.minibatch(squares, 64), jnp.zeros(4), args=DATA, key=KEY, resume=half)


def saved_run(steps, resume=None):
    limit = Nonlinear(lambda x, key: x.sum(), upper=1.0)
    options = dict(constraints=limit, key=KEY, steps=steps, resume=resume)
    return ou.minimize(noisy_square, jnp.zeros(2), **options)


def test_a_released_solution_opens_whole_and_goes_on(float32):
    """The files hold `saved_run(20)`."""
    folder, target = Path(__file__).parent / "saved" / "v2", jax.eval_shape(lambda: saved_run(20))
    saved = serialization.msgpack_restore((folder / "constrained.msgpack").read_bytes())
    sol, pickled = (
        ou.migrate(saved, target),
        pickle.loads((folder / "constrained.pickle").read_bytes()),
    )
    assert_close(serialization.to_state_dict(pickled), saved, 0)
    assert_close(ou.migrate(pickled, target), sol, 0)
    resumed = saved_run(2000, sol)
    assert_close(resumed.params, np.full(2, 0.5), 0.05)
    # `resume=` upgrades the state in compiled code, which rounds otherwise than `migrate`.
    assert_close(saved_run(2, pickled), saved_run(2, sol), 1e-5)
    assert_close(saved_run(2000, pickled).params, resumed.params, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 200])
def test_the_multiplier_stays_put_once_the_residual_is_rounding(size, float32):
    optimizer = ou.constrained(ou.auto(), upper=0.0)

    def step(pair, _):
        x, state = pair
        updates, state = optimizer.update(x - 2, state, x, constraint_fn=lambda x: x.mean() - 0.5)
        return (x + updates, state), state.multipliers

    start = jnp.zeros(size)
    multipliers = jax.lax.scan(step, (start, optimizer.init(start)), length=10_000)[1]
    assert np.abs(multipliers[500:] / size - 1.5).max() < 0.015


def test_a_bound_that_cannot_be_met_shows(float32):
    limit = Nonlinear(lambda x, key: x @ x + 0.3 * jax.random.normal(key), upper=-1.0)
    sol = ou.minimize(noisy_square, jnp.zeros(2), constraints=limit, key=KEY, steps=20_000)
    assert sol.status == ou.Status.INFEASIBLE and "violates a bound" in repr(sol)
    assert sol.violation == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_linear_program_meets_its_tolerance():
    matrix, bounds = np.array([[1.0, 1], [-1, 1]]), np.array([3.0, 1])
    sol = ou.minimize(
        lambda x: -x[0] - 2 * x[1],
        jnp.zeros(2),
        domain=ou.domains.NonNegative(),
        constraints=[
            Linear(matrix[0], upper=bounds[0]),
            scipy.optimize.LinearConstraint(matrix[1:], ub=bounds[1:]),
        ],
        steps=20_000,
        tol=1e-2,
    )
    assert sol.status == ou.Status.CONVERGED and sol.steps < 20_000
    assert_close(sol.params, np.array([1.0, 2]), 1e-2)
    assert_close(sol.multipliers, (1.5, np.array([0.5])), 0.05)


def test_a_tree_of_equalities_and_inequalities():
    def constraint_fn(x, key):
        return {"sum": x[:2].sum() + jax.random.normal(key), "each": x[2:]}

    lower = {"sum": 1.0, "each": jnp.array([3.0, -np.inf, 0.0])}
    optimizer = ou.constrained(ou.auto(), lower, {"sum": 1.0, "each": 4.0})
    x, state = loop(optimizer, noisy_square, constraint_fn, jnp.zeros(5), 5000)
    assert_close(x, np.array([0.5, 0.5, 3, 2, 2]), 0.05)
    assert_close(state.multipliers, {"sum": 3.0, "each": np.array([-2.0, 0, 0])}, 0.2)
    assert state.violation < 0.1


@pytest.mark.slow
def test_a_thousand_equal_constraints_share_one_multiplier():
    optimizer = ou.constrained(ou.auto(), upper=jnp.ones(1000))
    x, state = loop(optimizer, noisy_square, lambda x, key: jnp.full(1000, x), jnp.zeros(()), 3000)
    assert x == pytest.approx(1, abs=0.02)
    assert state.multipliers.sum() == pytest.approx(2, abs=0.2)


def test_no_jacobian_is_formed():
    x = jnp.zeros(100_000)
    optimizer = ou.constrained(optax.sgd(0.1), upper=x)
    update = jax.jit(lambda x, s: optimizer.update(x, s, x, constraint_fn=jnp.cumsum))
    memory = update.lower(x, optimizer.init(x)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50 * x.nbytes


def test_a_rate_is_met_through_its_surrogate():
    def alarms(threshold, key):
        scores = jax.random.normal(key, (64,)) - threshold
        return with_surrogate(jnp.mean(scores > 0), jnp.mean(jax.nn.softplus(scores)))

    optimizer = ou.constrained(ou.auto(), upper=0.05)
    threshold, _ = loop(optimizer, lambda t, key: t**2, alarms, jnp.ones(()), 5000)
    assert threshold == pytest.approx(1.645, abs=0.03)


@pytest.mark.slow
def test_constraints_with_one_mode_of_differentiation():
    @jax.custom_vjp
    def reverse_only(x, key):
        return 3 * x

    reverse_only.defvjp(lambda x, key: (3 * x, None), lambda _, g: (3 * g, None))

    def forward_only(x, key):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x), (0, x))[1]

    for fn in reverse_only, forward_only:
        sol = ou.minimize(noisy_square, 0.0, constraints=Nonlinear(fn, upper=3.0), key=KEY)
        assert sol.params == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_complex_parameters_and_a_line_search():
    limit = Nonlinear(lambda z: abs(z) ** 2, upper=1.0)
    sol = ou.minimize(lambda z: abs(z - (3 + 4j)) ** 2, 0.1j, constraints=limit, steps=2000)
    assert_close(sol.params, 0.6 + 0.8j, 1e-3)
    with pytest.raises(ValueError, match="cannot search"):
        ou.minimize(jnp.square, 1.0, ou.universal_gradient(0.1), constraints=limit)


def test_a_line_search_inside_sees_the_lagrangian():
    search = optax.scale_by_backtracking_linesearch(20)
    optimizer = ou.constrained(optax.chain(optax.sgd(1.0), search), upper=1.0)

    def loss(x):
        return (x - 2) ** 2

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        extra = dict(value=value, grad=grad, value_fn=loss, constraint_fn=lambda x: x)
        updates, state = optimizer.update(grad, state, x, **extra)
        return (x + updates, state), None

    x = jnp.zeros(())
    assert jax.lax.scan(step, (x, optimizer.init(x)), length=500)[0][0] == pytest.approx(1, 1e-3)


def test_the_state_grows_to_the_constraints_once_and_survives_nan():
    optimizer = ou.constrained(optax.sgd(0.1), upper=0.0)
    params, grads = {"w": jnp.ones(3), "n": jnp.int32(1)}, {"w": jnp.ones(3), "n": jnp.int32(0)}

    def update(state, fn):
        return optimizer.update(grads, state, params, constraint_fn=fn)

    _, state = update(optimizer.init(params), lambda p: [p["w"], p["w"].sum()])
    assert jax.tree.map(np.shape, state.multipliers) == [(3,), ()]
    updates, after = update(state, lambda p: [p["w"], p["w"].sum() + jnp.nan])
    assert np.isnan(updates["w"]).all()
    assert_close(after, state, 0)
    with pytest.raises(ValueError, match="same constraints"):
        update(state, lambda p: p["w"])


def test_a_constraint_that_is_nan_on_some_batch_ends_the_run():
    def mean_of_rare_group(w, A, b, group):
        return jnp.sum((group > 3) * (A @ w)) / jnp.sum(group > 3)

    limit = Nonlinear(mean_of_rare_group, upper=0.0)
    sol = ou.minimize(ou.minibatch(squares, 8), jnp.zeros(4), args=DATA, constraints=limit, key=KEY)
    assert sol.status == ou.Status.NON_FINITE


def _update(fn, **bounds):
    optimizer, x = ou.constrained(optax.sgd(0.1), **bounds), jnp.ones(2)
    return optimizer.update(x, optimizer.init(x), x, constraint_fn=fn)


def _minimize(limit, **options):
    loss = ou.minibatch(squares, 8)
    return ou.minimize(loss, jnp.zeros(4), args=DATA, constraints=limit, key=KEY, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ou.constrained(ou.auto, upper=1), "`inner`"),
        (lambda: ou.constrained(ou.auto()), "both infinite"),
        (lambda: ou.constrained(ou.auto(), 2, 1), "must not exceed"),
        (lambda: ou.constrained(ou.auto(), upper=np.nan), "`upper`"),
        (lambda: ou.constrained(ou.auto(), jnp.zeros(2), jnp.ones(3)), "do not fit"),
        (lambda: _update(None, upper=1), "constraint_fn="),
        (lambda: _update(lambda x: x > 0, upper=1), "real floats"),
        (lambda: _update(lambda x: x, upper=jnp.ones(3)), "`upper` has shape"),
        (lambda: with_surrogate(jnp.ones(2), 1.0), "`surrogate`"),
        (lambda: _minimize(Nonlinear(lambda w, A, *_: A @ w, upper=0)), "each example"),
        (lambda: _minimize(covariance), r"constraints\[0\]"),
        (lambda: fit(record=lambda w: {"violation": w}), "rename"),
        (lambda: fit(differentiate="unrolled"), "ou.solve"),
        (lambda: jax.grad(lambda bound: fit(bound, steps=1).value)(1.0), "ou.solve"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
