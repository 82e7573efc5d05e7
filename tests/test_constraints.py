"""`solve` with constraints, against closed forms, CVXPY and SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from jax.experimental import sparse

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from optax_universal.constraints import Linear, Nonlinear
from tests.common import assert_close, cvx_minimum, nothing_compiles

RNG = np.random.default_rng(0)
G, H, TARGET = RNG.normal(size=(8, 6)), RNG.uniform(0.1, 1, 8), 2 * RNG.normal(size=6)
FACES = np.arange(1.0, 7)


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def project(matrix=G, lower=-np.inf, upper=H, start=0 * TARGET, **options):
    """All calls with eight dense constraints share one executable."""
    return ou.solve(distance, start, constraints=[Linear(matrix, lower, upper)], **options)


def projection_by_cvxpy(upper=H):
    constraint = G @ (x := cp.Variable(6)) <= upper
    return cvx_minimum(cp.sum_squares(x - TARGET) / 2, [constraint]), x.value, constraint.dual_value


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e6, 1e-6, np.logspace(-6, 6, 8)], ids=np.size)
def test_a_polyhedron_at_any_scale_of_its_constraints(scale):
    value, x, duals = projection_by_cvxpy()
    result = project(G * np.reshape(scale, (-1, 1)), upper=H * scale)
    assert result.status == Status.CONVERGED
    assert_close((result.value, result.params), (value, x), 1e-6)
    assert_close(result.multipliers[0] * scale, duals, 1e-5)
    violation = G @ result.params - H
    assert np.all(violation * scale <= np.maximum(1e-8, 1e-11 * scale))


def test_repeated_dependent_and_empty_constraints():
    matrix = np.r_[G[:2], G[:2], [G[0] + G[1], G[0] - 3 * G[1], 0 * G[0], G[0]]]
    rhs = matrix @ np.ones(6)
    result = project(matrix, rhs, rhs)
    assert result.status == Status.CONVERGED
    assert_close(result.params, TARGET - np.linalg.pinv(matrix) @ (matrix @ TARGET - rhs), 1e-7)
    assert_close(result.multipliers[0] @ matrix, TARGET - result.params, 1e-6)


def test_other_settings_compile_nothing_and_a_warm_start_costs_no_more(caplog):
    """SQP solves a quadratic program in one subproblem, so there are no steps to save."""
    cold, nearby = project(), 1.0001 * H
    with nothing_compiles(caplog):
        short, loose = project(max_steps=1), project(tol=1e-3)
    warm = project(upper=nearby, start=cold.params, multipliers=cold.multipliers)
    assert (short.status, short.steps) == (Status.MAX_STEPS, 1)
    assert warm.status == Status.CONVERGED and max(warm.steps, loose.steps) <= cold.steps <= 4
    assert_close(warm.params, projection_by_cvxpy(nearby)[1], 1e-6)


def test_sqp_starts_its_subproblem_from_the_given_multipliers():
    """They show where they are not unique: two copies of a constraint keep their shares."""
    matrix, upper = np.r_[G[:4], G[:4]], np.r_[H[:4], H[:4]]
    cold = project(matrix, upper=upper)
    total = cold.multipliers[0].reshape(2, 4).sum(0)
    assert total.max() > 0.1
    for share in 0.2, 0.9:
        given = np.r_[share * total, (1 - share) * total]
        warm = project(matrix, upper=upper, start=cold.params, multipliers=(given,))
        assert warm.status == Status.CONVERGED and warm.algorithm.startswith("SQP")
        assert_close((warm.params, warm.multipliers), (cold.params, (given,)), 1e-6)


def assert_multipliers_save_steps(algorithm, loss, size, **problem):
    """A warm start from a solution takes under a third of the steps if it has its multipliers."""
    cold = ou.solve(loss, np.zeros(size), **problem)
    primal = ou.solve(loss, cold.params, **problem)
    primal_dual = ou.solve(loss, cold.params, multipliers=cold.multipliers, **problem)
    assert cold.status == primal.status == primal_dual.status == Status.CONVERGED
    assert primal_dual.value == pytest.approx(float(cold.value), rel=1e-6)
    assert primal_dual.algorithm.startswith(algorithm)
    assert 3 * primal_dual.steps < min(primal.steps, cold.steps)


@pytest.mark.slow
def test_multipliers_warm_start_the_augmented_lagrangian():
    rng = np.random.default_rng(0)
    target, matrix = rng.normal(size=1100), rng.normal(size=(20, 1100))
    problem = dict(args=(target,), constraints=[Linear(matrix, upper=rng.uniform(0.1, 1, 20))])
    assert_multipliers_save_steps("augmented Lagrangian", distance, 1100, **problem)


@pytest.mark.thorough
def test_multipliers_warm_start_pdhg():
    rng = np.random.default_rng(0)
    cost, matrix = -rng.uniform(size=120), rng.uniform(size=(20, 120))
    problem = dict(domain=d.NonNegative(), constraints=[Linear(matrix, upper=1.0)])
    assert_multipliers_save_steps("PDHG", jnp.dot, 120, args=(cost,), **problem)


def test_an_infeasible_problem_gives_the_point_of_least_violation():
    matrix = np.r_[G[:7], [-3 * G[:7].sum(0)]]
    result, x = project(matrix, upper=-H), cp.Variable(6)
    cvx_minimum(cp.sum_squares(cp.pos(matrix @ x + H)))
    violations = np.maximum(matrix @ x.value + H, 0)
    assert result.status == Status.INFEASIBLE and "violates them least" in repr(result)
    assert_close((result.violation, result.multipliers[0]), (violations.max(), violations), 1e-4)


def linear_program(cost, matrix, lower, upper):
    """All calls in one precision share one executable."""
    constraints = Linear(np.array(matrix, float), np.array(lower, float), np.array(upper, float))
    options = dict(args=(np.array(cost, float),), domain=d.NonNegative(), constraints=constraints)
    return ou.solve(jnp.dot, np.zeros(3), **options)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_linear_programs(wide):
    cube, free = [[1, 0, 0], [20, 1, 0], [200, 20, 1]], [-np.inf] * 3
    with jax.enable_x64(wide):
        klee_minty = linear_program([-100, -10, -1], cube, free, [1, 100, 1e4])
        infeasible = linear_program([1, 1, 1], [[1, 1, 0]] * 3, [3, *free[1:]], [np.inf, 1, 9])
        unbounded = linear_program([-1, -1, 1], [[1, -1, 0]] * 3, free, [1, 2, 3])
    assert klee_minty.status == Status.CONVERGED
    assert klee_minty.value == pytest.approx(-1e4, rel=1e-8 if wide else 2e-6)
    assert float(klee_minty.value) + 1e4 <= klee_minty.gap < 1
    assert_close(klee_minty.multipliers[0], np.array([0, 0, 1]), 1e-3)
    assert (infeasible.status, unbounded.status) == (Status.INFEASIBLE, Status.UNBOUNDED)
    assert_close(infeasible.multipliers[0], np.array([-1, 1, 0]), 1e-3)
    assert infeasible.gap == unbounded.gap == np.inf


def test_a_badly_scaled_sparse_linear_program_against_highs():
    rng = np.random.default_rng(1)
    row_scales, scales = 10 ** rng.uniform(-2, 2, (80, 1)), 10 ** rng.uniform(-2, 2, 150)
    A = (scipy.sparse.random_array((80, 150), density=0.05, rng=rng) * row_scales / scales).tocsr()
    cost, upper = -rng.uniform(size=150) / scales, row_scales[:, 0]
    constraints = [
        scipy.optimize.Bounds(0, 3 * scales),
        scipy.optimize.LinearConstraint(A, ub=upper),
    ]
    result = ou.solve(lambda x: cost @ x, np.zeros(150), constraints=constraints)
    exact = scipy.optimize.linprog(cost, A, upper, bounds=np.c_[0 * scales, 3 * scales])
    assert result.status == Status.CONVERGED and result.violation < 1e-8
    assert result.value - exact.fun - 1e-9 <= result.gap < 1e-7
    assert_close(result.params / scales, exact.x / scales, 1e-5)
    assert_close(result.multipliers[1] * upper, -exact.ineqlin.marginals * upper, 1e-5)
    reduced = exact.lower.marginals + exact.upper.marginals
    assert_close(result.multipliers[0] * scales, -reduced * scales, 1e-5)


@pytest.mark.thorough
def test_transport_with_a_tree_of_marginals():
    costs, marginals = RNG.uniform(size=(4, 5)), {"in": np.full(5, 0.2), "out": np.r_[1:5] / 10}
    sums = Nonlinear(lambda p: {"in": p.sum(0), "out": p.sum(1)}, marginals, marginals)
    result = ou.solve(
        lambda p: jnp.vdot(costs, p), np.zeros((4, 5)), domain=d.NonNegative(), constraints=[sums]
    )
    plan = cp.Variable((4, 5), nonneg=True)
    constraints = [cp.sum(plan, 0) == marginals["in"], cp.sum(plan, 1) == marginals["out"]]
    cvx_minimum(cp.sum(cp.multiply(costs, plan)), constraints)
    assert result.status == Status.CONVERGED
    assert_close(result.params, plan.value, 1e-6)
    (duals,) = result.multipliers
    assert np.min(costs + duals["in"] + duals["out"][:, None]) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [5.99, 7.0, 0.5])
def test_a_loss_with_no_gradient_on_the_boundary_does_not_crawl_along_it(mean, float32):
    options = dict(domain=d.Simplex(), constraints=[Linear(FACES, mean, mean)], max_steps=500)
    result = ou.solve(lambda p: -jax.scipy.special.entr(p).sum(), np.ones(6), **options)
    assert result.status == (Status.CONVERGED if 1 < mean < 6 else Status.INFEASIBLE)

    def gibbs(rate):
        return scipy.special.softmax(rate * FACES)

    nearest = np.clip(mean, 1 + 1e-9, 6 - 1e-9)
    rate = scipy.optimize.brentq(lambda rate: gibbs(rate) @ FACES - nearest, -50, 50)
    assert_close(result.params, gibbs(rate), 1e-4)


@pytest.mark.thorough
def test_the_die_of_greatest_entropy_over_a_sweep(float32):
    def run(key, mean):
        options = dict(domain=d.Simplex(), constraints=[Linear(FACES, mean, mean)], record_every=99)
        return ou.solve(lambda p: -jax.scipy.special.entr(p).sum(), np.ones(6), **options)

    swept = ou.sweep(run, {"mean": [5.5, 4.5, 7.0, np.nan]})
    result = jax.tree.map(lambda x: x[:, 0], swept.results)
    assert list(result.status) == [Status.CONVERGED] * 2 + [Status.INFEASIBLE, Status.NON_FINITE]
    assert_close(result.params[:2, 5], np.array([0.66374, 0.34749]), 1e-4)
    assert np.all(result.gap[:2] < 1e-3) and result.violation[2] == pytest.approx(1, abs=1e-4)
    assert swept.best() == {"mean": 4.5} and swept.failed.sum() == 2
    assert_close(result.history["violation"][:3, -1], result.violation[:3], 1e-6)


@pytest.mark.slow
def test_a_tree_with_a_domain_a_penalty_and_three_constraints():
    def loss(p, target):
        return distance(jnp.r_[p["a"], p["b"].ravel()], target)

    constraints = [
        Linear(sparse.BCOO.fromdense(G[:2]), -0.1, 0.1),
        Nonlinear(lambda p, target: (p["a"] @ p["a"], jnp.exp(p["b"]).sum()), upper=(0.2, 3.5)),
        scipy.optimize.NonlinearConstraint(lambda p: p["b"][0, 0] - p["a"][1], 0.25, 0.25),
    ]
    terms = dict(domain=d.Box(-1, 1), penalty=ou.penalties.L1(0.3), constraints=constraints)
    result = ou.solve(loss, {"a": np.zeros(2), "b": np.zeros((2, 2))}, args=(TARGET,), **terms)

    x = cp.Variable(6)
    same = [G[:2] @ x <= 0.1, G[:2] @ x >= -0.1, cp.sum_squares(x[:2]) <= 0.2]
    same += [cp.sum(cp.exp(x[2:])) <= 3.5, x[2] - x[1] == 0.25, cp.abs(x) <= 1]
    value = cvx_minimum(cp.sum_squares(x - TARGET) / 2 + 0.3 * cp.norm1(x), same)
    above, below, ball, soft, tied = (np.squeeze(c.dual_value) for c in same[:5])
    assert result.status == Status.CONVERGED and result.value - value - 1e-8 <= result.gap < 1e-4
    assert_close(result.params, {"a": x.value[:2], "b": x.value[2:].reshape(2, 2)}, 1e-5)
    assert_close(result.multipliers, (above - below, (ball, soft), tied), 1e-4)


@pytest.mark.thorough
def test_hock_and_schittkowskis_problem_71_as_scipy_states_it():
    constraints = [
        scipy.optimize.NonlinearConstraint(jnp.prod, 25, np.inf),
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
    ]
    loss, box = lambda x: x[0] * x[3] * x[:3].sum() + x[2], scipy.optimize.Bounds(1, 5)
    result = ou.solve(loss, [1, 5, 5, 1], domain=box, constraints=constraints)
    assert result.status == Status.CONVERGED and result.gap == np.inf
    assert result.value == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "start", "factor", "pull"),
    [
        (1, 1e-30, 1, 1),
        (1, 1e-12, 1, 1),
        (1e9, 0, 1, 1),
        (1e-9, 0, 1, 1),
        (1, 1e-30, 1, 0),
        (1e9, 0, 1, 0),
        (1e-12, 0, 1, 0),
        (1, 0, 1e-14, 0),
    ],
)
def test_a_start_that_says_nothing_of_the_scale(unit, start, factor, pull):
    """With no `pull` the loss is flat at the origin, which is then not feasible."""
    unit, factor, target = np.float64(unit), np.float64(factor), pull * TARGET
    upper = H + (1 - pull) * G @ TARGET / 2
    constraints = [
        Linear(G / unit, upper=upper),
        Nonlinear(lambda x: distance(x / unit, 0), upper=9),
    ]
    result = ou.solve(
        lambda x: factor * distance(x / unit, target),
        np.full(6, start, float),
        constraints=constraints,
    )
    x = cp.Variable(6)
    cvx_minimum(cp.sum_squares(x - target), [G @ x <= upper, cp.sum_squares(x) <= 18])
    assert result.status == Status.CONVERGED and np.linalg.norm(x.value - target) > 0.1
    assert_close(result.params / unit, x.value, 1e-5)


@pytest.mark.thorough
def test_a_homogeneous_linear_program_from_a_start_near_the_origin():
    rng = np.random.default_rng(0)
    A, cost, tops = rng.normal(size=(20, 100)), rng.normal(size=100), rng.uniform(1, 100, 100)
    terms = dict(domain=d.Box(0, tops), constraints=Linear(A, 0, 0))
    result = ou.solve(lambda x: cost @ x, np.full(100, 1e-30), record_every=1, **terms)
    exact = scipy.optimize.linprog(cost, A_eq=A, b_eq=np.zeros(20), bounds=np.c_[0 * tops, tops])
    assert result.status == Status.CONVERGED and result.value == pytest.approx(exact.fun, rel=1e-7)


@pytest.mark.thorough
def test_an_iterate_that_is_drawn_towards_the_origin_comes_back():
    """Hock and Schittkowski's problem 29, whose first multiplier is too large from this start."""
    constraint = Nonlinear(lambda x: x**2 @ np.array([1, 2, 4]), upper=48)
    result = ou.solve(
        lambda x: -x.prod(), [1.16843172, 0.6090859, 0.64945204], constraints=constraint
    )
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(-16 * 2**0.5, rel=1e-7)


@pytest.mark.thorough
def test_infeasible_constraints_whose_gradients_grow_with_the_violation():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A, cost = rng.normal(size=(60, 30)) * (rng.uniform(size=(60, 30)) < 0.2), rng.normal(size=30)
    floor = 1.5 * cvx_minimum(cost @ x, [A @ x <= 3, cp.abs(x) <= 5])
    constraints = [Nonlinear(lambda v: jnp.exp(A @ v - 3), upper=1), Linear(cost, upper=floor)]
    result = ou.solve(
        lambda v: cost @ v, np.zeros(30), domain=d.Box(-5, 5), constraints=constraints
    )
    violations = cp.hstack([cp.pos(cp.exp(A @ x - 3) - 1), cp.pos(cost @ x - floor)])
    least = cvx_minimum(cp.sum_squares(violations), [cp.abs(x) <= 5])
    assert result.status == Status.INFEASIBLE
    assert optax.tree.norm(result.multipliers, squared=True) == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_a_loss_with_no_value_on_the_feasible_set_is_not_called_infeasible():
    result = ou.solve(lambda x: -jnp.log(x).sum(), np.ones(2), constraints=Linear([1, 1], upper=-1))
    assert result.status == Status.NON_FINITE and result.violation == 0


@pytest.mark.slow
def test_a_geometric_program_whose_constraints_are_nearly_flat_at_the_start():
    rng, x = np.random.default_rng(300), cp.Variable(300)
    A = rng.normal(size=(150, 4, 300)) * (rng.uniform(size=(150, 4, 300)) < 1 / 60)
    b, cost = rng.normal(size=(150, 4)) - 3, rng.normal(size=300)
    matrix = ou.sparse_matrix(scipy.sparse.csr_array(A.reshape(600, 300)))

    def solve(upper):
        constraints = Nonlinear(
            lambda v: jnp.exp((matrix @ v).reshape(150, 4) + b).sum(1), upper=upper
        )
        return ou.solve(
            lambda v: cost @ v, np.zeros(300), domain=d.Box(-5, 5), constraints=constraints
        )

    same = [cp.log_sum_exp(A[i] @ x + b[i]) <= 0 for i in range(150)] + [cp.abs(x) <= 5]
    result = solve(1.0)
    assert result.status == Status.CONVERGED
    assert result.value == pytest.approx(cvx_minimum(cost @ x, same), rel=1e-6)
    assert solve(0.01).status == Status.INFEASIBLE


@pytest.mark.slow
def test_derivatives_by_the_data_the_matrix_and_the_bounds():
    def solve(target, matrix, upper, radius):
        constraints = [Linear(matrix, upper=upper), Nonlinear(lambda x, _: x @ x, upper=radius)]
        return ou.solve(distance, np.zeros(6), args=(target,), constraints=constraints)

    def outputs(data):
        result = solve(*data)
        return jnp.r_[result.value, result.params], result

    data, jacobians_at = (TARGET, G, H, np.float64(0.9)), jax.jit(jax.jacrev(outputs, has_aux=True))
    jacobians, result = jacobians_at(data)
    assert result.multipliers[1] > 0.01 and np.sum(result.multipliers[0] > 0.01) >= 2
    assert_close((-jacobians[2][0], -jacobians[3][0]), result.multipliers, 1e-7)
    for place, jacobian in enumerate(jacobians):
        move = RNG.normal(size=np.shape(data[place]))
        ahead, behind = (
            jacobians_at((*data[:place], data[place] + t * move, *data[place + 1 :]))[1]
            for t in (1e-3, -1e-3)
        )
        change = np.r_[ahead.value - behind.value, ahead.params - behind.params] / 2e-3
        assert_close(np.tensordot(jacobian, move, np.ndim(move)), change, 2e-3)
    jacobians, result = jacobians_at((TARGET, G, H, np.float64(-1)))
    assert result.status == Status.INFEASIBLE and np.isnan(jacobians[0]).all()


def test_nothing_large_is_formed():
    def solve(x):
        linear = Linear(scipy.sparse.eye_array(50_000, 100_000), upper=1)
        return ou.solve(jnp.linalg.norm, x, constraints=[linear, Nonlinear(jnp.sin, lower=0.5)])

    text = jax.jit(solve).lower(np.ones(100_000)).as_text()
    assert "100000x" in text and "000x100000x" not in text and "000x50000x" not in text


@pytest.mark.parametrize(
    ("second", "error", "words"),
    [
        (Linear(G.T), ValueError, r"`matrix` has shape \(6, 8\)"),
        (Linear(G, H[:3]), ValueError, r"`lower` has shape \(3,\)"),
        (Linear(G, 0.5, H), ValueError, "`lower` must not exceed `upper`.* at index"),
        (Linear(G, upper=np.nan), ValueError, "`upper` must be"),
        (Nonlinear(jnp.sum, np.inf), ValueError, "`lower` must be"),
        (Nonlinear(lambda x: {"a": x}, {"b": 0}), ValueError, "`lower`"),
        (Nonlinear(lambda x: x > 0), TypeError, "not a comparison"),
        (scipy.optimize.Bounds(np.zeros(5)), ValueError, r"`lower` has shape \(5,\)"),
        (scipy.optimize.LinearConstraint(G, keep_feasible=True), ValueError, "`keep_feasible`"),
        ({"type": "ineq", "fun": jnp.sum}, TypeError, r"Nonlinear\(g, lower=0\)"),
        (d.Simplex(), TypeError, "goes in `domain`"),
    ],
)
def test_an_error_says_which_constraint(second, error, words):
    with pytest.raises(error, match=r"constraints\[1\]`: .*" + words):
        ou.solve(distance, TARGET, constraints=[Linear(G), second])


def test_other_bad_input():
    with pytest.raises(ValueError, match="`multipliers` must be a tuple"):
        ou.solve(distance, TARGET, multipliers=(H,))
    with pytest.raises(ValueError, match=r"`multipliers\[0\]` has shape"):
        project(multipliers=(H[:2],))
    with pytest.raises(ValueError, match="`matrix` must be finite"):
        Linear(G * np.nan)
    with pytest.raises(TypeError, match="Use Nonlinear"):
        Linear(jnp.sum)
