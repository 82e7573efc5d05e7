"""Constrained problems of a first course, and quadratic programs, at any scale."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from optax_universal.constraints import Linear, Nonlinear
from tests.common import assert_close, cvx_minimum

# The volume, and factors on the loss and on the constraint.
SCALES = [(1e3, 1.0, 1.0), (1e-3, 1.0, 1.0), (1e9, 1.0, 1.0), (1e3, 1e6, 1e-6)]


@pytest.fixture(
    params=[False, pytest.param(True, marks=pytest.mark.thorough)], ids=["float32", "float64"]
)
def rtol(request):
    with jax.enable_x64(request.param):
        yield 1e-8 if request.param else 2e-5


@pytest.mark.parametrize("start", [[10, 10], [1, 1], [0.1, 50], [0, 0]], ids=str)
def test_a_can_of_least_area(start, rtol):
    for volume, cost, unit in SCALES:
        full = Nonlinear(lambda x, u=unit: u * np.pi * x[0] ** 2 * x[1], *[unit * volume] * 2)
        area = lambda x, c=cost: c * 2 * np.pi * x[0] * (x[0] + x[1])  # noqa: E731
        result = ou.solve(area, start, domain=d.NonNegative(), constraints=full)
        radius = (volume / 2 / np.pi) ** (1 / 3)
        assert result.status == Status.CONVERGED
        assert result.value == pytest.approx(cost * 6 * np.pi * radius**2, rel=rtol)


def box_of_least_area(start, volume=1e3, cost=1.0, unit=1.0, **options):
    enough = Nonlinear(lambda x: unit * x.prod(), unit * volume)
    terms = dict(domain=d.NonNegative(), constraints=enough)
    return ou.solve(lambda x: cost * 2 * x @ jnp.roll(x, 1), start, **terms, **options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [[20, 20, 20], [1, 1, 1], [0.1, 5, 100], [0, 0, 0]], ids=str)
def test_a_box_of_least_area(start, rtol):
    for volume, cost, unit in SCALES:
        result = box_of_least_area(start, volume, cost, unit)
        assert result.status == Status.CONVERGED
        assert result.value == pytest.approx(cost * 6 * volume ** (2 / 3), rel=rtol)


@pytest.mark.slow
def test_a_feasible_start_is_never_lost():
    start = np.array([300, 200, 1.0])
    results = [box_of_least_area(start, max_steps=steps) for steps in range(1, 30)]
    assert all(r.violation <= 1e-4 and r.value <= 121_000 for r in results)
    assert all(r.value == pytest.approx(2 * r.params @ np.roll(r.params, 1)) for r in results)


@pytest.mark.slow
@pytest.mark.parametrize("start", [[0.1, 0.1], [0, 0], [1e-3, 2e-3], [10, 10]], ids=str)
def test_a_constraint_that_is_flat_at_the_start(start, rtol):
    for unit in 1.0, 1e-3, 1e4:
        outside = Nonlinear(lambda x, u=unit: (x[0] / 6 / u) ** 4 + (x[1] / 3 / u) ** 4, 1)
        result = ou.solve(lambda x: x @ x, unit * np.array(start), constraints=outside)
        assert result.status == Status.CONVERGED
        assert result.value / unit**2 in (pytest.approx(9, rel=rtol), pytest.approx(36, rel=rtol))


@pytest.mark.slow
def test_a_loss_that_decreases_faster_than_the_violation_grows():
    """Hock and Schittkowski's problem 56, from starts that differ as two CPUs' rounding may."""

    def equalities(x):
        sines = jnp.sin(x[3:]) ** 2
        return jnp.append(x[:3] - 4.2 * sines[:3], x[0] + 2 * x[1] + 2 * x[2] - 7.2 * sines[3])

    start = np.r_[1, 1, 1, np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))]
    loss, constraints = lambda x: -x[:3].prod(), Nonlinear(equalities, 0, 0)
    for x in start, *(start + 1e-12 * np.random.default_rng(0).normal(size=(20, 7))):
        result = ou.solve(loss, x, constraints=constraints)
        assert result.status == Status.CONVERGED and result.value == pytest.approx(-3.456, rel=1e-8)


@pytest.mark.thorough
def test_the_maratos_effect():
    """CUTEst's BT1. Full steps raise the merit function, unless corrected to second order."""
    circle = Nonlinear(lambda x: x @ x, 1, 1)
    result = ou.solve(lambda x: 100 * (x @ x) - x[0] - 100, np.r_[0.08, 0.06], constraints=circle)
    assert result.status == Status.CONVERGED and result.steps < 1000
    np.testing.assert_allclose(result.params, [1, 0], atol=1e-4)


RNG = np.random.default_rng(1)
A, b, Z = RNG.normal(size=(40, 6)), 3 * RNG.normal(size=40), cp.Variable(6)


@pytest.mark.thorough
def test_kinks_in_the_loss_and_in_a_constraint():
    constraints = [Nonlinear(lambda x: abs(x).sum(), upper=0.5), Linear(np.ones(6), 0.1, 0.1)]
    result = ou.solve(lambda x: abs(A @ x - b).sum(), np.zeros(6), constraints=constraints)
    optimum = cvx_minimum(cp.norm1(A @ Z - b), [cp.norm1(Z) <= 0.5, cp.sum(Z) == 0.1])
    assert result.status == Status.CONVERGED and result.violation < 1e-6
    assert result.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("tiny", [1e-7, 1e-16])
def test_a_variable_that_hardly_enters_the_constraints(tiny):
    """As an intercept does in a covariance with centred columns."""
    rng = np.random.default_rng(0)
    A, b, matrix = rng.normal(size=(40, 6)), rng.normal(size=40), rng.normal(size=(2, 6))
    A[:, -1], matrix[:, -1], b = 1, tiny, b + 20
    system = np.block([[A.T @ A, matrix.T], [matrix, np.zeros((2, 2))]])
    result = ou.solve(
        lambda w: jnp.sum((A @ w - b) ** 2), np.zeros(6), constraints=Linear(matrix, 0, 0)
    )
    assert result.status == Status.CONVERGED
    assert_close(result.params, np.linalg.solve(system, np.r_[A.T @ b, 0, 0])[:6], 1e-7)


def separable_quadratic(x, curvatures, cost):
    return curvatures @ x**2 / 2 + cost @ x


@pytest.mark.slow
@pytest.mark.parametrize("seed", [106, 134, 135])
def test_a_feasible_quadratic_program_with_few_curved_variables_converges(seed):
    """As QSCFXM2 of Maros and Mészáros: only the variables with curvature have a cost.

    The subproblem needs a proximal term for the others. If that is sized by the short Newton steps
    of the curved ones it is too weak, and the run stalls or ends as `INFEASIBLE`.
    """
    rng, shape, curved = np.random.default_rng(seed), (20, 30), np.arange(30) < 4
    matrix = rng.normal(size=shape) * (rng.uniform(size=shape) < 0.2)
    matrix *= 10 ** rng.uniform(-2, 2, shape)
    rhs = matrix @ (rng.uniform(1, 1000, 30) * (rng.uniform(size=30) < 0.5))
    result = ou.solve(
        separable_quadratic,
        np.zeros(30),
        args=(1e3 * curved, -1.0 * curved),
        domain=d.NonNegative(),
        constraints=Linear(matrix, rhs, rhs),
        max_steps=100,
    )
    assert result.status == Status.CONVERGED
    x = cp.Variable(30, nonneg=True)
    optimum = cvx_minimum(500 * cp.sum_squares(x[:4]) - cp.sum(x[:4]), [matrix @ x == rhs])
    # Where the optimum is near zero, Clarabel and HiGHS differ by 5e-7.
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-6) and result.violation < 1e-7


@pytest.mark.slow
def test_a_degenerate_quadratic_program_in_mixed_units():
    """Most variables have no curvature, and a fifth of the equalities repeat others."""
    rng, x = np.random.default_rng(0), cp.Variable(150)
    units, root = 10 ** rng.uniform(-2, 2, 150), rng.normal(size=(20, 150)) * (np.arange(150) < 40)
    matrix = scipy.sparse.random_array((80, 150), density=0.06, rng=rng).toarray()
    matrix = np.r_[matrix, matrix[:20] + matrix[20:40]]
    rhs, cost = matrix @ np.maximum(rng.normal(size=150), 0), rng.uniform(size=150)
    optimum = cvx_minimum(cp.sum_squares(root @ x) + cost @ x, [matrix @ x == rhs, x >= 0])
    result = ou.solve(
        lambda v: jnp.sum((root @ (units * v)) ** 2) + cost @ (units * v),
        np.zeros(150),
        domain=d.NonNegative(),
        constraints=Linear(scipy.sparse.csr_array(matrix * units), rhs, rhs),
    )
    assert result.status == Status.CONVERGED and result.steps < 10
    assert result.value == pytest.approx(optimum, rel=1e-7) and result.violation < 1e-8


@pytest.mark.slow
def test_constraints_that_are_too_many_for_a_jacobian():
    """The projection on pairs that add up to at most 1, within a ball that does not bind."""
    target = np.random.default_rng(0).normal(size=2000)
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(1000), np.ones((1, 2)))
    constraints = [Linear(pairs, upper=1), Nonlinear(lambda x: x @ x, upper=1e4)]
    result = ou.solve(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=constraints)
    excess = np.maximum(pairs @ target - 1, 0)
    assert result.status == Status.CONVERGED
    assert_close(
        (result.params, result.multipliers), (target - excess @ pairs / 2, (excess, 0)), 1e-5
    )
    empty = [constraints[0], Nonlinear(lambda x: jnp.exp(-x[:2]).sum(), upper=0.1)]
    result = ou.solve(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=empty)
    assert result.status == Status.INFEASIBLE


@pytest.mark.thorough
def test_a_bfgs_model_that_has_lost_its_curvature_does_not_hold_up_a_run_at_a_vertex(float32):
    """Hock and Schittkowski's problem 71, along an arc so concave that damping flattens BFGS."""
    both = Nonlinear(lambda x: jnp.array([x @ x, x.prod()]), np.r_[40, 25], np.r_[40, np.inf])

    def solve(start):
        return ou.solve(
            lambda x: x[0] * x[3] * x[:3].sum() + x[2], start, domain=d.Box(1, 5), constraints=both
        )

    noise = 1e-5 * np.random.default_rng(0).normal(size=(200, 4))
    results = jax.jit(jax.vmap(solve))(np.array([4.10701, 1.08093, 1.67713, 3.58337]) + noise)
    assert np.all(results.status == Status.CONVERGED)
    assert results.steps.max() < 80
