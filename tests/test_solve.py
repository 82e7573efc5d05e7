"""`solve` against closed forms and CVXPY: its answers, its statuses, and under transformations."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_universal as ou
from benchmarks.solve import large_problems
from optax_universal import Status, penalties
from optax_universal import domains as d
from tests.common import (
    absolute_error,
    assert_close,
    cases,
    cvx_minimum,
    least_squares,
    nothing_compiles,
    regression,
)

RNG = np.random.default_rng(0)
A, b = regression(60, 12)
X0 = np.zeros(12)
TIMES, YEARS, DRAWS = np.linspace(0, 10, 60), np.arange(2000, 2021), RNG.normal(5e4, 1e4, 100)
WALLS = np.linalg.qr(RNG.normal(size=(10, 10)))[0] * np.r_[1, [300] * 9][:, None]
V = RNG.normal(size=10)


def bell(p):
    return p[0] * jnp.exp(-((TIMES - p[1]) ** 2) / (2 * p[2] ** 2))


# A loss, a start, a domain and the minimiser.
HARD = {
    "bell": (
        lambda p: jnp.sum((bell(p) - bell(np.array([400, 5.5, 0.8]))) ** 2),
        [10, 5, 1], None, [400, 5.5, 0.8],
    ),
    "years": (
        lambda p: optax.huber_loss(p[0] * YEARS + p[1], 2.0 * YEARS - 3995).sum(),
        [0, 0], None, [2, -3995],
    ),
    "likelihood": (
        lambda p: jnp.sum(jnp.log(p[1]) + (DRAWS - p[0]) ** 2 / (2 * p[1] ** 2)),
        [0, 1], d.Box(np.array([-np.inf, 1e-6]), np.inf), [DRAWS.mean(), DRAWS.std()],
    ),
    "tiny": (lambda x: (1e-21 * x - 1e-8) ** 2, 0, d.NonNegative(), 1e13),
    "valley": (lambda x: jnp.abs(WALLS @ (x - V)).sum(), 0 * V, None, V),
    "logarithm": (lambda x: x - 3 * jnp.log(x), 100, d.NonNegative(), 3),
    "entropy": (
        lambda p: p @ jnp.log(p) + p @ np.array([0.0, 2, 4, 8]),
        np.ones(4), d.Simplex(), np.exp([0, -2, -4, -8]) / np.exp([0, -2, -4, -8]).sum(),
    ),
    "saddle": (
        lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2,
        [0, 0], None, [1, 1],
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wide"),
    [(name, False) for name in HARD] + [(name, True) for name in [*HARD][:4]],
)
def test_hard_problems_with_the_defaults(name, wide):
    loss, start, domain, best = HARD[name]
    with jax.enable_x64(wide):
        result = ou.solve(loss, start, domain=domain)
    assert result.status == Status.CONVERGED and result.steps < (1500 if name == "valley" else 300)
    np.testing.assert_allclose(abs(result.params), np.abs(best), rtol=1e-8 if wide else 2e-4)


def test_a_loose_tol_does_not_stop_far_away():
    loss, start, domain, best = HARD["likelihood"]
    result = ou.solve(loss, start, domain=domain, tol=1e-4)
    np.testing.assert_allclose(result.value, loss(best), 1e-4)
    np.testing.assert_allclose(result.params, best, 1e-3)


def by_callback(x):
    clip = lambda v: np.clip(v, -0.5, 0.5)  # noqa: E731
    return jax.pure_callback(clip, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


Z = cp.Variable(12)
M = cp.reshape(Z, (4, 3), order="C")
# A domain and a penalty, and the same for CVXPY.
TERMS = {
    "lasso in a box": (d.Box(-1, 1), penalties.L1(0.3), 0.3 * cp.norm1(Z), [cp.abs(Z) <= 1]),
    "ball": (d.L2Ball(1.0), None, 0, [cp.norm(Z) <= 1]),
    "l1 ball": (d.L1Ball(2.0), None, 0, [cp.norm1(Z) <= 2]),
    "entropic": (d.EntropicSimplex(), None, 0, [Z >= 0, cp.sum(Z) == 1]),
    "groups": (None, penalties.GroupL2(0.8), 0.8 * cp.sum(cp.norm(M, axis=1)), []),
    "nuclear": (d.NuclearBall(2.0), None, 0, [cp.normNuc(M) <= 2]),
    "callback": (d.Projection(by_callback), None, 0, [cp.abs(Z) <= 0.5]),
}


def assert_agrees_with_cvxpy(name, loss):
    domain, penalty, term, constraints = TERMS[name]
    fit = cp.sum_squares(A @ Z - b) / 2 if loss is least_squares else cp.norm1(A @ Z - b)
    optimum = cvx_minimum(fit / len(b) + term, constraints)
    result = ou.solve(
        lambda x: loss(x.ravel(), A, b), np.zeros((4, 3)), domain=domain, penalty=penalty
    )
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(optimum, rel=1e-5)
    assert result.gap >= result.value - optimum - 1e-6
    if name in ("lasso in a box", "l1 ball", "groups"):
        for exact in 0, 1:
            expected = np.isclose(abs(Z.value), exact, atol=1e-6)
            assert list(abs(result.params.ravel()) == exact) == list(expected)


@pytest.mark.parametrize("name", cases(TERMS, ["ball", "l1 ball", "groups", "nuclear"]))
def test_domains_and_penalties(name, float32):
    assert_agrees_with_cvxpy(name, least_squares)


@pytest.mark.thorough
def test_kinks_on_a_domain(float32):
    assert_agrees_with_cvxpy("l1 ball", absolute_error)


def test_a_large_sparse_lasso_is_evaluated_inside_its_domain_once_a_step():
    X = scipy.sparse.random_array((150, 300), density=0.1, rng=0).tocsr()
    y, z, seen = X @ np.maximum(RNG.normal(size=300) - 1, 0), cp.Variable(300), []

    def loss(w, X):
        jax.debug.callback(
            lambda w, value: seen.append((w.min(), value)),
            w,
            value := least_squares(w, X, y) + 1e-3 * w.sum(),
        )
        return value

    result = ou.solve(loss, -np.ones(300), args=(X,), domain=d.NonNegative())
    jax.effects_barrier()
    optimum = cvx_minimum(cp.sum_squares(X @ z - y) / 300 + 1e-3 * cp.sum(z), [z >= 0])
    lows, values = np.array(seen).T
    assert result.status == Status.CONVERGED and result.steps == len(seen) < 300
    assert lows.min() == 0 and result.value == pytest.approx(optimum, rel=1e-8)
    assert result.value == pytest.approx(values.min(), rel=1e-14)


@pytest.mark.thorough
def test_a_large_nonsmooth_problem_is_handed_over():
    data, z = regression(360, 120), cp.Variable(120)
    optimum = cvx_minimum(cp.norm1(data[0] @ z - data[1]) / 360)
    result = ou.solve(absolute_error, np.zeros(120), args=data)
    alone = ou.minimize(absolute_error, np.zeros(120), ou.quasi_newton(), args=data, steps=4000)
    assert result.status == Status.CONVERGED
    assert result.value - optimum < min(1e-4 * optimum, (alone.value - optimum) / 3)


@pytest.mark.thorough
def test_large_problems_with_kinks_converge_in_any_units(float32):
    for problem in large_problems.kinks():
        assert problem.is_right(problem.call()), problem.name


@pytest.mark.thorough
def test_a_valley_with_kinks_is_not_certified_before_the_steps_return_to_it():
    # Which of the problems tempt it turns on rounding. About one in ten does.
    for problem in large_problems.valleys():
        result = problem.call(max_steps=1300)
        assert result.status != Status.CONVERGED or problem.is_right(result), problem.name


@jax.custom_jvp
def misled(x):
    return jnp.sum((x - 1) ** 2)


misled.defjvp(lambda xs, changes: (misled(*xs), jnp.sum((xs[0] - 3) * changes[0])))

STATUSES = [
    (lambda x: x[0] + (x[1] - 1) ** 2, Status.UNBOUNDED),
    (lambda x: (x[0] - 2 * x[1]) ** 2 - 0.3 * x.sum(), Status.UNBOUNDED),
    (lambda x: -jnp.log(1 + x @ x), Status.UNBOUNDED),
    (lambda x: -x @ x, Status.UNBOUNDED),
    (misled, Status.STALLED),
    (lambda x: jnp.log(x[0] - 1), Status.NON_FINITE),
    (lambda x: jnp.abs(x).sum(), Status.CONVERGED),
    (lambda x: jnp.sum(x**4), Status.CONVERGED),
    (lambda x: 0 * x.sum(), Status.CONVERGED),
    (lambda x: jnp.exp(-x).sum(), Status.CONVERGED),
]


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_statuses(wide):
    losses, expected = zip(*STATUSES, strict=True)
    with jax.enable_x64(wide):
        results = [
            ou.solve(lambda x, i: jax.lax.switch(i, losses, x), [0.5, 0.25], args=(np.int32(i),))
            for i in range(len(losses))
        ]
    assert [Status(int(r.status)) for r in results] == list(expected)
    assert all(r.value < 1e-12 for r in results[6:])
    assert "no floor" in repr(results[0]) and "at the start" in repr(results[5])


@pytest.mark.thorough
def test_the_status_and_the_answer_do_not_depend_on_scale_or_offset():
    def solve(scale, offset):
        return ou.solve(lambda x: scale * (least_squares(x, A, b) + offset), X0, tol=1e-8)

    results = jax.vmap(solve)(jnp.array([1, 2.0**-80, 2.0**80, 1]), jnp.array([0, 0, 0, 1e12]))
    assert np.all(results.status == Status.CONVERGED) and len(set(results.steps[:3].tolist())) == 1
    assert_close(results.params, np.tile(np.linalg.lstsq(A, b)[0], (4, 1)), 1e-5)
    assert "4 CONVERGED" in repr(results)


def test_another_budget_or_tol_compiles_nothing(caplog):
    def solve(**options):
        return ou.solve(least_squares, X0, args=(A, b), **options)

    whole = solve()
    with nothing_compiles(caplog):
        short, loose, fine = solve(max_steps=5), solve(tol=1e-2), solve(tol=0.0)
    assert (short.steps, short.status, fine.status) == (5, Status.MAX_STEPS, Status.STALLED)
    assert loose.steps < whole.steps and loose.value <= 1.01 * whole.value < short.value


@pytest.mark.thorough
def test_a_sweep_with_a_history():
    def run(key, strength):
        options = dict(penalty=penalties.L1(strength), record=lambda x: {"size": abs(x).sum()})
        return ou.solve(least_squares, X0, args=(A, b), max_steps=100, record_every=3, **options)

    swept, alone = ou.sweep(run, {"strength": [0.01, 0.5]}), run(None, 0.5)
    element = jax.tree.map(lambda x: x[1, 0], swept.results)
    assert_close(
        (element.params, element.history["value"]), (alone.params, alone.history["value"]), 1e-7
    )
    steps = np.minimum(np.arange(3, 103, 3), int(alone.steps))
    assert list(alone.history["step"]) == list(steps) and np.all(
        np.diff(alone.history["value"]) <= 0
    )
    assert swept.best() == {"strength": 0.01} and "size" in swept.to_frame()
    assert len(ou.plot.convergence(swept).lines) >= 2


@pytest.mark.slow
def test_the_derivative_of_a_ridge():
    def answer(strength):
        return ou.solve(
            least_squares, X0, args=(A, b), penalty=penalties.SquaredL2(strength)
        ).params

    matrix = A.T @ A / 60 + 0.5 * np.eye(12)
    expected = -np.linalg.solve(matrix, np.linalg.solve(matrix, A.T @ b / 60))
    assert_close(jax.jit(jax.jacrev(answer))(0.5), expected, 1e-7)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.thorough
def test_sharded_data(kind):
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("i",), (kind,))):
        data = jax.device_put((A, b), NamedSharding(mesh, P("i")))
        result = ou.solve(least_squares, X0, args=data, domain=d.Box(-9, 9))
    assert_close(result.params, np.linalg.lstsq(A, b)[0], 1e-6)


def test_sharded_parameters():
    with jax.set_mesh(jax.make_mesh((4,), ("i",), (AxisType.Explicit,))):
        start = jax.device_put(np.zeros((8, 2)), P("i"))
        result = ou.solve(lambda x: jnp.sum((x - 2) ** 2), start, domain=d.Box(0, 1), record=abs)
    assert result.params.sharding.is_equivalent_to(start.sharding, 2)
    assert np.all(np.asarray(result.params) == 1) and result.gap == 0


def test_a_tree_of_many_kinds_in_strict_modes(capsys):
    def loss(p):
        wide = jnp.abs(p["z"] - (1 + 2j)) ** 2 + sum((x - i) ** 2 for i, x in enumerate(p["many"]))
        return p["f"](wide) + jnp.sum((p["narrow"].astype(float) - 0.5) ** 2)

    start = {"z": 0j, "many": (0.0,) * 9, "narrow": jnp.zeros(2, jnp.bfloat16), "f": jnp.log1p}
    with jax.numpy_rank_promotion("raise"):
        result = ou.solve(loss, start, progress=True)
    assert result.params.pop("f") is jnp.log1p and result.params["narrow"].dtype == jnp.bfloat16
    assert_close(
        result.params, {"z": 1 + 2j, "many": (*range(9),), "narrow": np.full(2, 0.5)}, 0.02
    )
    assert result.status == Status.CONVERGED and f"{result.steps}step" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(fun=ou.minibatch(least_squares, 4)), TypeError, r"ou\.minimize"),
        (dict(max_steps=0), ValueError, "`max_steps`"),
        (dict(tol=-1), ValueError, "`tol`"),
        (dict(record_every=0), ValueError, "`record_every`"),
        (dict(domain=(0, 1)), TypeError, "`domain`"),
        (dict(fun=lambda x, A, b: A @ x), (TypeError, ValueError), "`fun`"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        ou.solve(**dict(fun=least_squares, params=X0, args=(A, b)) | options)


@pytest.mark.slow
def test_a_valley_far_from_the_start_is_followed_to_its_end():
    """The first decrease is 1e20 times all the rest, and the steps a billionth of the point."""

    def loss(x):
        u, v = x - 1e9
        return (
            jnp.minimum(100 * (v - u**2) ** 2, 1e3 + (v - 1) ** 2)
            + (1 - u) ** 2
            + 1e-3 * (v - 1) ** 2
        )

    result = ou.solve(loss, np.zeros(2))
    assert result.status == Status.CONVERGED
    assert_close(result.params - 1e9, np.ones(2), 1e-4)


@pytest.mark.thorough
def test_a_curved_valley_that_looks_like_a_kink_is_followed_to_its_end():
    """CUTEst's MARATOSB. Cuts from further up the valley pass through points on its wall."""
    result = ou.solve(lambda x: x[0] + 1e6 * (x @ x - 1) ** 2, np.array([1.1, 0.1]))
    assert result.status == Status.CONVERGED
    assert_close(result.params, np.array([-1.0, 0.0]), 1e-5)
