"""`auto_train` against a transcription of its rule, and on networks from each library."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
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


def transcription(grad, start, steps, decay):
    """The rule of docs/training.md, for a 35 x 40 matrix and a vector, with sums and an SVD."""
    x, z, m, sums = list(start), list(start), [0, 0], [0, 0]
    sizes = 0.064 * np.sqrt(np.mean(start[0] ** 2)), 0.016
    fall = record = stakes = noise = 0
    for t in range(1, steps + 1):
        y = [0.4 * a + 0.6 * b for a, b in zip(x, z, strict=True)]
        g, moves = grad(y), []
        for i in 0, 1:
            m[i] = 0.9 * m[i] + 0.1 * g[i]
            ahead = np.atleast_2d(0.9 * m[i] + 0.1 * g[i])
            sums[i] += abs(ahead).mean(0) ** 2
            moves.append(sizes[i] * ahead / np.sqrt(sums[i] / t))
        moves = np.r_[whitened(moves[0][:18]), whitened(moves[0][18:])], moves[1][0]
        fall = max(0, fall + 6 / (t + 5) * sum(np.vdot(g[i], x[i] - z[i]) for i in (0, 1)))
        stake, foreseen = sum(map(np.vdot, g, moves)), sum(map(np.vdot, m, moves))
        record, stakes = max(record, fall), stakes + stake**2
        noise = 0.98 * noise + 0.02 * (0.6 * stake - foreseen)
        rate = decay or 0.03 * (noise > 0)
        pace = np.clip(2 * record / stakes**0.5, 0.15 / t**0.5, 1)
        z = [z[0] - pace * (moves[0] + 4 * rate * sizes[0] * y[0]), z[1] - pace * moves[1]]
        x = [a + 6 / (t + 5) * (b - a) for a, b in zip(x, z, strict=True)]
    return x


@pytest.mark.parametrize("decay", [0.3, None])
def test_the_rule(decay):
    start, target = [RNG.normal(size=(35, 40)) / 5, np.zeros(40)], RNG.normal(size=(35, 40))

    def grad(p):
        miss = p[0] + p[1] - target
        return [miss, miss.sum(0)]

    params, state = loop(ou.auto_train(weight_decay=decay), None, start, 40, grad)
    assert_close(ou.eval_params(state, params), transcription(grad, start, 40, decay), 1e-8)
    assert optax.tree.size(state) < 3.1 * optax.tree.size(start)


def seen(params):
    return sorted((x.shape, x.is_vector) for x in layers_of(params, d.Unconstrained()))


def test_the_layouts_of_each_library():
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
    misses = [abs(loss(answer, stats, train=False)[0] / exact - 1) for stats in (fresh, stale)]
    assert exact < 0.1 * Y.var() and misses[0] < 1e-3 < 1e-2 < misses[1]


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


def test_the_default_decay_acts_under_noise_and_leaves_an_exact_minimum():
    def answer(noise, **options):
        def loss(w, key):
            return jnp.sum((w - 1 - noise * jax.random.normal(key, w.shape)) ** 2)

        start, key = np.full((3, 4), 0.5), jax.random.key(0)
        return ou.minimize(loss, start, ou.auto_train(**options), steps=3000, key=key).params

    assert_close(answer(0.0), np.ones((3, 4)), 1e-6)
    assert_close(answer(1.0), answer(1.0, weight_decay=0.03), 5e-3)
    assert answer(1.0).mean() < answer(1.0, weight_decay=0.0).mean() - 0.01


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
