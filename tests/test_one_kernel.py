"""Small runs are one CPU kernel where that is safe, and give the same answers."""

import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_universal as ou
from optax_universal._xla import _one_kernel
from tests.common import METHODS, assert_close, cases, least_squares, regression

A, b = map(jnp.asarray, regression())
START = jnp.zeros(8)
EXACT = np.linalg.lstsq(A, b, rcond=None)[0]
needs_the_release = pytest.mark.skipif(
    jaxlib.__version__ != _one_kernel._RELEASE, reason="other releases are left alone"
)
# These factorise matrices, which needs the runtime, or scatter.
NEED_THE_RUNTIME = {"quasi_newton", "quasi_newton_limited", "auto_train"}
PLAIN = [name for name in METHODS if name not in NEED_THE_RUNTIME]


def solve(x, A, loss=least_squares, **options):
    return ou.minimize(loss, x, args=(A, b.astype(x.dtype)), steps=300, **options).params


def is_marked(fn, *args):
    return "xla_cpu_small_call" in jax.jit(fn).lower(*args).as_text()


def launches(compiled):
    """The instructions that the runtime launches itself: those of the entry computation."""
    return re.search(r"^ENTRY .*?^}", compiled.as_text(), re.MULTILINE | re.DOTALL)[0].splitlines()


def assert_is_two_kernels(compiled):
    """One for the loop and one for the answer. Every product with `A` is inside them."""
    calls = [line for line in launches(compiled) if re.match(r" *%jit_kernel.* call\(", line)]
    assert len(calls) == 2 and all('xla_cpu_small_call="true"' in line for line in calls)
    assert not [line for line in launches(compiled) if " dot(" in line]


@needs_the_release
@pytest.mark.parametrize("name", cases(PLAIN, set(PLAIN) - {"unixgrad", "auto"}))
def test_the_loop_of_each_method_is_one_kernel(name, float32):
    def run(x, A):
        return solve(x, A, optimizer=METHODS[name](ou.domains.L2Ball(1.0)))

    compiled = jax.jit(run).lower(jnp.zeros(8), A.astype(jnp.float32)).compile()
    assert_is_two_kernels(compiled)
    assert not [line for line in launches(compiled) if " while(" in line]


@needs_the_release
def test_one_kernel_gives_the_answer_of_many():
    def run(x, A):
        return solve(x, A, optimizer=ou.unixgrad(ou.domains.L2Ball(1.0)), tol=1e-3, record_every=20)

    compiled = jax.jit(run).lower(START, A).compile()
    assert_is_two_kernels(compiled)
    assert_close(compiled(START, A), jax.vmap(run, (0, None))(START[None], A)[0], 1e-12)


@needs_the_release
@pytest.mark.parametrize(
    "domain",
    [None, ou.domains.L2Ball(1.0), ou.domains.Box(0, 1), ou.domains.Simplex()],
    ids=repr,
)
def test_the_loop_on_each_domain_is_one_kernel(domain):
    run = jax.jit(lambda x, A: solve(x, A, domain=domain))
    assert_is_two_kernels(run.lower(START, A).compile())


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
