"""The Cholesky solve that is unrolled under `vmap`, against NumPy."""

import jax
import numpy as np
import pytest

from optax_universal._compiler._tiny_systems import MOST_UNROLLED, solve


def systems(size, lanes=3):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(lanes, size, size))
    return roots @ roots.mT + np.eye(size), rng.normal(size=(lanes, size))


@pytest.mark.parametrize("size", [1, MOST_UNROLLED, MOST_UNROLLED + 1])
def test_every_pair_of_a_lower_triangle_and_a_vector(size):
    matrices, vectors = systems(size)
    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(np.tril(matrices), vectors)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, vectors.T).mT, rtol=1e-10)


def test_an_indefinite_matrix_gives_nan_in_its_own_lane_alone():
    matrices, vectors = systems(3)
    matrices[1, 2, 2] = -1
    found = jax.jit(jax.vmap(solve))(matrices, vectors)
    assert np.all(np.isnan(found[1])) and np.all(np.isnan(solve(matrices[1], vectors[1])))
    np.testing.assert_allclose(found[0], np.linalg.solve(matrices[0], vectors[0]), rtol=1e-10)


def test_the_residual_is_rounding_however_stiff_the_matrix():
    matrices, vectors = systems(4, lanes=100)
    matrices += 1e12 * vectors[:, :, None] * vectors[:, None]
    found = np.asarray(jax.jit(jax.vmap(solve))(matrices, vectors[::-1]))[..., None]
    residuals = matrices @ found - vectors[::-1, :, None]
    assert np.all(abs(residuals) <= 1e-14 * (abs(matrices) @ abs(found)))
