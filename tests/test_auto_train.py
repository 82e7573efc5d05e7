"""`auto_train` against a transcription of its rule, and on networks from each library."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import optax_universal as ou
from optax_universal import domains as d
from optax_universal.methods.auto_train.layers import layers_of
from tests.common import assert_close, loop, solve_by_hand

RNG = np.random.default_rng(0)
X = RNG.normal(size=(128, 6)).astype(np.float32)
Y = np.sin(X[:, :1] + X[:, 1:2]) + X[:, 2:3] ** 2 / 2


def whitened(band):
    u, s, vt = np.linalg.svd(band, full_matrices=False)
    t = s / np.linalg.norm(s)
    for _ in range(5):
        t = 3.4445 * t - 4.775 * t**3 + 2.0315 * t**5
    return u * t @ vt * np.linalg.norm(s) / np.linalg.norm(t)


def rms(x):
    return np.sqrt(np.mean(x**2))


def transcription(grad, start, steps, decay):
    """The rule of docs/training.md, for a 35 x 40 matrix and a vector, with sums and an SVD."""
    x, z, m, v, u = list(start), list(start), [0, 0], np.zeros((2, 40)), np.zeros(2)
    decrease = predicted = 0
    for t in range(1, steps + 1):
        place = 0 if t == 1 or t % 8 == 0 else 0.4
        y = [a + place * (b - a) for a, b in zip(x, z, strict=True)]
        g, d = grad(y, t), []
        columns = np.array([abs(g[0]).mean(0), abs(g[1])])
        clip = min(1, (1 + t**0.5 / 2) * v.sum() / columns.sum()) if t > 1 else 1
        g, columns, weight = [clip * part for part in g], clip * columns, 8 / (t + 7)
        v = np.sqrt((1 - weight) * v**2 + weight * columns**2)
        weight = 51 / (t + 50)
        u = np.sqrt((1 - weight) * u**2 + weight * np.mean((columns / v) ** 2, 1))
        for i in 0, 1:
            m[i] = 0.85 * m[i] + 0.15 * g[i]
            d.append((0.85 * m[i] + 0.15 * g[i]) / v[i])
        d[0] = np.r_[whitened(d[0][:18]), whitened(d[0][18:])]
        share, sizes = 9 / (t + 8), [max(rms(leaf), 40**-0.5) for leaf in z]
        if place == 0:
            derivative = sum(np.vdot(g[i], x[i] - z[i]) for i in (0, 1))
            decrease = max(0, decrease + 8 * share * derivative)
        else:
            predicted += sum(sizes[i] * np.vdot(g[i], d[i]) for i in (0, 1)) ** 2
        bound = np.clip(2.5 * decrease / (predicted or 1) ** 0.5, 0.025 / t**0.5, 0.06)
        for i in 0, 1:
            distance = max(rms(z[i] - x[i]), 0.02 * sizes[i] / t)
            wanted = 5.3 * distance / (u[i] * t**0.5)
            step = min(wanted, bound * sizes[i], max(sizes[i] / t**0.5, wanted / 5))
            rate = decay * step if decay else 4 * (step / sizes[i]) ** 2 * (step < wanted)
            z[i] = z[i] - step * d[i] - (i == 0) * rate * y[i]
            x[i] = x[i] + share * (z[i] - x[i])
    return x


def run(grad, start, steps, **options):
    """The answer of a loop whose gradient is a function of the parameters and the step."""
    optimizer = ou.auto_train(**options)

    def step(count, carry):
        params, state = carry
        updates, state = optimizer.update(grad(params, count + 1), state, params)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))
    return ou.eval_params(state, params)


def noise(t, like):
    return jax.random.normal(jax.random.key(t), like.shape)


@pytest.mark.parametrize("decay", [0.3, None])
def test_the_rule(decay):
    start, target = [RNG.normal(size=(35, 40)) / 5, np.zeros(40)], RNG.normal(size=(35, 40))

    def grad(p, t):
        residual = (p[0] + p[1] - target) * (1 + 99 * (t == 20))
        return [residual, residual.sum(0)]

    expected = transcription(grad, start, 60, decay)
    assert_close(run(grad, start, 60, weight_decay=decay), expected, 1e-8)
    assert optax.tree.size(ou.auto_train().init(start)) < 3.1 * optax.tree.size(start)


def test_the_steps_find_their_scale_and_recover(float32):
    """Each case is a start, a target for each half of the run, the noise and an error to meet."""
    cases = [
        (0, 3, 3, 0.1, 0.03),
        (0, 150, 150, 0.1, 0.03),
        (0, 1e6, 1e6, 1e3, 300),
        (0, 1e-6, 1e-6, 1e-7, 4e-8),
        (1000, 1, 1, 0.1, 0.03),
        (0, -1, 50, 0.1, 1),
        (0.5, 1, 1, 0, 1e-5),
    ]

    def errors(start, first, second, size):
        def grad(w, t):
            return w - jnp.where(t < 1500, first, second) + size * noise(t, w)

        answers = (run(grad, jnp.full(shape, start), 3000) for shape in ((20, 10), (30,)))
        return jnp.array([abs(answer - second).max() for answer in answers])

    *inputs, limits = np.float32(cases).T
    np.testing.assert_array_less(jax.vmap(errors)(*inputs).max(1), limits)


def test_a_matrix_whose_gradient_vanishes_stays_where_it_is(float32):
    def answer(steps):
        return run(lambda w, t: (t <= 20) * (w - 1 + noise(t, w) / 10), start, steps)

    start = jnp.asarray(RNG.normal(size=(16, 16)) / 4)
    early, late = jax.vmap(answer)(jnp.array([500, 3000]))
    assert_close(late, early, 1e-4)
    assert rms(late - 1) < rms(start - 1)


def test_a_late_start_and_a_burst_are_survived(float32):
    def grad(w, t):
        return (t > 5000) * jnp.where(t == 5100, 1e12, 1) * (w - 3 + noise(t, w) / 10)

    assert_close(run(grad, jnp.ones(8), 10_000), np.full(8, 3), 0.03)


@pytest.mark.slow
def test_the_default_decay_harms_no_weight_whatever_its_layout(float32):
    """The gains have no bias beside them, so they are taken for a matrix."""
    table = jnp.asarray(RNG.normal(size=(16, 64)))
    start = {"wide": table, "tall": table.T, "weight": jnp.ones((4, 64))}
    used = np.arange(16)[:, None] > 0

    def grad(p, t):
        wide, tall = (used * (w + noise(t, w) / 10) for w in (p["wide"], p["tall"].T))
        return {"wide": wide, "tall": tall.T, "weight": p["weight"] - 1 + noise(t, p["weight"])}

    answer = run(grad, start, 3000)
    assert_close([answer["wide"][0], answer["tall"][:, 0]], [table[0]] * 2, 0)
    assert abs(answer["weight"].mean() - 1) < 0.01


def seen(params):
    return sorted((x.shape, x.is_vector) for x in layers_of(params, d.Unconstrained()))


def test_the_layouts_of_each_library(nnx):
    key, image, words = jax.random.key(0), np.ones((1, 5, 5, 8)), np.ones((1, 3, 16))
    conv, attention = [((1, 16), True), ((72, 16), False)], [((1, 16), True), ((16, 16), False)] * 4
    shapes = jax.eval_shape
    assert seen(shapes(linen.Conv(16, (3, 3)).init, key, image)) == conv
    assert (
        seen(nnx.state(nnx.eval_shape(lambda: nnx.Conv(8, 16, (3, 3), rngs=nnx.Rngs(0))))) == conv
    )
    assert seen(eqx.filter_eval_shape(eqx.nn.Conv2d, 8, 16, 3, key=key)) == [
        ((1, 16), True),
        ((16, 72), False),
    ]
    assert seen(shapes(linen.MultiHeadAttention(2).init, key, words)) == sorted(attention)
    heads = nnx.eval_shape(lambda: nnx.MultiHeadAttention(2, 16, rngs=nnx.Rngs(0)))
    assert seen(nnx.state(heads, nnx.Param)) == sorted(attention)
    stack = {"kernel": np.ones((4, 8, 8)), "scale": np.ones((4, 8)), "gate": np.ones(())}
    assert seen(stack) == [((1, 1), True), ((1, 32), True), ((32, 8), False)]


def test_stacked_biases_and_gains_are_vectors(nnx):
    def vectors(params):
        layers = zip(jax.tree.leaves(params), layers_of(params, d.Unconstrained()), strict=True)
        return sorted(x.shape for x, layer in layers if layer.is_vector)

    def equinox(key):
        return eqx.nn.Linear(8, 16, key=key), eqx.nn.LayerNorm(16), eqx.nn.Linear(16, 1, key=key)

    def in_nnx(key):
        rngs = nnx.Rngs(key)
        layers = nnx.Linear(8, 16, rngs=rngs), nnx.LayerNorm(16, rngs=rngs)
        return nnx.state(nnx.Sequential(*layers, nnx.Linear(16, 1, rngs=rngs)))

    def in_linen(key):
        model = linen.Sequential([linen.Dense(16), linen.LayerNorm(), linen.Dense(1)])
        return model.init(key, np.ones(8))

    def haiku(key):
        return {
            "linear": {"w": jnp.ones((8, 16)), "b": jnp.ones(16)},
            "layer_norm": {"scale": jnp.ones(16), "offset": jnp.ones(16)},
            "linear_1": {"w": jnp.ones((16, 1)), "b": jnp.ones(1)},
        }

    keys = jax.random.split(jax.random.key(0), 4)
    for build in equinox, in_nnx, in_linen, haiku:
        assert vectors(jax.eval_shape(build, keys[0])) == [(1,), *[(16,)] * 3]
        assert vectors(jax.eval_shape(jax.vmap(build), keys)) == [(4, 1), *[(4, 16)] * 3]
    assert vectors({"a": np.ones((8, 2)), "b": np.ones((2, 8))}) == []


@pytest.mark.parametrize(
    "matrices",
    [
        {"gains": False, "scale": True, "layer": None},
        lambda params: {name: None if name == "layer" else name == "scale" for name in params},
    ],
    ids=["tree", "function"],
)
def test_a_guess_can_be_overruled(matrices):
    ones = np.ones((2, 3))
    start = {"gains": ones, "scale": ones, "layer": {"kernel": ones, "bias": ones}}
    optimizer = ou.auto_train(weight_decay=0.1, matrices=matrices)
    answer = ou.minimize(lambda p: 0 * p["gains"].sum(), start, optimizer, steps=9).params
    decayed = jax.tree.map(lambda x: bool(np.any(x < 1)), answer)
    assert decayed == {"gains": False, "scale": True, "layer": {"kernel": True, "bias": False}}


def test_marks_may_be_a_model_that_can_be_called():
    model = eqx.nn.Linear(3, 2, key=jax.random.key(0))
    state = ou.auto_train(matrices=jax.tree.map(lambda _: False, model)).init(model)
    assert state.iterates.column_rms.size == 3 * 2 + 2


def test_a_network_with_a_zero_head_in_bfloat16_beats_adam(float32):
    def loss(p):
        h = jax.lax.scan(lambda h, w: (h + jnp.tanh(h @ w), None), X @ p["in"], p["stack"])[0]
        return jnp.mean((jnp.tanh(h + p["bias"]) @ p["head"] - Y) ** 2)

    start = {"in": RNG.normal(size=(6, 16)) / 3, "stack": RNG.normal(size=(2, 16, 16)) / 4}
    start = jax.tree.map(jnp.float32, start | {"bias": np.zeros(16), "head": np.zeros((16, 1))})
    answer = solve_by_hand(ou.auto_train(), loss, optax.tree.cast(start, jnp.bfloat16), 400)
    adam = loop(optax.adam(optax.cosine_decay_schedule(3e-3, 400)), loss, start, 400)[0]
    assert answer["head"].dtype == jnp.bfloat16 and loss(answer) < min(loss(adam), 0.01 * Y.var())


def test_batch_statistics_fit_the_answer_once_they_are_refreshed(float32):
    class Net(linen.Module):
        @linen.compact
        def __call__(self, x, train):
            x = linen.BatchNorm(not train, momentum=0.9)(linen.Dense(16)(x))
            return linen.Dense(1)(linen.relu(x))

    def loss(params, stats, noise=0, train=True):
        out, stats = Net().apply({"params": params, **stats}, X, train, mutable="batch_stats")
        return jnp.mean((out - Y - noise) ** 2), stats

    def step(carry, noise):
        params, stats, state = carry
        grads, stats = jax.grad(loss, has_aux=True)(params, stats, noise)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), stats, state), None

    optimizer, stats = ou.auto_train(), Net().init(jax.random.key(0), X, True)
    params, noise = stats.pop("params"), jax.random.normal(jax.random.key(1), (300, *Y.shape))
    params, stale, state = jax.lax.scan(step, (params, stats, optimizer.init(params)), noise)[0]
    answer = ou.eval_params(state, params)
    fresh = jax.lax.fori_loop(0, 50, lambda _, stats: loss(answer, stats)[1], stale)
    exact = loss(answer, stale)[0]
    errors = [abs(loss(answer, stats, train=False)[0] / exact - 1) for stats in (fresh, stale)]
    assert exact < 0.1 * Y.var() and errors[0] < min(1e-3, errors[1] / 10)


def test_a_rare_token_is_learnt_and_an_unused_one_is_left(float32):
    tokens, targets = np.repeat([0, 1, 2], [1000, 10, 1]), RNG.normal(size=(50, 4)) / 10
    start = jnp.asarray(RNG.normal(size=(50, 4)) / 10)
    answer = solve_by_hand(
        ou.auto_train(), lambda table: jnp.mean((table - targets)[tokens] ** 2), start, 500
    )
    assert_close(answer[:3], targets[:3], 5e-3)
    assert_close(answer[3:], start[3:], 0)


def test_only_a_given_decay_shrinks_a_frozen_matrix():
    start = {"frozen": np.ones((2, 3)), "bias": np.ones(3)}
    for decay in None, 0.1:
        answer = solve_by_hand(ou.auto_train(weight_decay=decay), lambda p: p["bias"][0], start, 9)
        assert np.all(answer["frozen"] == 1 if decay is None else answer["frozen"] < 1)
        assert np.all(answer["bias"][1:] == 1)


def test_the_default_decay_holds_back_a_random_walk():
    start = RNG.normal(size=(8, 8))

    def grad(p, t):
        """The vector's progress lets the steps be long. The matrix gets nothing but noise."""
        return [noise(t, p[0]) / 100, p[1] - 100]

    held, free = (run(grad, [start, np.zeros(3)], 1000, weight_decay=w)[0] for w in (None, 0.0))
    assert rms(held) < rms(start) < rms(free)


def test_a_constrained_matrix_beside_a_free_one_reaches_the_projection():
    target, start = RNG.normal(size=(4, 3, 2)) @ [0.5, 0.2j], np.zeros((4, 3), complex)
    domain = d.Product([d.L2Ball(0.5), d.Unconstrained()])

    def loss(p):
        return jnp.sum(abs(p[0] - target) ** 2 + abs(p[1] - target) ** 2)

    answer = solve_by_hand(ou.auto_train(domain), loss, [start, start], 3000)
    assert_close(answer, [0.5 * target / np.linalg.norm(target), target], 2e-3)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_whitened_matrix_keeps_its_sharding(kind):
    optimizer, grads = ou.auto_train(), RNG.normal(size=(8, 2, 6))

    def step(grads):
        return optimizer.update(grads, optimizer.init(grads), grads)

    with jax.set_mesh(jax.make_mesh((4,), ("i",), (kind,))):
        updates, state = step(split := jax.device_put(grads, P("i")))
    assert all(
        x.sharding.is_equivalent_to(split.sharding, 3) for x in (updates, *state.iterates[:3])
    )
    assert_close(updates, step(grads)[0], 1e-12)


def test_bad_input():
    with pytest.raises(ValueError, match="`weight_decay`"):
        ou.auto_train(weight_decay=-0.1)
    with pytest.raises(ValueError, match="weighted norm"):
        ou.auto_train(d.NuclearBall(1.0))
    with pytest.raises(TypeError, match="`domain`"):
        ou.auto_train(1e-3)
    with pytest.raises(TypeError, match="`matrices` must hold True, False or None"):
        ou.auto_train(matrices={"w": "vector"})
    for wrong in {"v": True}, {"w": [True, False]}:
        with pytest.raises(ValueError, match="`matrices` does not fit"):
            ou.auto_train(matrices=wrong).init({"w": np.ones((2, 2))})
