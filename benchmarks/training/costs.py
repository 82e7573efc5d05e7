"""The time of a whole training step, and the size of the state."""

import dataclasses
import functools
import time
from typing import Any

import jax
import optax

import optax_universal as ou
from benchmarks.speed.timing import Table, race
from benchmarks.training import data, models, tasks

BATCH, STEPS = 256, 5
MODELS = {
    "MLP, 64 wide": tasks.TASKS["regression"],
    "MLP, 256 wide": tasks.Task(models.MLP((256, 256, 10)), data.digits, tasks.CLASSES, 0, 0),
    "MLP, 1024 wide": tasks.Task(models.MLP((1024, 1024, 10)), data.digits, tasks.CLASSES, 0, 0),
    **{name: tasks.TASKS[name] for name in ("residual CNN", "transformer", "GRU")},
}


class _Loop:
    """An ordinary loop over a compiled step, which donates its parameters and its state."""

    def __init__(self, task: tasks.Task, optimizer: optax.GradientTransformation) -> None:
        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params: Any, state: Any, batch: Any) -> Any:
            grads = jax.grad(task.mean_loss)(params, *batch)
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params = jax.tree.map(jax.numpy.copy, tasks.start(task, 0))
        self.carry = params, optimizer.init(params)
        self.batch = jax.device_put([part[: task.batch] for part in task.load().train])
        began = time.perf_counter()
        self.step = step.lower(*self.carry, self.batch).compile()
        self.compiling = time.perf_counter() - began

    def __call__(self) -> Any:
        for _ in range(STEPS):
            self.carry = self.step(*self.carry, self.batch)
        return self.carry


def costs() -> Table:
    """A whole step at a batch of 256, over Adam's, and the state over the parameters"""
    table = [["model", "parameters", "Adam's ms", "step", "compiling", "state"]]
    for name, task in MODELS.items():
        task = dataclasses.replace(task, batch=BATCH)
        loops = {"Adam": _Loop(task, optax.adam(1e-3)), "ours": _Loop(task, ou.auto_train())}
        (adam, ours), times = loops.values(), race(loops)
        size, state = map(optax.tree.size, ours.carry)
        ratios = times["ours"] / times["Adam"], ours.compiling / adam.compiling, state / size
        cells = f"{size:,}", f"{1e3 * times['Adam'] / STEPS:.2f}", *(f"{r:.2f}" for r in ratios)
        table.append([name, *cells])
    return table
