"""Every method trains a linear model in Flax, Equinox and Optimistix."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax import linen
from flax.training.train_state import TrainState

import optax_universal as ou
from tests.common import LINE_SEARCHES, METHODS, assert_close, cases

X = np.random.default_rng(0).normal(size=(50, 2))
Y = X @ np.array([[0.5], [-0.25]]) + 0.125
BOX = ou.domains.Box(-1, 1)
STEPS = 600

every_method = pytest.mark.parametrize("name", cases(METHODS))
pytestmark = pytest.mark.usefixtures("float32")


def error(predict):
    return jnp.mean((predict(X) - Y) ** 2) / 2


# `apply_gradients` has no way to pass the loss on to a line search.
@pytest.mark.parametrize("name", cases(n for n in METHODS if n not in LINE_SEARCHES))
def test_flax_train_state(name):
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), X)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=METHODS[name](BOX))

    def loss(params):
        return error(lambda x: model.apply(params, x))

    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(STEPS):
        state = step(state)
    assert loss(ou.eval_params(state.opt_state, state.params)) < 1e-4


@every_method
def test_flax_nnx(name, nnx):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(
        model, optax.chain(optax.clip(9.0), METHODS[name](BOX)), wrt=nnx.Param
    )
    graph = nnx.graphdef(model)

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(error)(model)
        optimizer.update(model, grads, value=value, value_fn=lambda p: error(nnx.merge(graph, p)))

    step = nnx.cached_partial(step, model, optimizer)
    for _ in range(STEPS):
        step()
    answer = ou.eval_params(optimizer.opt_state, nnx.state(model, nnx.Param))
    assert error(nnx.merge(graph, answer)) < 1e-4


class Model(eqx.Module):
    layer: eqx.nn.Linear
    activation: object
    calls: jax.Array

    def __call__(self, x):
        return self.activation(jax.vmap(self.layer)(x))


def equinox_model():
    return Model(eqx.nn.Linear(2, 1, key=jax.random.key(0)), lambda x: x, jnp.array(3))


@every_method
def test_equinox(name):
    """The model has a function and an integer among its leaves, whose gradients are None."""
    model, optimizer = equinox_model(), METHODS[name](BOX)
    state = optimizer.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(error)(model)
        extra = dict(value=value, value_fn=lambda p: error(eqx.combine(p, model)))
        updates, state = optimizer.update(grads, state, model, **extra)
        return eqx.apply_updates(model, updates), state

    for _ in range(STEPS):
        model, state = step(model, state)
    answer = ou.eval_params(state, model)
    assert error(answer) < 1e-4 and answer.calls == 3 and answer.calls.dtype == np.int32


def test_a_model_as_the_drivers_params():
    sol = ou.minimize(error, equinox_model(), domain=BOX, record=error, steps=200)
    assert error(sol.params) < 1e-8 and sol.history["record"][-1] < 1e-8
    assert error(ou.minimize(error, sol.params, domain=BOX, resume=sol, steps=2).params) < 1e-8


@every_method
def test_optimistix(name):
    solver = optimistix.OptaxMinimiser(METHODS[name](BOX), rtol=0, atol=0)
    target = jnp.array([0.5, 3.0])
    sol = optimistix.minimise(
        lambda x, _: jnp.sum((x - target) ** 2) / 2,
        solver,
        jnp.zeros(2),
        max_steps=STEPS,
        throw=False,
    )
    assert_close(ou.eval_params(sol.state.opt_state, sol.value), np.array([0.5, 1]), 0.02)
