"""`auto` on hard cases, against closed forms and CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties
from optax_universal.methods import auto_geometry
from tests.common import (
    absolute_error,
    assert_close,
    cvx_minimum,
    hand_written_loop,
    least_squares,
    optimum_in_ball,
    regression,
)

RNG = np.random.default_rng(0)
STRETCHED = RNG.normal(size=(30, 8)) * np.geomspace(1, 30, 8)
V = RNG.normal(size=8)
NO_WALLS = np.zeros((3, 8))


# Each loss is given the offset from its minimiser.
SHAPES = (
    lambda e: jnp.sum((STRETCHED @ e) ** 2),
    lambda e: jnp.sum(jnp.abs(STRETCHED @ e)),
    lambda e: jnp.sum((STRETCHED @ e) ** 4),
    lambda e: jnp.sum(jnp.cosh(e)),
    lambda e: jnp.sum(jnp.exp(e) - e),
    lambda e: jnp.sum(jnp.maximum(e, -100 * e)),
)
QUADRATIC, ABSOLUTE, QUARTIC, COSH, POISSON, ASYMMETRIC = range(len(SHAPES))


@pytest.mark.slow
def test_asymmetric_kinks_in_float32(float32):
    """The answer reaches the rounding floor and stays there, whichever way it rounds."""

    def error(scale):
        gradient = lambda x, t: scale * jax.grad(SHAPES[ASYMMETRIC])(x - V)  # noqa: E731
        return jnp.abs(
            hand_written_loop(ou.auto(), gradient, jnp.zeros(8), 20_000)[1][10_000:] - V
        ).max()

    errors = jax.vmap(error)(jnp.linspace(1, 2, 48))
    assert errors.max() < 3e-5


@pytest.mark.slow
def test_hard_unconstrained_problems_in_float32(float32):
    """The answer reaches the rounding floor and stays there, and no gradient overflows."""
    cases = [  # the loss, its scale, and multiples of V for the minimiser and the start
        *[(shape, scale, 1, 0) for shape in (QUADRATIC, ABSOLUTE) for scale in (1e-20, 1e20)],
        *[(ABSOLUTE, scale, 1, 0) for scale in (1e15, 1e17, 1e19)],
        *[(shape, 1, far, 0) for shape in (QUADRATIC, ABSOLUTE) for far in (1e-6, 1e6)],
        *[(shape, 1, 1, start) for shape in (QUADRATIC, ABSOLUTE) for start in (1, 1 + 1e-6, 1e6)],
        (QUARTIC, 1, 1, 1e4),
        (COSH, 1, 1, 25),
        (POISSON, 1, 8, 0),
    ]

    # The floor depends on rounding, so this uses JAX's own code generator, not conftest's.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version__.startswith("0.10.") else {}

    @functools.partial(jax.jit, compiler_options=options)
    def solve(shape, scale, centre, start):
        gradients = [jax.grad(loss) for loss in SHAPES]
        gradient = lambda x, t: scale * jax.lax.switch(shape, gradients, x - centre * V)  # noqa: E731
        queries, answers, state = hand_written_loop(
            ou.auto(), gradient, start * jnp.asarray(V), 20_000
        )
        error = jnp.abs(answers[10_000:] / centre - V).max()
        return error, jnp.abs(queries - centre * V).max(), state.iterates.noisy

    for shape, *settings in cases:
        error, farthest, noisy = solve(shape, *map(float, settings))
        assert error < 3e-5 and not noisy, (shape, settings)
        assert farthest < 88 or shape not in (COSH, POISSON)


@jax.jit
def free_answer(steps, centre, walls, noise, seed, at_step_15):
    """The answer for `|x - centre|**2 / 2`, or with `walls` for `|walls @ (x - centre)|_1`."""
    optimizer = ou.auto()

    def step(t, carry):
        x, state = carry
        smooth, kinked = x - centre, jnp.sign(walls @ (x - centre)) @ walls
        shake = jax.random.normal(jax.random.fold_in(jax.random.key(seed), t), x.shape)
        gradient = jnp.where(walls.any(), kinked, smooth) + noise * shake
        updates, state = optimizer.update(gradient + jnp.where(t == 15, at_step_15, 0), state, x)
        return x + updates, state

    x, state = jax.lax.fori_loop(0, steps, step, (jnp.zeros(8), optimizer.init(jnp.zeros(8))))
    return ou.eval_params(state, x)


def solve_free(steps, centre, walls=NO_WALLS, noise=0.0, seed=0, at_step_15=0.0):
    """`free_answer`, always with the same types, so that it compiles once."""
    return free_answer(steps, centre, walls, noise, seed, at_step_15)


@pytest.mark.parametrize("target", 10 * V.reshape(4, 2))
def test_a_kinked_valley_across_the_axes(target):
    walls, centre = NO_WALLS.copy(), np.pad(target, (0, 6))
    walls[:2, :2] = [[0.6, 0.8], [-0.8 / 30, 0.6 / 30]]
    assert_close(solve_free(20_000, centre, walls), centre, 1e-5)


@pytest.mark.slow
def test_most_narrower_valleys_are_crossed():
    walls, centres = NO_WALLS.copy(), np.pad(10 * RNG.normal(size=(16, 2)), [(0, 0), (0, 6)])
    walls[:2, :2] = [[0.6, 0.8], [-0.8 / 90, 0.6 / 90]]
    assert np.median([np.abs(solve_free(20_000, c, walls) - c).max() for c in centres]) < 1e-5


def test_a_power_of_two_in_the_scale_changes_nothing():
    A, b = regression()

    def answers(scale, noise):
        def gradient(x, t):
            shake = noise * jax.random.normal(jax.random.key(t), x.shape)
            return scale * (jax.grad(absolute_error)(x, A, b) + shake)

        optimizer = ou.auto(d.NonNegative(), penalty=penalties.L1(scale * 0.1))
        return hand_written_loop(optimizer, gradient, jnp.ones(8), 300)[1]

    scales, noises = jnp.array([1, 2.0**-70, 2.0**70] * 2), jnp.repeat(jnp.array([0.0, 1.0]), 3)
    paths = jax.vmap(answers)(scales, noises).reshape(2, 3, 300, 8)
    assert_close(paths[:, 1:], jnp.repeat(paths[:, :1], 2, axis=1), 1e-12)


@pytest.mark.slow
def test_a_linear_loss_on_tiny_and_huge_balls(float32):
    def solve(radius):
        queries, answers, _ = hand_written_loop(
            ou.auto(d.L2Ball(radius)), lambda x, t: V, jnp.zeros(8), 3000
        )
        return jnp.linalg.norm(queries / radius, axis=1).max(), answers[-1] / radius

    reach, answers = jax.vmap(solve)(jnp.array([1e-9, 1.0, 1e9]))
    assert np.all(reach < 1 + 1e-6)
    assert_close(answers, np.tile(-V / np.linalg.norm(V), (3, 1)), 1e-5)


def test_a_zero_first_gradient_leaves_the_penalty_to_act(float32):
    def solve(scale):
        gradient = lambda x, t: scale * (x - V)  # noqa: E731
        return hand_written_loop(
            ou.auto(penalty=penalties.L1(scale / 2)), gradient, jnp.asarray(V), 150
        )[1][-1]

    answers = jax.vmap(solve)(jnp.array([1e-20, 1, 1e20]))
    expected = np.tile(np.sign(V) * np.maximum(np.abs(V) - 0.5, 0), (3, 1))
    assert_close(answers, expected, 1e-5)
    assert np.array_equal(answers == 0, expected == 0)


def test_an_unscaled_lasso_has_the_zeros_of_cvxpy():
    A, b = regression(30, 60)
    A = A * np.geomspace(0.01, 100, 60)
    x = cp.Variable(60)
    best = cvx_minimum(cp.sum_squares(A @ x - b) / 60 + 3 * cp.norm1(x))
    sol = ou.minimize(least_squares, np.ones(60), args=(A, b), penalty=penalties.L1(3.0))
    assert abs(sol.value - best) < 1e-7
    assert np.array_equal(sol.params == 0, np.abs(x.value) < 1e-8)


def test_a_prox_with_no_weighted_form():
    target = np.array([[3.0, 4.0], [0.3, 0.4]])
    optimizer = ou.auto(penalty=penalties.GroupL2(1.0))
    answers = hand_written_loop(optimizer, lambda x, t: x - target, jnp.ones((2, 2)), 300)[1]
    assert_close(answers[-1], np.array([[2.4, 3.2], [0, 0]]), 1e-12)


def test_entropy_beside_a_free_block(float32):
    """x log x has no finite gradient on the boundary, and this minimiser underflows."""

    def solve(sharpness):
        def loss(p):
            entropy = jnp.sum(p["x"] * jnp.log(p["x"])) - sharpness * V @ p["x"]
            return entropy + (p["free"] - 100) ** 2

        domain = d.Product({"x": d.EntropicSimplex(), "free": d.Unconstrained()})
        start = {"x": jnp.full(8, 1 / 8), "free": jnp.zeros(())}
        answers = hand_written_loop(ou.auto(domain), lambda p, t: jax.grad(loss)(p), start, 2000)[1]
        return jax.tree.map(lambda path: path[-1], answers)

    sharpness = jnp.array([1.0, 100.0])
    expected = {"x": jax.nn.softmax(sharpness[:, None] * V), "free": np.full(2, 100)}
    assert_close(jax.vmap(solve)(sharpness), expected, 1e-4)


@pytest.mark.slow
def test_kinks_from_a_vertex_of_the_entropic_simplex():
    """Rounding decides which runs wait for a late restart, so this takes several."""

    def error(target, b, steps):
        arguments = dict(args=(STRETCHED.copy(), b), domain=d.EntropicSimplex())
        sol = ou.minimize(absolute_error, np.eye(8)[0], steps=steps, **arguments)
        return jnp.abs(sol.params - target).max()

    targets = np.array([np.roll(np.exp(V) / np.exp(V).sum(), shift) for shift in range(8)])
    errors = functools.partial(jax.vmap(error, (0, 0, None)), targets, targets @ STRETCHED.T)
    assert np.median(errors(20_000)) < 1e-5
    assert errors(60_000).max() < 1e-3


def test_the_spectrahedron():
    matrix = STRETCHED[:4, :4] / 10 + STRETCHED[:4, :4].T / 10
    X = cp.Variable((4, 4), PSD=True)
    best = cvx_minimum(cp.sum_squares(X - matrix), [cp.trace(X) == 1])
    loss = lambda x: jnp.sum((x - matrix) ** 2)  # noqa: E731
    assert abs(ou.minimize(loss, np.eye(4) / 4, domain=d.Spectrahedron()).value - best) < 1e-6


@pytest.mark.parametrize("distance", [0, 1, 1e6])
def test_noise_is_averaged_at_the_statistical_rate(distance):
    """The mean of T gradients would have a squared error of 1/T in each coordinate."""
    errors = [solve_free(5000, distance * V, noise=1.0, seed=i) - distance * V for i in range(4)]
    assert np.mean(np.square(errors)) < 4 / 5000


@pytest.mark.parametrize("steps", [50_000, 100_000])
def test_noise_in_flat_directions_does_not_harm_the_value(steps):
    walls = STRETCHED[:3] / 90
    error = np.abs(walls @ (solve_free(steps, V, walls, noise=0.1) - V)).sum()
    assert error < 0.02 * np.abs(walls @ V).sum()


def test_tol_stops_a_non_smooth_problem_with_a_certificate():
    A, b = regression(100, 10)
    best, _ = optimum_in_ball(absolute_error, A, b, 10.0)
    arguments = dict(args=(A, b), domain=d.L2Ball(10.0), tol=1e-3, steps=20_000)
    sol = ou.minimize(absolute_error, np.zeros(10), **arguments)
    assert sol.status == ou.Status.CONVERGED
    assert sol.value - best <= sol.gap <= 1e-3


@pytest.mark.slow
def test_a_small_network_on_mini_batches(float32):
    inputs = np.linspace(-3, 3, 128)[:, None]
    rng = np.random.default_rng(0)
    start = dict(w=rng.normal(size=(1, 32)), b=rng.normal(size=32), v=rng.normal(size=(32, 1)) / 6)

    def loss(p, x, y):
        return jnp.mean((jnp.tanh(x @ p["w"] + p["b"]) @ p["v"] - y) ** 2)

    def value(key):
        arguments = dict(args=(inputs, np.sin(2 * inputs)), key=key, steps=3000)
        return ou.minimize(ou.minibatch(loss, 16), start, **arguments).value

    # About one run in twenty saturates its units early, and ends in a local minimum.
    assert np.median([value(jax.random.key(seed)) for seed in range(7)]) < 1e-4


def test_norms_of_huge_leaves_do_not_saturate():
    measure = auto_geometry.geometry_of(d.Unconstrained(), None).measure
    length, count = jax.jit(lambda x: measure((x,), (), x))(np.ones(4200**2, np.float32))
    np.testing.assert_allclose([length, count], [4200, 4200**2], rtol=1e-4)


def test_an_outlier_is_rejected():
    assert_close(solve_free(2000, V, noise=0.1, at_step_15=1e12), V, 0.02)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_rounding_by_the_compiler_is_not_noise(dtype):
    """Optimised code can fuse the product that ends a gradient into its comparison."""
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}

    @functools.partial(jax.jit, compiler_options=options)
    def solve(scale, centre):
        gradient = lambda x, t: scale * (x - centre)  # noqa: E731
        return hand_written_loop(ou.auto(d.Box(-1, 1)), gradient, jnp.zeros(8, dtype), 300)[
            2
        ].iterates

    iterates = solve(dtype(0.3), jnp.asarray(np.sign(V) * (2 + V**2), dtype))
    assert not iterates.noisy
    assert_close(iterates.average, np.sign(V), 1e-5)


@pytest.mark.slow
def test_flat_directions_are_crossed_under_noise():
    """Least absolute deviations with two pairs of nearly equal columns, against tuned SGD."""
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.normal(size=(500, 10)), np.ones(500)])
    A[:, [1, 3]] = A[:, [0, 2]] + [0.1, 0.2] * A[:, [1, 3]]
    b = A @ np.array([100, -90, 40, -30, *[5] * 6, 150]) + 50 * rng.normal(size=500)
    w = cp.Variable(11)
    optimum = cvx_minimum(cp.norm1(A @ w - b) / 500, [])
    loss = ou.minibatch(lambda w, A, b: jnp.mean(abs(A @ w - b)), 8)

    def error(optimizer):
        def run(key):
            return ou.minimize(loss, jnp.zeros(11), optimizer, args=(A, b), key=key, steps=10_000)

        return jax.vmap(run)(jax.random.split(jax.random.key(0), 6)).value.mean() - optimum

    sgd = jax.vmap(lambda rate: error(optax.sgd(optax.linear_schedule(rate, 0, 10_000))))
    errors = sgd(jnp.geomspace(0.5, 32, 7))
    assert 0 < errors.argmin() < 6
    assert error(ou.auto()) < 1.5 * errors.min()
