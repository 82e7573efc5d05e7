"""The evaluations of the loss that each solver needs, counted by the loss itself."""

import math
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import optax_universal as ou
from benchmarks.gradients import contenders, race, suite
from benchmarks.gradients.__main__ import rivals
from benchmarks.gradients.problem import TARGETS
from benchmarks.solve import cutest
from benchmarks.speed.timing import Table, geometric_mean

BUDGET, ACCURACY = 5000, 1e-6
# On the gradient benchmark's problems, smaller counts are taken as this.
FLOOR = 20


def _ours(loss: Callable[..., Any], start: Any, bounds: Any) -> ou.Result:
    return ou.solve(loss, start, domain=bounds and ou.domains.Box(*bounds), max_steps=BUDGET)


def _scipy(memory: int) -> Callable[..., Any]:
    def run(loss: Callable[..., Any], start: Any, bounds: Any) -> Any:
        options = {"maxfun": BUDGET, "maxiter": BUDGET, "ftol": 0, "gtol": 0, "maxcor": memory}
        both, limits = jax.jit(jax.value_and_grad(loss)), bounds and scipy.optimize.Bounds(*bounds)
        return scipy.optimize.minimize(
            both, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
        ).x

    return run


def _optimistix(loss: Callable[..., Any], start: Any, bounds: None) -> Any:
    solver, start = optimistix.BFGS(rtol=1e-14, atol=0), jnp.asarray(start)
    return optimistix.minimise(lambda x, _: loss(x), solver, start, max_steps=BUDGET, throw=False)


def _optax(loss: Callable[..., Any], start: Any, bounds: None) -> Any:
    solver, both = optax.lbfgs(memory_size=30), optax.value_and_grad_from_state(loss)

    def step(carry: Any) -> Any:
        x, state, _, count = carry
        value, grads = both(x, state=state)
        updates, state = solver.update(grads, state, x, value=value, grad=grads, value_fn=loss)
        count += optax.tree.get(state, "num_linesearch_steps").astype(int)
        return x + updates, state, jnp.any(x + updates != x), count

    first = start, solver.init(jnp.asarray(start)), True, 0
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < BUDGET), step, first)[0]


SOLVERS = {"`solve`": _ours, "L-BFGS-B": _scipy(10), "L-BFGS-B, memory 30": _scipy(30)}
UNBOUNDED_SOLVERS = {"Optimistix's BFGS": _optimistix, "`optax.lbfgs`, memory 30": _optax}


def _values(solver: Callable[..., Any], problem: cutest.Problem) -> tuple[np.ndarray, Any]:
    """Every value that `solver` asks for, and what it returns."""
    values = []

    def loss(x: jax.Array) -> jax.Array:
        value = problem.loss(x)
        jax.debug.callback(lambda v: values.append(float(v)), value)
        return value

    end = jax.block_until_ready(solver(loss, problem.start, problem.bounds))
    jax.effects_barrier()
    return np.nan_to_num(values[:BUDGET], nan=np.inf, posinf=np.inf, neginf=np.inf), end


def _first_below(values: Any, goal: float) -> float:
    return 1 + int(np.argmax(values <= goal)) if np.any(values <= goal) else math.inf


def on_cutest(data: pathlib.Path) -> Table:
    """CUTEst: problems solved, and evaluations over L-BFGS-B's where both solve"""
    counts, ends = [], []
    for problem in cutest.problems(data / "cutest.txt"):
        solvers = SOLVERS | ({} if problem.bounds else UNBOUNDED_SOLVERS)
        runs = {name: _values(solver, problem) for name, solver in solvers.items()}
        best = min(values.min() for values, _ in runs.values())
        goal = best + ACCURACY * (float(problem.loss(jnp.asarray(problem.start))) - best)
        counts.append({name: _first_below(values, goal) for name, (values, _) in runs.items()})
        result = runs["`solve`"][1]
        ends.append((ou.Status(int(result.status)).name, bool(result.value <= goal)))
        print(f"<!-- {problem.name} {[*counts[-1].values()]} {ends[-1][0]} at {result.steps} -->")
        jax.clear_caches()

    table = [["solver", "problems", "solved", "L-BFGS-B solves", "evaluations"]]
    for name in SOLVERS | UNBOUNDED_SOLVERS:
        pairs = np.array([(row[name], row["L-BFGS-B"]) for row in counts if name in row])
        solved = np.isfinite(pairs)
        ratio = geometric_mean(np.divide(*pairs[solved.all(axis=1)].T))
        table.append([name, str(len(pairs)), *map(str, solved.sum(axis=0)), f"{ratio:.2f}"])
    for status in sorted({status for status, _ in ends}):
        hits = [hit for name, hit in ends if name == status]
        table.append([f"`solve` ends `{status}`", str(len(hits)), str(sum(hits)), "", ""])
    return table


def on_convex_problems(
    data: pathlib.Path | None = None, cache: pathlib.Path | None = None
) -> Table:
    """The gradient benchmark's exact problems: evaluations, and those over the best tuned peer's"""
    table = [["problem", "variables", "`solve`", "peer", "ratio", "ends at", "with the error"]]
    for label, part in ("development", suite.development), ("held out", suite.held_out):
        ratios = []
        for problem in (p for p in part(data) if p.kind != "noisy"):
            found, start = rivals(problem, cache), problem.start
            terms = contenders.domain_of(problem), contenders.penalty_of(problem)
            result = ou.solve(
                problem.loss_on, start, domain=terms[0], penalty=terms[1], record_every=1
            )
            errors = np.asarray(result.history["value"]) - found["optimum"]
            errors /= float(problem.value(start)) - found["optimum"]
            ours = _first_below(errors, TARGETS[problem.kind])
            peer = min(race.BUDGET, found["tuned"][0], *map(found.get, contenders.PARAMETER_FREE))
            ratios.append(max(ours, FLOOR) / max(peer, FLOOR))
            converged = result.status == ou.Status.CONVERGED
            end = f"{result.steps:,}" if converged else ou.Status(int(result.status)).name
            cells = f"{ours:,}", f"{peer:,.0f}", f"{ratios[-1]:.2f}", end, f"{abs(errors[-1]):.0e}"
            table.append([problem.name, str(start.size), *cells])
            jax.clear_caches()
        table.append(
            [
                f"**{label}**: geometric mean",
                "",
                "",
                "",
                f"**{geometric_mean(ratios):.2f}**",
                "",
                "",
            ]
        )
    return table
