"""The methods in an Optax loop on a model of 1e7 parameters, against Adam."""

import functools
import re
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import optax.contrib

from benchmarks.speed import updates
from benchmarks.speed.timing import Table
from benchmarks.speed.waiting import cold, compiler

OPTIMIZERS = {
    name: updates.OPTIMIZERS[name]
    for name in ("optax.adam", "unixgrad", "accelegrad", "universal_mirror_prox", "auto")
} | {"optax.contrib.prodigy": optax.contrib.prodigy()}
WIDTH = 512
# A transformer of these sizes has 1.0e7 parameters.
TOKENS, FEATURES, BLOCKS, HEADS = 4096, 320, 6, 5
BATCH, LENGTH = 8, 64


def dense_layers(count: int) -> Any:
    """The parameters of `count` square layers with biases."""
    return [{"w": jnp.zeros((WIDTH, WIDTH)), "b": jnp.zeros(WIDTH)} for _ in range(count)]


def _compile_times(params: Any) -> dict[str, float]:
    return cold({name: compiler(o, params) for name, o in OPTIMIZERS.items()}, 3)


def _cuda_operations(optimizer: optax.GradientTransformation, params: Any) -> int:
    """The operations on a weight matrix in an update lowered for CUDA, in all of its branches."""
    traced = updates.jitted_step(optimizer).trace(params, optimizer.init(params), params)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    bodies = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)\n  }", module, re.DOTALL))
    free = "broadcast_in_dim|constant|return|case|while|reshape"
    operation = rf"stablehlo\.(?!{free}).*tensor<{WIDTH}x{WIDTH}x"

    @functools.cache
    def count(name: str) -> int:
        called = re.findall(r"call @(\S+?)\(", bodies[name])
        return len(re.findall(operation, bodies[name])) + sum(map(count, called))

    return count("main")


def layers() -> Table:
    """An update of 40 layers of 512 x 512 with biases, over Adam's"""
    params = dense_layers(40)
    compiling, grads = _compile_times(params), updates.noise(params)
    adam, _ = updates.updater(OPTIMIZERS["optax.adam"], grads)
    table = [["", "compiling", "a step", "temporaries", "operations on a matrix, for CUDA"]]
    for name, optimizer in OPTIMIZERS.items():
        ours, temporary = updates.updater(optimizer, grads)
        table.append(
            [
                name,
                f"{compiling[name] / compiling['optax.adam']:.1f}",
                f"{updates.over_adam(ours, adam):.1f}",
                f"{temporary / (4 * optax.tree.size(params)):.1f}",
                f"{_cuda_operations(optimizer, params) / len(params):.0f}",
            ]
        )
    return table


def depth() -> Table:
    """The seconds to compile an update of 8 and of 80 such layers"""
    few, many = (_compile_times(dense_layers(count)) for count in (8, 80))
    rows = ([k, f"{few[k]:.2f}", f"{many[k]:.2f}", f"{many[k] / few[k]:.1f}"] for k in few)
    return [["", "8 layers", "80 layers", "growth"], *rows]


class Transformer(nn.Module):
    """A causal language model, with the norms before each block's two parts."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(TOKENS, FEATURES)(tokens) + nn.Embed(LENGTH, FEATURES)(jnp.arange(LENGTH))
        for _ in range(BLOCKS):
            attention = nn.MultiHeadDotProductAttention(HEADS)
            x += attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
            x += nn.Dense(FEATURES)(nn.gelu(nn.Dense(4 * FEATURES)(nn.LayerNorm()(x))))
        return nn.Dense(TOKENS)(nn.LayerNorm()(x))


def _trainer(optimizer: optax.GradientTransformation, start: Any) -> Callable[[int], Any]:
    """A function that takes some training steps, each on a new batch of random tokens."""

    def loss(params: Any, key: jax.Array) -> jax.Array:
        text = jax.random.randint(key, (BATCH, LENGTH + 1), 0, TOKENS)
        logits = Transformer().apply(params, text[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:]).mean()

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params: Any, state: Any, key: jax.Array) -> Any:
        key, batch = jax.random.split(key)
        moves, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return optax.apply_updates(params, moves), state, key

    carry = *jax.tree.map(jnp.copy, (start, optimizer.init(start))), jax.random.key(1)

    def train(steps: int) -> Any:
        nonlocal carry
        for _ in range(steps):
            carry = step(*carry)
        return carry

    return train


def transformer() -> Table:
    """A Flax transformer of 1e7 parameters, with batches of 512 tokens, over Adam"""
    start = jax.jit(Transformer().init)(jax.random.key(0), jnp.zeros((BATCH, LENGTH), int))
    first = cold({k: lambda o=o: _trainer(o, start)(1) for k, o in OPTIMIZERS.items()}, 2)
    adam = functools.partial(_trainer(OPTIMIZERS["optax.adam"], start), 2)
    table = [["", "seconds to the first step", "over Adam's", "a training step"]]
    for name, optimizer in OPTIMIZERS.items():
        step = updates.over_adam(functools.partial(_trainer(optimizer, start), 2), adam)
        waits = f"{first[name]:.1f}", f"{first[name] / first['optax.adam']:.2f}"
        table.append([name, *waits, f"{step:.2f}"])
    return table
