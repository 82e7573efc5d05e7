"""Validation losses, over that of tuned AdamW."""

import functools
import importlib
from typing import Any

import numpy as np

import optax_universal as ou
from benchmarks import variants
from benchmarks.speed.timing import Table
from benchmarks.training import baselines, tasks
from optax_universal.methods.auto_train import decay, layers, moments, step_size

rule = importlib.import_module("optax_universal.methods.auto_train")

DESIGNS: dict[str, variants.Changes] = {
    "nothing": {},
    "the bound alone": {(step_size, "DISTANCE_FACTOR"): 1e9, (step_size, "SAFE_FRACTION"): 0},
    "a distance factor of 4": {(step_size, "DISTANCE_FACTOR"): 4},
    "a distance factor of 7": {(step_size, "DISTANCE_FACTOR"): 7},
    "no Polyak step in the bound": {(step_size, "INITIAL_BOUND"): 1},
    "half the Polyak factor": {(step_size, "POLYAK_FACTOR"): 1.25},
    "twice the Polyak factor": {(step_size, "POLYAK_FACTOR"): 5},
    "no bound of 1 / √t": {(step_size, "LATE_BOUND"): 1e9},
    "no bound of 0.06": {(step_size, "MAX_BOUND"): 1},
    "a tenth of the first steps": {
        (step_size, "INITIAL_DISTANCE"): step_size.INITIAL_DISTANCE / 10,
        (step_size, "INITIAL_BOUND"): step_size.INITIAL_BOUND / 10,
    },
    "a third of the least size": {(layers, "MIN_ENTRY"): 1 / 3},
    "columns that never forget": {(moments, "COLUMN_POWER"): 0},
    "no clipping": {(moments, "CLIP"): 1e9},
    "no weight decay": {(decay, "DEFAULT_FACTOR"): 0},
    "a momentum of 0.95": {(rule, "MOMENTUM"): 0.95},
    "a query 0.6 of the way": {(rule, "INTERPOLATION"): 0.6},
}
# The quick tasks that pull the constants in different directions, with short names.
DESIGN_TASKS = {
    "tiny batch": "digits, tiny batch",
    "overfit": "digits, few enough to overfit",
    "fine-tuned": "digits, fine-tuned a little",
    "factors": "matrix factorisation",
    "changes": "regression, target changes",
    "drifts": "linear map, target drifts",
    "large units": "regression, large units",
    "small units": "regression, small units",
    "inference": "variational inference, raw units",
}


def ours(rate: Any, task: tasks.Task) -> Any:
    return ou.auto_train(), ou.eval_params


@functools.cache
def _tuned(task: str, baseline: str) -> tuple[float, float]:
    return baselines.tuned(tasks.TASKS[task], baselines.BASELINES[baseline])


def _ratio(x: float) -> str:
    return f"{x:.2f}" if 0.01 <= x < 100 else f"{x:,.0f}" if x >= 100 else f"{x:.1g}"


def against_baselines() -> Table:
    """Mean validation loss of three seeds, over that of AdamW at its best rate"""
    table = [["task", "batch", "steps", "AdamW's loss", "its rate", "`auto_train`", "Muon"]]
    for label, part in ("tuning set", tasks.TUNING_SET), ("test set", tasks.TEST_SET):
        ratios = []
        for name, task in part.items():
            loss = np.mean([tasks.train(task, ours, 0.0, seed)[1] for seed in baselines.SEEDS])
            best, rate = _tuned(name, "AdamW")
            ratios.append(np.array([loss, _tuned(name, "Muon")[0]]) / best)
            cells = str(task.batch or "all"), f"{task.steps:,}", f"{best:.3g}", f"{rate:g}"
            table.append([name + " †" * task.reaches_zero, *cells, *map(_ratio, ratios[-1])])
            print(f"<!-- {table[-1]} -->", flush=True)
        medians = (f"**{median:.2f}**" for median in np.median(ratios, 0))
        table.append([f"**{label}**: median", "", "", "", "", *medians])
    return table


def designs() -> Table:
    """The same ratio with other rules, for the first seed"""
    columns = []
    for name in DESIGN_TASKS.values():
        task = tasks.TASKS[name]
        # Cached before the trace, so that the caches hold arrays.
        tasks.start(task, 0)
        tasks.loaded(task.load)
        losses = variants.each(lambda task=task: tasks.train(task, ours, 0.0, 0)[1], DESIGNS)
        columns.append([_ratio(loss / _tuned(name, "AdamW")[0]) for loss in losses])
    return [["change", *DESIGN_TASKS], *map(list, zip(DESIGNS, *columns, strict=True))]
