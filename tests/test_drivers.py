"""The loop: stopping, history, resuming, failure, data and compilation."""

import gc
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.experimental import sparse

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from tests.common import absolute_error, assert_close, least_squares, optimum_in_ball, regression

DATA = A, b = regression()
X0 = np.zeros(8)
BALL = d.L2Ball(1.5)
UNIXGRAD = ou.unixgrad(BALL)
KEY = jax.random.key(0)
BEST, SOLUTION = optimum_in_ball(least_squares, A, b, 1.5)


def fit(optimizer=UNIXGRAD, fun=least_squares, **options):
    return ou.minimize(fun, X0, optimizer, **{"args": DATA} | options)


def test_defaults_solve_the_problem():
    sol = fit(None, domain=BALL)
    assert_close(sol.params, SOLUTION, 1e-4)
    assert (sol.status, sol.steps, sol.history) == (Status.MAX_STEPS, 1000, {})
    assert "MAX_STEPS" in repr(sol) and f"{BEST:.6g}" in repr(sol)


def test_the_start_is_projected():
    for optimizer in UNIXGRAD, optax.sgd(0.1):
        sol = ou.minimize(least_squares, X0 + 9, optimizer, args=DATA, domain=BALL, steps=0)
        assert_close(sol.params, np.full(8, 1.5 / 8**0.5), 1e-12)


@pytest.mark.parametrize("loss", [least_squares, absolute_error])
@pytest.mark.parametrize("optimizer", [UNIXGRAD, optax.adam(0.01)], ids=["ours", "adam"])
def test_the_gap_is_never_below_the_error(loss, optimizer):
    best, sol = optimum_in_ball(loss, A, b, 1.5)[0], None
    for _ in range(60):
        sol = fit(optimizer, loss, domain=BALL, steps=3, resume=sol)
        assert -1e-8 <= sol.value - best <= sol.gap + 1e-8 < np.inf


@pytest.mark.parametrize("method", [ou.unixgrad, ou.auto])
def test_tol_stops_a_non_smooth_run_with_a_proof(method):
    sol = fit(method(d.L2Ball(4.0)), absolute_error, tol=2e-3, steps=500_000)
    assert sol.status == Status.CONVERGED
    assert sol.value - optimum_in_ball(absolute_error, A, b, 4.0)[0] <= sol.gap <= 2e-3
    tangent = jax.grad(absolute_error)(sol.params, A, b)
    assert tangent @ sol.params + 4.0 * np.linalg.norm(tangent) > 0.02


def test_resuming_on_other_data_drops_the_old_model():
    first = fit(fun=absolute_error, args=(A, b + 5), steps=500)
    second = fit(fun=absolute_error, args=(A, -b), steps=2, resume=first)
    assert second.gap >= second.value - optimum_in_ball(absolute_error, A, -b, 1.5)[0] > 0.1


def test_tol_without_a_gap_tests_the_gradient():
    sol = fit(ou.axgd(3.0), tol=1e-6, steps=100_000)
    assert sol.status == Status.CONVERGED and sol.gap == np.inf and sol.steps < 100_000
    assert np.linalg.norm(jax.grad(least_squares)(sol.params, A, b)) <= 1e-6


def test_tol_for_each_batch_element_with_history():
    def run(tol):
        return fit(tol=tol, steps=600, record_every=20)

    tols = jnp.array([1e9, 1e-3, 0.0])
    batch = jax.vmap(run)(tols)
    assert list(batch.status) == [Status.CONVERGED, Status.CONVERGED, Status.MAX_STEPS]
    assert batch.steps[0] == 0 < batch.steps[1] < batch.steps[2] == 600
    for i, tol in enumerate(tols):
        assert_close(jax.tree.map(lambda x, i=i: x[i], batch), run(tol), 1e-12)
    np.testing.assert_array_equal(
        batch.history["step"][1], np.minimum(np.arange(20, 601, 20), batch.steps[1])
    )


def test_stopping_tests_stay_rare_under_vmap():
    calls = []

    def loss(x, scale):
        jax.debug.callback(lambda: calls.append(1))
        return scale * least_squares(x, A, b)

    jax.block_until_ready(
        jax.vmap(lambda s: fit(fun=loss, args=(s,), tol=0.0, steps=100).gap)(jnp.array([1.0, 2.0]))
    )
    assert 100 <= len(calls) <= 115


@pytest.mark.parametrize("cut", [20, 25])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_resumed_run_equals_an_unbroken_one(cut, noisy):
    options = dict(record_every=4) | (
        dict(fun=ou.minibatch(least_squares, 3), key=KEY) if noisy else {}
    )
    resumed = fit(steps=50 - cut, resume=fit(steps=cut, **options), **options)
    assert_close(resumed, fit(steps=50, **options), 1e-14)


def test_resuming_inside_jit_and_with_another_librarys_optimizer():
    for optimizer in UNIXGRAD, optax.adam(0.1):
        resumed = jax.jit(lambda sol, o=optimizer: fit(o, steps=8, resume=sol))(
            fit(optimizer, steps=7)
        )
        assert_close(resumed.params, fit(optimizer, steps=15).params, 1e-13)


def test_a_hand_written_loop_can_take_over():
    sol = fit(steps=7)
    params, state = sol.carry["query"], sol.state
    for _ in range(8):
        updates, state = UNIXGRAD.update(jax.grad(least_squares)(params, A, b), state, params)
        params = optax.apply_updates(params, updates)
    assert_close(ou.eval_params(state, params), fit(steps=15).params, 1e-13)


@pytest.mark.parametrize(
    "optimizer",
    [ou.unixgrad(d.Box(-9, 9)), ou.adagrad_norm(diameter=1.0, average=False), optax.sgd(0.1)],
    ids=["unixgrad", "last-iterate", "sgd"],
)
def test_a_failed_batch_element_keeps_its_last_finite_answer(optimizer):
    """Beyond the wall the loss is NaN while its gradient stays finite."""

    def run(wall):
        loss = lambda x: (x - 3) ** 2 + 1e-9 * jnp.log(wall - x)  # noqa: E731
        return ou.minimize(loss, 0.0, optimizer, steps=300)

    batch = jax.vmap(run)(jnp.array([2.0, 100.0]))
    assert list(batch.status) == [Status.NON_FINITE, Status.MAX_STEPS]
    assert batch.params[0] < 2 and batch.steps[0] < 300
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((batch.value, batch.state)))
    assert batch.params[1] == pytest.approx(3, abs=1e-2)


def test_an_infinite_gradient_is_not_clipped_away():
    sol = ou.minimize(jnp.sqrt, 0.0, ou.mirror_prox(0.1, d.Box(0, 1)))
    assert (sol.status, sol.steps) == (Status.NON_FINITE, 0)


def test_a_traced_bad_number_fails_its_batch_element():
    for build in d.L2Ball, lambda r: d.Box(0, r):
        batch = jax.vmap(lambda r, k=build: fit(ou.unixgrad(k(r)), steps=4))(jnp.array([-1.0, 1.0]))
        assert list(batch.status) == [Status.NON_FINITE, Status.MAX_STEPS]


def test_memory_does_not_grow_with_steps():
    def temporary_bytes(steps):
        lowered = jax.jit(lambda *data: fit(args=data, steps=steps)).lower(A, b)
        assert "callback" not in lowered.as_text()
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(100) == temporary_bytes(1_000_000)


@pytest.mark.parametrize("kind", ["shuffled", "traced", "batched"])
def test_sparse_data(kind):
    dense = np.where(np.abs(A) > 1, A, 0)
    matrix = sparse.BCOO.fromdense(dense, n_batch=int(kind == "batched"))
    if kind == "shuffled":
        padded = sparse.BCOO.fromdense(dense, nse=matrix.nse + 3)
        matrix = sparse.BCOO((padded.data[::-1], padded.indices[::-1]), shape=dense.shape)

    def loss(x, matrix, b):
        assert isinstance(matrix, sparse.BCOO)
        return least_squares(x, matrix, b)

    def run(matrix):
        return fit(fun=ou.minibatch(loss, 30), args=(matrix, b), key=KEY, steps=20)

    sol = (jax.jit(run) if kind == "traced" else run)(matrix)
    expected = fit(fun=ou.minibatch(least_squares, 30), args=(dense, b), key=KEY, steps=20)
    assert_close(sol, expected, 1e-10)


def test_data_frames_and_python_values_in_args():
    def loss(x, frame, series, kind, flag):
        return {"squares": least_squares}[kind](x, frame, series) if flag else 0.0

    sol = fit(fun=loss, args=(pd.DataFrame(A), pd.Series(b), "squares", True), steps=15)
    assert_close(sol.params, fit(steps=15).params, 1e-13)


def test_minibatch_reports_the_full_data():
    sol = fit(fun=ou.minibatch(least_squares, 2), key=KEY, steps=20, record_every=20)
    full = least_squares(sol.params, A, b)
    assert_close((sol.value, sol.history["value"][0]), (full, full), 1e-12)
    assert full - BEST <= sol.gap < np.inf


def test_minibatch_is_unbiased():
    keys, fun = jax.random.split(KEY, 20_000), ou.minibatch(least_squares, 5)
    samples = jax.vmap(lambda key: fun(X0, key, A, b))(keys)
    assert abs(samples.mean() - least_squares(X0, A, b)) < 4 * samples.std() / len(keys) ** 0.5


def test_every_step_gets_a_fresh_key_and_noise_gets_no_gap():
    def noise(x, key):
        return x * jax.random.normal(key)

    options = dict(domain=d.Box(-99, 99), steps=50, record_every=1, record=lambda x: x, tol=0.1)
    sol = ou.minimize(noise, 0.0, optax.sgd(1.0), key=jax.random.PRNGKey(0), **options)
    assert len(set(np.diff(sol.history["record"]).round(9))) == 49
    assert sol.gap == np.inf and sol.status == Status.MAX_STEPS


def test_lbfgs_runs_and_its_searches_are_counted():
    sol = fit(optax.lbfgs(), tol=1e-9)
    assert_close(sol.params, np.linalg.lstsq(A, b)[0], 1e-8)
    assert sol.status == Status.CONVERGED and sol.evaluations >= sol.steps


def test_the_driver_sees_a_domain_and_a_penalty_through_a_chain():
    inner = ou.unixgrad(BALL, penalty=ou.penalties.L1(0.1))
    chained, bare = fit(optax.chain(optax.identity(), inner), steps=200), fit(inner, steps=200)
    assert_close((chained.params, chained.value), (bare.params, bare.value), 1e-9)
    assert chained.gap < 1e-2


def test_a_method_takes_what_it_lacks_from_the_driver():
    penalty = ou.penalties.L1(0.1)
    lacking = fit(ou.unixgrad(None, diameter=1.0), domain=BALL, penalty=penalty, steps=20)
    assert_close(lacking, fit(ou.unixgrad(BALL, penalty=penalty, diameter=1.0), steps=20), 0)


def test_accelegrad_outside_its_set_is_not_certified():
    optimizer = ou.accelegrad(diameter=9.0)
    assert np.linalg.norm(fit(optimizer, domain=BALL, steps=20).params) <= 1.5 + 1e-12
    stray = ou.minimize(lambda x: (x - 2) ** 2, 0.0, ou.accelegrad(d.Box(0, 1)), steps=4)
    assert stray.params > 1 and stray.gap >= stray.value


@pytest.mark.parametrize(("tol", "shown"), [(None, "333/333"), (1e9, " 2/333")])
def test_progress(capsys, tol, shown):
    for _ in itertools.repeat(None, 2):
        fit(steps=333, progress=True, tol=tol)
        assert shown in capsys.readouterr().err.split("\r")[-1]


def test_progress_under_vmap_is_one_bar(capsys):
    jax.block_until_ready(
        jax.vmap(lambda s: fit(args=(A, s * b), steps=40, progress=True))(jnp.ones(2))
    )
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "40/40" in shown.split("\r")[-1]


def test_a_closed_over_tracer_is_not_kept():
    def value(scale):
        return ou.minimize(lambda x: scale * (x - 9) ** 2, 0.0, UNIXGRAD, steps=2).value

    # The check collects garbage many times, which is slow among all that other tests have left.
    gc.freeze()
    with jax.checking_leaks():
        assert_close(jax.vmap(value)(jnp.array([1.0, 2.0])), 7.5**2 * np.array([1, 2]), 1e-9)
    gc.unfreeze()
