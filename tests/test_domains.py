"""Each domain against CVXPY, and what it does with bad or extreme input."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import optax_universal as ou
from optax_universal import domains as d
from tests.common import assert_close, cvx_minimum

rng = np.random.default_rng(0)
SHAPE = (4, 4)
X, GRAD, C, N = rng.normal(size=(4, *SHAPE))
WEIGHTS = 10 ** rng.uniform(-1, 1, SHAPE)
MATRIX = rng.normal(size=(3, 16))
MATRIX = np.vstack([MATRIX, MATRIX[0] + MATRIX[1]])
LOWER = -rng.uniform(0.1, 1, SHAPE)


def flat(x):
    return cp.vec(x, order="C")


def inner(a, x):
    return cp.sum(cp.multiply(a, x))


SETS = {
    "unconstrained": (d.Unconstrained(), lambda x: []),
    "l2": (d.L2Ball(1.5), lambda x: [cp.norm(flat(x)) <= 1.5]),
    "l2-centred": (d.L2Ball(1.5, C), lambda x: [cp.norm(flat(x - C)) <= 1.5]),
    "l2-inside": (d.L2Ball(50), lambda x: [cp.norm(flat(x)) <= 50]),
    "l1": (d.L1Ball(2.0), lambda x: [cp.norm1(flat(x)) <= 2]),
    "box": (d.Box(LOWER, 0.5), lambda x: [x >= LOWER, x <= 0.5]),
    "non-negative": (d.NonNegative(), lambda x: [x >= 0]),
    "simplex": (d.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "rows": (d.Simplex(axis=1), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    "entropic": (d.EntropicSimplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "entropic-columns": (d.EntropicSimplex(axis=0), lambda x: [x >= 0, cp.sum(x, axis=0) == 1]),
    "halfspace": (d.Halfspace(X, 1.0), lambda x: [inner(X, x) <= 1]),
    "halfspace-inside": (d.Halfspace(-X, 1.0), lambda x: [inner(-X, x) <= 1]),
    "hyperplane": (d.Hyperplane(N, 1.0), lambda x: [inner(N, x) == 1]),
    "affine": (d.Affine(MATRIX, [1, 2, 0, 3]), lambda x: [MATRIX[:3] @ flat(x) == [1, 2, 0]]),
    "section": (d.BoxSection(LOWER, 1, N, 0.5), lambda x: [x >= LOWER, x <= 1, inner(N, x) == 0.5]),
    "capped": (d.BoxSection(0, 0.15), lambda x: [x >= 0, x <= 0.15, cp.sum(x) == 1]),
    "open-section": (d.BoxSection(0, np.inf, N, 0), lambda x: [x >= 0, inner(N, x) == 0]),
    "nuclear": (d.NuclearBall(2.0), lambda x: [cp.normNuc(x) <= 2]),
    "spectrahedron": (d.Spectrahedron(2.0), lambda x: [x == x.T, x >> 0, cp.trace(x) == 2]),
}


def sets(condition=lambda domain: True):
    return pytest.mark.parametrize("name", [n for n, (k, _) in SETS.items() if condition(k)])


@sets()
def test_projection(name):
    domain, constraints = SETS[name]
    x = cp.Variable(SHAPE)
    cvx_minimum(cp.sum_squares(x - X), constraints(x))
    assert_close(domain.project(X), x.value, 2e-5)
    if domain.euclidean:
        assert_close(domain.prox(X + 0.3 * GRAD, GRAD, 0.3), x.value, 2e-5)
    if domain.has_weighted_projection:
        cvx_minimum(inner(WEIGHTS, (x - X) ** 2), constraints(x))
        assert_close(domain.project_weighted(X, WEIGHTS), x.value, 5e-5)


@sets(lambda domain: domain.has_linear_minimizer)
@pytest.mark.parametrize("g", [GRAD, np.round(GRAD), 0 * GRAD], ids=["plain", "ties", "zero"])
def test_linear_minimizer(name, g):
    domain, constraints = SETS[name]
    x, found = cp.Variable(SHAPE), domain.linear_minimizer(g)
    assert np.sum(g * found) == pytest.approx(cvx_minimum(inner(g, x), constraints(x)), abs=1e-6)
    assert_close(domain.project(found), found, 1e-12)
    assert np.linalg.norm(found - domain.linear_minimizer(-g)) <= domain.diameter(X) + 1e-12


def test_linear_minimizers_survive_fused_arithmetic():
    """Optimised code may round the same expression differently in two places."""
    bounded = {name: SETS[name][0] for name in ("capped", "simplex", "l1")}

    def minima(scale):
        g = scale * GRAD + C / 3
        return {name: jnp.sum(g * k.linear_minimizer(g)) for name, k in bounded.items()}

    scales = np.linspace(0.1, 3, 40)
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    found = jax.jit(jax.vmap(minima), compiler_options=options)(scales)
    ordered = np.sort((scales[:, None, None] * GRAD + C / 3).reshape(40, -1))
    assert_close(found["capped"], ordered[:, :7] @ np.array([0.15] * 6 + [0.1]), 1e-12)
    assert_close(found["simplex"], 2 * ordered[:, 0], 1e-12)
    assert_close(found["l1"], -2 * np.abs(ordered).max(1), 1e-12)


@sets()
def test_projection_is_differentiable(name):
    project, h = jax.jit(SETS[name][0].project), 1e-6
    reverse = jax.grad(lambda x: jnp.sum(C * project(x)))(X)
    difference = np.sum(C * (project(X + h * GRAD) - project(X - h * GRAD))) / (2 * h)
    assert_close(np.sum(reverse * GRAD), difference, 1e-7)


@pytest.mark.parametrize(
    "build",
    [
        d.L2Ball,
        d.L1Ball,
        d.Simplex,
        d.NuclearBall,
        lambda s: d.Box(-s, s / 2),
        lambda s: d.BoxSection(-s, 1, N + s, s),
        lambda s: d.Hyperplane(N + s, s),
        lambda s: d.Affine(MATRIX[:3] + s, s),
    ],
)
def test_projection_is_differentiable_in_the_sets_parameters(build):
    def f(s):
        return jnp.sum(C * build(s).project(X))

    assert_close(jax.grad(f)(0.7), (f(0.7 + 1e-6) - f(0.7 - 1e-6)) / 2e-6, 1e-6)


def test_entropic_prox():
    x, start = cp.Variable(SHAPE), 2 * WEIGHTS / WEIGHTS.sum()
    cvx_minimum(0.7 * inner(GRAD, x) + 2 * cp.sum(cp.kl_div(x, start)), [cp.sum(x) == 2])
    found, closed_form = d.EntropicSimplex(2.0).prox(start, GRAD, 0.7), start * np.exp(-0.35 * GRAD)
    assert_close(found, 2 * closed_form / closed_form.sum(), 1e-14)
    assert_close(found, x.value, 1e-4)


def test_matrix_entropy_prox():
    start = X @ X.T / np.sum(X**2)
    expected = scipy.linalg.expm(scipy.linalg.logm(start) - 0.35 * (GRAD + GRAD.T))
    assert_close(d.Spectrahedron().prox(start, GRAD, 0.7), expected / expected.trace(), 1e-9)


@pytest.mark.parametrize("method", [ou.unixgrad, ou.universal_mirror_prox])
def test_spectrahedron_finds_the_least_eigenvalue_from_a_corner(method):
    start = np.diag([1.0, 0, 0, 0])
    sol = ou.minimize(lambda m: jnp.sum(GRAD * m), start, method(d.Spectrahedron()), steps=2000)
    assert 0 <= sol.value - np.linalg.eigvalsh((GRAD + GRAD.T) / 2)[0] <= sol.gap + 1e-12 < 0.05


@pytest.mark.parametrize(
    ("domain", "diameter", "bregman_diameter", "bregman_radius"),
    [
        (d.L2Ball(3), 6, 3 * 2**0.5, 3 / 2**0.5),
        (d.L1Ball(3), 6, 3 * 2**0.5, 3 / 2**0.5),
        (d.Box(-1, 2), 12, 12 / 2**0.5, 6 / 2**0.5),
        (d.Box(-np.ones(4), 2), 12, 12 / 2**0.5, 6 / 2**0.5),
        (d.Simplex(2), 2 * 2**0.5, 2, 2 * (15 / 32) ** 0.5),
        (d.Simplex(axis=0), 8**0.5, 2, (4 * 3 / 8) ** 0.5),
        (d.EntropicSimplex(), 2**0.5, np.log(16) ** 0.5, np.log(16) ** 0.5),
        (d.Spectrahedron(), 2**0.5, np.log(4) ** 0.5, np.log(4) ** 0.5),
    ],
)
def test_the_three_sizes(domain, diameter, bregman_diameter, bregman_radius):
    sizes = domain.diameter(X), domain.bregman_diameter(X), domain.bregman_radius(X)
    assert_close(sizes, (diameter, bregman_diameter, bregman_radius), 1e-12)


@sets(lambda domain: not isinstance(domain, d.Unconstrained))
def test_a_domain_is_an_immutable_pytree(name):
    domain = SETS[name][0]
    assert_close(jax.jit(lambda k: k.project(X))(domain), domain.project(X), 1e-12)
    with pytest.raises(AttributeError, match="immutable"):
        setattr(domain, next(iter(vars(domain))), 1.0)


@pytest.mark.parametrize(
    "domain",
    [
        d.L2Ball(1.5),
        d.L1Ball(2),
        d.Simplex(),
        d.Box(0, 1),
        d.BoxSection(0, 0.2),
        d.Affine(MATRIX, 0),
    ],
)
def test_a_tree_is_one_vector(domain):
    def cut(x):
        return {"a": x[0], "b": [x[1:7].reshape(2, 3), x[7:]], "c": x[:0]}

    assert_close(domain.project(cut(X.ravel())), cut(domain.project(X.ravel())), 1e-12)


def test_bounds_may_be_lists_or_trees():
    x = {"w": np.array([-5.0, 5.0]), "b": [np.array(3.0), np.array(-3.0)]}
    box = d.Box({"w": [-1, -2], "b": [0, -1]}, {"w": np.array([1, 2]), "b": 2})
    assert_close(box.project(x), {"w": np.array([-1, 2]), "b": [2, -1]}, 0)


def sorted_projection(x, total):
    top = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(top) - total) / np.arange(1, len(x) + 1)), 0)


@given(arrays(float, 7, elements=st.floats(-1e3, 1e3)), st.floats(1e-3, 1e3))
def test_pivoting_agrees_with_sorting(x, total):
    assert_close(d.Simplex(total).project(x), sorted_projection(x, total), 1e-9)
    inside = np.abs(x).sum() <= total
    expected = x if inside else np.sign(x) * sorted_projection(np.abs(x), total)
    assert_close(d.L1Ball(total).project(x), expected, 1e-9)
    assert_close(d.BoxSection(0, np.inf, 1, total).project(x), sorted_projection(x, total), 1e-9)


@pytest.mark.usefixtures("float32")
class TestRange:
    @pytest.mark.parametrize("domain", [d.L2Ball(1), d.L1Ball(1), d.Simplex(), d.BoxSection(0, 1)])
    @pytest.mark.parametrize("size", [2, 40_000])
    def test_huge_points(self, domain, size):
        corner = jnp.zeros(size).at[0].set(1)
        assert_close(domain.project(1e20 * corner), corner, 1e-6)

    @pytest.mark.parametrize("size", [4, 4_000_000])
    @pytest.mark.parametrize("scale", [1e-25, 1.0, 1e30])
    def test_norm(self, size, scale):
        assert d.L2Ball(1).norm(jnp.full(size, scale)) / scale == pytest.approx(size**0.5, rel=1e-5)

    @pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
    def test_weighted_ball(self, scale):
        """Far away the nearest point is in the direction of `weights * x`."""
        x, weights = scale * jnp.array([3e10, 4e10]), jnp.array([1.0, 1e-3])
        found = d.L2Ball(scale).project_weighted(x, weights) / scale
        np.testing.assert_allclose(found, np.array([3, 4e-3]) / np.hypot(3, 4e-3), rtol=1e-5)

    @pytest.mark.parametrize("weights", [[1.0, 1.0], [1.0, 1e-12]])
    def test_weighted_ball_where_squares_overflow(self, weights):
        x = np.array([3e25, 4e25], np.float32)
        found = d.L2Ball(1.0).project_weighted(x, jnp.array(weights))
        direction = np.multiply(weights, [3, 4])
        np.testing.assert_allclose(found, direction / np.hypot(*direction), 1e-5, 1e-9)

    @pytest.mark.parametrize("domain", [d.Simplex(), d.L1Ball(1)])
    def test_uneven_weights_lead_into_the_set_from_far_away(self, domain):
        """The points lie nearly on a normal of the set, so that many entries compete."""
        rng, shape = np.random.default_rng(0), (20_000, 6)
        weights = 10 ** rng.uniform(-6, 0, shape)
        levels = rng.choice([1, 1e3], (shape[0], 1)) * (1 + 1e-7 * rng.normal(size=shape))
        found = jax.vmap(domain.project_weighted)(rng.random(shape) / 3 + levels / weights, weights)
        assert np.min(found) >= 0
        np.testing.assert_allclose(np.sum(found, axis=1), 1, rtol=1e-5)

    def test_weighted_l1_ball_at_its_centre(self):
        assert not np.any(d.L1Ball(1).project_weighted(jnp.zeros(2), jnp.array([1.0, 1e-3])))

    def test_one_large_share_among_many_small(self):
        x = np.full(100_001, 5e-6, np.float32)
        x[0] = 0.5
        np.testing.assert_allclose(d.Simplex().project(x), x, rtol=1e-4)

    def test_close_entries_far_from_the_origin(self):
        x = jnp.array([2.0**24, 2.0**24 - 1])
        assert_close(d.Simplex(0.6).project(x), np.array([0.6, 0]), 1e-7)


@sets()
def test_a_start_that_the_compiler_can_fold(name):
    """XLA regroups constant factors, which can turn a rescaled zero into 0 * inf."""
    domain, zeros = SETS[name][0], np.zeros(SHAPE)
    assert_close(jax.jit(lambda: domain.project(zeros))(), domain.project(zeros), 1e-12)


@sets()
def test_nan_is_never_swallowed(name):
    assert np.isnan(SETS[name][0].project(np.where(X[0, 0] == X, np.nan, X))).any()


@pytest.mark.parametrize("domain", [d.L2Ball(0), d.L1Ball(0), d.Box(0, 0)])
def test_a_single_point(domain):
    sol = ou.minimize(lambda x: jnp.sum((x - 1) ** 2), X, ou.unixgrad(domain), steps=6)
    assert not np.any(sol.params) and sol.gap == 0
    assert not np.any(domain.project_weighted(X, WEIGHTS))


class Cube(d.Domain):
    def __init__(self, side):
        self.side = side

    def project(self, x):
        return jnp.clip(x, 0, self.side)

    def diameter(self, params):
        return self.side * jnp.sqrt(params.size)

    def linear_minimizer(self, g):
        return jnp.where(g > 0, 0, self.side)


def test_users_own_domains():
    def run(domain):
        return ou.minimize(lambda x: jnp.sum((x - X) ** 2), C, ou.unixgrad(domain), steps=50)

    box, own = run(d.Box(0, 0.5)), run(Cube(0.5))
    assert_close((own.params, own.gap), (box.params, box.gap), 1e-12)
    projected = run(d.Projection(Cube(0.5).project, diameter=2.0))
    assert_close(projected.params, box.params, 1e-12)
    assert projected.gap == np.inf


def test_product_with_a_free_block():
    domain = d.Product({"w": d.L2Ball(1.0), "b": d.Unconstrained()})
    start = {"w": np.zeros(2), "b": 0.0}
    loss = lambda p: jnp.sum((p["w"] - np.array([3, 4])) ** 2) + (p["b"] - 2) ** 2  # noqa: E731
    sol = ou.minimize(loss, start, ou.unixgrad(domain, diameter=3.0))
    assert_close(sol.params, {"w": np.array([0.6, 0.8]), "b": 2}, 1e-3)
