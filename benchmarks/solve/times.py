"""Wall time to a given accuracy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import skglm

import optax_universal as ou
from benchmarks.speed import wall_time
from benchmarks.speed.timing import Table, geometric_mean, least_squares, race
from benchmarks.speed.wall_time import Case, logistic_loss

ACCURACY = 1e-6


def _runs(case: Case) -> tuple[dict[str, Callable[[], Any]], dict[str, int], float]:
    """`solve` and `auto`, compiled for just the steps that they need; those; and the target."""
    loss, (domain, penalty) = logistic_loss if case.logistic else least_squares, case.terms()
    A = ou.sparse_matrix(case.A) if scipy.sparse.issparse(case.A) else jnp.asarray(case.A)
    start, data = jnp.zeros(case.A.shape[1]), (A, jnp.asarray(case.b))

    def run(driver: Callable[..., Any], x: jax.Array, *data: Any, **options: Any) -> Any:
        return driver(loss, x, args=data, domain=domain, penalty=penalty, **options)

    whole = run(ou.solve, start, *data, record_every=1)
    target = float(whole.value + ACCURACY * (whole.history["value"][0] - whole.value))
    plain = None
    while plain is None or (plain.value > target and plain.steps < wall_time.MAX_STEPS):
        plain = run(ou.minimize, start, *data, steps=100, record_every=1, resume=plain)
    ours, auto = (1 + int(np.argmax(r.history["value"] <= target)) for r in (whole, plain))
    runs = {
        "solve": functools.partial(run, ou.solve, max_steps=ours),
        "auto": functools.partial(run, ou.minimize, steps=auto),
    }
    calls = {name: functools.partial(jax.jit(fn), start, *data) for name, fn in runs.items()}
    return calls, {"solve": ours, "auto": auto, "end": int(whole.steps)}, target


def _milliseconds(taken: float) -> str:
    return f"{1e3 * taken:.2f}" if taken < 0.1 else f"{1e3 * taken:,.0f}"


def cheap_gradients() -> Table:
    """The speed benchmark's problems: milliseconds to a relative error of 1e-6"""
    table, ratios = [["problem", "`solve`", "its steps", "`auto`", "its steps", "ratio"]], []
    for case in wall_time.cases():
        calls, steps, _ = _runs(case)
        times = race(calls)
        ratios.append(times["solve"] / times["auto"])
        cells = [cell for name in calls for cell in (_milliseconds(times[name]), str(steps[name]))]
        table.append([case.name, *cells, f"{ratios[-1]:.2f}"])
        print(f"<!-- {table[-1]} -->", flush=True)
    return [*table, ["geometric mean", "", "", "", "", f"{geometric_mean(ratios):.2f}"]]


def _costly_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for columns in 50, 500:
        rows = 5_000_000 // columns
        mixing = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
        A = rng.normal(size=(rows, columns)) * np.geomspace(1, 0.03, columns) @ mixing
        scores = A @ (rng.normal(size=columns) * (rng.random(columns) < 0.3))
        scores = 3 * scores / scores.std() + rng.normal(size=rows)
        shape = f"{rows:,} x {columns}"
        yield Case(f"logistic, {shape}", True, A, np.sign(scores), "none", np.inf)
        yield Case(f"least squares in a box, {shape}", False, A, scores, "box", 0.5)
        yield Case(f"lasso, {shape}", False, A, scores, "l1", 1e-3)
    # Word counts: a few columns are common and most are rare.
    entries = np.repeat(np.arange(20_000), 75), (47_000 * rng.random(1_500_000) ** 3).astype(int)
    A = scipy.sparse.csr_matrix((rng.random(1_500_000) / 5, entries), (20_000, 47_000))
    scores = A @ (rng.normal(size=47_000) * (rng.random(47_000) < 0.1))
    labels = np.sign(scores / scores.std() + 0.3 * rng.normal(size=20_000))
    yield Case("sparse logistic, l1 penalty, 20,000 x 47,000", True, A, labels, "l1", 3e-5)


def _lbfgsb(case: Case, target: float) -> Callable[[], Any]:
    """L-BFGS-B on the same jitted gradient, until `target`. An l1 penalty splits x by its signs."""
    A = ou.sparse_matrix(case.A) if scipy.sparse.issparse(case.A) else jnp.asarray(case.A)
    loss, split = logistic_loss if case.logistic else least_squares, case.kind == "l1"

    def objective(z: jax.Array, *data: Any) -> jax.Array:
        if split:
            return loss(jnp.subtract(*jnp.split(z, 2)), *data) + case.size * z.sum()
        return loss(z, *data)

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    both, start = jax.jit(jax.value_and_grad(objective)), np.zeros(A.shape[1] * (1 + split))
    bounds = scipy.optimize.Bounds(*((0, np.inf) if split else (-case.size, case.size)))
    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "callback": stop, "tol": 0}
    data = A, jnp.asarray(case.b)
    return lambda: scipy.optimize.minimize(both, start, data, **options).x


def _skglm(case: Case, target: float) -> Callable[[], Any]:
    """skglm at the loosest tolerance that reaches `target`, on data in the order it prefers."""
    is_sparse = scipy.sparse.issparse(case.A)
    A = scipy.sparse.csc_matrix(case.A) if is_sparse else np.asfortranarray(case.A)
    kind = skglm.SparseLogisticRegression if case.logistic else skglm.Lasso

    def fit(tol: float) -> np.ndarray:
        return kind(alpha=case.size, tol=tol, fit_intercept=False).fit(A, case.b).coef_.ravel()

    def value(x: np.ndarray) -> float:
        loss = logistic_loss if case.logistic else least_squares
        return float(loss(x, case.A, case.b)) + case.size * np.abs(x).sum()

    return functools.partial(
        fit, next(t for t in 0.1 ** np.arange(2, 14) if value(fit(t)) <= target)
    )


def costly_gradients() -> Table:
    """Gradients of a millisecond or more: time to a relative error of 1e-6, over each baseline's"""
    baselines = ["auto", "L-BFGS-B", "skglm"]
    table, ratios = [["problem", "`solve`'s ms", "its steps", "ends at", *baselines]], []
    for case in _costly_cases():
        calls, steps, target = _runs(case)
        calls["L-BFGS-B"] = _lbfgsb(case, target)
        if case.kind == "l1":
            calls["skglm"] = _skglm(case, target)
        times = race(calls, 2)
        ratios.append({name: times["solve"] / times[name] for name in baselines if name in times})
        cells = [f"{ratios[-1][name]:.2f}" if name in times else "" for name in baselines]
        counts = str(steps["solve"]), str(steps["end"])
        table.append([case.name, _milliseconds(times["solve"]), *counts, *cells])
        print(f"<!-- {table[-1]} -->", flush=True)
    means = [geometric_mean(row[name] for row in ratios if name in row) for name in baselines]
    return [*table, ["geometric mean", "", "", "", *(f"{mean:.2f}" for mean in means)]]
