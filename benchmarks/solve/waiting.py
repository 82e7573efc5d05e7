"""What a user waits for, with each solver on each problem in a process of its own."""

import concurrent.futures
import functools
import multiprocessing
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks.solve import small_problems
from benchmarks.solve.small_problems import Edit, SmallProblem
from benchmarks.speed.timing import Table, seconds

# The fewest of which the median drops an outlier.
PROCESSES = 3
# Repeated calls take milliseconds, so their median can be over more.
REPEATS = 9
# SciPy's defaults reach about this accuracy, so Optimistix is asked for no more.
OPTIMISTIX_TOL = 1e-8

Build = Callable[[Edit], SmallProblem]
# From a start to the value at the answer.
Solver = Callable[[Any], Any]

# Each problem, and that on which Optimistix's BFGS runs, since it takes no bounds or constraints.
PROBLEMS: dict[Build, Build] = {
    small_problems.rosenbrock: small_problems.rosenbrock,
    small_problems.boxed: small_problems.rosenbrock,
    small_problems.hs71: small_problems.rosenbrock,
    small_problems.ode_fit: small_problems.ode_fit,
    small_problems.curve_fit: small_problems.curve_fit,
}


def ours(p: SmallProblem) -> Solver:
    driver = ou.least_squares if p.gives_residuals else ou.solve

    def run(start: Any) -> jax.Array:
        constraints = (
            ou.constraints.Nonlinear(p.constraints, 0, (0, np.inf)) if p.constraints else ()
        )
        domain = p.bounds and ou.domains.Box(*p.bounds)
        return driver(p.fun, start, domain=domain, constraints=constraints).value

    return run


def scipys(p: SmallProblem) -> Solver:
    """L-BFGS-B, SLSQP or TRF at its default tolerances, with jitted derivatives."""
    if p.gives_residuals:
        residuals, jacobian = jax.jit(p.fun), jax.jit(jax.jacfwd(p.fun))
        return lambda start: scipy.optimize.least_squares(residuals, start, jacobian).cost
    both, limits = jax.jit(jax.value_and_grad(p.fun)), []
    for place, kind in enumerate(("eq", "ineq") if p.constraints else ()):
        fn = lambda x, place=place: p.constraints(x)[place]  # noqa: E731
        limits.append({"type": kind, "fun": jax.jit(fn), "jac": jax.jit(jax.jacfwd(fn))})
    minimize = functools.partial(
        scipy.optimize.minimize,
        lambda x: tuple(map(np.array, both(x))),
        jac=True,
        method="SLSQP" if limits else "L-BFGS-B",
        bounds=p.bounds and scipy.optimize.Bounds(*p.bounds),
        constraints=limits,
    )
    return lambda start: minimize(start).fun


def optimistixs(p: SmallProblem) -> Solver:
    import optimistix

    def loss(x: jax.Array, _: None) -> jax.Array:
        return jnp.sum(p.fun(x) ** 2) / 2 if p.gives_residuals else p.fun(x)

    def run(start: Any) -> jax.Array:
        method = optimistix.BFGS(OPTIMISTIX_TOL, OPTIMISTIX_TOL)
        end = optimistix.minimise(loss, method, jnp.asarray(start), max_steps=1000, throw=False)
        return end.state.f_info.f

    return run


def _repeated(call: Callable[[], Any]) -> float:
    return statistics.median(seconds(call) for _ in range(REPEATS))


def _measure(solver: Callable[[SmallProblem], Solver], build: Build) -> dict[str, float]:
    """The seconds of each kind of call, and the value that the first one reaches."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    problem, other = build(small_problems.unedited), build(small_problems.edited)
    first = functools.cache(functools.partial(solver(problem), problem.start))
    found = {"first": seconds(first), "value": float(first())}
    if solver is not optimistixs:
        second = functools.partial(solver(other), other.start)
        found |= {"edited": seconds(second), "repeated": _repeated(second)}
    if solver is ours:
        found["jit"] = _repeated(functools.partial(jax.jit(solver(other)), other.start))
    return found


def _in_fresh_process(solver: Callable[[SmallProblem], Solver], build: Build) -> dict[str, float]:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, solver, build).result()


def waiting() -> Table:
    """Waiting times, compiling included: medians over fresh processes that take turns"""
    header = "first call, s", "over Optimistix", "after an edit, s", "over SciPy", "repeated, ms"
    table = [[f"JAX {jax.__version__}", *header, "over SciPy", "under `jit`, ms"]]
    for build, unconstrained in PROBLEMS.items():
        entrants = (ours, build), (scipys, build), (optimistixs, unconstrained)
        rounds = [[_in_fresh_process(*entrant) for entrant in entrants] for _ in range(PROCESSES)]
        us, scipy_, optimistix = medians = [
            {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            for runs in zip(*rounds, strict=True)
        ]
        for (solver, _), found in zip(entrants, medians, strict=True):
            figures = ", ".join(f"{key} {figure:.4g}" for key, figure in found.items())
            print(f"<!-- {build.__name__}, {solver.__name__}: {figures} -->", flush=True)
        cells = (
            *(us["first"], us["first"] / optimistix["first"]),
            *(us["edited"], us["edited"] / scipy_["edited"]),
            *(1e3 * us["repeated"], us["repeated"] / scipy_["repeated"]),
            1e3 * us["jit"],
        )
        table.append([str(build.__doc__), *(f"{cell:.2f}" for cell in cells)])
    return table
