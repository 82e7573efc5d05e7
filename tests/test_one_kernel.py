"""Small runs are one CPU kernel where that is safe, and give the same answers."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_universal as ou
from optax_universal._xla import _one_kernel
from tests.common import assert_close, least_squares, regression

A, b = map(jnp.asarray, regression())
START = jnp.zeros(8)
EXACT = np.linalg.lstsq(A, b, rcond=None)[0]
needs_the_release = pytest.mark.skipif(
    jaxlib.__version__ != _one_kernel._RELEASE, reason="other releases are left alone"
)


def solve(x, A, loss=least_squares, domain=None):
    return ou.minimize(loss, x, args=(A, b), domain=domain, steps=300).params


def is_marked(fn, *args):
    return "xla_cpu_small_call" in jax.jit(fn).lower(*args).as_text()


@needs_the_release
@pytest.mark.parametrize(
    "domain",
    [None, ou.domains.L2Ball(1.0), ou.domains.Box(0, 1), ou.domains.Simplex()],
    ids=repr,
)
def test_plain_runs_are_marked(domain):
    assert is_marked(lambda x, A: solve(x, A, domain=domain), START, A)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.sort(x)[0],
        lambda x: jnp.sum(jnp.outer(x, x) @ jnp.outer(x, x)),
        lambda x: jnp.sum(jnp.tile(x, 512) ** 2),
        lambda x: jnp.linalg.slogdet(jnp.eye(8) + jnp.outer(x, x))[1],
        lambda x: jnp.sum(x[np.array([0, 0, 3])]),
    ],
    ids=["sort", "two matrices", "a long sum", "LAPACK", "scatter"],
)
def test_work_that_needs_the_runtime_is_not_marked(term):
    assert not is_marked(lambda x: solve(x, A, lambda x, *_: term(x)), START)


def test_batches_shards_and_exports_are_not_marked():
    assert not is_marked(jax.vmap(solve, (0, None)), jnp.zeros((2, 8)), A)
    rows = NamedSharding(jax.make_mesh((4,), ("i",), (AxisType.Auto,)), P("i"))
    assert not is_marked(solve, START, jax.device_put(A, rows))
    assert "xla_cpu" not in jax.export.export(jax.jit(solve))(START, A).mlir_module()


@pytest.mark.parametrize(
    "caller",
    [
        lambda x, data: solve(x, A),
        lambda x, data: solve(0 * x, data, lambda x, _, b: least_squares(x, A, b)),
        lambda x, data: jax.lax.fori_loop(0, 2, lambda _, x: solve(x, A), x),
        lambda x, data: jax.lax.cond(x[0] == 0, lambda: solve(START, data), lambda: x),
    ],
    ids=["constant data", "unused data", "in a loop", "in a branch"],
)
def test_inputs_that_the_compiler_can_drop(caller):
    assert_close(jax.jit(caller)(START, A), EXACT, 1e-8)


def test_without_jit():
    with jax.disable_jit():
        eager = ou.minimize(least_squares, START, args=(A, b), steps=3)
    assert_close(
        eager.params, ou.minimize(least_squares, START, args=(A, b), steps=3).params, 1e-12
    )
