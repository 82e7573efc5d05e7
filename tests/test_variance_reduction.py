"""`variance_reduction=True` reaches the exact fit, keeps to its budget, and refuses bad input."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from sklearn import linear_model

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties
from tests.common import (
    LINE_SEARCHES,
    METHODS,
    absolute_error,
    assert_close,
    cvx_minimum,
    least_squares,
    regression,
)

thorough = pytest.mark.thorough
# The rows do not fill the last batch or chunk.
A, b = regression(rows=1003, columns=8)
BEST = np.linalg.lstsq(A, b)[0]
# `auto` by itself is preconditioned SVRG. In a chain it is `auto` on corrected gradients.
KINDS = {"preconditioned": ou.auto, "wrapped": lambda *a, **k: optax.chain(ou.auto(*a, **k))}
both_kinds = pytest.mark.parametrize("kind", ["preconditioned", "wrapped"])


def fit(
    passes, optimizer=None, *, loss=least_squares, args=(A, b), start=None, batch=16, **options
):
    start = np.zeros(args[0].shape[1]) if start is None else start
    options = {"key": jax.random.key(0), "variance_reduction": True} | options
    steps = int(passes * args[0].shape[0] / batch)
    return ou.minimize(
        ou.minibatch(loss, batch), start, optimizer, args=args, steps=steps, **options
    )


def logistic(x, A, b):
    return jnp.mean(jax.nn.softplus(-b * (A @ x)))


def poisson(x, A, b):
    return jnp.mean(jnp.exp(A @ x) - b * (A @ x))


def raw_table(rows=10_000):
    """Incomes with an outlier, years, all levels of a factor with rare ones, and an intercept."""
    rng = np.random.default_rng(0)
    income, year = rng.lognormal(10, 1, rows), rng.integers(2000, 2020, rows)
    level = np.sort(rng.choice(8, rows, p=[0.5, 0.3, 0.1, 0.05, 0.03, 0.014, 0.004, 0.002]))
    signal = np.log(income) / 2 - 5 + (year - 2010) / 10 + rng.normal(size=8)[level] / 3
    income[17] *= 300
    return np.column_stack([income, year, np.eye(8)[level], np.ones(rows)]), signal, rng


def newton_minimum(loss, X, y):
    """The least value, by Newton's method in an orthonormal basis of the columns."""
    basis, sizes, _ = np.linalg.svd(X / np.abs(X).max(0), full_matrices=False)
    basis = basis[:, sizes > 1e-10]
    x, f = np.zeros(basis.shape[1]), lambda x: loss(x, basis, y)
    derivatives = jax.jit(lambda x: (jax.hessian(f)(x), jax.grad(f)(x)))
    for length in [0.3] * 20 + [1] * 10:
        x = x - length * np.linalg.solve(*derivatives(x))
    return f(x)


@pytest.mark.parametrize("batch", [32, pytest.param(512, marks=thorough)])
@pytest.mark.parametrize(
    "loss", [logistic, *(pytest.param(f, marks=thorough) for f in (least_squares, poisson))]
)
def test_a_raw_collinear_table_is_fitted_within_15_passes(loss, batch):
    X, signal, rng = raw_table()
    y = {
        least_squares: 100 * (signal + rng.normal(size=len(X))),
        logistic: np.sign(signal + rng.logistic(size=len(X))),
        poisson: rng.poisson(np.exp(signal)),
    }[loss]
    sol, best = fit(15, loss=loss, args=(X, y), batch=batch), newton_minimum(loss, X, y)
    assert abs(loss(sol.params, X, y) - best) <= 1e-8 * abs(best)
    assert sol.value == pytest.approx(float(loss(sol.params, X, y)), rel=1e-11)


@thorough
def test_a_ridge_in_the_loss_decides_among_collinear_columns():
    X, signal, _ = raw_table()
    sol = fit(15, loss=lambda x, X, y: least_squares(x, X, y) + 1e-3 * x @ x / 2, args=(X, signal))
    stacked = np.vstack([X, (1e-3 * len(X)) ** 0.5 * np.eye(11)]), np.append(signal, np.zeros(11))
    np.testing.assert_allclose(sol.params, np.linalg.lstsq(*stacked)[0], rtol=1e-4)


@thorough
def test_a_loss_that_is_not_convex():
    t = np.linspace(0, 3, 10_000)
    y = 5 * np.exp(-3 * t) + np.random.default_rng(0).normal(size=len(t))

    def decay(t, *p):
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    sol = fit(
        15, loss=lambda p, t, y: jnp.mean((decay(t, *p) - y) ** 2), args=(t, y), start=np.ones(3)
    )
    assert_close(sol.params, scipy.optimize.curve_fit(decay, t, y, [5, 3, 0], ftol=1e-15)[0], 1e-5)


@thorough
def test_a_softmax_in_a_tree_matches_scikit_learn():
    labels = np.digitize(b + np.random.default_rng(1).normal(size=len(b)), [-1, 1])

    def loss(p, X, y):
        fits = optax.softmax_cross_entropy_with_integer_labels(X @ p["w"] + p["b"], y)
        return fits.mean() + 0.01 * jnp.sum(p["w"] ** 2) / 2

    sol = fit(30, loss=loss, args=(A, labels), start={"w": np.zeros((8, 3)), "b": np.zeros(3)})
    model = linear_model.LogisticRegression(C=100 / len(A), solver="newton-cholesky", tol=1e-12)
    assert_close(sol.params["w"], model.fit(A, labels).coef_.T, 1e-6)


TERMS = {
    "l1": (None, penalties.L1(0.5), lambda x: (0.5 * cp.norm1(x), [])),
    "box": (d.Box(-0.5, 0.25), None, lambda x: (0, [x >= -0.5, x <= 0.25])),
    "simplex": (d.Simplex(), None, lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "l1 ball": (d.L1Ball(2.0), None, lambda x: (0, [cp.norm1(x) <= 2])),
    "group": (None, penalties.GroupL2(0.5), lambda x: (0.5 * cp.norm(x), [])),
    "projection": (d.Projection(lambda x: jnp.maximum(x, 0)), None, lambda x: (0, [x >= 0])),
}


def reference(name):
    x = cp.Variable(8)
    term, constraints = TERMS[name][2](x)
    return cvx_minimum(cp.sum_squares(A @ x - b) / 2 / len(b) + term, constraints), x.value


def on_face(x, tolerance=0.0):
    return [(np.abs(x - value) <= tolerance).tolist() for value in (-0.5, 0, 0.25)]


@both_kinds
@pytest.mark.parametrize("name", ["l1", *(pytest.param(n, marks=thorough) for n in [*TERMS][1:])])
def test_zeros_and_active_bounds_are_exact(name, kind):
    (domain, penalty, _), (value, best) = TERMS[name], reference(name)
    sol = fit(40, KINDS[kind](domain, penalty=penalty), start=np.full(8, 0.1))
    assert sol.value == pytest.approx(value, abs=1e-8)
    assert on_face(sol.params) == on_face(best, 1e-6)
    assert name == "group" or np.any(on_face(sol.params))
    assert_close(ou.eval_params(sol.state, sol.carry["query"]), sol.params, 0)


@pytest.mark.parametrize("name", ["box", pytest.param("simplex", marks=thorough)])
def test_the_average_of_unixgrad_is_put_on_its_face(name):
    (value, best), optimizer = reference(name), ou.unixgrad(TERMS[name][0])
    sol = fit(100, optimizer)
    assert on_face(sol.params) == on_face(best, 1e-6) and sol.value - value < 1e-6
    assert on_face(sol.state.inner_state.iterates.average) != on_face(best, 1e-6)
    assert_close(TERMS[name][0].project(sol.params), sol.params, 1e-14)


@thorough
def test_an_entropic_domain():
    assert fit(60, domain=d.EntropicSimplex()).value - reference("simplex")[0] < 1e-6


@thorough
@pytest.mark.parametrize("name", [name for name in METHODS if name not in LINE_SEARCHES])
def test_every_method_takes_it(name):
    box, (value, _) = TERMS["box"][0], reference("box")
    sol = fit(100, METHODS[name](box))
    assert -1e-9 < sol.value - value < 1e-3
    assert sol.value - value <= sol.gap + 1e-9


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.1),
        pytest.param(optax.adam(0.01), marks=thorough),
        pytest.param(
            optax.chain(
                optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, 0.5, 0.5, 2, 0.2)
            ),
            marks=thorough,
        ),
    ],
    ids=["sgd", "adam", "line search"],
)
def test_a_constant_rate_reaches_the_exact_fit(optimizer):
    assert_close(fit(60, optimizer).params, BEST, 1e-7)


@thorough
def test_weight_decay_inside_the_optimizer_is_kept():
    optimizer = optax.chain(optax.add_decayed_weights(0.5), ou.auto(d.Box(-9, 9)))
    ridge = np.linalg.solve(A.T @ A / len(A) + 0.5 * np.eye(8), A.T @ b / len(A))
    assert_close(fit(60, optimizer, start=BEST).params, ridge, 1e-7)


def sparse_table(columns):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((600, columns), density=10 / columns, format="csr", rng=rng)
    return X, X @ np.append(rng.normal(size=15), np.zeros(columns - 15)) + rng.normal(size=600) / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "convert"),
    [
        (400, lambda X: X),
        (30, lambda X: X),
        (30, lambda X: sparse.BCOO.fromdense(X.toarray(), n_batch=1)),
    ],
    ids=["wide", "narrow", "batched BCOO"],
)
def test_a_sparse_lasso_has_the_support_of_scikit_learn(columns, convert):
    X, y = sparse_table(columns)
    best = linear_model.Lasso(2e-3, fit_intercept=False, tol=1e-14).fit(X.toarray(), y).coef_
    sol = fit(80, args=(convert(X), y), penalty=penalties.L1(2e-3))
    assert_close(sol.params, best, 1e-6)
    assert (sol.params != 0).tolist() == (best != 0).tolist() and not best.all()


@pytest.mark.slow
def test_robust_learning_over_groups():
    group = np.arange(len(A)) % 7 // 3
    y, weights = b + A[:, 0] * group, len(A) / np.bincount(group)[group]

    def payoff(u, v, X, y, group, weights):
        return jnp.mean(v[group] * weights * (X @ u - y) ** 2)

    sol = ou.minimax(
        ou.minibatch(payoff, 16), (np.zeros(8), np.ones(3)), args=(A, y, group, weights),
        domain=d.Product((d.L2Ball(9.0), d.Simplex())), key=jax.random.key(0), steps=30_000,
        tol=1e-6, variance_reduction=True,
    )  # fmt: skip
    u = cp.Variable(8)
    losses = [cp.sum_squares(A[group == k] @ u - y[group == k]) / sum(group == k) for k in range(3)]
    assert sol.status == ou.Status.CONVERGED and sol.gap <= 1e-6
    assert sol.value == pytest.approx(cvx_minimum(cp.maximum(*losses)), abs=1e-6)


def test_instrumental_variables_as_an_operator():
    Z = A @ (np.eye(8) + np.tri(8, k=-1) / 4 - np.tri(8, k=-1).T / 4)
    operator = ou.minibatch(lambda x, Z, X, y: Z.T @ (X @ x - y) / len(y), 16)
    options = dict(args=(Z, A, b), key=jax.random.key(0), steps=4000, variance_reduction=True)
    sol = ou.solve_vi(operator, np.zeros(8), **options)
    assert_close(sol.params, np.linalg.solve(Z.T @ A, Z.T @ b), 1e-9)


@both_kinds
def test_steps_count_every_gradient(kind):
    rows = []

    @jax.custom_vjp
    def counted(residuals):
        return residuals

    def pull_back(_, cotangent):
        jax.debug.callback(lambda c: rows.append(c.size), cotangent)
        return (cotangent,)

    counted.defvjp(lambda residuals: (residuals, None), pull_back)
    args = A[:640], b[:640]
    sol = fit(6.5, KINDS[kind](), loss=lambda x, A, b: jnp.mean(counted(A @ x - b) ** 2), args=args)
    jax.effects_barrier()
    assert sol.steps == 260 and sol.steps - 40 < sol.state.count <= sol.steps
    # The gradient for the final report is not counted.
    assert 0 <= sum(rows) - 16 * sol.state.count <= 640


@pytest.mark.parametrize("kind", ["preconditioned", pytest.param("wrapped", marks=thorough)])
def test_a_run_resumes_exactly_from_inside_a_full_gradient(kind):
    def run(steps, resume=None):
        return ou.minimize(
            ou.minibatch(least_squares, 16), np.zeros(8), KINDS[kind](d.Box(-1, 1)), args=(A, b),
            key=jax.random.key(0), steps=steps, record_every=40, resume=resume,
            variance_reduction=True,
        )  # fmt: skip

    first, whole = run(125), run(250)
    assert first.state.count < first.steps - 1
    assert_close(run(125, first), whole, 1e-12)
    assert whole.history["step"].tolist() == [40, 80, 120, 160, 200, 240]


@thorough
@pytest.mark.parametrize("columns", [8, 300])
def test_a_run_resumed_on_other_targets_fits_those(columns):
    X, y = regression(rows=1003, columns=columns)
    other = y + np.random.default_rng(1).normal(size=len(y))
    sol = fit(150, args=(X, other), resume=fit(30, args=(X, y)))
    assert_close(sol.params, np.linalg.lstsq(X, other)[0], 1e-5)


@pytest.mark.parametrize("kind", ["preconditioned", pytest.param("wrapped", marks=thorough)])
def test_tol_stops_each_run_of_a_sweep_at_a_full_gradient(kind):
    def run(key, radius):
        return fit(60, KINDS[kind](d.L2Ball(radius)), key=key, tol=1e-7, record_every=500)

    found = ou.sweep(run, {"radius": [0.5, 9.0]}, seeds=2).results
    assert np.all(found.status == ou.Status.CONVERGED) and np.all(found.gap <= 1e-7)
    assert np.all(found.steps == found.state.count) and found.steps.max() < 3000
    assert len(np.unique(found.steps)) > 1
    assert_close(found.history["value"][..., -1], found.value, 1e-14)
    assert_close(found.params[1, 0], BEST, 1e-7)


@thorough
def test_at_a_kink_the_full_gradients_together_prove_more_than_one():
    ball, x = d.L2Ball(9.0), cp.Variable(8)
    args = A[:100], b[:100]
    best = cvx_minimum(cp.norm1(args[0] @ x - args[1]) / 100)
    sol = fit(400, loss=absolute_error, args=args, domain=ball)
    grads = jax.grad(absolute_error)(sol.params, *args)
    frank_wolfe = grads @ (sol.params - ball.linear_minimizer(grads))
    assert sol.value - best - 1e-9 <= sol.gap < frank_wolfe / 2


@pytest.mark.slow
@pytest.mark.parametrize("columns", [20, 300])
def test_a_nonsmooth_loss_costs_at_most_the_extra_gradients(columns):
    """Of every six gradients, at least one moves the iterate."""
    X, y = regression(rows=2000, columns=columns)
    options = dict(loss=absolute_error, args=(X, y))
    assert fit(60, **options).value <= fit(10, variance_reduction=False, **options).value


@pytest.mark.slow
def test_auto_rolls_back_where_a_row_of_great_leverage_defeats_the_correction():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 300)) * np.where(np.arange(300) < 280, 1, 1e-3)
    X[np.arange(20), 280 + np.arange(20)] = 50
    y = X @ rng.normal(size=300) + rng.normal(size=3000)
    sol = fit(60, args=(X, y), batch=8)
    assert sol.state.rollback.backoff > 1
    assert sol.value <= fit(15, args=(X, y), batch=8, variance_reduction=False).value


@pytest.mark.parametrize("scale", [1.0, *(pytest.param(s, marks=thorough) for s in (1e-20, 1e20))])
def test_float32_at_any_scale(scale, float32):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        sol = fit(20, loss=lambda x, A, b: scale * least_squares(x, A, b))
    assert sol.params.dtype == np.float32
    assert_close(sol.params, BEST, 1e-5)


@thorough
@both_kinds
def test_an_exact_fit_stays_where_it_is(kind):
    sol = fit(5, KINDS[kind](), args=(A, A @ BEST), start=BEST)
    assert sol.status == ou.Status.MAX_STEPS
    assert_close(sol.params, BEST, 1e-6)


@thorough
@both_kinds
def test_the_answer_has_the_derivative_of_the_exact_fit(kind):
    total = jax.grad(lambda y: fit(40, KINDS[kind](), args=(A, y)).params.sum())(b)
    assert_close(total, np.linalg.pinv(A).sum(0), 1e-8)


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("axis", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("sharded", ["data", "parameters"])
def test_sharding_changes_nothing(sharded, axis, kind):
    def run(start, *args):
        sol = fit(4, KINDS[kind](d.L2Ball(2.0)), args=args, start=start, record_every=100)
        return sol.params, sol.value, sol.gap

    start, args = np.zeros(8), (A[:1000], b[:1000])
    with jax.set_mesh(jax.make_mesh((4,), ("i",), (axis,))):
        if sharded == "data":
            found = run(start, *jax.device_put(args, P("i")))
        else:
            found = run(jax.device_put(start, P("i")), *args)
    assert_close(found, run(start, *args), 1e-7)


@pytest.mark.slow
def test_a_full_gradient_needs_the_memory_of_a_few_batches():
    def network(p, X, y):
        return jnp.mean((jnp.tanh(X @ p[0]) @ p[1] - y) ** 2)

    def temporary_bytes(rows):
        start, options = (np.ones((8, 500)), np.ones(500)), dict(tol=1e-9, record_every=100)
        run = jax.jit(lambda X, y: fit(3, loss=network, args=(X, y), start=start, **options))
        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((rows, 8), (rows,)))
        return run.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    hidden_layer = 8 * 500 * 100_000
    assert temporary_bytes(100_000) < 1.1 * temporary_bytes(10_000) < hidden_layer / 50


@pytest.mark.slow
@both_kinds
def test_it_lowers_for_accelerators(kind, float32):
    run = jax.jit(lambda X, y: fit(3, KINDS[kind](penalty=penalties.L1(0.1)), args=(X, y)).params)
    platforms = "cuda", "tpu"
    assert jax.export.export(run, platforms=platforms)(A, b).platforms == platforms


@thorough
def test_the_progress_bar_counts_steps(capsys):
    fit(3, progress=True)
    assert "188/188" in capsys.readouterr().err


@thorough
@both_kinds
def test_nan_in_the_table_is_reported(kind):
    sol = fit(5, KINDS[kind](), args=(A, np.where(np.arange(len(b)) == 5, np.nan, b)))
    assert sol.status == ou.Status.NON_FINITE


def weighted_by_the_batch(x, A, b):
    return jnp.average((A @ x - b) ** 2, weights=jnp.exp(A[:, 0]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, A, b: jnp.sum((A @ x - b) ** 2),
        pytest.param(weighted_by_the_batch, marks=thorough),
    ],
    ids=["sum", "ratio"],
)
def test_a_loss_that_is_not_a_mean_is_refused(loss):
    with pytest.raises(ValueError, match="`fun` that is a mean over the rows"):
        fit(3, optax.sgd(1e-3), loss=loss)
    sol = jax.jit(lambda: fit(3, optax.sgd(1e-3), loss=loss))()
    assert sol.status == ou.Status.NON_FINITE and np.isnan(sol.value)
    assert "mean over rows" in repr(sol)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": ou.constraints.Linear(np.ones(8), upper=1)}, ValueError, "`constraints`"),
        ({"differentiate": "unrolled"}, ValueError, "`differentiate`"),
        ({"variance_reduction": "svrg"}, TypeError, "`variance_reduction` must be True or False"),
        ({"key": None}, ValueError, "needs a `key`"),
        ({"optimizer": ou.quasi_newton()}, ValueError, "`optimizer` searches by comparing"),
    ],
)
def test_an_unsupported_combination_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        fit(1, **options)


def test_a_function_that_minibatch_did_not_make_is_refused():
    fun, options = ou.minibatch(least_squares, 4), dict(args=(A, b), variance_reduction=True)
    for other, key in (least_squares, None), (lambda *args: fun(*args), jax.random.key(0)):
        for driver, start in (ou.minimize, BEST), (ou.solve_vi, BEST), (ou.minimax, (BEST, BEST)):
            with pytest.raises(TypeError, match=r"`fun` must come straight from ou\.minibatch"):
                driver(other, start, key=key, **options)


def test_a_budget_below_one_full_gradient_is_warned_of():
    with pytest.warns(UserWarning, match="`steps` is 31, .* costs 63") as caught:
        jax.eval_shape(lambda: fit(0.5))
    assert caught[0].filename == __file__


def test_resume_needs_the_same_choice():
    for first in False, True:
        sol = jax.eval_shape(lambda: fit(1, optax.sgd(0.1), variance_reduction=first))  # noqa: B023
        sol = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), sol)
        with pytest.raises(ValueError, match="`variance_reduction`"):
            fit(1, optax.sgd(0.1), variance_reduction=not first, resume=sol)
