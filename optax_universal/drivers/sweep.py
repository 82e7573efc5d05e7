"""Grid search: the runs of all grid points and seeds, vectorised by `vmap` and sharded."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_universal._problem import data
from optax_universal._problem.progress import Bar
from optax_universal._tracing import _jaxprs, _jit
from optax_universal._tracing._keys import Static
from optax_universal._trees import _checks
from optax_universal._trees._tree import Tree
from optax_universal.drivers.sweep_result import SweepResult


def _checked_axis(name: Any, values: Any) -> np.ndarray:
    if not isinstance(name, str) or name == "seed":
        raise ValueError(
            f"`grid` has the key {name!r}. Keys are names of `run`'s arguments, other than "
            '"seed"; use `seeds` for that.'
        )
    if not _checks.is_concrete(values):
        raise TypeError(f"`grid[{name!r}]` is traced: build it with NumPy, or use `jax.vmap`.")
    try:
        axis = np.array(values)
    except ValueError:
        axis = np.array(None)
    if not (axis.dtype == bool or jnp.issubdtype(axis.dtype, jnp.number)):
        raise TypeError(
            f"`grid[{name!r}]` must be a list of numbers, got {values!r}. Loop in Python over "
            "choices that are not numbers."
        )
    if axis.ndim != 1 or axis.size == 0:
        raise ValueError(
            f"`grid[{name!r}]` must be a flat list of one or more numbers, got {values!r}."
        )
    _checks.integers_fit(f"grid[{name!r}]", axis)
    return axis


def _mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    if isinstance(devices, int):
        if _checks.count("devices", devices, 1) > jax.device_count():
            raise ValueError(f"`devices` is {devices}, but JAX sees only {jax.device_count()}.")
        devices = jax.devices()[:devices]
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not (flat.size and all(isinstance(device, jax.Device) for device in flat)):
        raise TypeError(
            f"`devices` must be a count or a list such as jax.devices(), got {devices!r}."
        )
    return Mesh(flat, ("runs",))


@_jit.jit
def _compiled(run: _jaxprs.TracedFunction, axes: list[jax.Array], fixed: Static) -> Tree:
    seeds, chunk_size, mesh, progress = fixed.value
    shape = (*(len(axis) for axis in axes), seeds)
    count, shards = math.prod(shape), 1 if mesh is None else mesh.size
    per_shard = -(-count // shards)
    chunks = -(-per_shard // max(1, (chunk_size or count * shards) // shards))
    width = -(-per_shard // chunks)
    bar = Bar(count, "run") if progress else None

    def run_at(index: jax.Array) -> Tree:
        *places, seed = jnp.unravel_index(index, shape)
        return run(seed, [axis[i] for axis, i in zip(axes, places, strict=True)])

    def chunk(indices: jax.Array) -> Tree:
        results = jax.vmap(run_at)(indices)
        if bar is not None:
            bar.advance(width, after=results)
        return results

    def shard(indices: jax.Array) -> Tree:
        return jax.lax.map(chunk, indices)

    # The padding repeats the last run, so it can neither fail nor delay a stop.
    indices = jnp.minimum(jnp.arange(shards * chunks * width), count - 1).reshape(-1, width)
    if mesh is None:
        results = shard(indices)
    else:
        split = PartitionSpec("runs")
        spread = jax.shard_map(shard, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        # Every process gets all results, so that each can read them.
        everywhere = NamedSharding(mesh, PartitionSpec())
        results = jax.lax.with_sharding_constraint(spread(indices), everywhere)

    def arrange(x: jax.Array) -> jax.Array:
        return x.reshape(indices.size, *x.shape[2:])[:count].reshape(*shape, *x.shape[2:])

    results = jax.tree.map(arrange, results)
    if bar is not None:
        bar.advance(count, finished=True, after=results)
    return results


def sweep(
    run: Callable[..., Tree],
    grid: Mapping[str, Any] | None = None,
    *,
    seeds: int = 1,
    chunk_size: int | None = None,
    devices: Sequence[Any] | Mesh | int | None = None,
    progress: bool = False,
    args: tuple[Any, ...] = (),
) -> SweepResult:
    """Calls `run(key, **point)` for every point of a grid and every seed, under `vmap`.

    The results do not depend on `chunk_size` or `devices`, beyond rounding.

    Args:
      run: returns a tree of arrays, usually a `Solution`. The numbers it gets are traced,
        so they cannot set a shape, a batch size or `steps`.
      grid: the values of each keyword of `run`. All combinations are run.
      seeds: the number of seeds. Seed i gets `jax.random.key(i)` at every point.
      chunk_size: the most runs to hold in memory at once, and at least one on each device.
      devices: the devices to share the runs among, or how many. They need not divide evenly.
      progress: show a bar, which advances as chunks finish.
      args: data, passed as `run(key, *args, **point)`.

    Returns:
      A `SweepResult`. Its `results` have an axis for each grid entry, then one for seeds.

    Examples:
      >>> def run(key, radius):
      ...     start = jax.random.normal(key)
      ...     return ou.minimize(lambda x: (x - 3) ** 2, start, domain=ou.domains.L2Ball(radius))
      >>> swept = ou.sweep(run, {"radius": [1.0, 2.0]}, seeds=3)
      >>> swept.results.value.shape, swept.best()
      ((2, 3), {'radius': 2.0})
    """
    if not callable(run):
        raise TypeError(f"`run` must be a function of a key and the grid's names, got {run!r}.")
    if not (grid is None or isinstance(grid, Mapping)):
        raise TypeError(f'`grid` must be a dict such as {{"radius": [1, 2]}}, got {grid!r}.')
    args = data.converted(args)
    axes = {name: _checked_axis(name, values) for name, values in (grid or {}).items()}
    seeds = _checks.count("seeds", seeds, 1)
    if chunk_size is not None:
        chunk_size = _checks.count("chunk_size", chunk_size, 1)
    fixed = Static((seeds, chunk_size, _mesh(devices), bool(progress)))

    def one_run(
        run: Callable[..., Tree], args: tuple[Any, ...], seed: Any, point: list[Any]
    ) -> Tree:
        return run(jax.random.key(seed), *args, **dict(zip(axes, point, strict=True)))

    example = [axis[0] for axis in axes.values()]
    traced = _jaxprs.trace(
        jax.tree_util.Partial(one_run, run, args), np.int32(0), example, differentiated=False
    )
    results = _compiled(traced, list(axes.values()), fixed)
    if progress:
        jax.effects_barrier()
    return SweepResult(results, axes | {"seed": np.arange(seeds)})
