"""JAX's BCOO and BCSR sparse matrices, with faster products in place of their own."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from optax_universal._sparse._layout import Layout
from optax_universal._sparse._selection import Selection
from optax_universal._trees import _checks
from optax_universal._xla import _linear


@jax.tree_util.register_pytree_node_class
class QuickMatrix(sparse.BCOO):
    """A read-only BCOO matrix whose products with dense arrays go through `source`.

    Attributes:
      source: the entries.
      transposed: whether this is their transpose.
      star_is_product: whether it came from a SciPy class for which `*` means `@`.
    """

    indices_sorted = unique_indices = False
    # Makes NumPy hand `array @ self` over, instead of building an array of objects.
    __array_ufunc__ = None

    def __init__(
        self, source: Layout | Selection, transposed: bool = False, star_is_product: bool = False
    ) -> None:
        self.source, self.transposed, self.star_is_product = source, transposed, star_is_product
        self.shape = source.shape[::-1] if transposed else source.shape

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.source,), (self.shape, self.transposed, self.star_is_product)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        matrix = object.__new__(cls)
        (matrix.source,), (matrix.shape, matrix.transposed, matrix.star_is_product) = (
            children,
            static,
        )
        return matrix

    def _entries(self) -> tuple[Any, Any]:
        source = self.source
        return (
            source.as_entries() if isinstance(source, Selection) else (source.data, source.indices)
        )

    @property
    def data(self) -> jax.Array:  # type: ignore[override]
        return self._entries()[0]

    @property
    def indices(self) -> jax.Array:  # type: ignore[override]
        indices = self._entries()[1]
        return indices[:, ::-1] if self.transposed else indices

    @property
    def dtype(self) -> Any:
        return (self.source.whole if isinstance(self.source, Selection) else self.source).data.dtype

    def rows(self, rows: jax.Array) -> sparse.BCOO:
        """`self[rows]`."""
        if self.transposed or isinstance(self.source, Selection):
            return self[rows]
        return QuickMatrix(Selection(self.source, rows), False, self.star_is_product)

    def transpose(self, axes: Any = None) -> sparse.BCOO:
        if axes is not None:
            return super().transpose(axes)
        return QuickMatrix(self.source, not self.transposed, self.star_is_product)

    def _is_dense_operand(self, other: Any, axis: int, length: int) -> bool:
        dense = isinstance(other, jax.Array | np.ndarray)
        return dense and other.ndim in (1, 2) and other.shape[axis] == length

    def _times(self, x: Any, transposed: bool) -> jax.Array:
        x = jnp.asarray(x, jnp.result_type(self.dtype, x))
        return _linear.product(self.source, x, transposed)

    def __matmul__(self, other: Any) -> Any:
        if not self._is_dense_operand(other, 0, self.shape[1]):
            return super().__matmul__(other)
        return self._times(other, self.transposed)

    def __rmatmul__(self, other: Any) -> Any:
        if not self._is_dense_operand(other, -1, self.shape[0]):
            return super().__rmatmul__(other)
        return self._times(other.T, not self.transposed).T

    dot = __matmul__

    def __mul__(self, other: Any) -> Any:
        if self.star_is_product and getattr(other, "ndim", 0) > 0:
            raise TypeError(
                "`*` is a matrix product for this SciPy class, and elementwise in JAX. Write `@` "
                "for the first, or convert with scipy.sparse.csr_array for the second."
            )
        return super().__mul__(other)

    __rmul__ = __mul__


@jax.tree_util.register_pytree_node_class
class QuickCompressed(sparse.BCSR):
    """A BCSR matrix with the products of a `QuickMatrix`."""

    indices_sorted = unique_indices = False
    # Makes NumPy hand `array @ self` over, instead of building an array of objects.
    __array_ufunc__ = None

    def __init__(self, quick: QuickMatrix, indptr: jax.Array) -> None:
        self.quick, self.indptr, self.shape = quick, indptr, quick.shape

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.quick, self.indptr), None

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        return cls(*children)

    @property
    def data(self) -> jax.Array:  # type: ignore[override]
        return self.quick.data

    @property
    def indices(self) -> jax.Array:  # type: ignore[override]
        return self.quick.indices[:, 1]

    def transpose(self, axes: Any = None) -> Any:
        return self.quick.transpose(axes)

    def __matmul__(self, other: Any) -> Any:
        return self.quick @ other

    def __rmatmul__(self, other: Any) -> Any:
        return self.quick.__rmatmul__(other)


def is_scipy(x: Any) -> bool:
    """Whether `x` is one of SciPy's sparse arrays or matrices."""
    return hasattr(x, "tocoo") and not isinstance(x, type)


def _is_convertible(x: Any) -> bool:
    """Whether `x` is a plain matrix of JAX's whose entries are concrete, on one device."""
    if type(x) not in (sparse.BCOO, sparse.BCSR) or x.ndim != 2 or x.n_batch or x.n_dense:
        return False
    return _checks.is_concrete(x) and x.nse > 0 and len(jax.device_put(x.data).devices()) == 1


def _from_coo(
    data: Any, indices: Any, shape: tuple[int, ...], star_is_product: bool = False
) -> QuickMatrix:
    return QuickMatrix(jax.device_put(Layout(data, indices, shape)), False, star_is_product)


def converted(x: Any) -> Any:
    """`x`, converted for fast products if it is a sparse matrix that can be, else unchanged."""
    if is_scipy(x):
        entries = x.tocoo()
        _checks.integers_fit("matrix", entries.data)
        data = entries.data.astype(jax.dtypes.canonicalize_dtype(entries.dtype))
        indices: Any = np.stack(entries.coords, axis=1).astype(np.int32)
        if len(x.shape) != 2 or not len(data):
            return sparse.BCOO((data, indices), shape=x.shape)
        return _from_coo(data, indices, x.shape, star_is_product=hasattr(x, "getformat"))
    if not _is_convertible(x):
        return x
    data, indices = np.asarray(x.data), np.asarray(x.indices)
    if isinstance(x, sparse.BCOO):
        return _from_coo(data, indices, x.shape)
    rows = np.searchsorted(np.asarray(x.indptr), np.arange(len(data)), side="right") - 1
    indices = np.stack([rows.astype(indices.dtype), indices], axis=1)
    return QuickCompressed(_from_coo(data, indices, x.shape), x.indptr)


def with_float_entries(matrix: Any) -> Any:
    """A dense or BCOO `matrix` with floats for entries, which tells them from its indices."""
    if jnp.issubdtype(matrix.dtype, jnp.inexact):
        return matrix
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(matrix, QuickMatrix) and isinstance(matrix.source, Layout):
        return QuickMatrix(matrix.source.astype(dtype), matrix.transposed, matrix.star_is_product)
    if isinstance(matrix, sparse.BCOO):
        return sparse.BCOO((matrix.data.astype(dtype), matrix.indices), shape=matrix.shape)
    return matrix.astype(dtype)


def sparse_matrix(matrix: Any) -> sparse.BCOO:
    """A sparse matrix as a JAX `BCOO` whose products with dense arrays are fast.

    `X @ w`, `X.T @ r`, `r @ X`, their derivatives and `minibatch` are all faster, under `jit` and
    `vmap` too. Other operations are `BCOO`'s own. The drivers convert what they find in `args`
    at each call. Call this yourself to do so only once, or to pass the matrix into your own `jit`.

    The result holds its entries three times, and is read-only: to change them, convert again.

    Args:
      matrix: a SciPy sparse matrix or array of any format, a `BCOO` or a `BCSR`.

    Returns:
      A pytree.

    Examples:
      >>> import scipy.sparse
      >>> X = ou.sparse_matrix(scipy.sparse.diags_array([1.0, 2.0, 3.0]))
      >>> print(jax.jit(lambda X, w: X @ w)(X, jnp.ones(3)))
      [1. 2. 3.]
    """
    if not (is_scipy(matrix) or isinstance(matrix, sparse.BCOO | sparse.BCSR)):
        raise TypeError(
            f"`matrix` must be SciPy sparse, a BCOO or a BCSR, got {type(matrix).__name__}. "
            "Use a dense array as it is, or convert it with scipy.sparse.csr_array."
        )
    result = converted(matrix)
    if not isinstance(result, QuickMatrix | QuickCompressed) and not _checks.is_concrete(matrix):
        raise TypeError(
            "`matrix` is traced, so its pattern cannot be read. Call `sparse_matrix` outside "
            "`jit`, and pass its result in."
        )
    if isinstance(result, QuickCompressed):
        return result.quick
    return result.to_bcoo() if isinstance(result, sparse.BCSR) else result
