"""`least_squares` against SciPy, CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from optax_universal.constraints import Linear, Nonlinear
from tests.common import assert_close, cvx_minimum

RNG = np.random.default_rng(0)
T = np.linspace(0, 8, 40)
Y = 200 * (1 - np.exp(-0.5 * T)) + 3 * RNG.standard_t(2, 40)
TIGHT = dict(ftol=1e-15, xtol=1e-15, gtol=1e-15)


def growth(p, y=Y):
    return p[0] * (1 - jnp.exp(-p[1] * T)) - y


def scipys(start, **options):
    jacobian = jax.jit(jax.jacfwd(growth))
    return scipy.optimize.least_squares(jax.jit(growth), start, jacobian, **TIGHT, **options)


@pytest.mark.parametrize("start", [[1, 1], [100, 0.75], [1e4, 1e-3]], ids=str)
def test_a_fit_is_scipys_in_about_as_many_evaluations(start):
    result, baseline = ou.least_squares(growth, start), scipys(start)
    assert result.status == Status.CONVERGED and result.steps <= 1.5 * baseline.nfev
    np.testing.assert_allclose(result.params, baseline.x, rtol=1e-6)
    assert result.value == pytest.approx(baseline.cost, rel=1e-10)


def test_scaling_the_variables_or_the_residuals_changes_nothing():
    def fit(units, factor):
        result = ou.least_squares(lambda p: factor * growth(p * units), 1 / units)
        return result.params * units, result.steps

    assert_close(fit(np.array([2.0**40, 2.0**-30]), 2.0**50), fit(np.ones(2), 1.0), 1e-9)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    options = dict(loss=loss, f_scale=5.0)
    result, baseline = (
        ou.least_squares(growth, [190, 0.5], **options),
        scipys([190, 0.5], **options),
    )
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(baseline.cost, rel=1e-9)
    np.testing.assert_allclose(result.params, baseline.x, rtol=1e-5)


def test_a_far_start_does_not_end_on_a_plateau(float32):
    t = T.astype(np.float32)
    result = ou.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3e7 * np.exp(-t), [1e-3, 1e-3])
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, [3e7, 1], rtol=1e-5)


A, b, Z = RNG.normal(size=(30, 5)), 2 * RNG.normal(size=30), cp.Variable(5)
# The keywords, and the same for CVXPY.
TERMS = {
    "box": (dict(domain=d.Box(0, 0.1)), 0, [Z >= 0, Z <= 0.1]),
    "lasso": (dict(penalty=ou.penalties.L1(5.0)), 5 * cp.norm1(Z), []),
    "constraints": (
        dict(constraints=[Linear(np.ones(5), 0.2, 0.2), Nonlinear(lambda x: x @ x, upper=0.05)]),
        0,
        [cp.sum(Z) == 0.2, cp.sum_squares(Z) <= 0.05],
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_domains_penalties_and_constraints(name):
    options, term, constraints = TERMS[name]
    optimum = cvx_minimum(cp.sum_squares(A @ Z - b) / 2 + term, constraints)
    result = ou.least_squares(lambda x: A @ x - b, np.zeros(5), **options)
    assert result.status == Status.CONVERGED and result.value == pytest.approx(optimum, rel=1e-8)
    assert_close(result.params, Z.value, 1e-5)


def test_trees_and_aux():
    def residuals(p, target):
        return {"z": p["z"] - target, "w": (p["w"] - 1, p["w"] - 3)}, p["w"] ** 2

    result, aux = ou.least_squares(residuals, {"z": 0j, "w": 0}, args=(1 + 2j,), has_aux=True)
    assert_close((result.params, result.value, aux), ({"z": 1 + 2j, "w": 2}, 1, 4), 1e-9)


@pytest.mark.slow
def test_many_fits_and_their_derivatives():
    def coefficient(y):
        return ou.least_squares(lambda x: A @ x - y, np.zeros(5)).params[0]

    values, gradients = jax.vmap(jax.value_and_grad(coefficient))(np.stack([b, 2 * b]))
    row = np.linalg.pinv(A)[0]
    assert_close((values, gradients), (np.array([1, 2]) * (row @ b), np.stack([row, row])), 1e-9)


def test_a_large_sparse_fit_forms_no_jacobian():
    matrix = scipy.sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(20_000, 20_000))
    result = ou.least_squares(lambda x, M: M @ x - 1, np.zeros(20_000), args=(matrix,))
    assert result.status == Status.CONVERGED
    assert_close(matrix @ np.asarray(result.params), np.ones(20_000), 1e-8)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(loss="l1"), ValueError, "`loss` must be one of"),
        (dict(f_scale=0), ValueError, "`f_scale`"),
        (dict(residuals=lambda p: p > 0), TypeError, "`residuals` must return floats"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        ou.least_squares(**dict(residuals=growth, params=[1, 1]) | options)
