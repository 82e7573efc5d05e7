"""Sweeps, and the plots drawn from them."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import optax_universal as ou
from tests.common import assert_close, least_squares, regression

DATA = regression()
GRID = {"radius": [2.0, -1.0, 0.5], "g0": [1, 100]}


def run(key, radius, g0):
    optimizer = ou.unixgrad(ou.domains.L2Ball(radius), g0=g0)
    options = dict(
        steps=100, record_every=10, record=lambda x: {"norm": jnp.linalg.norm(x)}, tol=0.02
    )
    return ou.minimize(
        ou.minibatch(least_squares, 20), jnp.zeros(8), optimizer, args=DATA, key=key, **options
    )


@pytest.fixture(scope="module")
def swept():
    return ou.sweep(run, GRID, seeds=3)


def test_a_sweep_equals_its_single_runs_and_a_failure_affects_no_other(swept):
    assert list(swept.axes) == ["radius", "g0", "seed"] and swept.shape == (3, 2, 3)
    assert swept.failed.all((1, 2)).tolist() == swept.failed.any((1, 2)).tolist() == [0, 1, 0]
    assert repr(swept) == "SweepResult(radius: 3, g0: 2, seed: 3, 6 failed)"
    for i, j, seed in (0, 0, 0), (0, 1, 2), (2, 0, 1):
        single = run(jax.random.key(seed), GRID["radius"][i], GRID["g0"][j])
        assert_close(jax.tree.map(lambda x, at=(i, j, seed): x[at], swept.results), single, 1e-10)


@pytest.mark.parametrize(("chunk_size", "devices"), [(5, None), (None, 4), (7, 3)])
def test_chunks_and_devices_change_nothing(swept, chunk_size, devices):
    devices = devices and jax.devices()[:devices]
    other = ou.sweep(run, GRID, seeds=3, chunk_size=chunk_size, devices=devices)
    for a, b in zip(*map(jax.tree.leaves, (other.results, swept.results)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_chunks_bound_the_work_at_once_and_devices_share_it():
    @jax.custom_batching.custom_vmap
    def width(x):
        return x

    @width.def_vmap
    def _(size, batched, x):
        return jnp.full_like(x, size), True

    def widths(**options):
        return set(
            ou.sweep(lambda key, x: width(x), {"x": range(24)}, **options).results.ravel().tolist()
        )

    assert (widths(), widths(chunk_size=7), widths(devices=4)) == ({24}, {6}, {6})
    assert widths(devices=4, chunk_size=8) == {2}


def test_best(swept):
    assert swept.best() == {"radius": 2.0, "g0": 1}
    assert swept.best("norm")["radius"] == 0.5
    assert swept.best(lambda sol: sol.value, maximize=True)["radius"] == 0.5
    plain = ou.sweep(lambda key, x, scale: scale * jnp.log(x), {"x": [-1, 3, 2], "scale": [1]})
    assert plain.best() == {"x": 2, "scale": 1}
    with pytest.raises(ValueError, match="`metric` is 'loss'"):
        swept.best("loss")
    with pytest.raises(ValueError, match="Every run failed"):
        swept.best(lambda sol: sol.value * np.nan)


def test_a_sweep_can_leave_jit():
    swept = jax.jit(lambda a: ou.sweep(lambda key, x: (x - a) ** 2, {"x": [1, 2, 3]}))(2.0)
    assert swept.best() == {"x": 2}


def test_frame(swept):
    frame = swept.to_frame().set_index(["radius", "g0", "seed"])
    assert len(frame) == 18 and {"value", "gap", "steps", "status", "norm"} <= set(frame)
    assert frame.loc[0.5, 100, 2]["value"] == swept.results.value[2, 1, 2]


def test_seeds_alone_with_args_and_progress(capsys):
    swept = ou.sweep(
        lambda key, s: s * jax.random.normal(key), seeds=5, args=(2.0,), chunk_size=2, progress=True
    )
    assert_close(
        swept.results, np.array([2 * jax.random.normal(jax.random.key(i)) for i in range(5)]), 1e-12
    )
    assert "5/5" in capsys.readouterr().err.split("\r")[-1]
    assert swept.best() == {}


def test_plot_draws_the_median_a_band_and_slopes(swept):
    _, (ax, other) = plt.subplots(2)
    assert ou.plot.convergence({"A": swept}, ax=ax, optimum=0.001, slopes=[-2]) is ax
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.lines), len(other.lines)) == (
        "log",
        "log",
        7,
        0,
    )
    assert ax.lines[1].get_label() == "A, radius=2, g0=100" and ax.collections
    median = np.median(swept.results.history["value"][0, 1], 0) - 0.001
    assert_close(ax.lines[1].get_xydata(), np.c_[np.arange(10, 101, 10), median], 1e-12)
    assert not ax.lines[2].get_xydata().size
    assert np.polyfit(*np.log(ax.lines[-1].get_xydata().T), 1)[0] == pytest.approx(-2)
    with pytest.raises(ValueError, match="record_every"):
        ou.plot.convergence(swept.results._replace(history={}), ax=other)
    plt.close()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_plot_keeps_legends_clear_and_labels_any_range(swept, layout):
    figure, axes = plt.subplots(2, 2, figsize=(7, 6), layout=layout)
    one = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[swept.results.steps.ndim :])[0], swept.results
    )
    ranges = (2e4, 8e5), (110, 190), (20, 80), (1, 1e6)
    for ax, (first, last) in zip(axes.flat, ranges, strict=True):
        history = {"step": np.geomspace(first, last, 9), "value": np.geomspace(1, 1e-3, 9)}
        runs = {f"run {i}": one._replace(history=history) for i in range(3)}
        ou.plot.convergence(runs, ax=ax, slopes=[-0.5, -2])
    figure.canvas.draw()
    for ax in axes.flat:
        legend, (low, high) = ax.get_legend().get_window_extent(), ax.get_xlim()
        assert legend.y0 >= 0 and not legend.overlaps(ax.xaxis.label.get_window_extent())
        assert not any(legend.overlaps(other.bbox) for other in axes.flat)
        labels = [t for t in ax.get_xticklabels() if low <= t.get_position()[0] <= high]
        assert len({label.get_text() for label in labels} - {""}) == len(labels) > 1
    plt.close(figure)
