"""`auto` with noisy gradients in float32, against the statistical limit tr(H⁺Σ) / 2N."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal.methods.auto import whitening
from tests.common import assert_close, cvx_minimum, hand_written_loop

ROWS, COLUMNS, BATCH, SEEDS = 2000, 8, 16, 8
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(ROWS, COLUMNS))
# Columns as a table has them: correlated, in their own units, and far from centred.
RAW = (PLAIN + 2 * PLAIN[:, :1] + 10) * np.geomspace(1e-2, 1e3, COLUMNS)
ONE_HOT = np.eye(4)[RNG.integers(4, size=ROWS)]
DESIGNS = {
    "raw": np.column_stack([RAW[:, 1:], np.ones(ROWS)]),
    "collinear": np.column_stack([RAW[:, -3:], ONE_HOT, np.ones(ROWS)]),
    "rare column": np.column_stack([PLAIN[:, 1:], np.arange(ROWS) < 6]),
}
TARGET = PLAIN @ RNG.normal(size=COLUMNS) + ONE_HOT @ np.arange(4) + 20 * (np.arange(ROWS) < 6)

pytestmark = pytest.mark.usefixtures("float32")


@functools.partial(jax.jit, static_argnames=("optimizer", "steps"))
def fit(optimizer, A, start, outlier=1.0, steps=4000):
    """For each seed, the answer of least squares on mini-batches, with one `outlier`."""

    def one(key):
        def gradient(x, t):
            rows = jax.random.randint(jax.random.fold_in(key, t), (BATCH,), 0, ROWS)
            residual = A[rows] @ x - jnp.asarray(TARGET)[rows]
            return residual @ A[rows] / BATCH * jnp.where(t == 500, outlier, 1)

        return hand_written_loop(optimizer, gradient, start, steps)[1][-1]

    return jax.vmap(one)(jax.random.split(jax.random.key(0), SEEDS))


def over_the_limit(A, answers, best, free=slice(None)):
    """The mean excess loss of `answers`, over the limit on the `free` entries."""
    residual = A @ best - TARGET
    excess = np.mean((A @ np.float64(answers).T - TARGET[:, None]) ** 2) - np.mean(residual**2)
    scaled = A[:, free] / np.linalg.norm(A[:, free], axis=0)
    leverages = np.sum(scaled * np.linalg.pinv(scaled, 1e-10).T, axis=1)
    return excess / (leverages @ residual**2 / (4000 * BATCH))


FREE = ou.auto()


@pytest.mark.parametrize(
    ("design", "start", "outlier"),
    [*((design, 0.0, 1.0) for design in DESIGNS), ("raw", 1e4, 1.0), ("raw", 0.0, 1e9)],
)
def test_least_squares_is_near_the_limit(design, start, outlier):
    A = DESIGNS[design]
    answers = fit(FREE, A, np.full(COLUMNS, start), outlier)
    assert 0.5 < over_the_limit(A, answers, np.linalg.lstsq(A, TARGET)[0]) < 3


@pytest.mark.slow
def test_non_negative_least_squares_is_near_the_limit_on_its_face():
    A, x = DESIGNS["collinear"][:, :-1], cp.Variable(COLUMNS - 1, nonneg=True)
    sizes = np.linalg.norm(A, axis=0) / ROWS**0.5
    cvx_minimum(cp.sum_squares(A / sizes @ x - TARGET) / ROWS)
    free = x.value > 1e-6
    answers = fit(ou.auto(ou.domains.NonNegative()), A, np.zeros(x.size))
    assert 1 < free.sum() < x.size and answers.min() >= 0
    assert over_the_limit(A, answers, x.value / sizes, free) < 3


@pytest.mark.thorough
def test_rounding_in_the_prox_does_not_set_a_floor_under_a_lasso():
    A, x = DESIGNS["raw"], cp.Variable(COLUMNS)
    sizes = np.linalg.norm(A, axis=0) / ROWS**0.5
    cvx_minimum(cp.sum_squares(A / sizes @ x - TARGET) / (2 * ROWS) + 0.01 * cp.norm1(x / sizes))
    answers = np.float64(
        fit(ou.auto(penalty=ou.penalties.L1(0.01)), A, np.zeros(COLUMNS), steps=30_000)
    )
    best = x.value / sizes
    distance = np.mean(((answers - best) @ A.T) ** 2)
    assert distance < 3 * COLUMNS * np.var(A @ best - TARGET) / (30_000 * BATCH)


@pytest.mark.slow
def test_the_step_does_not_collapse_on_an_edge_of_the_simplex():
    """The prox cancels nearly all of the noise there, and rounding is large beside the rest."""
    A = 10 + 3 * PLAIN[:, :1] + np.random.default_rng(1).normal(size=(ROWS, 30))
    A[:, :2] = TARGET[:, None] + PLAIN[:, 1:3] * [0.1, 0.5] - 0.3
    A[:, 2:] = TARGET[:, None] - A[:, 2:]
    x = cp.Variable(30, nonneg=True)
    best = cvx_minimum(cp.sum_squares(A @ x - TARGET) / ROWS, [cp.sum(x) == 1])
    answers = np.float64(fit(ou.auto(ou.domains.Simplex()), A, np.full(30, 1 / 30)))
    assert np.sum(x.value > 1e-6) == 2
    assert np.mean((answers @ A.T - TARGET) ** 2, axis=1).mean() - best < 3e-5


@pytest.mark.slow
def test_a_flat_direction_goes_on_improving():
    curvatures = np.array([1, 1, 1, 1e-4])
    rotation = np.linalg.qr(PLAIN[:4, :4])[0]

    def excess(key):
        def gradient(x, t):
            noise = 0.03 * curvatures**0.5 * jax.random.normal(jax.random.fold_in(key, t), (4,))
            return rotation @ (curvatures * (x @ rotation) + noise)

        answers = hand_written_loop(FREE, gradient, jnp.array(rotation.sum(axis=1)), 100_000)[1]
        return (answers[jnp.array([9_999, 99_999])] @ rotation) ** 2 @ curvatures / 2

    excesses = jax.vmap(excess)(jax.random.split(jax.random.key(0), 16)).mean(axis=0)
    assert np.all(excesses < 3 * 4 * 0.03**2 / (2 * np.array([10_000, 100_000])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "penalty", "size", "dense"),
    [
        (ou.domains.Simplex(), None, 5, True),
        (ou.domains.L1Ball(1.0), None, 5, True),
        (None, ou.penalties.L1(0.2), 5, True),
        (None, ou.penalties.L1(0.2), whitening.MAX_SIZE + 1, False),
        (None, ou.penalties.GroupL2(0.2), 5, False),
        (ou.domains.Projection(lambda x: jnp.maximum(x, 0)), None, 5, False),
        (ou.domains.EntropicSimplex(), None, 5, False),
    ],
    ids=["simplex", "l1 ball", "lasso", "large lasso", "group lasso", "projection", "entropic"],
)
def test_every_geometry_averages_the_noise_away(domain, penalty, size, dense):
    """The minimiser is the prox of `centre`, and the mean of the gradients has an error of 0.01."""
    centre = jnp.linspace(-0.5, 0.7, size)
    expected = penalty.prox(centre, 1.0) if domain is None else domain.project(centre)

    def gradient(x, t):
        return x - centre + jax.random.normal(jax.random.key(t), (size,))

    optimizer = ou.auto(domain, penalty=penalty)
    _, answers, state = hand_written_loop(optimizer, gradient, jnp.ones(size) / size, 10_000)
    assert state.iterates.noisy and state.iterates.whitening.is_dense == dense
    assert np.sqrt(np.mean((answers[-1] - expected) ** 2)) < 0.025


@pytest.mark.thorough
def test_a_run_with_the_dense_prox_has_a_derivative():
    def answer(centre):
        def gradient(x, t):
            return RAW[:3, 2:5].T @ RAW[:3, 2:5] @ (x - centre) + 1e3 * jnp.asarray(PLAIN)[t, :3]

        optimizer = ou.auto(ou.domains.NonNegative())
        _, answers, state = hand_written_loop(optimizer, gradient, jnp.full(3, 1e-3), 40)
        return answers[-1].sum(), state.iterates.noisy

    with jax.enable_x64():
        centre, direction = jnp.array([1.0, -1, 0.1]), jnp.array([1.0, 2, 3])
        slope, noisy = jax.grad(answer, has_aux=True)(centre)
        difference = answer(centre + 1e-7 * direction)[0] - answer(centre - 1e-7 * direction)[0]
        assert noisy
        assert_close(slope @ direction / (difference / 2e-7), 1, 1e-3)


@pytest.mark.parametrize("domain", [None, ou.domains.L1Ball(1.0)], ids=["free", "ball"])
def test_the_dense_step_promotes_no_dtype_and_no_rank(domain):
    optimizer, x = ou.auto(domain), jax.ShapeDtypeStruct((COLUMNS,), jnp.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        updates, state = jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), x)
    assert updates.dtype == x.dtype and state.iterates.whitening.is_dense
