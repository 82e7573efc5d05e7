"""States and solutions resume exactly from checkpoints, and those of past releases open.

`python -m tests.test_checkpoints` saves a fixture for each method that has none in its present
layout. A fixture, once released, is never written again.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import optax_universal as ou
from optax_universal.methods import transformation
from tests.common import METHODS, assert_close, cases, step_fn

SAVED = Path(__file__).parent / "saved" / "v1"
# The folder of the present layout, for the methods whose layout has changed since version 1.
CHANGED = {"auto_train": SAVED.parent / "v2", "auto": SAVED.parent / "v3"}
BOX = ou.domains.Box(-1, 1)
START = {"w": np.zeros(2, np.float32), "b": np.float32(0)}
BEST = {"w": np.array([0.5, 1.0]), "b": -0.25}
CENTRE = np.array([0.2, 0.3, 0.5])

pytestmark = pytest.mark.usefixtures("float32")


def loss(p):
    return (jnp.sum((p["w"] - jnp.array([0.5, 3.0])) ** 2) + (p["b"] + 0.25) ** 2) / 2


def solve(name, steps, resume=None):
    return ou.minimize(loss, START, METHODS[name](BOX), steps=steps, record_every=1, resume=resume)


def auto_loop(name, steps, pair=None):
    """The parameters and the state after so many noisy steps, from the start or from `pair`."""
    optimizer = ou.auto(ou.domains.EntropicSimplex() if name == "entropic" else BOX)

    def run(seed, pair):
        def step(_, pair):
            params, state = pair
            noise = jax.random.normal(jax.random.fold_in(jax.random.key(seed), state.count), (3,))
            updates, state = optimizer.update(params - CENTRE + 0.1 * noise, state, params)
            return params + updates, state

        start = jnp.full(3, 1 / 3, float)
        return jax.lax.fori_loop(0, steps, step, pair or (start, optimizer.init(start)))

    return jax.vmap(run)(jnp.arange(2), pair) if name == "mapped" else run(0, pair)


def fixture(name):
    return CHANGED.get(name, SAVED) / f"{name}.msgpack"


def through_orbax(tree, target, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "checkpoint", target)


def through_flax(tree, target, folder):
    return serialization.from_bytes(target, serialization.to_bytes(tree))


@pytest.mark.parametrize("name", cases(METHODS))
def test_a_loop_resumes_between_the_two_queries(name, tmp_path):
    optimizer = METHODS[name](BOX)
    step, fresh = jax.jit(step_fn(optimizer, loss)), (jax.device_put(START), optimizer.init(START))

    def three_steps(pair):
        return step(*step(*step(*pair)))

    halfway = three_steps(fresh)
    for store in through_orbax, through_flax:
        restored = jax.tree.map(np.asarray, store(halfway, fresh, tmp_path))
        assert_close(ou.eval_params(*restored[::-1]), ou.eval_params(*halfway[::-1]), 0)
        assert_close(three_steps(restored), three_steps(halfway), 0)


def test_a_solution_resumes_from_a_checkpoint(tmp_path):
    first = solve("unixgrad", 3)
    for store in through_orbax, through_flax:
        restored = store(first, jax.tree.map(jnp.zeros_like, first), tmp_path)
        assert repr(restored) == repr(first)
        assert_close(solve("unixgrad", 3, restored), solve("unixgrad", 3, first), 0)


def test_a_run_shorter_than_a_record_can_be_saved(tmp_path):
    def run(steps, resume=None):
        optimizer = METHODS["unixgrad"](BOX)
        return ou.minimize(loss, START, optimizer, steps=steps, record_every=10, resume=resume)

    restored = through_orbax(run(5), run(5), tmp_path)
    assert list(restored.history["step"]) == [5]
    assert_close(run(15, restored), run(20), 1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_released_state_opens_whole_and_goes_on(name):
    optimizer, saved = METHODS[name](BOX), fixture(name).read_bytes()
    sol = serialization.from_bytes(jax.eval_shape(lambda: solve(name, 3)), saved)
    assert_close(serialization.to_state_dict(sol), serialization.msgpack_restore(saved), 0)
    assert_close(ou.eval_params(sol.state, sol.carry["query"]), sol.params, 1e-7)
    resumed = ou.minimize(loss, START, optimizer, steps=1000, resume=sol)
    assert resumed.steps == 1003 and list(resumed.history["step"]) == [1, 2, 3]
    assert_close(resumed.params, BEST, 0.02)


def test_released_pickles_open_and_go_on():
    """The file holds each method's optimizer and `Solution`, with NumPy arrays."""
    saved = pickle.loads((SAVED / "runs.pickle").read_bytes())
    assert len(saved) == 13
    for _, sol in saved.values():
        assert_close(ou.eval_params(sol.state, sol.carry["query"]), sol.params, 1e-7)
    trained = pickle.loads((CHANGED["auto_train"] / "auto_train.pickle").read_bytes())
    for optimizer, sol in saved["auto"], saved["auto_mirror_prox"], trained:
        assert_close(ou.minimize(loss, START, optimizer, resume=sol).params, BEST, 1e-3)


@pytest.mark.parametrize("name", ["auto_train", "auto"])
def test_a_solution_of_version_1_is_migrated(name):
    saved = serialization.msgpack_restore((SAVED / f"{name}.msgpack").read_bytes())
    sol = ou.migrate(saved, jax.eval_shape(lambda: solve(name, 3)))
    # The leader of `auto` is moved, so that the query stays where it was.
    for field in ("average",) if name == "auto" else ("average", "leader"):
        assert_close(getattr(sol.state.iterates, field), saved["state"]["iterates"][field], 0)
    query = transformation.next_query(transformation.bare_method(METHODS[name](BOX)), sol.state)
    assert_close(query, saved["carry"]["query"], 1e-7)
    assert_close(ou.eval_params(sol.state, sol.carry["query"]), saved["params"], 1e-7)
    assert_close(ou.migrate(sol, sol), sol, 0)
    resumed = ou.minimize(loss, START, METHODS[name](BOX), steps=1000, resume=sol)
    assert resumed.steps == 1003 and list(resumed.history["step"]) == [1, 2, 3]
    assert_close(resumed.params, BEST, 0.02)


@pytest.mark.parametrize("name", cases(["noisy", "mapped", "entropic"], ["entropic"]))
def test_a_loop_of_auto_goes_on_from_version_2(name):
    """The file holds `auto_loop(name, 200)` for each name."""
    old = pickle.loads((SAVED.parent / "v2" / "auto.pickle").read_bytes())[name]
    with jax.enable_x64(name == "mapped"):
        target = jax.eval_shape(lambda: auto_loop(name, 0))
        new = ou.migrate(serialization.msgpack_restore(serialization.to_bytes(old)), target)
        assert_close(ou.migrate(old, target), new, 0)
        assert jax.tree.map(jnp.result_type, new) == jax.tree.map(jnp.result_type, target)
        assert_close(new[1].iterates.average, old[1].iterates.average, 0)
        _, state = auto_loop(name, 20_000, new)
        assert not state.strayed.any()
        assert np.abs(state.iterates.average - CENTRE).max() < 0.003 < np.abs(old[0] - CENTRE).max()
        if name == "noisy":
            step = step_fn(ou.auto(BOX), lambda x: jnp.sum(x**2))
            assert_close(step(*old), step(*new), 1e-7)


def test_a_network_of_version_1_trains_on(tmp_path):
    """The file holds an optimizer, and a chain's parameters and state after 127 steps of `miss`.

    Its `offset` was then taken for a matrix. The next step checks that `params` is the query.
    """

    def miss(p):
        return sum(jnp.mean((x - 2) ** 2) for x in jax.tree.leaves(p))

    ours, params, state = pickle.loads((SAVED / "network.pickle").read_bytes())
    optimizer, pair = optax.chain(optax.clip_by_global_norm(1.0), ours), (params, state)
    step, target = step_fn(optimizer, miss), (params, jax.eval_shape(optimizer.init, params))
    with pytest.raises(TypeError, match=r"ou\.migrate"):
        step(*pair)
    migrated = ou.migrate(pair, target)
    as_bytes = serialization.msgpack_restore(serialization.to_bytes(pair))
    for saved in as_bytes, through_orbax(pair, None, tmp_path):
        assert_close(ou.migrate(saved, target), migrated, 0)
    assert_close(ou.eval_params(*migrated[::-1]), ou.eval_params(state, params), 0)

    def train(pair, _):
        return step(*pair), miss(ou.eval_params(*pair[::-1]))

    losses = jax.lax.scan(train, migrated, length=1000)[1]
    assert losses.max() == losses[0] > 0.1 and losses[-1] < 1e-4


def test_version_1_opens_in_the_containers_of_nnx(nnx):
    *_, params, (_, state) = pickle.loads((SAVED / "network.pickle").read_bytes())
    model = nnx.Dict(jax.tree.map(nnx.Param, params))
    target = nnx.state(nnx.Optimizer(model, ou.auto_train(), wrt=nnx.Param))["opt_state"]
    expected = ou.migrate(state, ou.auto_train().init(params))
    migrated = ou.migrate(serialization.to_state_dict(state), target)
    assert_close(nnx.to_pure_dict(migrated), serialization.to_state_dict(expected), 0)


def test_migrate_names_what_does_not_fit():
    target = ou.auto_train().init(START)
    for saved, message in [
        (ou.auto().init(START), "nothing at 'iterates/momentum/b'"),
        (ou.auto_train().init(START | {"w": np.zeros(3)}), r"shape \(3,\), and not \(2,\)"),
        (target._asdict() | {"extra": 1}, "no place for 'extra'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ou.migrate(saved, target)
    with pytest.raises(TypeError, match="msgpack_restore"):
        ou.migrate(serialization.to_bytes(target), target)


REDUCED = SAVED.parent / "v3" / "variance_reduced"


def reduced_runs(steps, resume=(None, None, None)):
    """Variance-reduced runs: preconditioned, around `auto` on many variables, and around SGD."""
    rows = np.linspace(-1, 2, 40, dtype=np.float32)
    fun = ou.minibatch(lambda x, rows: jnp.mean((x[0] - rows) ** 2) + jnp.sum((x[1:] - 3) ** 2), 4)
    options = dict(args=(rows,), domain=BOX, key=jax.random.key(0), variance_reduction=True)
    return [
        ou.minimize(fun, np.zeros(size), optimizer, steps=steps, resume=old, **options)
        for size, optimizer, old in zip(
            (2, 257, 2), (None, None, optax.sgd(0.1)), resume, strict=True
        )
    ]


@pytest.mark.slow
def test_released_variance_reduced_runs_open_whole_and_go_on(tmp_path):
    saved = REDUCED.with_suffix(".msgpack").read_bytes()
    target = jax.eval_shape(lambda: reduced_runs(25))
    opened = serialization.from_bytes(target, saved)
    assert_close(serialization.to_state_dict(opened), serialization.msgpack_restore(saved), 0)
    assert_close(pickle.loads(REDUCED.with_suffix(".pickle").read_bytes()), opened, 0)
    assert_close(ou.migrate(serialization.msgpack_restore(saved), target), opened, 0)
    assert_close(through_orbax(*[jax.device_put(opened)] * 2, tmp_path), opened, 0)
    for sol in reduced_runs(3000, opened):
        assert sol.steps == 3025 and abs(sol.params[0] - 0.5) < 1e-4 and np.all(sol.params[1:] == 1)


def result():
    return ou.solve(loss, START, domain=BOX, max_steps=40, record_every=10)


def test_a_released_result_opens_whole(tmp_path):
    saved, target = (SAVED / "result.msgpack").read_bytes(), jax.eval_shape(result)
    opened = serialization.from_bytes(target, saved)
    assert_close(serialization.to_state_dict(opened), serialization.msgpack_restore(saved), 0)
    assert_close(pickle.loads((SAVED / "result.pickle").read_bytes()), opened, 0)
    assert_close(through_orbax(jax.device_put(opened), jax.device_put(opened), tmp_path), opened, 0)
    assert_close(ou.migrate(serialization.msgpack_restore(saved), target), opened, 0)
    assert_close(opened.params, BEST, 1e-6)
    assert "CONVERGED" in repr(opened)


if __name__ == "__main__":
    for method in METHODS:
        if not (path := fixture(method)).exists():
            path.write_bytes(serialization.to_bytes(solve(method, 3)))
    if not (path := CHANGED["auto_train"] / "auto_train.pickle").exists():
        optimizer = ou.auto_train(BOX, matrices={"w": True, "b": None})
        sol = ou.minimize(loss, START, optimizer, steps=3)
        path.write_bytes(pickle.dumps((optimizer, jax.device_get(sol))))
    for suffix, store in ("msgpack", serialization.to_bytes), ("pickle", pickle.dumps):
        if not (path := SAVED / f"result.{suffix}").exists():
            path.write_bytes(store(jax.device_get(result())))
        if not (path := REDUCED.with_suffix(f".{suffix}")).exists():
            path.write_bytes(store(jax.device_get(reduced_runs(25))))
