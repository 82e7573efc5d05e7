"""Many small leaves are worked on as one vector, and nothing but the compile time shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import optax_universal as ou
from optax_universal import domains as d
from optax_universal._xla._concatenation import Concatenation
from tests.common import METHODS, assert_close, cases, solve_by_hand

RNG = np.random.default_rng(0)
TARGET = {f"w{i}": RNG.normal(size=(i,) * (i % 3)) for i in range(9)}
START = jax.tree.map(np.zeros_like, TARGET)
FLAT, UNRAVEL = ravel_pytree(TARGET)


def loss(x):
    return jnp.sum((ravel_pytree(x)[0] - FLAT) ** 2) / 2


@pytest.mark.parametrize("name", cases(n for n in METHODS if n != "auto_train"))
def test_a_tree_takes_the_steps_of_its_vector(name):
    optimizer = METHODS[name](d.L2Ball(3.0))
    expected = UNRAVEL(solve_by_hand(optimizer, loss, 0 * FLAT, 12))
    assert_close(solve_by_hand(optimizer, loss, START, 12), expected, 1e-9)


def test_settings_for_each_leaf_in_a_product():
    strengths = {name: i / 10 for i, name in enumerate(TARGET)}
    uppers = {name: i / 4 for i, name in enumerate(TARGET)}
    sol = ou.minimize(
        lambda x: loss(x["boxed"]) + loss(x["free"]),
        {"boxed": START, "free": START},
        domain=d.Product({"boxed": d.Box(-1, uppers), "free": d.Unconstrained()}),
        penalty=ou.penalties.L1({"boxed": strengths, "free": 0}),
    )
    shrunk = {k: np.sign(v) * np.maximum(abs(v) - strengths[k], 0) for k, v in TARGET.items()}
    boxed = {k: np.clip(v, -1, uppers[k]) for k, v in shrunk.items()}
    assert_close(sol.params, {"boxed": boxed, "free": TARGET}, 1e-9)
    assert jax.tree.structure(sol.state.iterates.leader) == jax.tree.structure(sol.params)


def test_a_users_projection_sees_the_leaves():
    domain = d.Projection(lambda x: x | {"w0": 0 * x["w0"]})
    assert_close(ou.minimize(loss, START, domain=domain).params, TARGET | {"w0": 0}, 1e-9)


@pytest.mark.parametrize("optimizer", [ou.auto(), ou.unixgrad(d.L2Ball(1.0))], ids=["auto", "unix"])
def test_arithmetic_does_not_grow_with_the_leaves(optimizer):
    def products(leaves):
        params = [jnp.zeros(i + 1) for i in range(leaves)]
        state = jax.eval_shape(optimizer.init, params)
        return jax.jit(optimizer.update).lower(params, state, params).as_text().count("multiply")

    assert products(60) == products(40)


def test_the_compiler_does_not_learn_where_each_leaf_starts():
    """If it did, leaves of one shape would each have a kernel of their own."""
    concatenation = Concatenation([jnp.zeros((2, 3))] * 12)
    text = jax.jit(concatenation.split).lower([jnp.zeros(72)]).compile().as_text()
    assert " dynamic-slice(" in text and " slice(" not in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_sharded_leaves_keep_their_sharding(kind):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    split, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("x"), jax.P()))
    params = [jax.device_put(np.ones(8), s) for s in [split] * 8 + [whole] * 8]
    optimizer = ou.auto()

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(params, state, params)
        return optax.apply_updates(params, updates), state

    moved, state = step(params, optimizer.init(params))
    for tree in moved, *state.iterates[:5]:
        assert all(
            a.sharding.is_equivalent_to(b.sharding, 1) for a, b in zip(tree, params, strict=True)
        )
