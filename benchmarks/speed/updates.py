"""One large update against Adam's, the size of the states, and projections."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import optax_universal as ou
from benchmarks.speed.timing import Table, race, seconds

SIZE = 10_000_000
BALL = ou.domains.L2Ball(100.0)
OPTIMIZERS = {
    "optax.adam": optax.adam(1e-3),
    "unixgrad": ou.unixgrad(BALL),
    "accelegrad": ou.accelegrad(BALL),
    "adagrad_norm": ou.adagrad_norm(BALL),
    "universal_mirror_prox": ou.universal_mirror_prox(BALL),
    "optimistic_mirror_descent": ou.optimistic_mirror_descent(None, BALL),
    "auto": ou.auto(BALL),
    "auto, no domain": ou.auto(),
    "auto_mirror_prox": ou.auto_mirror_prox(BALL),
}
# Each takes from 20 seconds to minutes to compile for 100 large leaves.
IN_MANY_LEAVES = "unixgrad", "auto"
OTHERS = {
    "unixgrad, per coordinate": ou.unixgrad(BALL, per_coordinate=True),
    "mirror_prox": ou.mirror_prox(0.1),
    "axgd": ou.axgd(1.0),
    "amsgrad": ou.amsgrad(0.1),
    "universal_gradient": ou.universal_gradient(0.1),
    "universal_fast_gradient": ou.universal_fast_gradient(0.1),
}


def _updater(
    optimizer: optax.GradientTransformation, grads: Any
) -> tuple[Callable[[], Any], float]:
    """A function that takes two donated steps, one of each phase, and their temporary bytes."""

    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params = optax.tree.zeros_like(grads[0])
    carry = params, optimizer.init(params)
    program = jax.jit(step, donate_argnums=(0, 1)).lower(*carry, grads[0]).compile()

    def two_steps() -> Any:
        nonlocal carry
        for g in grads:
            carry = program(*carry, g)
        return carry

    return two_steps, program.memory_analysis().temp_size_in_bytes


def large_update() -> Table:
    """A donated update of 1e7 float32 parameters over Adam's, and its temporary buffers"""
    table = [
        ["", "1 leaf", "100 leaves", "temporaries"],
        *([name] for name in list(OPTIMIZERS)[1:]),
    ]
    for leaves in 1, 100:
        keys = jax.random.split(jax.random.key(0), (2, leaves))
        grads = [[jax.random.normal(key, (SIZE // leaves,)) for key in row] for row in keys]
        adam, _ = _updater(OPTIMIZERS["optax.adam"], grads)
        for row in table[1:]:
            if leaves > 1 and row[0] not in IN_MANY_LEAVES:
                row.insert(2, "")
                continue
            ours, temporary = _updater(OPTIMIZERS[row[0]], grads)
            ratios = [seconds(ours) / seconds(adam) for _ in range(12)]
            row.insert(1 if leaves == 1 else 2, f"{statistics.median(ratios):.1f}")
            if leaves == 1:
                row.append(f"{temporary / (4 * SIZE):.1f}")
    return table


def state_size() -> Table:
    """The state, in multiples of the parameters"""
    params = jax.ShapeDtypeStruct((SIZE,), jnp.float32)
    sizes: dict[int, list[str]] = {}
    for name, optimizer in (OPTIMIZERS | OTHERS).items():
        state = jax.tree.leaves(jax.eval_shape(optimizer.init, params))
        sizes.setdefault(round(sum(x.size for x in state) / SIZE), []).append(name)
    return [["size", "methods"], *([str(k), "; ".join(v)] for k, v in sorted(sizes.items()))]


def projections() -> Table:
    """How many times faster a projection of 1e5 entries is than Optax's"""
    x = jax.random.normal(jax.random.key(0), (100_000,))
    table = [["set", "Gaussian entries", "the same times 1e-5"]]
    for name, ours, theirs in (
        ("simplex", ou.domains.Simplex().project, optax.projections.projection_simplex),
        (
            "l1 ball",
            ou.domains.L1Ball(0.5).project,
            lambda x: optax.projections.projection_l1_ball(x, 0.5),
        ),
    ):
        table.append([name])
        for point in x, 1e-5 * x:
            times = race(
                {
                    k: functools.partial(jax.jit(f), point)
                    for k, f in {"ours": ours, "theirs": theirs}.items()
                }
            )
            table[-1].append(f"{times['theirs'] / times['ours']:.0f}")
    return table
