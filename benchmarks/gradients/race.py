"""Counts the gradients that each method needs on one problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.gradients import contenders
from benchmarks.gradients.problem import TARGETS, Problem

BUDGET = 20_000
SEEDS = 5

Build = Callable[[Problem, Any], contenders.Contender]


class Finish(NamedTuple):
    """The fewest gradients (infinite if the budget ran out), and what achieved them."""

    gradients: float
    answer: int
    rate: float


def _relative_error(problem: Problem, optimum: float) -> Callable[[Any], jax.Array]:
    initial = float(problem.value(jnp.asarray(problem.start))) - optimum
    return lambda x: (problem.value(x) - optimum) / initial


def _advance(problem: Problem, method: contenders.Contender, seed: Any) -> Callable[..., Any]:
    def advance(t: jax.Array, carry: Any) -> Any:
        x, state, _ = carry
        g = problem.gradient(x, jax.random.fold_in(jax.random.key(seed), t))
        return method.step(x, g, state, (t + 1).astype(x.dtype))

    return advance


def _start(method: contenders.Contender, x: jax.Array) -> Any:
    state = method.init(x)
    _, _, answers = jax.eval_shape(method.step, x, x, state, jnp.ones((), x.dtype))
    return x, state, (x,) * len(answers)


def race(
    problem: Problem,
    optimum: float,
    build: Build,
    rates: Sequence[float] = (1.0,),
    budget: float = BUDGET,
) -> Finish:
    """Runs all rates and seeds side by side, until most seeds of one have met the target.

    The answers are tested after every gradient at first, and later at intervals of 3%.
    """
    error, grid = _relative_error(problem, optimum), jnp.asarray(rates)
    seeds = jnp.arange(SEEDS if problem.kind == "noisy" else 1)

    def over_grid(fn: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(jax.vmap(fn, (None, 0, 0)), (0, None, 0))

    def leg(loop: Any) -> Any:
        t, carry, met = loop
        until = jnp.minimum(t + 1 + t // 32, int(min(budget, BUDGET)))

        def run_one(rate: Any, seed: Any, carry: Any) -> Any:
            carry = jax.lax.fori_loop(
                t, until, _advance(problem, build(problem, rate), seed), carry
            )
            return carry, jnp.stack([error(x) <= TARGETS[problem.kind] for x in carry[2]])

        carry, now = over_grid(run_one)(grid, seeds, carry)
        return until, carry, met | now

    def winners(met: jax.Array) -> jax.Array:
        return 2 * met.sum(axis=1) > len(seeds)

    def going(loop: Any) -> jax.Array:
        return (loop[0] < min(budget, BUDGET)) & ~winners(loop[2]).any()

    @jax.jit
    def run() -> tuple[jax.Array, jax.Array]:
        first = _start(build(problem, 1.0), jnp.asarray(problem.start))
        shape = len(grid), len(seeds)
        carry = jax.tree.map(lambda v: jnp.broadcast_to(v, shape + jnp.shape(v)), first)
        unmet = jnp.zeros((*shape, len(first[2])), bool)
        t, _, met = jax.lax.while_loop(going, leg, (jnp.asarray(0), carry, unmet))
        return t, winners(met)

    t, won = run()
    rate, answer = np.unravel_index(np.argmax(won), won.shape)
    return Finish(float(t) if won.any() else math.inf, int(answer), rates[int(rate)])


def best_tuned(problem: Problem, optimum: float) -> tuple[float, str]:
    """The count of the best baseline at its best rate, and their description."""
    best, label = math.inf, "none"
    # A short first round keeps a baseline that fails from using the whole budget.
    for budget in (1000, BUDGET):
        for names, build, powers in contenders.TUNED:
            finish = race(problem, optimum, build, [2.0**p for p in powers], min(best, budget))
            if finish.gradients < best:
                best = finish.gradients
                label = f"{names[finish.answer]}, 2^{round(math.log2(finish.rate))}"
        if best < math.inf:
            break
    return best, label


def lbfgs(problem: Problem, optimum: float) -> float | None:
    """SciPy's L-BFGS-B, on a smooth problem with at most bounds."""
    bounds = {"none": (None, None), "box": (-problem.size, problem.size), "nonnegative": (0, None)}
    if problem.kind != "smooth" or problem.l1 or problem.domain not in bounds:
        return None
    error, start = _relative_error(problem, optimum), problem.start
    evaluate = jax.jit(jax.value_and_grad(lambda x: error(x.reshape(start.shape))))
    errors = []

    def recorded(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(x)
        errors.append(float(value))
        return errors[-1], np.asarray(gradient)

    scipy.optimize.minimize(
        recorded,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=[bounds[problem.domain]] * start.size,
        options={"maxfun": BUDGET, "maxiter": BUDGET, "ftol": 0, "gtol": 0},
    )
    return next((i + 1 for i, e in enumerate(errors) if e <= TARGETS["smooth"]), math.inf)


def float32_error(problem: Problem, optimum: float) -> float | None:
    """The relative error of `auto` after the whole budget in float32, with no noise."""
    if problem.kind == "noisy":
        return None
    method = contenders.auto(problem, None)
    first = _start(method, jnp.asarray(problem.start, jnp.float32))
    _, _, (answer,) = jax.lax.fori_loop(0, BUDGET, _advance(problem, method, 0), first)
    return abs(float(_relative_error(problem, optimum)(answer.astype(jnp.float64))))
