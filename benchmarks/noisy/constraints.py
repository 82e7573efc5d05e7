"""`minimize` under constraints, against the exact answer and against tuned descent-ascent."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_universal as ou
from benchmarks import variants
from benchmarks.noisy import problems
from benchmarks.noisy.problems import BATCH, Problem
from benchmarks.speed.timing import Table
from optax_universal.methods.constrained import ascent

STEPS, SEEDS = 10_000, 4
# The violation and the excess loss that count as equally bad when the baseline is tuned.
TOLERANCES = np.array([0.10, 0.15])
PRIMAL_RATES, DUAL_RATES = np.geomspace(1e-3, 1, 4), np.geomspace(1e-4, 1, 5)
VARIANTS = {
    "nothing": {},
    "step 0.1": {(ascent, "STEP"): 0.1},
    "step 1": {(ascent, "STEP"): 1.0},
    "no penalty": {(ascent, "PENALTY"): 0.0},
    "forgetting 2": {(ascent, "FORGETTING"): 2.0},
    "no warm-up": {(ascent, "WARM_UP"): 0.0},
}


class Reference(NamedTuple):
    """By `solve`: the best loss, the constraints' cost, and the unconstrained fit's violation."""

    best: float
    cost: float
    violation: float


def _constraints(p: Problem) -> ou.constraints.Nonlinear:
    return ou.constraints.Nonlinear(p.rows, p.lower, p.upper)


def _violation(p: Problem, x: Any) -> jax.Array:
    values = p.rows(x, *p.data)
    return jnp.max(abs(values - jnp.clip(values, p.lower, p.upper)))


def _reference(p: Problem) -> Reference:
    with jax.enable_x64():
        free = ou.solve(p.loss, p.start, args=p.data)
        best = float(ou.solve(p.loss, p.start, args=p.data, constraints=_constraints(p)).value)
        return Reference(best, best - float(free.value), float(_violation(p, free.params)))


def _scores(p: Problem, reference: Reference, run: Any) -> jax.Array:
    """The relative violation and excess of `run(key)`, each as the mean over the seeds."""

    def scores(key: jax.Array) -> jax.Array:
        x = run(key)
        excess = (p.loss(x, *p.data) - reference.best) / reference.cost
        return jnp.array([_violation(p, x) / reference.violation, excess])

    return jax.vmap(scores)(jax.random.split(jax.random.key(0), SEEDS)).mean(0)


def _ours(p: Problem, optimizer: Any, key: jax.Array, steps: int = STEPS) -> Any:
    options = {"args": p.data, "constraints": _constraints(p), "key": key, "steps": steps}
    return ou.minimize(ou.minibatch(p.loss, BATCH), p.start, optimizer, **options).params


def _descent_ascent(p: Problem, rates: jax.Array, key: jax.Array) -> Any:
    """Adam with cosine decay on the Lagrangian, and projected ascent with the same decay."""
    decay = optax.cosine_decay_schedule(1.0, STEPS)
    adam = optax.adam(lambda t: rates[0] * decay(t))
    bounds = ascent.ConstraintBounds(jnp.asarray(p.lower, float), jnp.asarray(p.upper, float))

    def lagrangian(x: Any, multipliers: jax.Array, *batch: jax.Array) -> tuple[jax.Array, Any]:
        values = p.rows(x, *batch)
        return p.loss(x, *batch) + jnp.sum(multipliers * values), values

    def step(t: jax.Array, carry: Any) -> Any:
        x, state, multipliers = carry
        rows = jax.random.randint(jax.random.fold_in(key, t), (BATCH,), 0, len(p.data[0]))
        batch = (jnp.asarray(column)[rows] for column in p.data)
        grads, values = jax.grad(lagrangian, has_aux=True)(x, multipliers, *batch)
        updates, state = adam.update(grads, state)
        multipliers = bounds.ascended(multipliers, rates[1] * decay(t), values)
        return optax.apply_updates(x, updates), state, multipliers

    x = jax.tree.map(jnp.asarray, p.start)
    return jax.lax.fori_loop(0, STEPS, step, (x, adam.init(x), 0 * p.rows(x, *p.data)))[0]


def _cell(scores: Any) -> str:
    return f"{100 * scores[0]:.0f}, {round(100 * float(scores[1]))}"


def _row(p: Problem) -> list[str]:
    reference = _reference(p)
    runs = (functools.partial(_ours, p, optimizer) for optimizer in (ou.auto(), ou.auto_train()))
    ours = [_scores(p, reference, run) for run in runs]
    grid = jnp.array(list(itertools.product(PRIMAL_RATES, DUAL_RATES)))
    baseline = jax.jit(
        jax.vmap(lambda rates: _scores(p, reference, functools.partial(_descent_ascent, p, rates)))
    )(grid)
    worst_ratio = np.nan_to_num(np.max(baseline / TOLERANCES, axis=1), nan=np.inf)
    best, within = worst_ratio.argmin(), f"{np.sum(worst_ratio <= 1)} of {len(grid)}"
    rates = ", ".join(f"{rate:.0e}" for rate in grid[best])
    print(f"<!-- {p.name} -->", flush=True)
    return [p.name, *map(_cell, (*ours, baseline[best])), rates, within]


def on_tables() -> Table:
    """In percent: violation over the unconstrained fit's, excess loss over the constraints' cost"""
    header = ["", "auto", "auto_train", "descent-ascent", "its rates", "pairs within 10, 15"]
    return [header, *map(_row, itertools.chain(problems.development(), problems.held_out()))]


def constants() -> Table:
    """The same for `auto` after 2,000 steps, with other constants"""
    table = [["change", *VARIANTS]]
    for p in problems.development():
        run = functools.partial(_ours, p, None, steps=2000)
        results = variants.each(functools.partial(_scores, p, _reference(p), run), VARIANTS)
        table.append([p.name, *map(_cell, results)])
    return table
