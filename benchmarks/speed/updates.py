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
OTHERS = {
    "unixgrad, per coordinate": ou.unixgrad(BALL, per_coordinate=True),
    "mirror_prox": ou.mirror_prox(0.1),
    "axgd": ou.axgd(1.0),
    "amsgrad": ou.amsgrad(0.1),
    "universal_gradient": ou.universal_gradient(0.1),
    "universal_fast_gradient": ou.universal_fast_gradient(0.1),
}


def jitted_step(optimizer: optax.GradientTransformation) -> Any:
    """`update` and `apply_updates`, as one function that overwrites its parameters and state."""

    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))


def noise(like: Any) -> list[Any]:
    """Two random gradients."""
    return [optax.tree.random_like(jax.random.key(seed), like) for seed in range(2)]


def updater(optimizer: optax.GradientTransformation, grads: Any) -> tuple[Callable[[], Any], float]:
    """A function that takes two donated steps, one of each phase, and their temporary bytes."""
    params = optax.tree.zeros_like(grads[0])
    # Prodigy keeps the start itself, which cannot be donated twice.
    carry = params, jax.tree.map(jnp.copy, optimizer.init(params))
    compiled = jitted_step(optimizer).lower(*carry, grads[0]).compile()

    def two_steps() -> Any:
        nonlocal carry
        for g in grads:
            carry = compiled(*carry, g)
        return carry

    return two_steps, compiled.memory_analysis().temp_size_in_bytes


def over_adam(ours: Callable[[], Any], adam: Callable[[], Any]) -> float:
    """The median ratio of two calls' times. They take turns."""
    return statistics.median(seconds(ours) / seconds(adam) for _ in range(12))


def one_leaf() -> Table:
    """A donated update of one leaf of 1e7 entries over Adam's, and its temporary buffers"""
    table = [["", "a step", "temporaries"]]
    grads = noise(jnp.zeros(SIZE))
    adam, _ = updater(OPTIMIZERS["optax.adam"], grads)
    for name in list(OPTIMIZERS)[1:]:
        ours, temporary = updater(OPTIMIZERS[name], grads)
        table.append([name, f"{over_adam(ours, adam):.1f}", f"{temporary / (4 * SIZE):.1f}"])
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
