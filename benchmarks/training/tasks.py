"""The tasks, and one training run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from benchmarks.training import data, models

Loss = Callable[[jax.Array, jax.Array], jax.Array]
# From a learning rate and the number of steps to an optimizer, and the reader of its answer.
Maker = Callable[[Any, int], tuple[optax.GradientTransformation, Callable[[Any, Any], Any]]]

CLASSES, SQUARES = optax.softmax_cross_entropy_with_integer_labels, optax.squared_error
# The rate of the Adam that trains a model which is then fine-tuned.
PRETRAINING_RATE = 5e-3


@dataclasses.dataclass(frozen=True)
class Task:
    """A model to train. With `after` it starts where Adam ends on that task."""

    model: nn.Module
    load: Callable[[], data.Data]
    loss: Loss
    batch: int
    steps: int
    after: "Task | None" = None

    def mean_loss(self, params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        outputs, _ = self.model.apply({"params": params}, x, mutable="batch_stats")
        return jnp.mean(self.loss(outputs, y))


@functools.cache
def loaded(load: Callable[[], data.Data]) -> data.Data:
    return jax.device_put(load())


def _pretraining(rate: Any, steps: int) -> Any:
    return optax.adam(optax.cosine_decay_schedule(rate, steps)), lambda state, params: params


@functools.cache
def start(task: Task, seed: int) -> Any:
    """The parameters from which `task` is trained. All seeds share a pretrained model."""
    if task.after is None:
        return jax.jit(task.model.init)(jax.random.key(seed), loaded(task.load).train[0][:2])[
            "params"
        ]
    return start(task, 0) if seed else train(task.after, _pretraining, PRETRAINING_RATE, 0)[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _train(task: Task, make: Maker, rate: Any, params: Any, key: jax.Array, sets: data.Data) -> Any:
    (optimizer, answer), (x, y) = make(rate, task.steps), sets.train

    def step(carry: Any, rows: jax.Array) -> Any:
        params, state = carry
        grads = jax.grad(task.mean_loss)(params, x[rows], y[rows])
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(key, (task.steps, task.batch), 0, len(x))
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    params = answer(state, params)
    return params, task.mean_loss(params, *sets.validation)


def train(task: Task, make: Maker, rate: Any, seed: int) -> tuple[Any, jax.Array]:
    """The trained parameters and their validation loss."""
    return _train(
        task, make, rate, start(task, seed), jax.random.key(seed + 100), loaded(task.load)
    )


_DIGITS = Task(models.MLP((128, 64, 10)), data.digits, CLASSES, 64, 3000)
_PROSE = Task(models.Transformer(), data.prose, CLASSES, 12, 1000)
_TRANSPOSED = functools.partial(data.digits, transposed=True)
_UNSHIFTED = functools.partial(data.digits, shifts=(0,))

# The tasks that were in view while `auto_train` was designed.
SEEN = {
    "regression": Task(models.MLP((64, 64, 1)), data.friedman, SQUARES, 64, 1500),
    "regression, long, zero head": Task(
        models.MLP((64, 64, 1), zero_head=True), data.friedman, SQUARES, 64, 15_000
    ),
    "digits, tiny batch": dataclasses.replace(_DIGITS, batch=8),
    "digits, fine-tuned": Task(_DIGITS.model, _TRANSPOSED, CLASSES, 32, 300, _DIGITS),
    "digits, few enough to overfit": dataclasses.replace(_DIGITS, load=_UNSHIFTED, steps=1500),
    "digits, fine-tuned a little": Task(_DIGITS.model, data.smudged, CLASSES, 32, 300, _DIGITS),
    "autoencoder": Task(models.MLP((96, 16, 96, 196)), data.pictures, SQUARES, 256, 1000),
    "residual CNN": Task(models.ResNet(), data.digits, CLASSES, 32, 600),
    "transformer": _PROSE,
}
# Those that were set aside until the design was fixed.
ASIDE = {
    "1-D CNN": Task(models.SignalNet(), data.signals, CLASSES, 32, 1500),
    "GRU": Task(models.Recurrent(), data.prose, CLASSES, 16, 1000),
    "table with embeddings": Task(models.Tabular(), data.diamonds, SQUARES, 512, 3000),
    "transformer, fine-tuned": Task(_PROSE.model, data.code, CLASSES, 12, 300, _PROSE),
}
TASKS = SEEN | ASIDE
