"""Above a size, sums and the order of writes take other paths."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from optax_universal._trees import _reduce
from optax_universal._xla import _memory
from tests.common import METHODS, assert_close, least_squares, regression

A, b = regression()
BALL = d.L2Ball(1.0)
ADAPTIVE = (
    "unixgrad",
    "universal_mirror_prox",
    "accelegrad",
    "adagrad_norm",
    "optimistic_mirror_descent",
)


@pytest.mark.parametrize("name", [*ADAPTIVE, "auto"])
def test_copies_of_a_problem_take_its_steps(name):
    def run(copies):
        def loss(x):
            return jax.vmap(least_squares, (0, None, None))(x * copies**0.5, A, b).mean()

        chained = optax.chain(optax.identity(), getattr(ou, name)(domain=BALL))
        return ou.minimize(loss, jnp.zeros((copies, 8)), chained, steps=9).params[0] * copies**0.5

    assert_close(run(40_000), run(1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [d.L2Ball(300.0), d.EntropicSimplex()], ids=repr)
def test_auto_takes_the_same_steps_on_either_path(domain, monkeypatch):
    """With deterministic and with noisy gradients, and with one spike."""
    shakes = np.random.default_rng(0).normal(size=(40, 1, 160))
    target, scales = np.sin(np.arange(160)), np.geomspace(1, 10, 160)

    def run(noise):
        def step(carry, t):
            x, state = carry
            grads = scales * (x - target) + noise * jnp.asarray(shakes)[t]
            updates, state = optimizer.update(jnp.where(t == 20, 1e3, 1) * grads, state, x)
            return (x + updates, state), None

        optimizer, start = ou.auto(domain), domain.project(jnp.zeros((2000, 160)))
        return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(40))[0][1].iterates

    large = jax.vmap(run)(jnp.array([0.0, 3.0]))
    monkeypatch.setattr(_memory, "_LARGE", np.inf)
    jax.clear_caches()
    small = jax.vmap(run)(jnp.array([0.0, 3.0]))
    jax.clear_caches()
    assert list(large.noisy) == [False, True]
    assert_close(large, small, 1e-5)


@pytest.mark.parametrize("name", ["unixgrad", "accelegrad", "universal_mirror_prox"])
def test_large_batch_elements_keep_their_own_phase_and_start(name):
    """The second element starts outside the ball, so that it stays one step behind the first."""
    optimizer, size = getattr(ou, name)(BALL), 40_000
    target = {"a": jnp.sin(jnp.arange(size)), "b": jnp.cos(jnp.arange(size))}

    def run(start):
        def step(carry, _):
            x, state = carry
            updates, state = optimizer.update(optax.tree.sub(x, target), state, x)
            return (optax.apply_updates(x, updates), state), None

        x = optax.tree.full_like(target, start)
        return jax.lax.scan(step, (x, optimizer.init(x)), length=5)[0]

    together, alone = jax.vmap(run)(jnp.array([0.0, 1.0])), jax.jit(run)
    assert list(together[1].count) == [5, 4]
    for index, start in enumerate([0.0, 1.0]):
        assert_close(jax.tree.map(lambda x, i=index: x[i], together), alone(start), 1e-12)


@pytest.mark.parametrize(
    ("name", "leaves", "allowed"),
    [
        # The partial sums of one norm take 0.2 of a copy of the parameters.
        ("accelegrad", 2, 0.21),
        ("adagrad_norm", 2, 0.21),
        ("optimistic_mirror_descent", 2, 0.21),
        # These take two norms side by side.
        ("unixgrad", 2, 0.41),
        # JAX 0.10 also stores the new anchor apart, while a norm still reads the old one.
        ("universal_mirror_prox", 2, 1.21 if jax.__version__.startswith("0.10.") else 0.41),
        ("auto", 2, 2),
        ("unixgrad", 16, 1),
        ("accelegrad", 16, 1),
        pytest.param("auto", 16, 2, marks=pytest.mark.slow),
    ],
)
def test_a_donated_update_writes_in_place(name, leaves, allowed, float32):
    optimizer = ou.accelegrad(BALL) if name == "accelegrad" else METHODS[name](BALL)
    params = [jax.ShapeDtypeStruct((32_000_000 // leaves,), jnp.float32)] * leaves

    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = jax.eval_shape(optimizer.init, params)
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, params).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < allowed * 4 * 32_000_000


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_large_update_promotes_no_dtype(name):
    optimizer, x = METHODS[name](BALL), jax.ShapeDtypeStruct((40_000,), jnp.float32)
    with jax.numpy_dtype_promotion("strict"):
        updates, _ = jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), x)
    assert updates.dtype == x.dtype


def test_a_large_update_has_a_derivative_and_hints_for_the_cpu_only():
    optimizer, x = ou.adagrad_norm(BALL), jnp.zeros(100_000)
    grads = jnp.sin(jnp.arange(x.size))

    def update(grads):
        return optimizer.update(grads, optimizer.init(x), x)[0]

    expected = jax.grad(lambda g: -g[1] / jnp.linalg.norm(g))(grads)
    assert_close(jax.grad(lambda g: update(g)[1])(grads), expected, 1e-12)
    for platform in "cpu", "cuda", "tpu":
        text = jax.jit(update).trace(grads).lower(lowering_platforms=(platform,)).as_text()
        assert ("optimization_barrier" in text) == (platform == "cpu")
        assert "while" not in text


@pytest.mark.parametrize("shape", [(), (0,), (300,), (40_009,), (3, 16_000), (20_000, 3)], ids=str)
def test_sums_and_maxima_match_numpy(shape):
    x = np.random.default_rng(0).normal(size=shape) - 1
    tree = {"x": jnp.asarray(x), "y": jnp.array([0.5])}
    squares = jax.tree.map(jnp.square, tree)
    np.testing.assert_allclose(_reduce.totals(tree, squares), [x.sum() + 0.5, np.sum(x**2) + 0.25])
    assert _reduce.max_abs(tree) == np.max(np.abs(x), initial=0.5)


@pytest.mark.parametrize(
    "optimizer",
    [ou.auto(), ou.amsgrad(0.1), ou.unixgrad(d.Simplex()), ou.unixgrad(d.EntropicSimplex())],
    ids=["auto", "amsgrad", "simplex", "entropic"],
)
def test_a_nan_shows_although_a_long_maximum_can_miss_it(optimizer):
    x = jnp.full(40_009, 1 / 40_009)
    updates, _ = optimizer.update(x.at[7].set(jnp.nan), optimizer.init(x), x)
    assert np.isnan(updates[7])
