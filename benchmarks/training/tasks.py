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

Loss = Callable[[Any, jax.Array], jax.Array]
# From a learning rate and a task to an optimizer, and the reader of its answer.
Maker = Callable[[Any, "Task"], tuple[optax.GradientTransformation, Callable[[Any, Any], Any]]]

CLASSES, SQUARES = optax.softmax_cross_entropy_with_integer_labels, optax.squared_error
# The rate of the Adam that trains a model which is then fine-tuned.
PRETRAINING_RATE = 5e-3


@dataclasses.dataclass(frozen=True)
class Task:
    """A model to train.

    Attributes:
      batch: the examples in a step, or `None` for all.
      after: the task on which Adam trains the model first.
      phases: the training set is cut into this many parts, which are used one after another.
      error: what scores the parameters on the validation set, if not the mean loss.
      reaches_zero: whether that can fall to zero, so that its ratios are large.
      raw_units: whether the weights have to become far larger than 1.
    """

    model: nn.Module
    load: Callable[[], data.Data]
    loss: Loss
    batch: int | None
    steps: int
    after: "Task | None" = None
    phases: int = 1
    error: Callable[[Any, jax.Array, jax.Array], jax.Array] | None = None
    reaches_zero: bool = False
    raw_units: bool = False

    @property
    def decay(self) -> float:
        """The baselines' weight decay: PyTorch's default, or none where it only harms the fit."""
        return 0.0 if self.reaches_zero or self.raw_units else 0.01

    def mean_loss(self, params: Any, x: jax.Array, y: jax.Array, draw: Any = 0) -> jax.Array:
        """The loss of a batch, with sample number `draw` of the model's own noise."""
        rngs = {"noise": jax.random.key(draw)}
        outputs, _ = self.model.apply({"params": params}, x, rngs=rngs, mutable="batch_stats")
        return jnp.mean(self.loss(outputs, y))

    def batches(self, key: jax.Array, examples: int) -> jax.Array:
        """The rows of the training set for each step."""
        if self.batch is None:
            return jnp.broadcast_to(jnp.arange(examples), (self.steps, examples))
        size, phase = examples // self.phases, jnp.arange(self.steps) * self.phases // self.steps
        return jax.random.randint(key, (self.steps, self.batch), 0, size) + size * phase[:, None]

    def validation(self, params: Any, sets: data.Data) -> jax.Array:
        return (self.error or self.mean_loss)(params, *sets.validation)


@functools.cache
def loaded(load: Callable[[], data.Data]) -> data.Data:
    return jax.device_put(load())


def _pretraining(rate: Any, task: Task) -> Any:
    return optax.adam(optax.cosine_decay_schedule(rate, task.steps)), lambda state, params: params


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
    (optimizer, answer), (x, y) = make(rate, task), sets.train

    def step(carry: Any, sample: Any) -> Any:
        (params, state), (rows, draw) = carry, sample
        grads = jax.grad(task.mean_loss)(params, x[rows], y[rows], draw)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    samples = task.batches(key, len(x)), jax.random.bits(jax.random.fold_in(key, 1), (task.steps,))
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), samples)
    params = answer(state, params)
    return params, task.validation(params, sets)


def train(task: Task, make: Maker, rate: Any, seed: int) -> tuple[Any, jax.Array]:
    """The trained parameters and their validation loss."""
    return _train(
        task, make, rate, start(task, seed), jax.random.key(seed + 100), loaded(task.load)
    )


def _residual(outputs: jax.Array, y: jax.Array) -> jax.Array:
    return (outputs - y)[:, 0] ** 2


def _solution_error(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((models.PoissonNet().apply({"params": params}, x) - y)[:, 1] ** 2)


def _picture_bound(outputs: Any, y: jax.Array) -> jax.Array:
    logits, divergence = outputs
    return optax.sigmoid_binary_cross_entropy(logits, y).sum(1) + divergence


def _regression_bound(outputs: Any, y: jax.Array) -> jax.Array:
    """The negative evidence lower bound under a flat prior, up to a constant."""
    fit, entropy = outputs
    return jnp.sum((fit - y) ** 2) / 2 - entropy


def _excess_divergence(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    """The expectation of `_regression_bound` above its minimum, in closed form."""
    residual = x @ (params["mean"] - jnp.linalg.lstsq(x, y)[0])
    log_ratios = 2 * params["log_sd"] + jnp.log(jnp.sum(x**2, 0))
    return (residual @ residual + jnp.sum(jnp.expm1(log_ratios) - log_ratios)) / 2


def _own_loss(outputs: jax.Array, y: jax.Array) -> jax.Array:
    return outputs


_DIGITS = Task(models.MLP((128, 64, 10)), data.digits, CLASSES, 64, 3000)
_PROSE = Task(models.Transformer(), data.prose, CLASSES, 12, 1000)
_TRANSPOSED = functools.partial(data.digits, transposed=True)
_UNSHIFTED = functools.partial(data.digits, shifts=(0,))

# The tuning set: the tasks on which `auto_train` was designed.
TUNING_SET = {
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
    "small CNN": Task(models.SmallConv(), data.digits, CLASSES, 32, 1000),
    "variational autoencoder": Task(
        models.VariationalAutoencoder(), data.pictures, _picture_bound, 32, 1000
    ),
    "matrix factorisation": Task(models.Factors(), data.ratings, SQUARES, 128, 2000),
    "regression, target changes": Task(
        models.MLP((64, 64, 1)), data.friedman_changed, SQUARES, 64, 2000, phases=2
    ),
    "linear map, target drifts": Task(
        models.MLP((8,)), functools.partial(data.drifting, 100), SQUARES, 32, 2000, phases=100
    ),
    "regression, large units": Task(
        models.MLP((64, 64, 1)),
        functools.partial(data.friedman_in_units, 100, 500),
        SQUARES,
        64,
        1500,
        raw_units=True,
    ),
    "regression, small units": Task(
        models.MLP((64, 64, 1)), functools.partial(data.friedman_in_units, 0.01), SQUARES, 64, 1500
    ),
    "physics-informed network": Task(
        models.PoissonNet(),
        data.poisson,
        _residual,
        64,
        2000,
        error=_solution_error,
        reaches_zero=True,
    ),
    "variational inference, raw units": Task(
        models.MeanField(),
        data.raw_regression,
        _regression_bound,
        None,
        3000,
        error=_excess_divergence,
        reaches_zero=True,
    ),
    "image, sine network": Task(models.Siren(), data.image, SQUARES, None, 1000, reaches_zero=True),
    "curve, full batch": Task(
        models.MLP((32, 32, 1), activation=nn.tanh),
        data.curve,
        SQUARES,
        None,
        2000,
        reaches_zero=True,
    ),
}
# The test set, which was not used until the design was fixed.
TEST_SET = {
    "1-D CNN": Task(models.SignalNet(), data.signals, CLASSES, 32, 1500),
    "GRU": Task(models.Recurrent(), data.prose, CLASSES, 16, 1000),
    "table with embeddings": Task(models.Tabular(), data.diamonds, SQUARES, 512, 3000),
    "transformer, fine-tuned": Task(_PROSE.model, data.code, CLASSES, 12, 300, _PROSE),
    "flow matching": Task(
        models.MLP((64, 64, 2), activation=nn.silu), data.spiral, SQUARES, 128, 2000
    ),
    "mixture, raw units": Task(
        models.Mixture(), data.clusters, _own_loss, 64, 2000, raw_units=True
    ),
    "digits, labels change": dataclasses.replace(
        _DIGITS, load=data.digits_relabelled, steps=1500, phases=3
    ),
    "image, Fourier features": Task(
        models.FourierFeatures(),
        functools.partial(data.image, 4),
        SQUARES,
        None,
        1000,
        reaches_zero=True,
    ),
    "matrix completion, full batch": Task(
        models.Factors((100, 80), 4), data.low_rank, SQUARES, None, 1000, reaches_zero=True
    ),
    "digits, large batch": dataclasses.replace(_DIGITS, batch=512, steps=200),
}
TASKS = TUNING_SET | TEST_SET
