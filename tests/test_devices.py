"""Sharded parameters and data, several processes, and lowering for accelerators."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_universal as ou
from optax_universal import domains as d
from tests.common import METHODS, assert_close, least_squares, regression, step_fn

A, b = regression()
TARGET = np.linspace(-1, 2, 16).reshape(8, 2)
both_kinds = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def mesh_of(kind):
    return jax.make_mesh((4,), ("i",), (kind,))


def loss(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def assert_sharded_like(tree, x):
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.shape == x.shape]
    assert leaves and all(leaf.sharding.is_equivalent_to(x.sharding, x.ndim) for leaf in leaves)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, AxisType.Explicit) for name in METHODS]
    + [("unixgrad", AxisType.Auto), ("auto", AxisType.Auto)],
    ids=str,
)
def test_states_take_and_keep_the_sharding(name, kind):
    optimizer = METHODS[name](d.L2Ball(1.0))

    def run(params, check):
        state, step = optimizer.init(params), jax.jit(step_fn(optimizer, loss))
        for _ in range(5):
            check(state)
            params, state = step(params, state)
        return ou.eval_params(state, params)

    with jax.set_mesh(mesh_of(kind)):
        start = jax.device_put(np.zeros((8, 2)), P("i"))
        answer = run(start, lambda state: assert_sharded_like(state, start))
    assert_sharded_like(answer, start)
    assert_close(answer, run(jnp.zeros((8, 2)), id), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "kind"),
    [
        (d.Box(-TARGET - 9, 1), AxisType.Explicit),
        (d.L1Ball(1), AxisType.Auto),
        (d.EntropicSimplex(axis=0), AxisType.Explicit),
        (d.BoxSection(0, 0.3), AxisType.Explicit),
    ],
)
def test_drivers_with_sharded_parameters(domain, kind):
    def solve(start):
        # Two steps later the leader has arrived, and rounding decides whether `auto` restarts.
        return ou.minimize(
            loss, start, domain=domain, steps=12, tol=0.0, record_every=3, record=abs
        )

    # No mesh is set here: the arrays alone say where they live.
    start = jax.device_put(np.zeros((8, 2)), NamedSharding(mesh_of(kind), P("i")))
    sol, single = solve(start), solve(np.zeros((8, 2)))
    assert_sharded_like((sol.params, sol.state), start)
    assert_close(
        (sol.params, sol.gap, sol.history), (single.params, single.gap, single.history), 1e-9
    )


@both_kinds
def test_large_sharded_parameters(kind):
    def solve(start):
        optimizer = optax.chain(ou.unixgrad(d.L2Ball(9.0)))
        return ou.minimize(lambda x: jnp.sum((x - 1) ** 2), start, optimizer, steps=9).params

    with jax.set_mesh(mesh_of(kind)):
        start = jax.device_put(np.zeros(40_000), P("i"))
        answer = solve(start)
    assert_sharded_like(answer, start)
    assert_close(answer, solve(np.zeros(40_000)), 1e-12)


@both_kinds
def test_sharded_data(kind):
    def solve(*data):
        options = dict(args=data, domain=d.L2Ball(1.0), steps=20, key=jax.random.key(0))
        sol = ou.minimize(ou.minibatch(least_squares, 4), np.zeros(8), **options)
        return sol.params, sol.value, sol.gap

    with jax.set_mesh(mesh_of(kind)):
        sharded = solve(*jax.device_put((A, b), P("i")))
    assert_close(sharded, solve(A, b), 1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_drivers_lower_for_accelerators(platform):
    simplices = d.Product((d.EntropicSimplex(), d.Simplex()))

    def everything(A, b):
        def run(key, radius):
            options = dict(args=(A, b), domain=d.L1Ball(radius), tol=1e-3, record_every=10, key=key)
            return ou.minimize(ou.minibatch(least_squares, 4), jnp.zeros(8), **options).params

        options = dict(args=(A, b), domain=d.BoxSection(0, 1))
        each = [
            ou.minimize(least_squares, jnp.zeros(8), f(None), **options) for f in METHODS.values()
        ]
        return (
            [sol.params for sol in each],
            ou.sweep(run, {"radius": [1, 2]}, seeds=2).results,
            ou.solve(least_squares, jnp.zeros(8), args=(A, b), domain=d.Box(0, 1)).params,
            ou.minimax(lambda u, v: u @ A @ v, (b, A[0]), domain=simplices).gap,
            ou.solve_vi(lambda m: m, A[:8], domain=d.Spectrahedron()).gap,
        )

    exported = jax.export.export(jax.jit(everything), platforms=[platform])(
        jnp.array(A), jnp.array(b)
    )
    assert exported.platforms == (platform,) and "stablehlo.while" in exported.mlir_module()


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = str(Path(__file__).parent.parent / "examples" / "distributed.py")
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    environment.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    cluster = ["--coordinator", address, "--processes", "2", "--process"]
    runs = [
        subprocess.Popen([sys.executable, script, *flags], env=environment, stdout=subprocess.PIPE)
        for flags in ([], [*cluster, "0"], [*cluster, "1"])
    ]
    try:
        alone, *together = (
            json.loads(run.communicate(timeout=200)[0].splitlines()[-1]) for run in runs
        )
    finally:
        for run in runs:
            run.kill()
    assert alone.pop("devices") == 2
    for report in together:
        assert report.pop("devices") == 4
        assert_close(report, alone, 1e-9)
