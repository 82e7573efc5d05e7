"""What the compiled loop costs: a step, a sweep, and growth with size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxopt

import optax_universal as ou
from benchmarks.speed.timing import Table, least_squares, race, regression

METHODS = {"unixgrad": ou.unixgrad, "auto": ou.auto}


def ours(name: str, steps: int) -> Callable[..., Any]:
    def run(x: jax.Array, A: jax.Array, b: jax.Array, radius: float) -> ou.Solution:
        optimizer = METHODS[name](ou.domains.L2Ball(radius))
        return ou.minimize(least_squares, x, optimizer, args=(A, b), steps=steps)

    return run


def gradient_descent(steps: int) -> Callable[..., Any]:
    def run(x: jax.Array, A: jax.Array, b: jax.Array, radius: float) -> jax.Array:
        def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            return x - 0.1 * jax.grad(least_squares)(x, A, b), None

        return jax.lax.scan(step, x, length=steps)[0]

    return run


def projected_gradient(steps: int, **options: Any) -> Callable[..., Any]:
    def run(x: jax.Array, A: jax.Array, b: jax.Array, radius: float) -> Any:
        project = jaxopt.projection.projection_l2_ball
        solver = jaxopt.ProjectedGradient(least_squares, project, maxiter=steps, tol=-1, **options)
        return solver.run(x, radius, A, b)

    return run


def step_cost() -> Table:
    """The time of a step of `minimize` over a baseline's"""
    table = [["least squares", "baseline", "baseline's µs", *METHODS]]
    for shape, steps in ((50, 10), 20_000), ((500, 100), 4000), ((2000, 500), 300):
        baselines = {"bare gradient descent": gradient_descent(steps)}
        if shape == (50, 10):
            baselines = {
                "JAXopt, defaults": projected_gradient(steps),
                "JAXopt, given a step size": projected_gradient(steps, stepsize=0.1),
            }
        runs, data = baselines | {name: ours(name, steps) for name in METHODS}, regression(*shape)
        times = race({k: functools.partial(jax.jit(run), *data) for k, run in runs.items()}, 15)
        for baseline in baselines:
            ratios = (f"{times[name] / times[baseline]:.2f}" for name in METHODS)
            microseconds = f"{times[baseline] / steps * 1e6:.1f}"
            table.append(["{} x {}".format(*shape), baseline, microseconds, *ratios])
    return table


def _sweep_run(name: str, steps: int) -> Callable[..., Any]:
    return lambda key, x, A, b, radius: ours(name, steps)(x, A, b, radius).params


def sweep_gain() -> Table:
    """How many times faster a sweep of 256 runs at 500 x 100 is than single compiled runs"""
    *data, radius = regression(500, 100)
    radii, gains = [radius * (1 + i / 256) for i in range(256)], []
    runs = {name: _sweep_run(name, 500) for name in METHODS}
    runs["bare gradient descent"] = lambda key, x, A, b, radius: gradient_descent(500)(
        x + radius, A, b, radius
    )
    for run in runs.values():
        single = functools.partial(jax.jit(run), None, *data)
        calls = {
            "single": lambda single=single: [single(r) for r in radii],
            "sweep": lambda run=run: ou.sweep(run, {"radius": radii}, args=tuple(data)).results,
        }
        times = race(calls, 6)
        gains.append(f"{times['single'] / times['sweep']:.1f}")
    return [list(runs), gains]


def growth() -> Table:
    """The factor on the time and the memory of `auto` at ten times the size"""

    def measure(steps: int = 200, columns: int = 1000, runs: int = 16) -> tuple[float, int]:
        x, A, b, radius = regression(200, columns)
        radii = jax.numpy.full(runs, radius)
        batched = jax.jit(jax.vmap(ours("auto", steps), (None, None, None, 0)))
        compiled = batched.lower(x, A, b, radii).compile()
        memory = compiled.memory_analysis()
        return race({"": lambda: compiled(x, A, b, radii)}, 3)[""], (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )

    base, table = measure(), [["from 200 steps, 1000 columns, 16 runs", "time", "memory"]]
    for name, size in ("steps", 2000), ("columns", 10_000), ("runs", 160):
        larger = measure(**{name: size})
        table.append([name, *(f"{a / b:.1f}" for a, b in zip(larger, base, strict=True))])
    return table
