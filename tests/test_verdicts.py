"""`CONVERGED` is never the work of rounding, and traced settings mean what concrete ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from tests.common import assert_close

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    "options",
    [
        dict(domain=d.NonNegative()),
        dict(domain=d.Halfspace(-1, 0)),
        dict(penalty=ou.penalties.L1(0)),
    ],
    ids=["box", "half-space", "penalty"],
)
def test_a_gradient_below_the_rounding_of_the_point(options):
    sol = ou.minimize(lambda x: 1e-10 * (x - 5e7) ** 2, 1e6, tol=1e-6, **options)
    assert sol.status == Status.CONVERGED and sol.params == pytest.approx(5e7, rel=1e-4)


def test_a_far_bound_that_binds_passes():
    sol = ou.minimize(jnp.negative, 0.0, domain=d.Box(-np.inf, 5e7), tol=1e-6)
    assert sol.status == Status.CONVERGED and sol.params == 5e7


@pytest.mark.slow
@pytest.mark.parametrize("domain", [d.Box(-np.inf, 1), d.Halfspace(1, 1)], ids=repr)
def test_an_unbounded_problem_does_not_converge(domain):
    def statuses(gradient, start):
        x, options = jnp.full(3, start), dict(domain=domain, tol=1e-4 * gradient)
        minimized = ou.minimize(lambda x: gradient * x.sum(), x, **options)
        return minimized.status, ou.solve_vi(lambda x: gradient + 0 * x, x, **options).status

    gradients, starts = jnp.array([[1, 0], [1e-3, 0], [1e6, 0], [1, -1e20], [1, -1e37]]).T
    assert not np.any(np.array(jax.vmap(statuses)(gradients, starts)) == Status.CONVERGED)


def test_an_infeasible_lagrangian_does_not_converge():
    def lagrangian(x, m):
        return x.sum() + m @ jnp.array([3 - x.sum(), x.sum() - 1])

    domain = d.Product((d.NonNegative(), d.NonNegative()))
    sol = ou.minimax(lagrangian, (np.zeros(2), np.zeros(2)), domain=domain, tol=1e-4, steps=100_000)
    assert sol.status != Status.CONVERGED


def test_traced_affine_sets():
    def solve(matrix, offset):
        domain = d.Affine(matrix, offset)
        return ou.minimize(lambda x: x @ x, jnp.zeros(matrix.shape[1]), domain=domain, tol=1e-4)

    uneven = jnp.array([[1e6, 1e6, 1e6], [1, -1, 0]]), jnp.array([3e6, 1])
    for run in solve, jax.jit(solve):
        assert_close(run(*uneven).params, np.array([1.5, 0.5, 1]), 1e-4)
    assert jax.jit(solve)(jnp.ones((2, 2)), jnp.array([1.0, 3])).status == Status.NON_FINITE


INF = np.inf
MATRIX = np.array([[1e-6, 2e-6, 0, 0], [0, 1e5, 1e5, 0], [1, 2, 0, 0]])
SETS = [
    (d.L2Ball, [INF], [0.0], [2.0]),
    (d.L1Ball, [INF], [0.0], [2.0]),
    (d.NuclearBall, [INF], [0.0], [2.0]),
    (d.Box, [-INF, 1.0], [-INF, INF], [2.0, 2.0]),
    (d.Simplex, [1e-20], [1e20]),
    (d.EntropicSimplex, [1e-10], [3.0]),
    (d.Spectrahedron, [1e-10], [3.0]),
    (d.Halfspace, [1e-25, -1e-25], [1e25, -1e25]),
    (d.Hyperplane, [1e-25, 1e-25], [1e25, 1e25]),
    (d.BoxSection, [0.0, INF, 1.0, 1.0], [-INF, INF, 2.0, 1.0], [-INF, 0.5, -1.0, 1.0]),
    (d.Affine, [MATRIX, MATRIX @ np.arange(4)], [0 * MATRIX, np.zeros(3)]),
]


@pytest.mark.parametrize("case", SETS, ids=lambda case: case[0].__name__)
def test_traced_and_concrete_settings_give_one_projection(case):
    build, *settings = case
    x = np.array([[3.0, -1.0], [0.5, 2.0]])
    traced = jax.jit(lambda *values: build(*values).project(x))
    for values in settings:
        expected = build(*values).project(x)
        assert_close(traced(*values), expected, 1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("build", "number"),
    [(d.L2Ball, INF), (d.L1Ball, INF), (lambda s: d.Box(-s, s), INF), (d.L2Ball, 1e30)],
)
def test_a_traced_size_that_is_infinite_leaves_the_residual_as_the_test(build, number):
    def solve(size):
        loss = lambda x: jnp.sum((x - jnp.arange(3.0)) ** 2)  # noqa: E731
        return ou.minimize(loss, jnp.zeros(3), domain=build(size), tol=1e-4)

    for sol in solve(number), jax.jit(solve)(number):
        assert sol.status == Status.CONVERGED
        assert_close(sol.params, np.arange(3), 1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda s: d.L1Ball(-s),
        lambda s: d.Simplex(-s),
        lambda s: d.EntropicSimplex(0 * s),
        lambda s: d.NuclearBall(-s),
        lambda s: d.Hyperplane(0 * s, 1),
        lambda s: d.Halfspace(0 * s, -1),
        lambda s: d.BoxSection(s, 0),
        lambda s: d.Box(s * INF, INF),
    ],
)
def test_a_setting_that_would_be_refused_fails_when_traced(build):
    def solve(s):
        loss = lambda x: jnp.sum(x**2)  # noqa: E731
        return ou.minimize(loss, jnp.ones((2, 2)), optimizer, domain=build(s), tol=1.0, steps=2)

    optimizer = ou.mirror_prox(0.1)
    with pytest.raises(ValueError):
        solve(1.0)
    assert jax.jit(solve)(1.0).status == Status.NON_FINITE
