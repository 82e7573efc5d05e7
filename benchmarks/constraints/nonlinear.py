"""Smooth problems with nonlinear constraints."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import slsqp_jax

import optax_universal as ou
from benchmarks import variants
from benchmarks.solve.cutest import Problem, problems
from benchmarks.speed.timing import Table, geometric_mean, race, seconds
from optax_universal.drivers.constrained import course, lagrangian, rounds

VIOLATION, ACCURACY = 1e-5, 1e-4
PEER_ITERATIONS, PEER_TOL = 1000, 1e-10
# Under `vmap` the slowest lane sets the time, so there slsqp-jax stops early. It is also timed on
# fewer lanes and scaled up, since all of them take it many minutes.
LANES, FEWER_LANES, TIMED_ITERATIONS = 1000, 100, 30
# The optima of these convex problems are -log(log(10)) and 1/4. sif2jax gives lower values.
MISPRINTED = "HS34", "HS35MOD"

SPRINGS: dict[str, variants.Changes] = {
    "nothing": {},
    "a fifth of the first stiffness": {(rounds, "FIRST_STIFFNESS"): 2},
    "five times the first stiffness": {(rounds, "FIRST_STIFFNESS"): 50},
    "exact rounds": {(lagrangian, "INEXACT"): 0},
    "stiffer unless the stretch has halved": {(course, "ENOUGH"): 0.5},
    "no second look at the stiffness": {(course, "LEEWAY"): 1e30},
}


def _ours(p: Problem, start: Any) -> ou.Result:
    rows = ou.constraints.Nonlinear(p.rows, 0, (0, np.inf))
    return ou.solve(p.loss, start, domain=p.bounds and ou.domains.Box(*p.bounds), constraints=rows)


def _slsqp(p: Problem) -> Callable[[Any], Any]:
    both, limits = jax.jit(jax.value_and_grad(p.loss)), []
    for place, kind in enumerate(("eq", "ineq")):
        if (rows := lambda x, place=place: p.rows(x)[place])(p.start).size:
            limits.append({"type": kind, "fun": jax.jit(rows), "jac": jax.jit(jax.jacfwd(rows))})
    return functools.partial(
        scipy.optimize.minimize,
        lambda x: tuple(map(np.array, both(x))),
        jac=True,
        method="SLSQP",
        bounds=p.bounds and scipy.optimize.Bounds(*p.bounds),
        constraints=limits,
        options={"maxiter": PEER_ITERATIONS, "ftol": PEER_TOL},
    )


def _slsqp_jax(p: Problem, start: Any, most: int = PEER_ITERATIONS) -> optimistix.Solution:
    equal, unequal = (part.size for part in jax.eval_shape(p.rows, p.start))
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=(lambda x, _: p.rows(x)[0]) if equal else None,
        n_eq_constraints=equal,
        ineq_constraint_fn=(lambda x, _: p.rows(x)[1]) if unequal else None,
        n_ineq_constraints=unequal,
        bounds=p.bounds and np.column_stack(p.bounds),
        config=slsqp_jax.SLSQPConfig(tolerance=slsqp_jax.ToleranceConfig(rtol=1e-8, atol=1e-8)),
    )
    options = dict(has_aux=True, max_steps=most, throw=False)
    return optimistix.minimise(lambda x, _: (p.loss(x), None), solver, jnp.array(start), **options)


def _value(p: Problem, x: Any) -> float:
    """The loss at `x`, or infinity if that is not feasible."""
    (equal, unequal), (low, high) = p.rows(x := jnp.asarray(x)), p.bounds or (x, x)
    feasible = np.all(np.r_[abs(equal), -unequal, low - x, x - high] <= VIOLATION)
    return float(np.nan_to_num(p.loss(x), nan=np.inf)) if feasible else np.inf


def _reaches(value: Any, best: Any) -> Any:
    return np.isfinite(value) & (value <= best + ACCURACY * np.maximum(1, np.abs(best)))


def on_cutest(data: pathlib.Path) -> Table:
    """CUTEst with constraints: problems solved, and false claims of success"""
    rows = []
    for p in problems(data / "cutest.txt", constrained=True):
        slsqp = _slsqp(p)
        ours, scipys, jaxs = _ours(p, p.start), slsqp(p.start), _slsqp_jax(p, p.start)
        points = ours.params, scipys.x, jaxs.value
        claims = ours.status == ou.Status.CONVERGED, scipys.success
        claims = [*map(bool, (*claims, jaxs.result == optimistix.RESULTS.successful))]
        values = np.array([_value(p, x) for x in points])
        polished = np.array([_value(p, slsqp(np.nan_to_num(x)).x) for x in points])
        trusted = p.published is not None and p.name not in MISPRINTED
        known = min(values.min(), float(p.published) if trusted else np.inf)
        false = claims & ~_reaches(values, np.minimum(values, polished))
        hits = _reaches(values, values.min()), _reaches(values, known)
        rows.append([*hits, claims, false, [ours.steps, scipys.nfev, np.nan]])
        print(f"<!-- {p.name} {values} {p.published} {claims} {ours.steps} -->", flush=True)
        jax.clear_caches()

    header = "best of the three", "best known", "claims success", "falsely", "median evaluations"
    table = [[f"of {len(rows)}", *header]]
    for name, part in zip(("`solve`", "SLSQP", "slsqp-jax"), np.array(rows).T, strict=True):
        cells = (*part[:-1].sum(axis=1), np.median(part[-1]))
        table.append([name, *(f"{cell:.0f}".replace("nan", "") for cell in cells)])
    return table


def springs(data: pathlib.Path) -> Table:
    """The method of multipliers with other constants, on every third problem"""
    hits, steps = [], []
    for p in list(problems(data / "cutest.txt", constrained=True))[::3]:
        results = variants.each(functools.partial(_ours, p, p.start), SPRINGS)
        values = np.array([_value(p, result.params) for result in results])
        hits.append(_reaches(values, values.min()))
        steps.append([result.steps / results[0].steps for result in results])
    columns = zip(SPRINGS, np.transpose(hits), np.transpose(steps), strict=True)
    rows = (
        [name, str(hit.sum()), f"{geometric_mean(ratios):.2f}"] for name, hit, ratios in columns
    )
    return [["change", f"solved of {len(hits)}", "steps"], *rows]


def _families() -> list[tuple[Problem, np.ndarray]]:
    """Two problems, each with many starts."""
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(size=(30, 5)), rng.uniform(size=30)
    risks, sectors = factors @ factors.T / 5 + np.eye(30), np.eye(5).repeat(6, axis=1)
    cases = {
        "HS71, 4 variables": (
            lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            np.array([1.0, 5, 5, 1]),
            (np.ones(4), np.full(4, 5.0)),
            lambda x: ((x @ x - 40)[None], (x.prod() - 25)[None]),
        ),
        "portfolio, 30 variables": (
            lambda x: -returns @ x,
            np.full(30, 1 / 30),
            (np.zeros(30), np.full(30, 0.2)),
            lambda x: ((x.sum() - 1)[None], jnp.r_[0.25 - sectors @ x, 0.1 - x @ risks @ x]),
        ),
    }
    family = [Problem(name, *case, None) for name, case in cases.items()]
    shifts = (rng.uniform(0.9, 1.1, (LANES, p.start.size)) for p in family)
    return [(p, np.clip(p.start * s, *p.bounds)) for p, s in zip(family, shifts, strict=True)]


def _timed(p: Problem, starts: np.ndarray) -> Table:
    slsqp = _slsqp(p)
    best, rows = slsqp(p.start).fun, {}

    def row(compiling: float, one: Any, many: Any, starts: np.ndarray) -> list[float]:
        ends = functools.cache(functools.partial(many, starts))
        alone, together = race({"": functools.partial(one, p.start)}, 3)[""], seconds(ends)
        solved = np.mean([_reaches(_value(p, x), best) for x in np.array(ends())])
        return [compiling, 1e3 * alone, together * LANES / len(starts), solved]

    rows["SLSQP"] = row(0, lambda x: slsqp(x).x, lambda xs: [slsqp(x).x for x in xs], starts)
    for name, solve, lanes in (
        ("`solve`", lambda x: _ours(p, x).params, starts),
        ("slsqp-jax", lambda x: _slsqp_jax(p, x, TIMED_ITERATIONS).value, starts[:FEWER_LANES]),
    ):
        one = functools.cache(lambda solve=solve: jax.jit(solve).lower(p.start).compile())
        compiling, many = seconds(one), jax.jit(jax.vmap(solve)).lower(lanes).compile()
        rows[name] = row(compiling, one(), many, lanes)
        print(f"<!-- {p.name} {rows} -->", flush=True)
    styles = ".0f", ".1f", ".2f", ".0%"
    return [
        [p.name, name, *map(format, cells, styles), f"{cells[2] / rows['SLSQP'][2]:.2f}"]
        for name, cells in rows.items()
    ]


def times() -> Table:
    """Wall time for one problem, and for 1,000 starts under `vmap` or in a loop over SLSQP"""
    header = ["problem", "solver", "compiling, s", "one, ms", "1,000, s", "solved", "over SLSQP"]
    return [header, *(row for family in _families() for row in _timed(*family))]
