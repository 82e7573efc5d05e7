"""What every method listed in `METHODS` must do, in any wrapper, dtype and range."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from tests.common import LINE_SEARCHES, METHODS, assert_close, cases, loop, solve_by_hand, step_fn

every_method = pytest.mark.parametrize("name", cases(METHODS))
# A wrapper that hides leaves or averages gradients cannot adapt `value_fn` to match.
gradient_methods = pytest.mark.parametrize(
    "name", cases((n for n in METHODS if n not in LINE_SEARCHES), ["auto_mirror_prox"])
)

BOX = d.Box(-1, 1)
TARGET = {"w": np.array([0.5, 3.0, -0.25]), "b": np.array(-2.0)}
BEST = {"w": np.array([0.5, 1.0, -0.25]), "b": np.array(-1.0)}


def start(dtype=float):
    return {"w": jnp.zeros(3, dtype), "b": jnp.zeros((), dtype)}


def loss(params):
    terms = (jnp.sum((x - jnp.asarray(TARGET[k], x.dtype)) ** 2) for k, x in params.items())
    return sum(terms) / 2


def layout(tree):
    return jax.tree.structure(tree), [jax.typeof(x) for x in jax.tree.leaves(tree)]


def test_every_factory_is_listed():
    factories = {n for n in ou.__all__ if ".methods." in getattr(getattr(ou, n), "__module__", "")}
    assert factories - {"eval_params", "constrained"} <= set(METHODS)


@gradient_methods
def test_wrappers(name):
    """One nest of wrappers gives the same answer as the bare method."""
    injected = optax.inject_hyperparams(lambda side: METHODS[name](d.Box(-side, side)))(1.0)
    inner = optax.chain(optax.clip_by_global_norm(1e3), optax.add_decayed_weights(0.5), injected)
    wrapped = optax.MultiSteps(optax.apply_if_finite(inner, 3), 2, accumulator_dtype=float)
    decayed = lambda p: loss(p) + optax.tree.norm(p, squared=True) / 4  # noqa: E731
    expected = solve_by_hand(METHODS[name](BOX), decayed, start(), 7)
    assert_close(solve_by_hand(wrapped, loss, start(), 15), expected, 1e-9)


@pytest.mark.parametrize("name", cases([*LINE_SEARCHES, "unixgrad", "auto"]))
def test_wrappers_that_pass_the_loss_on(name):
    injected = optax.inject_hyperparams(lambda side: METHODS[name](d.Box(-side, side)))(1.0)
    wrapped = optax.apply_if_finite(optax.chain(optax.clip(1e3), injected), 3)
    params, state = loop(wrapped, loss, start(), 600)
    answer = ou.eval_params(state, params)
    assert_close(answer, BEST, 0.03)
    skipped = step_fn(wrapped, loss, lambda p: optax.tree.full_like(p, jnp.nan))(params, state)
    assert_close(ou.eval_params(skipped[1], skipped[0]), answer, 0)


@gradient_methods
def test_partition_beside_adam_and_another_of_ours(name):
    ours, other, adam = METHODS[name](BOX), ou.unixgrad(d.L2Ball(0.5)), optax.adam(0.1)
    split = optax.partition({0: ours, 1: other, 2: adam}, {"x": 0, "y": 1, "z": 2})
    whole = {key: start() for key in "xyz"}
    answer = solve_by_hand(split, lambda p: sum(map(loss, p.values())), whole, 7)
    apart = {
        k: solve_by_hand(o, loss, start(), 7) for k, o in dict(x=ours, y=other, z=adam).items()
    }
    assert_close(answer, apart, 1e-12)


@every_method
def test_state_conventions(name):
    optimizer, params = METHODS[name](BOX), start(jnp.float32)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    state = optimizer.init(params)
    first = layout(state)
    assert all(x.size and not x.weak_type and x.dtype != np.float64 for x in first[1])
    shapes = jax.eval_shape(optimizer.init, params)
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, state)
    assert_close(ou.eval_params(state, params), params, 0)

    marked = optax.tree.map_params(
        optimizer, lambda _: "param", state, transform_non_params=lambda x: x.shape == (3,)
    )
    assert set(jax.tree.leaves(marked)) == {"param", False}

    def step(params, state):
        extra = dict(value=loss(params), value_fn=loss, unknown="ignored")
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, **extra)
        assert layout(updates) == layout(params)
        return optax.apply_updates(params, updates), state

    donating = jax.jit(step, donate_argnums=(0, 1))
    for _ in range(3):
        params, state = donating(params, state)
        assert layout(state) == first


@every_method
def test_map_params_on_a_product(name):
    optimizer = METHODS[name](d.Product({"w": d.Simplex(), "b": BOX}))
    shapes = jax.eval_shape(optimizer.init, start())
    marked = optax.tree.map_params(optimizer, lambda x: "param", shapes)
    assert marked.iterates[0] == {"w": "param", "b": "param"}


@every_method
def test_a_later_rescaling_is_never_silent(name):
    def run(factor):
        return loop(optax.chain(METHODS[name](BOX), optax.scale(factor)), loss, start(), 20)

    params, states = jax.vmap(run)(jnp.array([1.0, 0.5, -1.0]))
    answers = jax.vmap(ou.eval_params)(states, params)["b"]
    assert np.isnan(answers).tolist() == [False, True, True]
    with pytest.raises(ValueError, match=r"put it last in `optax\.chain`"):
        ou.eval_params(*jax.tree.map(lambda x: x[1], (states, params)))


@every_method
def test_half_precision(name):
    def run():
        dtypes = jnp.bfloat16, jnp.float16
        return [loop(METHODS[name](BOX), loss, start(dtype), 1500) for dtype in dtypes]

    for params, state in jax.jit(run)():
        answer = ou.eval_params(state, params)
        assert layout(answer) == layout(params)
        assert_close(optax.tree.cast(answer, float), BEST, 0.02)
        floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating)]
        assert {x.dtype for x in floats} == {np.dtype("float32")}


@pytest.mark.slow
@every_method
def test_strict_modes_with_complex_empty_and_unused_leaves(name):
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 2) / 2

    params = {"z": np.zeros((1, 1), complex), "empty": np.zeros((0, 2)), "unused": np.array([0.3])}
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        free = ou.minimize(fun, params, METHODS[name](None), steps=10_000).params
        ball = solve_by_hand(METHODS[name](d.L2Ball(1.0)), fun, params | {"unused": ()}, 10_000)
    assert_close(free["z"], np.array([[1 + 2j]]), 0.01)
    assert free["unused"] == 0.3
    assert_close(ball["z"], np.array([[1 + 2j]]) / 5**0.5, 0.01)
    with pytest.raises(TypeError, match="`params` is complex"):
        METHODS[name](BOX).init(params)


@pytest.mark.slow
@every_method
def test_awkward_starts_and_scales_in_float32(name, float32):
    """At the optimum, on a flat spot, outside the domain, and with gradients of 1e±20."""

    def run(scale, x0, target):
        optimizer = METHODS[name](d.L2Ball(2.0), scale)
        fun = lambda x: scale * jnp.sum((x - target) ** 2) / 2  # noqa: E731
        params, state = loop(optimizer, fun, x0, 2000)
        return ou.eval_params(state, params), loop(optimizer, fun, x0, 1)[0]

    scales = jnp.array([1, 1, 1, 1e20, 1e-20])
    starts = jnp.array([[1, 1], [0, 0], [3e4, -4e4], [0, 0], [0, 0]], float)
    targets = jnp.array([[1, 1], [0, 0], [3, 4], [3, 4], [3, 4]], float)
    answers, first_queries = jax.vmap(run)(scales, starts, targets)
    assert_close(answers[:2], starts[:2], 0)
    assert_close(answers[2:], np.array([[1.2, 1.6]] * 3), 0.02)
    rounding = np.finfo(np.float32).eps * (4 + np.linalg.norm(starts, axis=1))
    assert np.all(np.linalg.norm(first_queries, axis=1) <= 2 + rounding)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(METHODS, thorough_for=["quasi_newton"]))
def test_a_million_steps_in_float32(name, float32):
    target, simplex = np.array([0.7, 0.5, 0.1, -1.0]), d.Simplex()
    sol = ou.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2, np.eye(4)[3], METHODS[name](simplex), steps=10**6
    )
    assert (sol.steps, sol.status) == (10**6, ou.Status.MAX_STEPS)
    assert abs(sol.params.sum() - 1) < 1e-5 and sol.params.min() >= 0
    # A mean that stalled would be 3e-4 away. The others have limits of their own: a search
    # compares float32 values, AXGD's sum outgrows float32, and constrained AcceleGrad is slow.
    coarse = name in (*LINE_SEARCHES, "axgd", "accelegrad")
    assert_close(sol.params, np.array([0.6, 0.4, 0, 0]), 2e-3 if coarse else 3e-5)


@pytest.mark.parametrize("x0", [100, [0, 0], np.array([7, 7]), 1.5, np.float32(2), {"a": [1, 2.0]}])
def test_any_numeric_start_gives_floats(x0):
    def fun(x):
        return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x))

    (answer,) = jax.tree.leaves(ou.minimize(fun, x0, ou.universal_gradient(1e-9), steps=4).params)
    assert answer.dtype == (np.float32 if isinstance(x0, np.float32) else np.float64)
    assert np.all(answer == 0.5)


def test_eval_params_through_masks_and_flattening():
    optimizer = ou.unixgrad(BOX)
    expected = solve_by_hand(optimizer, loss, start(), 6)
    assert_close(solve_by_hand(optax.flatten(optimizer), loss, start(), 6), expected, 1e-12)
    masked = optax.masked(optimizer, {"on": True, "off": False})
    answer = solve_by_hand(masked, lambda p: loss(p["on"]), {"on": start(), "off": start()}, 6)
    assert_close(answer, {"on": expected, "off": start()}, 1e-12)
    params = start()
    assert ou.eval_params(optax.adam(0.1).init(params), params) is params


def test_the_driver_refuses_a_later_rescaling():
    with pytest.raises(ValueError, match="put it last"):
        ou.minimize(loss, start(), optax.chain(ou.unixgrad(BOX), optax.scale(0.5)), steps=10)


def test_an_injected_hyperparameter_takes_effect():
    optimizer = optax.inject_hyperparams(ou.unixgrad)(BOX, diameter=1.0)
    state = optimizer.init(0.0)
    state.hyperparams["diameter"] = jnp.asarray(0.125)
    assert optimizer.update(1.0, state, 0.0)[0] == -0.25


def test_the_phase_outlives_the_counter():
    optimizer = ou.unixgrad(BOX)
    state, phases = optimizer.init(0.0)._replace(count=jnp.int32(2**31 - 2)), []
    for _ in range(4):
        state = optimizer.update(0.0, state, 0.0)[1]
        phases.append(int(state.count) % 2)
    assert phases == [1, 0, 1, 0] and state.count > 0


@every_method
def test_init_takes_shapes(name):
    optimizer = METHODS[name](BOX)
    assert layout(optimizer.init(jax.eval_shape(start))) == layout(optimizer.init(start()))


def test_injected_defaults_survive_bfloat16():
    optimizer = optax.inject_hyperparams(ou.amsgrad)(0.03, BOX)
    params, state = start(jnp.bfloat16), optimizer.init(start(jnp.bfloat16))
    updates, _ = optimizer.update(jax.grad(loss)(params), state, params)
    assert np.all(updates["w"] * TARGET["w"] > 0)
    answer = solve_by_hand(optimizer, loss, params, 1500)
    assert_close(optax.tree.cast(answer, float), BEST, 0.02)
