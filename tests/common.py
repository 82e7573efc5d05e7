"""Problems and loops that several test files use."""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou

# Every method, as a function of a domain, set up for a loss whose curvature is about
# `scale` and whose solution is a few units away. A new method gets the conformance
# tests by being listed here.
METHODS = {
    "unixgrad": lambda k, scale=1.0: ou.unixgrad(k, g0=None, **_size(k)),
    "unixgrad_per_coordinate": lambda k, scale=1.0: ou.unixgrad(
        k, g0=None, per_coordinate=True, **_size(k)
    ),
    "accelegrad": lambda k, scale=1.0: ou.accelegrad(k, constrained=True, **_size(k)),
    "adagrad_norm": lambda k, scale=1.0: ou.adagrad_norm(k, **_size(k)),
    "universal_mirror_prox": lambda k, scale=1.0: ou.universal_mirror_prox(k, **_size(k)),
    "mirror_prox": lambda k, scale=1.0: ou.mirror_prox(0.4 / scale, k),
    "optimistic_mirror_descent": lambda k, scale=1.0: ou.optimistic_mirror_descent(
        None, k, g0=None, **_size(k)
    ),
    "axgd": lambda k, scale=1.0: ou.axgd(2.0 * scale, k),
    "amsgrad": lambda k, scale=1.0: ou.amsgrad(0.03, k),
    "universal_gradient": lambda k, scale=1.0: ou.universal_gradient(
        1e-6 * scale, k, smoothness=3 * scale
    ),
    "universal_fast_gradient": lambda k, scale=1.0: ou.universal_fast_gradient(
        1e-6 * scale, k, smoothness=3 * scale
    ),
    "quasi_newton": lambda k, scale=1.0: ou.quasi_newton(k),
    "quasi_newton_limited": lambda k, scale=1.0: ou.quasi_newton(k, memory=5),
    "auto": lambda k, scale=1.0: ou.auto(k),
    "auto_mirror_prox": lambda k, scale=1.0: ou.auto_mirror_prox(k),
    "auto_train": lambda k, scale=1.0: ou.auto_train(k),
}
# The tests that every method gets are `thorough` for these, which share their code with the rest.
VARIANTS = {
    "unixgrad_per_coordinate",
    "adagrad_norm",
    "mirror_prox",
    "optimistic_mirror_descent",
    "axgd",
    "amsgrad",
    "universal_gradient",
    "quasi_newton_limited",
}
LINE_SEARCHES = (
    "universal_gradient",
    "universal_fast_gradient",
    "quasi_newton",
    "quasi_newton_limited",
)
# The error allowed to `cvx_minimum` at an optimum near 1: ten times the gap that it asks for.
REFERENCE_ACCURACY = 1e-9


def cases(names, thorough_for=()):
    """`names` as parameters of a test, with their marks."""
    thorough = VARIANTS.union(thorough_for)
    return [pytest.param(n, marks=[pytest.mark.thorough] * (n in thorough)) for n in names]


def _size(domain):
    return {} if domain is not None and domain.bounded else {"diameter": 4.0}


def step_fn(optimizer, loss, grad=None):
    """One step of an ordinary Optax loop."""

    def step(params, state):
        grads = jax.tree.map(jnp.conj, (grad or jax.grad(loss))(params))
        extra = {} if loss is None else {"value": loss(params), "value_fn": loss}
        updates, state = optimizer.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step


def loop(optimizer, loss, params, steps, grad=None):
    """The parameters and the state after a hand-written loop."""
    step = step_fn(optimizer, loss, grad)
    return jax.lax.fori_loop(0, steps, lambda _, c: step(*c), (params, optimizer.init(params)))


def solve_by_hand(optimizer, loss, params, steps):
    params, state = loop(optimizer, loss, params, steps)
    return ou.eval_params(state, params)


def trajectory(optimizer, loss, params, steps, grad=None):
    """The answer after each step of a hand-written loop."""
    step = step_fn(optimizer, loss, grad)

    def body(carry, _):
        params, state = step(*carry)
        return (params, state), ou.eval_params(state, params)

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[1]


def hand_written_loop(optimizer, gradient, x0, steps):
    """The queries, the answers and the last state, for the oracle `gradient(x, t)`."""

    def step(carry, t):
        x, state = carry
        updates, state = optimizer.update(gradient(x, t), state, x)
        moved = optax.apply_updates(x, updates)
        return (moved, state), (x, ou.eval_params(state, moved))

    @jax.jit
    def whole():
        return jax.lax.scan(step, (x0, optimizer.init(x0)), jnp.arange(1, steps + 1))

    (_, state), path = whole()
    return *path, state


def regression(rows=40, columns=8, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    return A, A @ rng.normal(size=columns) + 0.1 * rng.normal(size=rows)


def least_squares(x, A, b):
    return jnp.mean((A @ x - b) ** 2) / 2


def absolute_error(x, A, b):
    return jnp.mean(jnp.abs(A @ x - b))


def cvx_minimum(objective, constraints=()):
    """The optimal value; the variables hold the solution afterwards."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return problem.value


def optimum_in_ball(loss, A, b, radius):
    x = cp.Variable(A.shape[1])
    fit = cp.sum_squares(A @ x - b) / 2 if loss is least_squares else cp.norm1(A @ x - b)
    return cvx_minimum(fit / len(b), [cp.norm(x) <= radius]), x.value


def slope(steps, errors):
    """The empirical order of convergence: the log-log slope over the later part of a run.

    No error may be below the reference optimum by more than that is accurate. The fit ends where
    the errors first reach its accuracy, and must span a factor of 4 in the steps by then.
    """
    steps, errors = np.asarray(steps), np.asarray(errors)
    assert np.all(errors >= -REFERENCE_ACCURACY), "An error is NaN or below the reference optimum."
    resolved = np.logical_and.accumulate(errors > REFERENCE_ACCURACY)
    late = resolved & (steps >= steps[-1] / 20)
    steps, errors = steps[late], errors[late]
    assert len(steps) >= 3 and steps[-1] >= 4 * steps[0], "Too few errors are above the floor."
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_close(actual, expected, tolerance):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, complex), np.asarray(b, complex)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False)


@contextlib.contextmanager
def nothing_compiles(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
    assert "Compiling" not in caplog.text
