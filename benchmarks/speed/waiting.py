"""What a user waits for before the first step: tracing and compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import optax

import optax_universal as ou
from benchmarks.speed.timing import Table, least_squares, race, regression, seconds
from benchmarks.speed.updates import jitted_step

LAYERS = 40


def cold(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The best time of each call with nothing compiled. The calls take turns."""

    def once(call: Callable[[], Any]) -> float:
        jax.clear_caches()
        return seconds(call)

    times = [{name: once(call) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def first_call() -> Table:
    """The first `minimize` at 50 x 10 over JAXopt's `ProjectedGradient`, and a repeated one"""
    x, A, b, radius = regression(50, 10)
    ball = ou.domains.L2Ball(radius)

    def ours(method: Callable[..., Any]) -> ou.Solution:
        return ou.minimize(least_squares, x, method(ball), args=(A, b), steps=500)

    def theirs() -> Any:
        project = jaxopt.projection.projection_l2_ball
        return jaxopt.ProjectedGradient(least_squares, project, maxiter=500).run(x, radius, A, b)

    calls = {name: functools.partial(ours, getattr(ou, name)) for name in ("unixgrad", "auto")}
    times, again = cold({"JAXopt": theirs} | calls, 5), race(calls, 50)
    return [
        ["", "JAXopt", *calls],
        [
            "first call",
            f"{times['JAXopt']:.2f} s",
            *(f"{times[k] / times['JAXopt']:.2f}" for k in calls),
        ],
        ["repeated call", "", *(f"{1e3 * again[k]:.1f} ms" for k in calls)],
    ]


def compiler(optimizer: optax.GradientTransformation, params: Any) -> Callable[[], Any]:
    """A function that traces and compiles an update."""
    state = jax.eval_shape(optimizer.init, params)
    return lambda: jitted_step(optimizer).lower(params, state, params).compile()


def many_leaves() -> Table:
    """The time to trace and compile an update of 40 small layers with biases, over Adam's"""
    ball = ou.domains.L2Ball(100.0)
    optimizers = {"Adam": optax.adam(1e-3), "unixgrad": ou.unixgrad(ball), "auto": ou.auto(ball)}
    table = [["layers", "Adam's seconds", "unixgrad", "auto"]]
    for label, widths in {
        "128 x 128": [128] * (LAYERS + 1),
        "100 x 101 to 139 x 140": range(100, 101 + LAYERS),
    }.items():
        params = [(jnp.zeros(widths[i : i + 2]), jnp.zeros(widths[i + 1])) for i in range(LAYERS)]
        calls = {name: compiler(optimizer, params) for name, optimizer in optimizers.items()}
        adam, *ours = cold(calls, 2).values()
        table.append([label, f"{adam:.2f}", *(f"{time / adam:.1f}" for time in ours)])
    return table
