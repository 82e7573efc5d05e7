"""A status of `solve` or `least_squares` is true, whatever the scaling and the correlations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from optax_universal.constraints import Linear, Nonlinear

pytestmark = pytest.mark.usefixtures("float32")


def assert_converged(result, params, rtol=1e-4, atol=0):
    assert result.status == Status.CONVERGED, result
    np.testing.assert_allclose(result.params, params, rtol=rtol, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("big", [1e5, 1e9])
def test_a_large_coefficient_makes_no_ray(big):
    linear = Linear(np.array([[1, -big], [0, 1]]), upper=np.array([0.0, 1]))
    result = ou.solve(lambda x: -x[0], np.zeros(2), domain=d.NonNegative(), constraints=[linear])
    assert_converged(result, [big, 1])


@pytest.mark.slow
def test_a_far_feasible_point_is_found():
    matrix, sides = np.eye(4) - 100 * np.eye(4, k=-1), np.eye(4)[0]
    result = ou.solve(lambda x: x @ x, np.zeros(4), constraints=[Linear(matrix, sides, sides)])
    assert_converged(result, [1, 100, 1e4, 1e6])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_linear_program_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    matrix, ray, units = rng.normal(size=(6, 8)), rng.uniform(size=8), 10 ** rng.uniform(-2, 2, 8)
    matrix *= -np.sign(matrix @ ray)[:, None]
    cost = rng.normal(size=8)
    cost *= -np.sign(cost @ ray)
    result = ou.solve(
        jnp.dot,
        np.zeros(8),
        args=(cost / units,),
        domain=d.NonNegative(),
        constraints=[Linear(matrix / units, upper=rng.uniform(size=6))],
    )
    assert result.status == Status.UNBOUNDED


def absolute_error(w, X, y):
    return jnp.mean(abs(X @ w - y))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_least_absolute_deviations_on_raw_columns(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(100), rng.integers(1990, 2021, 100), rng.lognormal(10.5, 0.5, 100)]
    y = X @ [-4000, 2, 1e-3] + 5 * rng.laplace(size=100)
    # The dual problem, whose multipliers are the weights.
    dual = scipy.optimize.linprog(-y / 100, A_eq=X.T, b_eq=np.zeros(3), bounds=(-1, 1))
    result = ou.solve(absolute_error, np.zeros(3), args=(X, y))
    assert result.status == Status.CONVERGED
    assert np.mean(abs(X @ np.asarray(result.params) - y)) == pytest.approx(-dual.fun, rel=1e-4)


@pytest.mark.thorough
def test_a_narrow_valley_among_many_kinks_is_no_minimum():
    rng = np.random.default_rng(1)
    X, truth = rng.normal(size=(500, 110)), rng.normal(size=110)
    X[:, :3] = np.c_[np.ones(500), rng.integers(1990, 2021, 500), rng.lognormal(10.5, 0.5, 500)]
    truth[:3] = -4000, 2, 1e-3
    y = X @ truth + 5 * rng.laplace(size=500)
    result = ou.solve(absolute_error, np.zeros(110), args=(X, y), max_steps=4000)
    assert result.status != Status.CONVERGED or result.value <= absolute_error(truth, X, y)


@pytest.mark.slow
def test_a_parabola_in_raw_years():
    t = np.arange(1990.0, 2021)
    y = 100 + 2 * (t - 2005) + 0.1 * (t - 2005) ** 2 + np.sin(t)
    least = np.polyfit(t - 2005, y, 2, full=True)[1][0] / 2

    def fit(start):
        return ou.least_squares(lambda p: p[0] + p[1] * t + p[2] * t**2 - y, start)

    result = fit(np.zeros(3))
    assert result.status == Status.CONVERGED and result.params.dtype == np.float32
    residuals = np.polyval(np.asarray(result.params, float)[::-1], t) - y
    assert residuals @ residuals / 2 == pytest.approx(least, rel=1e-2)
    traced = jax.jit(fit)(np.zeros(3))
    assert traced.status != Status.CONVERGED or traced.value < 1.1 * least


@pytest.mark.parametrize("float64", [False, True])
def test_a_decay_from_ones(float64):
    t = np.linspace(0, 50, 60)
    y = 2000 * np.exp(-0.15 * t) + 500
    with jax.enable_x64(float64):
        result = ou.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, np.ones(3))
    assert_converged(result, [2000, 0.15, 500])


@pytest.mark.slow
def test_residuals_whose_squares_underflow():
    t = np.arange(5.0)

    def fit(start):
        return ou.least_squares(lambda k: 1e-19 * jnp.exp(-k * t) - 1e-19 * np.exp(-t / 2), start)

    assert_converged(fit(1.0), 0.5)
    traced = jax.jit(fit)(1.0)
    assert traced.status != Status.CONVERGED or traced.params == pytest.approx(0.5, rel=1e-4)


def assets(seed):
    rng = np.random.default_rng(seed)
    returns = 0.01 * (rng.normal(size=(250, 30)) + rng.normal(size=(250, 1))) + 5e-4
    return np.cov(returns.T), returns.mean(0)


def least_variance(covariance, mean, floor):
    baseline = scipy.optimize.minimize(
        lambda w: 1e4 * w @ covariance @ w,
        np.ones(30) / 30,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0, 1),
        constraints=[
            scipy.optimize.LinearConstraint(np.ones(30), 1, 1),
            scipy.optimize.LinearConstraint(1e3 * mean, 1e3 * floor),
        ],
        options={"ftol": 1e-12},
    )
    return baseline.fun / 1e4


def portfolio(covariance, mean, floor):
    return ou.solve(
        lambda w, covariance: w @ covariance @ w,
        np.ones(30) / 30,
        args=(covariance,),
        domain=d.Simplex(),
        constraints=[Linear(mean, floor)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_portfolio_of_least_variance(seed):
    covariance, mean = assets(seed)
    floor = np.quantile(mean, 0.75)
    result = portfolio(covariance, mean, floor)
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(least_variance(covariance, mean, floor), rel=1e-4)


@pytest.mark.thorough
def test_an_efficient_frontier_under_vmap():
    covariance, mean = assets(0)
    floors = np.quantile(mean, np.linspace(0.4, 0.95, 20))
    results = jax.vmap(lambda floor: portfolio(covariance, mean, floor))(floors)
    np.testing.assert_array_equal(results.status, Status.CONVERGED)
    expected = [least_variance(covariance, mean, floor) for floor in floors]
    np.testing.assert_allclose(results.value, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_quadratic_whose_terms_cancel_at_its_minimum():
    for rng in map(np.random.default_rng, range(10)):
        rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        hessian = rotation * 10 ** rng.uniform(0, 3, 5) @ rotation.T
        best, matrix = 3 * rng.normal(size=5), rng.normal(size=(3, 5))
        result = ou.solve(
            lambda x, a, b, c: x @ a @ x - 2 * b @ x + c,
            np.zeros(5),
            args=(hessian, hessian @ best, np.array(best @ hessian @ best)),
            constraints=Linear(matrix, matrix @ best - 1),
        )
        assert_converged(result, best, atol=1e-3)


@pytest.mark.slow
def test_a_dose_of_zero():
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
    response = 1 / (1 + (dose / 2) ** 0.7)

    def fit(start):
        return ou.least_squares(lambda p: 1 / (1 + (dose / p[0]) ** p[1]) - response, start)

    assert_converged(fit(np.ones(2)), [2, 0.7])
    assert_converged(jax.jit(fit)(np.ones(2)), [2, 0.7])


def test_an_exponential_that_overflows():
    x = np.array([0.0, 254, 258, 262, 266])
    y = 1 / (1 + np.exp((260 - x) / 2.5))
    assert_converged(ou.least_squares(lambda c: 1 / (1 + jnp.exp((260 - x) / c)) - y, 10.0), 2.5)


@pytest.mark.slow
def test_a_norm_at_zero():
    result = ou.solve(
        lambda x: -x[0], np.zeros(2), constraints=[Nonlinear(jnp.linalg.norm, upper=1.0)]
    )
    assert_converged(result, [1, 0], atol=1e-3)


@pytest.mark.thorough
def test_a_start_at_which_the_gradient_is_infinite():
    result = ou.solve(
        lambda x: -jnp.sqrt(x) @ np.array([3.0, 4]),
        np.zeros(2),
        domain=d.NonNegative(),
        constraints=[Linear(np.ones(2), upper=25.0)],
    )
    assert_converged(result, [9, 16], rtol=1e-2)


def test_a_constant_loss():
    result = ou.solve(lambda x: 0.0, np.ones(2), constraints=Nonlinear(lambda x: x @ x, 50, 50))
    assert_converged(result, [5, 5])


def test_a_loss_that_adds_into_a_reference():
    def loss(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += jnp.sum((x - 0.3) ** 2)
        return total[...]

    budget = Linear(np.ones(100), upper=80.0)
    with jax.enable_x64():
        result = ou.solve(loss, np.full(100, 0.8), domain=d.Box(0, 1), constraints=budget)
    assert_converged(result, np.full(100, 0.3))


@pytest.mark.parametrize("driver", [ou.solve, ou.least_squares, ou.minimize])
def test_timestamps_that_would_wrap_are_refused(driver):
    milliseconds = 1_700_000_000_000 + 1000 * np.arange(5)
    with pytest.raises(
        ValueError, match=r"`args\[0\]` holds the integer 17000000\d+.*jax_enable_x64"
    ):
        driver(lambda p, t: jnp.sum((p * t - 1) ** 2), 0.0, args=(milliseconds,))


@pytest.mark.thorough
def test_what_is_not_finite_is_named():
    fit = ou.least_squares(lambda p: jnp.log(p - np.array([0.0, 0.5, 2])), 1.0)
    assert fit.status == Status.NON_FINITE and "entry 2 of `residuals` is not finite" in str(fit)

    # It is finite at 0 alone, so that no difference is.
    point = Nonlinear(lambda x: jnp.sqrt(-x @ x), upper=1.0)
    result = ou.solve(jnp.sum, np.zeros(2), constraints=[Linear(np.ones(2), -1.0), point])
    assert result.status == Status.NON_FINITE
    assert "the derivative of `constraints[1]` is not finite" in str(result)


@pytest.mark.thorough
@pytest.mark.parametrize("float64", [False, True])
def test_an_overflow_or_a_pole_is_no_minimum(float64):
    with jax.enable_x64(float64):
        overflow = ou.solve(lambda x: -jnp.exp(x).sum(), np.ones(2))
        pole = ou.solve(lambda x: jnp.log(1e5 - x), 0.0, domain=d.Box(0, 1e5))
    assert overflow.status == pole.status == Status.UNBOUNDED


@pytest.mark.thorough
def test_a_term_that_overflows_does_not_make_the_loss_unbounded():
    """The minimum is at 5,000."""
    result = ou.solve(lambda x: x**2 / 1e4 - jnp.log(1 + jnp.exp(x)), 1.0)
    assert result.status == Status.STALLED


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1e-20, 1e33])
def test_a_minimum_near_the_ends_of_the_range_is_not_unbounded(scale):
    result = ou.solve(lambda x, scale: scale * (x @ x - 2 * x.sum()), np.zeros(2), args=(scale,))
    assert_converged(result, [1, 1], rtol=1e-3)
