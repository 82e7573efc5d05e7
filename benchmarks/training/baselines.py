"""The baselines that `auto_train` is compared with, and the search for their best rates."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from optax import contrib

from benchmarks.training.tasks import Maker, Task, train

SEEDS = range(3)
# The part of a run that warms up.
WARM_UP = 0.05
# Rates are tried at this ratio, from this one, until both neighbours of the best are worse.
RATIO, FIRST_RATE = 2.0, 0.008


def _cosine(rate: Any, steps: int) -> optax.Schedule:
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, int(WARM_UP * steps), steps)
    return lambda count: rate * shape(count)


def _last(state: Any, params: Any) -> Any:
    return params


def adamw(rate: Any, task: Task) -> Any:
    return optax.adamw(_cosine(rate, task.steps), weight_decay=task.decay), _last


def _as_matrices(params: Any) -> Any:
    """Muon's view of each kernel. Embeddings and vectors are left to its Adam."""

    def view(path: Any, x: jax.Array) -> contrib.MuonDimensionNumbers | None:
        if path[-1].key != "kernel":
            return None
        inputs = 1 if path[-2].key in ("query", "key", "value") else x.ndim - 1
        return contrib.MuonDimensionNumbers(tuple(range(inputs)), tuple(range(inputs, x.ndim)))

    return jax.tree.map_with_path(view, params)


def muon(rate: Any, task: Task) -> Any:
    options = dict(weight_decay=task.decay, adam_weight_decay=task.decay, consistent_rms=0.2)
    schedule = _cosine(rate, task.steps)
    return contrib.muon(schedule, muon_weight_dimension_numbers=_as_matrices, **options), _last


BASELINES: dict[str, Maker] = {"AdamW": adamw, "Muon": muon}


def _best(loss: Callable[[int], float], power: int) -> int:
    while (better := min((power, power + 1, power - 1), key=loss)) != power:
        power = better
    return power


def tuned(task: Task, make: Maker) -> tuple[float, float]:
    """The mean validation loss over the seeds at the best rate, and that rate.

    The first seed finds the rate, and all seeds then confirm it.
    """

    @functools.cache
    def loss(power: int, seed: int) -> float:
        value = float(train(task, make, FIRST_RATE * RATIO**power, seed)[1])
        return value if math.isfinite(value) else math.inf

    def mean(power: int) -> float:
        return float(np.mean([loss(power, seed) for seed in SEEDS]))

    power = _best(lambda power: loss(power, 0), 0)
    power = _best(mean, power)
    return mean(power), FIRST_RATE * RATIO**power
