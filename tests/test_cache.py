"""The compilation cache is bounded as a whole, and what it evicts is freed."""

import collections
import gc

import jax
import numpy as np
import optax
import pytest
from jax.extend.backend import get_backend  # noqa: TID251

import optax_universal as ou
from optax_universal._tracing import _cache, _jit
from tests.common import assert_close, cases, nothing_compiles


@pytest.fixture(autouse=True)
def _empty_cache(monkeypatch):
    monkeypatch.setattr(_cache, "_entries", collections.OrderedDict())


def loss(x, y):
    return ((x - y) ** 2).mean()


def mean(y):
    return ou.minimize(loss, 0.0, optax.sgd(0.5), args=(y,), steps=1).params


# Each gives 1, by code that is compiled anew for each size.
CALLS = {
    "minimize": lambda n: mean(np.ones(n)),
    "solve": lambda n: ou.solve(loss, 0.0, args=(np.ones(n),)).params,
    "least_squares": lambda n: ou.least_squares(lambda x, y: x - y, 0.0, args=(np.ones(n),)).params,
    "vmap": lambda n: jax.vmap(mean)(np.ones((2, n))),
    "batch size": lambda n: jax.vmap(mean)(np.ones((n, 2))),
    "inner batch size": lambda n: jax.vmap(jax.vmap(mean))(np.ones((2, n, 2))),
    "outer batch size": lambda n: jax.vmap(jax.vmap(mean))(np.ones((n, 2, 2))),
    "grad": lambda n: n * np.asarray(jax.grad(mean)(np.ones(n))),
    "sweep": lambda n: ou.sweep(lambda key, y: mean(y * np.ones(n)), {"y": [1.0]}).results,
}


def live_executables():
    gc.collect()
    return len(get_backend().live_executables())


@pytest.mark.parametrize("name", cases(CALLS, CALLS.keys() - {"minimize", "vmap"}))
def test_new_sizes_leave_no_more_executables(name, monkeypatch):
    CALLS[name](3)
    # Room for what one call needs.
    monkeypatch.setattr(_cache, "_CAPACITY", sum(e.size for e in _cache._entries.values()))
    monkeypatch.setattr(_cache, "_FEWEST_ENTRIES", 1)
    counts = []
    for size in 4, 5, 6:
        assert np.allclose(CALLS[name](size), 1)
        counts.append(live_executables())
    assert counts[-1] <= counts[0]


@pytest.mark.thorough
def test_problems_that_take_turns_compile_once(caplog):
    def call_all():
        return [CALLS[name](n) for name in ("minimize", "solve", "vmap") for n in range(3, 8)]

    call_all()
    with nothing_compiles(caplog):
        results = call_all()
    assert all(np.allclose(result, 1) for result in results)


def test_the_least_recently_used_is_evicted(monkeypatch, caplog):
    # The last entries stay even though each alone is over the capacity.
    monkeypatch.setattr(_cache, "_CAPACITY", 1)
    monkeypatch.setattr(_cache, "_FEWEST_ENTRIES", 2)
    for size in 3, 4, 3, 5:
        mean(np.ones(size))
    with nothing_compiles(caplog):
        mean(np.ones(3))
    with jax.log_compiles():
        assert_close(mean(np.ones(4)), 1, 0)
    assert "Compiling" in caplog.text


def test_a_miss_traces_once():
    traces = []

    @_jit.jit
    def double(x):
        traces.append(x)
        return 2 * x

    assert double(1.0) == 2 and len(traces) == 1
    assert_close(jax.vmap(double)(np.ones(3)), np.full(3, 2.0), 0)
    assert len(traces) == 2
