"""Runs of a fixed length in float32, and their excess loss in float64."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.gradients import contenders
from benchmarks.gradients.contenders import Contender
from benchmarks.gradients.problem import Problem

# The baselines try every fourth power of 2 from here, and then close in on the best.
_COARSE_POWERS = range(-26, 11, 4)
# The seeds of each rate while it is tuned, which differ from those of the result.
_TUNING_SEEDS = range(1000, 1002)


def answers(problem: Problem, method: Contender, marks: Sequence[int], seed: Any) -> jax.Array:
    """The method's first answer after each number of steps in `marks`."""

    def advance(t: jax.Array, carry: Any) -> Any:
        grads = problem.gradient(carry[0], jax.random.fold_in(jax.random.key(seed), t))
        query, state, (answer, *_) = method.step(carry[0], grads, carry[1], t)
        return query, state, answer

    def leg(carry: Any, limits: jax.Array) -> Any:
        carry = jax.lax.fori_loop(*limits, advance, carry)
        return carry, carry[2]

    start = jnp.asarray(problem.start, jnp.float32)
    legs = np.column_stack([[0, *marks[:-1]], marks])
    return jax.lax.scan(leg, (start, method.init(start), start), legs)[1]


def mean_excess(problem: Problem, optimum: float, points: Any) -> np.ndarray:
    """For each mark, the mean over the seeds' `answers`. It is infinite if a run diverged."""
    with jax.enable_x64():
        values = [[problem.value(np.float64(x)) for x in run] for run in np.asarray(points)]
    return np.nan_to_num(np.mean(values, axis=0) - optimum, nan=np.inf, posinf=np.inf)


def auto_answers(problem: Problem, marks: Sequence[int], seeds: int) -> jax.Array:
    """The `answers` of `auto`, one seed after another."""
    method = contenders.auto(problem, None)
    return jax.lax.map(functools.partial(answers, problem, method, marks), jnp.arange(seeds))


def _sgd(problem: Problem, schedule: optax.Schedule) -> Contender:
    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        x = contenders.descend(problem, x, g, schedule(t))
        return x, state, (x,)

    return Contender(lambda x: (), step)


def _amsgrad(problem: Problem, schedule: optax.Schedule) -> Contender:
    """Optax's AMSGrad, with the prox in its own metric."""
    scaler = optax.scale_by_amsgrad()

    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        direction, state = scaler.update(g, state)
        sizes = jnp.sqrt(state.nu_max) + 1e-8
        x = contenders.descend(problem, x, direction * sizes, schedule(t) / sizes)
        return x, state, (x,)

    return Contender(scaler.init, step)


def tuned(problem: Problem, optimum: float, steps: int, seeds: int) -> tuple[float, str]:
    """The excess of SGD or AMSGrad with a cosine decay, at the best power of 2, and its name."""

    def best_of(name: str, build: Any) -> tuple[float, str]:
        @jax.jit
        def run(rate: float, seed: int) -> jax.Array:
            # The floor keeps the prox's weights finite in the last steps.
            schedule = optax.cosine_decay_schedule(1.0, steps, alpha=1e-6)
            return answers(problem, build(problem, lambda t: rate * schedule(t)), [steps], seed)

        @functools.cache
        def excess(power: int, seeds: range = _TUNING_SEEDS) -> float:
            return mean_excess(problem, optimum, [run(2.0**power, seed) for seed in seeds])[0]

        power = min(_COARSE_POWERS, key=lambda power: excess(power, _TUNING_SEEDS[:1]))
        for distance in 2, 1:
            power = min((power - distance, power, power + distance), key=excess)
        return excess(power, range(seeds)), f"{name}, 2^{power}"

    return min(best_of("SGD", _sgd), best_of("AMSGrad", _amsgrad))
