"""A call solves the user's code as it reads now, and compiles only for new operations."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from tests.common import assert_close, least_squares, nothing_compiles, regression

TARGET = 1.0
ARRAY = np.ones(())


class Estimator:
    y = 1.0

    def loss(self, x):
        return (x - self.y) ** 2

    def __call__(self, x):
        return (x - TARGET) ** 2


@dataclasses.dataclass
class Settings:
    y: float = 1.0


class AtMost(d.Domain):
    def project(self, x):
        return jnp.minimum(x, TARGET)


@jax.custom_vjp
def hidden_in_a_rule(x):
    return x * x


hidden_in_a_rule.defvjp(lambda x: (x * x, x), lambda x, g: (2 * g * (x - TARGET),))

ESTIMATOR, SETTINGS, HELPERS = Estimator(), Settings(), [lambda x: x - TARGET]
OPERATOR = jax.grad(Estimator())
CAPPED = d.Projection(lambda x: jnp.minimum(x, TARGET))
PINNED = ou.penalties.Prox(lambda x, step: 0 * x + TARGET, lambda x: 0 * x)
SCHEDULED = ou.mirror_prox(lambda count: TARGET, average=False)
THEIRS = optax.sgd(lambda count: TARGET)


def far(x):
    return (x - 99) ** 2


def payoff(u, v):
    return ESTIMATOR.loss(u) - v**2


def scaled_fit(key, scale):
    return ou.minimize(lambda x: scale * ESTIMATOR.loss(x), 0.0).params


def recorded(x):
    return TARGET


def one_update(optimizer):
    return optimizer.update(-1.0, optimizer.init(0.0), 0.0)[0]


# Each gives the number that it reads.
READERS = {
    "attribute": lambda: ou.minimize(ESTIMATOR.loss, 0.0).params,
    "dataclass": lambda: ou.minimize(lambda x, s: (x - s.y) ** 2, 0.0, args=(SETTINGS,)).params,
    "callable object": lambda: ou.minimize(ESTIMATOR, 0.0).params,
    "helper in a list": lambda: ou.minimize(lambda x: HELPERS[0](x) ** 2, 0.0).params,
    "array": lambda: ou.minimize(lambda x: (x - ARRAY) ** 2, 0.0).params,
    "derivative rule": lambda: ou.minimize(hidden_in_a_rule, 0.0).params,
    "operator": lambda: ou.solve_vi(OPERATOR, 0.0).params,
    "game": lambda: ou.minimax(payoff, (0.0, 0.0)).params[0],
    "sweep": lambda: ou.sweep(scaled_fit, {"scale": [1.0]}).results.ravel()[0],
    "record": lambda: ou.minimize(far, 0.0, record=recorded).history["record"][-1],
    "projection": lambda: ou.minimize(far, 0.0, domain=CAPPED).params,
    "own domain": lambda: ou.minimize(far, 0.0, domain=AtMost()).params,
    "prox": lambda: ou.minimize(far, 0.0, penalty=PINNED).params,
    "schedule": lambda: ou.minimize(jnp.negative, 0.0, SCHEDULED, steps=2).params,
    "schedule in a loop": lambda: one_update(SCHEDULED),
    "Optax's schedule": lambda: ou.minimize(jnp.negative, 0.0, THEIRS, steps=1).params,
    "line search": lambda: ou.minimize(ESTIMATOR.loss, 0.0, ou.universal_gradient(1e-12)).params,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_changed_number_is_read(reader, monkeypatch):
    for y in 1.0, 5.0:
        monkeypatch.setitem(globals(), "TARGET", y)
        ESTIMATOR.y = SETTINGS.y = ARRAY[()] = y
        assert_close(READERS[reader](), y, 1e-6)


def test_changed_operations_are_read():
    model = types.SimpleNamespace()

    def loss(x):
        return (model.link(x) - 0.5) ** 2

    for model.link, root in (jnp.sin, np.arcsin(0.5)), (jnp.tanh, np.arctanh(0.5)):
        assert_close(ou.minimize(loss, 0.0).params, root, 1e-9)


def test_new_numbers_and_a_fresh_lambda_compile_nothing(caplog):
    def run(radius, seed):
        A, b = regression(seed=seed)
        loss = ou.minibatch(lambda x, A, b: least_squares(x, A, radius * 1.5 * b), 4)
        optimizer = ou.unixgrad(d.L2Ball(radius), g0=radius, penalty=ou.penalties.L1(radius / 9))
        options = dict(args=(A, b), key=jax.random.key(seed), tol=radius * 1e-9, steps=20)
        closed = ou.minimize(lambda x: least_squares(x, A, b), np.zeros(8), optax.adam(radius / 9))
        return np.array(
            [ou.minimize(loss, np.zeros(8), optimizer, **options).params, closed.params]
        )

    first = run(1.0, 0)
    with nothing_compiles(caplog):
        second = run(2.0, 1)
    assert np.all(np.linalg.norm(first - second, axis=1) > 0.1)


@pytest.mark.parametrize("method", [ou.universal_gradient, ou.universal_fast_gradient])
def test_a_loop_over_a_line_search_compiles_once(method, caplog):
    optimizer = method(1e-9)

    def step(x, state, target):
        loss = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
        updates, state = optimizer.update(jax.grad(loss)(x), state, x, value=loss(x), value_fn=loss)
        return x + updates, state

    target = jnp.arange(3.0)
    x, state = step(*step(jnp.zeros(3), optimizer.init(jnp.zeros(3)), target), target)
    with nothing_compiles(caplog):
        for _ in range(20):
            x, state = step(x, state, target)
    assert_close(ou.eval_params(state, x), target, 1e-4)


def test_equal_optimizers_are_one_static_argument():
    traces = []

    @jax.jit(static_argnums=0)
    def first_update(optimizer):
        traces.append(optimizer)
        return one_update(optimizer)

    moves = [first_update(ou.mirror_prox(rate, d.Box(-9, 9))) for rate in (0.5, 0.5, 0.25)]
    assert moves == [0.5, 0.5, 0.25] and len(traces) == 2
    assert ou.auto(d.Box(0, np.ones(2))) == ou.auto(d.Box(0, np.ones(2))) != ou.auto(d.Box(0, 1))
