"""The factorisations that are unrolled under `vmap`, against NumPy."""

import jax
import numpy as np
import pytest

from optax_universal._xla._tiny_systems import MOST_COLUMNS, MOST_ROWS, solve, upper_factor


def systems(size, batch_size=3):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(batch_size, size, size))
    return roots @ roots.mT + np.eye(size), rng.normal(size=(batch_size, size))


@pytest.mark.parametrize("size", [1, MOST_COLUMNS, MOST_COLUMNS + 1])
def test_every_pair_of_a_lower_triangle_and_a_vector(size):
    matrices, vectors = systems(size)
    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(np.tril(matrices), vectors)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, vectors.T).mT, rtol=1e-10)


def test_an_indefinite_matrix_gives_nan_in_its_batch_element_alone():
    matrices, vectors = systems(3)
    matrices[1, 2, 2] = -1
    found = jax.jit(jax.vmap(solve))(matrices, vectors)
    assert np.all(np.isnan(found[1])) and np.all(np.isnan(solve(matrices[1], vectors[1])))
    np.testing.assert_allclose(found[0], np.linalg.solve(matrices[0], vectors[0]), rtol=1e-10)


def test_the_residual_is_rounding_however_stiff_the_matrix():
    matrices, vectors = systems(4, batch_size=100)
    matrices += 1e12 * vectors[:, :, None] * vectors[:, None]
    found = np.asarray(jax.jit(jax.vmap(solve))(matrices, vectors[::-1]))[..., None]
    residuals = matrices @ found - vectors[::-1, :, None]
    assert np.all(abs(residuals) <= 1e-14 * (abs(matrices) @ abs(found)))


def gram(matrices):
    return matrices.mT @ matrices


@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (MOST_ROWS, MOST_COLUMNS), (MOST_ROWS + 1, 2)])
def test_the_factor_is_numpys_but_for_the_signs_of_its_rows(shape):
    matrices = np.random.default_rng(0).normal(size=(3, *shape))
    found = np.asarray(jax.jit(jax.vmap(upper_factor))(matrices))
    np.testing.assert_allclose(abs(found), abs(np.linalg.qr(matrices, "r")), rtol=1e-10)
    np.testing.assert_allclose(gram(found), gram(matrices), rtol=1e-10)


def test_columns_that_are_zero_repeated_or_extreme(float32):
    matrices, units = np.random.default_rng(0).normal(size=(3, 8, 4)), np.array([1e-25, 1, 1, 1e25])
    matrices[0, :, 1], matrices[1, :, 2] = 0, matrices[1, :, 1]
    found = np.asarray(jax.jit(jax.vmap(upper_factor))(matrices * units)) / units
    np.testing.assert_allclose(gram(found), gram(matrices), atol=1e-5)
    assert found[0, 1, 1] == 0 and abs(found[1, 2, 2]) < 1e-5


def test_the_factor_keeps_a_singular_value_whose_square_is_below_rounding():
    matrices = np.vander(np.arange(1990.0, 2002), 4, increasing=True)[None] / 2e3 ** np.arange(4)
    found = jax.jit(jax.vmap(upper_factor))(matrices)
    np.testing.assert_allclose(*map(np.linalg.svdvals, (found, matrices)), rtol=1e-5)
