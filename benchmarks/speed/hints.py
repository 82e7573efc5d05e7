"""Ablation of `_xla` and `_tracing`: a job's time with a module off, over its time with it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_universal as ou
from benchmarks.speed import drivers, models, sparse, updates, waiting
from benchmarks.speed.timing import Table, least_squares, race, regression
from optax_universal._tracing import _dependence, _jaxprs
from optax_universal._xla import (
    _batching,
    _concatenation,
    _linear,
    _memory,
    _one_kernel,
    _reductions,
)

Call = Callable[[], Any]


class Row(NamedTuple):
    """Some modules, a job that needs them, and the attributes that turn them off."""

    modules: str
    job: str
    prepare: Callable[[], Call]
    off: list[tuple[Any, str, Any]]


def _step(name: str, params: Any) -> Call:
    return updates.updater(updates.OPTIMIZERS[name], updates.noise(params))[0]


def _compiling(name: str, params: Any) -> Call:
    compile_update = waiting.compiler(updates.OPTIMIZERS[name], params)
    return lambda: (jax.clear_caches(), compile_update())


def _batched_updates() -> Call:
    optimizer = ou.unixgrad(ou.domains.Simplex())

    def run(start: jax.Array) -> Any:
        def step(carry: Any, _: None) -> Any:
            moves, state = optimizer.update(jnp.sin(carry[0] + start), carry[1], carry[0])
            return (optax.apply_updates(carry[0], moves), state), None

        return jax.lax.scan(step, (start, optimizer.init(start)), length=500)[0]

    return functools.partial(jax.jit(jax.vmap(run)), jnp.ones((64, 100)) / 100)


def _small_run() -> Call:
    return functools.partial(jax.jit(drivers.ours("auto", 5000)), *regression(50, 10))


def _sparse_run() -> Call:
    X = ou.sparse_matrix(sparse.matrices()["uniform"])
    return functools.partial(sparse.run, "unixgrad", X, np.resize([1.0, -1.0], sparse.ROWS))


def _quadratic_program() -> Call:
    x, A, b, _ = regression(200, 100)
    A, constraints = A * jnp.geomspace(1, 100, 100), ou.constraints.Linear(A[:50], upper=0)
    return lambda: ou.solve(least_squares, x, args=(A, b), constraints=constraints)


def _new_lambda() -> Call:
    x, A, b, _ = regression(50, 10)
    return lambda: ou.minimize(lambda x: least_squares(x, A, b), x, steps=500)


def _plain(reduce: Callable[[jax.Array], jax.Array]) -> Callable[..., Any]:
    return lambda group: tuple(map(reduce, group[0]))


class _Forgetful(dict[Any, Any]):
    def setdefault(self, key: Any, default: Any = None) -> Any:
        return default


def _rows() -> Iterator[Row]:
    small, large = [jnp.zeros((128, 128))] * 80, models.dense_layers(40)
    plain_sums = [
        (_reductions, "_GROUP", 1),
        (_reductions, "sums_of_group", _plain(jnp.sum)),
        (_reductions, "peaks_of_group", _plain(jnp.max)),
    ]
    yield Row(
        "_concatenation",
        "compiling `auto` for 80 small leaves",
        lambda: _compiling("auto", small),
        [(_concatenation, "_MIN_LEAVES", math.inf)],
    )
    yield Row("_reductions", "`auto` on 40 layers", lambda: _step("auto", large), plain_sums)
    yield Row(
        "_memory",
        "`unixgrad` on 40 layers",
        lambda: _step("unixgrad", large),
        [(_memory, "_LARGE", math.inf)],
    )
    yield Row(
        "_batching",
        "a batch of 64 runs of `unixgrad` on a simplex",
        _batched_updates,
        [(_batching, "any_in_batch", jnp.asarray)],
    )
    yield Row("_one_kernel", "`auto` at 50 x 10", _small_run, [(_one_kernel, "_AVAILABLE", False)])
    yield Row("_linear", "a sparse logistic loss", _sparse_run, [(_linear, "_AVAILABLE", False)])
    yield Row(
        "_dependence",
        "a quadratic program",
        _quadratic_program,
        [(_dependence, "degrees", lambda function: [math.inf])],
    )
    yield Row(
        "_jaxprs, _keys, _rules, _primitives, _cache, _jit",
        "`minimize` of an equal lambda",
        _new_lambda,
        [(_jaxprs, "_identities", _Forgetful())],
    )


def _seconds(row: Row, patches: list[tuple[Any, str, Any]]) -> float:
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        return race({"": row.prepare()}, 3)[""]


def modules() -> Table:
    """The time without a module of `_xla` or `_tracing`, over the time with it"""
    table = [["module", "job", "ratio"]]
    for row in _rows():
        table.append([row.modules, row.job, f"{_seconds(row, row.off) / _seconds(row, []):.1f}"])
    jax.clear_caches()
    return table
