"""Sparse data against the same data held densely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import optax_universal as ou
from tests.common import assert_close, least_squares, nothing_compiles

RNG = np.random.default_rng(0)
DENSE = RNG.normal(size=(60, 45)) * (RNG.uniform(size=(60, 45)) < 0.1)
DENSE[3], DENSE[:, 5] = RNG.normal(size=45), RNG.normal(size=60)
DENSE[7], DENSE[:, 0] = 0, 0
b, W, R = RNG.normal(size=60), RNG.normal(size=(45, 3)), RNG.normal(size=(60, 3))
KEY = jax.random.key(0)

KINDS = ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
FORMATS = {
    name: getattr(scipy.sparse, name)
    for name in (f"{kind}_{family}" for kind in KINDS for family in ("array", "matrix"))
} | {"BCOO": sparse.BCOO.fromdense, "BCSR": sparse.BCSR.fromdense}


def fit(matrix, batch=None):
    fun, key = (ou.minibatch(least_squares, batch), KEY) if batch else (least_squares, None)
    optimizer = ou.mirror_prox(0.3)
    return ou.minimize(fun, np.zeros(45), optimizer, args=(matrix, b), key=key, steps=20).params


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_in_args_and_in_batches(name):
    for batch in None, 8:
        assert_close(fit(FORMATS[name](DENSE), batch), fit(DENSE, batch), 1e-12)


USES = {
    "vector": lambda X: X @ W[:, 0],
    "matrix": lambda X: (X @ W, X.T @ R),
    "from the left": lambda X: (R[:, 0] @ X, jnp.asarray(R).T @ X, W.T @ X.T),
    "vmap": lambda X: jax.vmap(jax.vmap(lambda w: X @ w, 1))(jnp.stack([W, 2 * W])),
    "gradient": lambda X: jax.vmap(jax.grad(lambda w: jnp.sin(X @ w).sum()), 1)(W),
    "hessian": lambda X: jax.hessian(lambda w: jnp.sin(X @ w).sum())(W[:, 0]),
    "complex": lambda X: X @ (W[:, 0] + 1j * W[:, 1]),
    "scaled": lambda X: (2 * X) @ W,
}


@pytest.mark.parametrize("use", USES)
def test_products_and_their_derivatives(use):
    X = ou.sparse_matrix(scipy.sparse.csr_array(DENSE))
    assert_close(jax.jit(USES[use])(X), USES[use](jnp.asarray(DENSE)), 1e-11)


def test_other_operations_are_those_of_bcoo():
    X = ou.sparse_matrix(scipy.sparse.csr_array(DENSE))
    found = X.todense(), X.T.todense(), X[2:5].todense(), X.sum(0).todense()
    assert_close(found, (DENSE, DENSE.T, DENSE[2:5], DENSE.sum(0)), 1e-12)


def test_duplicates_integers_and_no_entries():
    twice = scipy.sparse.coo_array(([1, 2, 4], ([0, 0, 1], [1, 1, 0])), (2, 2))
    assert_close(ou.sparse_matrix(twice) @ jnp.array([0.5, 1.0]), np.array([3, 2]), 0)
    assert_close(ou.sparse_matrix(scipy.sparse.csr_array((2, 3))) @ jnp.ones(3), np.zeros(2), 0)


def test_padding_does_not_spread_an_infinity():
    w = np.where(np.arange(45) == 0, np.inf, 1)
    assert_close(ou.sparse_matrix(scipy.sparse.csr_array(DENSE)) @ w, DENSE.sum(1), 1e-12)


def test_a_product_written_with_a_star_is_refused():
    with pytest.raises(TypeError, match="Write `@`"):
        ou.minimize(lambda w, X: (X * w).sum(), W[:, 0], args=(scipy.sparse.csr_matrix(DENSE),))


@pytest.mark.slow
def test_under_jit_sweep_and_grad():
    def answer(key, X, strength):
        options = dict(args=(X, b), key=key, penalty=ou.penalties.SquaredL2(strength), steps=30)
        return ou.minimize(ou.minibatch(least_squares, 16), np.zeros(45), **options).params

    def results(X):
        swept = ou.sweep(answer, {"strength": [0.5, 1.0]}, seeds=2, args=(X,)).results
        X = X if X is DENSE else ou.sparse_matrix(X)
        return swept, jax.jit(jax.jacfwd(answer, 2))(KEY, X, 0.5)

    assert_close(results(scipy.sparse.csr_array(DENSE)), results(DENSE), 1e-8)


def test_the_derivative_with_respect_to_the_entries():
    matrix = sparse.BCOO.fromdense(DENSE)

    expected = jax.grad(lambda X: jnp.sin(X @ W).sum())(DENSE)[tuple(matrix.indices.T)]
    found = jax.grad(lambda X: jnp.sin(X @ W).sum(), allow_int=True)(ou.sparse_matrix(matrix))
    assert_close(found.data, expected, 1e-12)


def test_new_values_compile_nothing(caplog):
    expected, _ = fit(2 * DENSE), fit(scipy.sparse.csr_array(DENSE))
    with nothing_compiles(caplog):
        assert_close(fit(scipy.sparse.csr_array(2 * DENSE)), expected, 1e-12)


def test_memory_is_linear_with_a_full_row_and_a_full_column():
    arrow = scipy.sparse.eye_array(20_000, format="lil")
    arrow[0, :], arrow[:, [0]] = 1, 1
    X, w = ou.sparse_matrix(arrow), jnp.ones(20_000)
    assert sum(x.nbytes for x in jax.tree.leaves(X)) < 100 * arrow.nnz
    gradient = jax.jit(jax.grad(ou.minibatch(least_squares, 2000)))
    memory = gradient.lower(w, KEY, X, w).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * arrow.nnz
