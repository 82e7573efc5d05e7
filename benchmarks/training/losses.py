"""Validation losses, over that of tuned AdamW."""

import functools
import importlib
from typing import Any

import numpy as np

import optax_universal as ou
from benchmarks import variants
from benchmarks.speed.timing import Table, geometric_mean
from benchmarks.training import peers, tasks
from optax_universal.methods.auto_train import decay, layers, pace

rule = importlib.import_module("optax_universal.methods.auto_train")

DESIGNS: dict[str, variants.Changes] = {
    "nothing": {},
    "a fixed pace of 0.3": {
        (pace, "FIRST_PACE"): 1e6,
        (layers, "MATRIX_STEP"): 0.3 * layers.MATRIX_STEP,
        (layers, "VECTOR_STEP"): 0.3 * layers.VECTOR_STEP,
    },
    "a pace of 1 / √t": {(pace, "BOLDNESS"): 0, (pace, "FIRST_PACE"): 1},
    "half the boldness": {(pace, "BOLDNESS"): 1},
    "twice the boldness": {(pace, "BOLDNESS"): 4},
    "levels with a short memory": {(rule, "LEVEL_POWER"): 8},
    "no weight decay": {(decay, "DEFAULT"): 0},
    "a weight decay of 0.1": {(decay, "DEFAULT"): 0.1},
    "a query 0.1 of the way": {(rule, "QUERY"): 0.1},
    "a query at the leader": {(rule, "QUERY"): 1},
}
# The quick tasks that pull the constants in different directions.
DESIGN_TASKS = (
    "regression",
    "regression, long, zero head",
    "digits, tiny batch",
    "digits, few enough to overfit",
    "digits, fine-tuned a little",
)


def ours(rate: Any, task: tasks.Task) -> Any:
    return ou.auto_train(), ou.eval_params


@functools.cache
def _tuned(task: str, peer: str) -> tuple[float, float | None]:
    return peers.tuned(tasks.TASKS[task], peers.PEERS[peer])


def against_peers() -> Table:
    """Mean validation loss of three seeds, over that of AdamW at its best rate"""
    others = [name for name in peers.PEERS if name != "AdamW"]
    table = [["task", "batch", "steps", "AdamW's loss", "its rate", "`auto_train`", *others]]
    for label, part in ("in view", tasks.SEEN), ("set aside", tasks.ASIDE):
        ratios = []
        for name, task in part.items():
            loss = np.mean([tasks.train(task, ours, 0.0, seed)[1] for seed in peers.SEEDS])
            best, rate = _tuned(name, "AdamW")
            ratios.append(np.array([loss, *(_tuned(name, peer)[0] for peer in others)]) / best)
            cells = str(task.batch), f"{task.steps:,}", f"{best:.3g}", f"{rate:g}"
            table.append([name, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
            print(f"<!-- {table[-1]} -->", flush=True)
        means = (f"**{geometric_mean(column):.2f}**" for column in np.transpose(ratios))
        table.append([f"**{label}**: geometric mean", "", "", "", "", *means])
    return table


def designs() -> Table:
    """The same ratio with other rules, for the first seed"""
    columns = []
    for name in DESIGN_TASKS:
        task = tasks.TASKS[name]
        # Cached before the trace, so that the caches hold arrays.
        tasks.start(task, 0)
        tasks.loaded(task.load)
        losses = variants.each(lambda task=task: tasks.train(task, ours, 0.0, 0)[1], DESIGNS)
        columns.append([f"{loss / _tuned(name, 'AdamW')[0]:.2f}" for loss in losses])
    return [["change", *DESIGN_TASKS], *map(list, zip(DESIGNS, *columns, strict=True))]
