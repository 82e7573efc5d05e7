"""Covariances and standard errors against `curve_fit` and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import optax_universal as ou
from tests.common import nothing_compiles

T = np.linspace(0, 4, 30)
SIGMA = 0.05 + T / 40
Y = 2 * np.exp(-0.8 * T) + 0.5 + SIGMA * np.random.default_rng(0).normal(size=30)
LINE, LINE_COVARIANCE = np.polyfit(T, Y, 1, cov=True)
LINE_ERRORS = np.diag(LINE_COVARIANCE) ** 0.5


def decay(t, a, b, c):
    return a * jnp.exp(-b * t) + c


def line(w, t, y):
    return w[0] * t + w[1] - y


@pytest.mark.parametrize("absolute", [False, True])
def test_trees_against_curve_fit(absolute):
    (a, b, c), expected = curve_fit(decay, T, Y, sigma=SIGMA, absolute_sigma=absolute)

    def residuals(p, y):
        r = (decay(T, p["a"], *p["rest"]) - y) / SIGMA
        return {"first": r[0], "others": (r[1:2], jnp.where(p["use"], r[2:], 0).reshape(4, 7))}

    call = residuals, {"rest": np.array([b, c]), "a": a, "use": np.array(True)}, (Y,)
    np.testing.assert_allclose(ou.covariance(*call, absolute_sigma=absolute), expected, rtol=1e-4)
    errors = ou.standard_errors(*call, absolute_sigma=absolute)
    np.testing.assert_allclose([errors["a"], *errors["rest"]], np.diag(expected) ** 0.5, rtol=1e-4)


def test_units_do_not_matter_under_jit_and_vmap(float32):
    def errors(unit, size):
        return ou.standard_errors(line, LINE * size / jnp.array([unit, 1]), (T * unit, Y * size))

    units, sizes = np.array([[1, 1e-25, 1e25, 1e3], [1, 1, 1, 1e-22]])
    found = jax.jit(jax.vmap(errors))(units, sizes)
    np.testing.assert_allclose(found, LINE_ERRORS * np.c_[sizes / units, sizes], rtol=1e-5)


def test_a_line_through_years(float32):
    w, expected = np.polyfit(T + 2010, Y, 1, cov=True)
    np.testing.assert_allclose(ou.covariance(line, w, (T + 2010, Y)), expected, rtol=2e-3)


def redundant(p):
    """A line whose slope is a product, with a parameter that is not used."""
    return p[0] * p[1] * T + p[2] - Y


@pytest.mark.parametrize("likelihood", [False, True])
def test_undetermined_parameters_spoil_no_others(likelihood, float32):
    variance = np.sum(line(LINE, T, Y) ** 2) / 28
    fn = (lambda p: jnp.sum(redundant(p) ** 2) / variance / 2) if likelihood else redundant
    for error in 0, 1e-4, -1e-4:
        p = np.array([LINE[0] / 300 * (1 + error), 300, LINE[1], 1])
        found = np.array(ou.covariance(fn, p, likelihood=likelihood))
        assert found[2, 2] == pytest.approx(LINE_COVARIANCE[1, 1], rel=1e-3)
        assert np.sum(found == np.inf) == 15


def test_too_few_residuals_and_nan():
    assert np.isposinf(ou.covariance(line, LINE, (T[:2], Y[:2]))).all()
    assert np.isnan(ou.covariance(line, LINE, (T[:2], np.nan * Y[:2]))).all()
    errors = ou.standard_errors(lambda p: [2 * p[0], p[1] + p[2]], np.ones(3), absolute_sigma=True)
    np.testing.assert_allclose(errors, [0.5, np.inf, np.inf])


def test_a_normal_likelihood():
    def nll(p, y):
        return -jnp.sum(jax.scipy.stats.norm.logpdf(y, p[0], p[1]))

    for y in Y, 1e-30 * Y:
        found = ou.covariance(nll, np.array([y.mean(), y.std()]), (y,), likelihood=True)
        np.testing.assert_allclose(found / y.var(), np.diag([1 / 30, 1 / 60]), atol=1e-12)
    # Too wide a distribution is past the point of inflection.
    errors = ou.standard_errors(nll, np.array([Y.mean(), 9.0]), (Y,), likelihood=True)
    np.testing.assert_allclose(errors, [9 / 30**0.5, np.nan])


@pytest.mark.parametrize("likelihood", [False, True])
def test_a_model_with_forward_mode_only(likelihood):
    def residuals(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    fn = (lambda x: jnp.sum(residuals(x) ** 2) / 2) if likelihood else residuals
    found = ou.covariance(fn, np.zeros(2), likelihood=likelihood, absolute_sigma=not likelihood)
    np.testing.assert_allclose(found, np.eye(2) / 16)


def test_new_data_are_used_and_not_compiled(caplog):
    def errors(y):
        return ou.standard_errors(lambda w: line(w, T, y), np.polyfit(T, y, 1))

    errors(Y)
    with jax.log_compiles():
        found = errors(3 * Y)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found, 3 * LINE_ERRORS)


@pytest.mark.parametrize(
    ("fn", "params", "options", "words"),
    [
        (None, LINE, {}, "`residuals` must be a function"),
        (jnp.sum, LINE, {}, "likelihood=True"),
        (jnp.sin, LINE, dict(likelihood=True), "must return a scalar"),
        (lambda p: None, LINE, {}, "an array or a tree"),
        (jnp.sin, 1j * LINE, {}, "`params` is complex"),
        (jnp.sin, LINE, dict(args=Y), "`args` must be a tuple"),
        (jnp.sin, LINE, dict(absolute_sigma=SIGMA), "True or False"),
        (jnp.sum, LINE, dict(likelihood=True, absolute_sigma=True), "leave out"),
    ],
)
def test_bad_input(fn, params, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ou.covariance(fn, params, **options)


@pytest.mark.parametrize("outer", ["custom_jvp", "custom_vjp"])
@pytest.mark.parametrize("convert", [float, lambda c: jnp.full(2, c)], ids=["number", "array"])
def test_the_hessian_reads_a_rule_that_another_rule_calls(outer, convert):
    def likelihood(curvature):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda t, out, x: curvature * t)
        fn = getattr(jax, outer)(lambda x: x @ x / 2)
        if outer == "custom_jvp":
            fn.defjvps(lambda t, out, x: identity(x) @ t)
        else:
            fn.defvjp(lambda x: (fn(x), x), lambda x, g: (identity(x) * g,))
        return fn

    for curvature in 1.0, 4.0:
        errors = ou.standard_errors(likelihood(convert(curvature)), np.zeros(2), likelihood=True)
        np.testing.assert_allclose(errors, [curvature**-0.5] * 2, rtol=1e-12)


def test_a_likelihood_with_rules_compiles_once(caplog):
    def errors(x):
        def likelihood(w, x):
            return jnp.sum(jax.nn.softplus(w * x) + jax.nn.relu(w - 1))

        return ou.standard_errors(likelihood, 0.0, args=(x,), likelihood=True)

    errors(T)
    with nothing_compiles(caplog):
        second = errors(Y)
    np.testing.assert_allclose(second, 2 / np.linalg.norm(Y), rtol=1e-12)
