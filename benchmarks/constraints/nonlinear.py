"""Smooth problems with nonlinear constraints."""

import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_universal as ou
from benchmarks import caches
from benchmarks.solve import small_problems
from benchmarks.solve.cutest import Problem, problems
from benchmarks.speed.timing import Table, race, seconds

VIOLATION, ACCURACY = 1e-5, 1e-4
BASELINE_ITERATIONS, BASELINE_TOL = 1000, 1e-10
# Where it is timed SLSQP has its default tolerance, which is enough for `ACCURACY`.
TIMED_TOL = 1e-6
STARTS = 1000
# In float32 a violation may be 3e-6 times the constraint's terms, which come to 100 in problem 71.
SINGLE_VIOLATION = 3e-4
# The optima of these convex problems are -log(log(10)) and 1/4. sif2jax gives lower values.
MISPRINTED = "HS34", "HS35MOD"


def _ours(p: Problem, start: Any) -> ou.Result:
    limits = ou.constraints.Nonlinear(p.constraints, 0, (0, np.inf))
    return ou.solve(
        p.loss, start, domain=p.bounds and ou.domains.Box(*p.bounds), constraints=limits
    )


def _slsqp(p: Problem, tol: float = BASELINE_TOL) -> Callable[[Any], Any]:
    both, limits = jax.jit(jax.value_and_grad(p.loss)), []
    for place, kind in enumerate(("eq", "ineq")):
        if (fn := lambda x, place=place: p.constraints(x)[place])(p.start).size:
            limits.append({"type": kind, "fun": jax.jit(fn), "jac": jax.jit(jax.jacfwd(fn))})
    return functools.partial(
        scipy.optimize.minimize,
        lambda x: tuple(map(np.array, both(x))),
        jac=True,
        method="SLSQP",
        bounds=p.bounds and scipy.optimize.Bounds(*p.bounds),
        constraints=limits,
        options={"maxiter": BASELINE_ITERATIONS, "ftol": tol},
    )


def _value(p: Problem, x: Any, violation: float = VIOLATION) -> float:
    """The loss at `x`, or infinity if that is not feasible."""
    (equal, unequal), (low, high) = p.constraints(x := jnp.asarray(x)), p.bounds or (x, x)
    feasible = np.all(np.r_[abs(equal), -unequal, low - x, x - high] <= violation)
    return float(np.nan_to_num(p.loss(x), nan=np.inf)) if feasible else np.inf


def _reaches(value: Any, best: Any) -> Any:
    return np.isfinite(value) & (value <= best + ACCURACY * np.maximum(1, np.abs(best)))


def on_cutest(data: pathlib.Path, match: str = "") -> Table:
    """CUTEst with constraints: problems solved, and false claims of success"""
    rows = []
    for p in caches.bounded(problems(data / "cutest.txt", constrained=True, match=match)):
        slsqp = _slsqp(p)
        ours, scipys = _ours(p, p.start), slsqp(p.start)
        points, counts = (ours.params, scipys.x), [int(ours.steps), int(scipys.nfev)]
        status = ou.Status(int(ours.status))
        claims = [status == ou.Status.CONVERGED, bool(scipys.success)]
        values = np.array([_value(p, x) for x in points])
        polished = np.array([_value(p, slsqp(np.nan_to_num(x)).x) for x in points])
        trusted = p.published is not None and p.name not in MISPRINTED
        known = min(values.min(), float(p.published) if trusted else np.inf)
        false = claims & ~_reaches(values, np.minimum(values, polished))
        rows.append(
            [_reaches(values, values.min()), _reaches(values, known), claims, false, counts]
        )
        print(f"<!-- {p.name} {values} {p.published} {status.name} {counts} -->", flush=True)

    header = "best of the two", "best known", "claims success", "falsely", "median evaluations"
    table = [[f"of {len(rows)}", *header]]
    for name, part in zip(("`solve`", "SLSQP"), np.array(rows).T, strict=True):
        table.append([name, *(f"{cell:g}" for cell in (*part[:-1].sum(1), np.median(part[-1])))])
    return table


def _from_starts(precision: str) -> Iterator[list[str]]:
    loss, start, bounds, constraints, _ = small_problems.hs71(small_problems.unedited)
    p, rng = Problem("HS71", loss, start, bounds, constraints, None), np.random.default_rng(0)
    shape, float64 = (STARTS, start.size), precision == "float64"
    near, anywhere = (
        np.clip(start * rng.uniform(0.9, 1.1, shape), *bounds),
        rng.uniform(*bounds, shape),
    )
    slsqp, solve = _slsqp(p, TIMED_TOL), jax.jit(jax.vmap(functools.partial(_ours, p)))
    compiled = functools.cache(lambda: solve.lower(near).compile())
    with jax.enable_x64(float64):
        compiling = seconds(compiled)
    best = slsqp(start).fun
    for name, starts in {
        "within 10% of the usual one": near,
        "anywhere in the box": anywhere,
    }.items():
        with jax.enable_x64(float64):
            call = functools.partial(compiled(), starts)
            ours, results = race({name: call}, 3)[name], jax.device_get(call())
        loop = functools.cache(lambda starts=starts: [slsqp(x).x for x in starts])
        theirs = seconds(loop)
        value = functools.partial(_value, p, violation=VIOLATION if float64 else SINGLE_VIOLATION)
        values = (list(map(value, ends)) for ends in (results.params.astype(float), loop()))
        hits = *(_reaches(np.array(v), best) for v in values), results.status == ou.Status.CONVERGED
        times = (f"{figure:.2f}" for figure in (compiling, ours, theirs, theirs / ours))
        steps = f"{np.median(results.steps):.0f}", f"{results.steps.max():,}"
        yield [name, precision, *times, *(f"{np.mean(hit):.1%}" for hit in hits), *steps]


def many_starts() -> Table:
    """Hock-Schittkowski 71 from 1,000 starts: `solve` under `vmap`, and a loop of SLSQP"""
    header = "compiling, s", "`vmap`, s", "loop, s", "times faster", "at the optimum", "SLSQP there"
    header = ["starts", "precision", *header, "`CONVERGED`", "median steps", "most steps"]
    return [header, *_from_starts("float64"), *_from_starts("float32")]
