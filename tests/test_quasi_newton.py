"""The pieces of `quasi_newton` against textbook formulas and CVXPY, and its own loop."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import optax_universal as ou
from optax_universal import domains as d
from optax_universal.methods.quasi_newton import newton, search, spectral, units
from optax_universal.methods.quasi_newton.curvature import Full, Limited
from optax_universal.methods.quasi_newton.model import Model, Terms
from tests.common import assert_close, cvx_minimum, least_squares, loop, regression, trajectory

RNG = np.random.default_rng(0)
N = 6
ROOT = RNG.normal(size=(N, N))
HESSIAN = ROOT @ ROOT.T + np.eye(N)


@pytest.mark.parametrize("memory", [None, 3, 12])
def test_the_curvature_is_that_of_the_textbook_update(memory):
    """The scaling changes at every pair, one pair is skipped, and the memory is cleared once."""
    x, pairs = jnp.ones(N), []
    form = Full(Full.empty(x), x) if memory is None else Limited(Limited.empty(x, memory), x)
    for number in range(12):
        s, scaling = RNG.normal(size=N), np.exp(RNG.normal(size=N))
        y = HESSIAN @ s + 0.3 * RNG.normal(size=N)
        s, y = np.array([s, y]) / np.sqrt(s @ y)
        count, updates, clears = jnp.int32(len(pairs)), number != 8, number == 3
        form = form.rescaled(scaling).updated(s, y, count, updates).cleared(clears)
        pairs = [] if clears else pairs + [(s, y)] * updates

    expected = np.diag(scaling**2)
    for s, y in pairs[-(memory or 99) :]:
        V = np.eye(N) - np.outer(y, s)
        expected = V.T @ expected @ V + np.outer(s, s)
    expected /= np.outer(scaling, scaling)
    hessian = form.matrices()[0] if memory is None else jax.vmap(form.hessian())(jnp.eye(N))
    assert_close(jax.vmap(form.inverse_times)(jnp.eye(N)), expected, 1e-10)
    assert_close(hessian @ expected, np.eye(N), 1e-9)


def test_the_preconditioner_of_a_separable_quadratic_is_exact():
    curvature, s = np.geomspace(1e-8, 1e8, N), RNG.normal(size=N)
    s /= np.sqrt(s @ (curvature * s))
    first = units.from_lengths(jnp.ones(N), units.UNSHRUNK)
    updated = units.with_diagonal(first, s, curvature * s, jnp.int32(1))
    updated = units.with_barzilai_borwein(updated, s, curvature * s, 0.0, full=True)
    assert_close(updated.lengths**2 * curvature, np.ones(N), 1e-9)


def test_the_search_on_a_parabola():
    """The model expects a minimum at length 1, and the true one is at 1 / `curvature`."""
    first = search.initial(jnp.array(1.0)).predicting(jnp.array(-1.0), jnp.array(1.0))

    def outcome(curvature, finite=True):
        return search.Outcome(jnp.array(finite), *jnp.array([curvature / 2 - 1, curvature, 0]))

    assert [search.accepts(first, outcome(b)) for b in (0.05, 0.2, 1.9, 4)] == [0, 1, 1, 0]
    trials = outcome(4), outcome(0.05), outcome(1, finite=False)
    lengths = [search.next_trial(first, trial, blind=True).length for trial in trials]
    assert_close(lengths, [1 / 4, 20, search.NON_FINITE_SHRINKAGE], 1e-12)


@pytest.mark.parametrize(("solver", "condition"), [("newton", 1e8), ("spectral", 10)])
@pytest.mark.parametrize("kind", ["box", "simplex", "group"])
def test_the_model_is_minimised(kind, solver, condition):
    rotation, z = np.linalg.qr(ROOT)[0], cp.Variable(N)
    root = np.geomspace(1, condition**0.5, N)[:, None] * rotation
    B, grads, x = root.T @ root, 3 * ROOT[0], np.full(N, 1 / N)
    domain, penalty, term, constraints = {
        "box": (d.Box(0, 0.2), ou.penalties.L1(1.0), cp.norm1(z), [z >= 0, z <= 0.2]),
        "simplex": (d.Simplex(), None, 0, [z >= 0, cp.sum(z) == 1]),
        "group": (d.Unconstrained(), ou.penalties.GroupL2(2.0), 2 * cp.norm(z), []),
    }[kind]
    terms = Terms(domain, penalty, x)

    @jax.jit
    def minimum():
        model, b, h = Model(terms, x, grads, jnp.ones(N)).balanced(B, np.linalg.inv(B))
        if solver == "newton":
            return newton.minimum(model, b, h)
        return spectral.minimum(model, b.dot, h.dot, 300)

    end, slope, curvature, _ = minimum()
    move = end - x
    lowest = cvx_minimum(grads @ (z - x) + cp.sum_squares(root @ (z - x)) / 2 + term, constraints)
    assert_close(
        (slope, curvature),
        (grads @ move + terms.value(end) - terms.value(x), move @ B @ move),
        1e-6,
    )
    assert slope + curvature / 2 == pytest.approx(float(lowest - terms.value(x)), rel=0.02)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("memory", [None, 10])
def test_a_loop_matches_scipy_and_stays_there(memory):
    start, bounds = -np.ones(5), (-2, 0.9)
    baseline = scipy.optimize.minimize(
        scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, bounds=[bounds] * 5, tol=1e-14
    )
    path = trajectory(ou.quasi_newton(d.Box(*bounds), memory=memory), rosenbrock, start, 500)
    assert_close(path[60:], np.tile(baseline.x, (440, 1)), 1e-6)
    assert np.all(path[60:, 0] == 0.9)


def test_a_narrow_kinked_valley_is_crossed():
    matrix = np.linalg.qr(RNG.normal(size=(10, 10)))[0] * np.r_[1, [300] * 9][:, None]
    sol = ou.minimize(lambda x: jnp.abs(matrix @ (x - 1)).sum(), np.zeros(10), ou.quasi_newton())
    assert_close(sol.params, np.ones(10), 1e-6)


def test_nan_that_backtracking_cannot_cure_shows():
    optimizer = ou.quasi_newton()
    params, state = loop(optimizer, rosenbrock, jnp.zeros(2), 5)
    update = jax.jit(optimizer.update)
    for _ in range(50):
        updates, state = update(jnp.nan * params, state, params, value=jnp.nan)
        params = optax.apply_updates(params, updates)
    assert np.all(np.isnan(ou.eval_params(state, params)))


def test_memory_is_linear_and_maps_like_any_state():
    optimizer, params = ou.quasi_newton(), jax.ShapeDtypeStruct((10**6,), np.float32)
    state = jax.eval_shape(optimizer.init, params)
    assert sum(x.size for x in jax.tree.leaves(state)) < 28 * 10**6
    assert optax.tree.map_params(optimizer, lambda _: "param", state).iterates.best == "param"


def test_bad_input():
    optimizer, x = ou.quasi_newton(), jnp.zeros(8)
    with pytest.raises(TypeError, match=r"value=loss\(params\)\)"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="`memory`"):
        ou.quasi_newton(memory=0)
    with pytest.raises(ValueError, match="noise of a `key`"):
        noisy = ou.minibatch(least_squares, 4)
        ou.minimize(noisy, x, optimizer, args=regression(), key=jax.random.key(0))
    with pytest.raises(ValueError, match="`differentiate`"):
        ou.minimize(rosenbrock, x, optimizer, differentiate="unrolled")
