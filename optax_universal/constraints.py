"""Constraints with no projection, for `solve`. A `domain` holds at every step, these at the end.

Equal bounds make an equality, and an infinite one leaves its side open.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from optax_universal._sparse import _matrix
from optax_universal._trees import _checks, _tree
from optax_universal._trees._node import Node, function_node
from optax_universal._trees._tree import Tree

__all__ = ["Linear", "Nonlinear"]


def _as_matrix(matrix: Any) -> Any:
    """`matrix` as a dense array or a BCOO, of real numbers."""
    if _matrix.is_scipy(matrix) or isinstance(matrix, sparse.BCOO | sparse.BCSR):
        matrix = _matrix.quickened(matrix)
        if isinstance(matrix, sparse.BCSR):
            matrix = matrix.quick if hasattr(matrix, "quick") else matrix.to_bcoo()
    elif not isinstance(matrix, jax.Array):
        try:
            matrix = np.array(matrix) if _checks.is_concrete(matrix) else jnp.asarray(matrix)
        except ValueError as error:
            raise ValueError("`matrix` must have rows of one length.") from error
    if not any(jnp.issubdtype(matrix.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(
            f"`matrix` must be a dense or sparse array of real numbers, got {matrix!r}. "
            "Use Nonlinear for a function, even a linear one."
        )
    if matrix.ndim not in (1, 2):
        raise ValueError(f"`matrix` must have one or two axes, got shape {matrix.shape}.")
    known = filter(_checks.is_concrete, jax.tree.leaves(matrix))
    if not all(np.isfinite(x).all() for x in known):
        raise ValueError("`matrix` must be finite, but holds NaN or infinity.")
    return matrix


def _as_bound(name: str, bound: Tree) -> Tree:
    """`bound` as a tree of floats. `solve` checks them, as it can say which constraint is wrong."""
    if bound is None:
        raise TypeError(f"`{name}` is None. Leave it out, or pass infinity, for an open side.")
    return _tree.as_floats(bound) if isinstance(bound, list) else bound


class Linear(Node):
    """`lower <= matrix @ x <= upper`, where x is the parameters as one vector.

    The leaves of a tree follow each other as in `jax.flatten_util.ravel_pytree`. To constrain a
    part of a tree, or the sums of a matrix, a function in `Nonlinear` is easier and as good.

    Args:
      matrix: dense, SciPy sparse or `BCOO`, with a column for each entry of the parameters. One
        row may be given as a vector. A large sparse one stays sparse.
      lower: a number, or one for each row.
      upper: likewise.

    Examples:
      >>> budget = ou.constraints.Linear([[1.0, 1.0]], upper=1.0)
      >>> result = ou.solve(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), constraints=[budget])
      >>> print(result.params.round(3), result.multipliers[0].round(2))
      [0.5 0.5] [3.]
    """

    def __init__(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.matrix = _as_matrix(matrix)
        self.lower, self.upper = _as_bound("lower", lower), _as_bound("upper", upper)


class Nonlinear(Node):
    """`lower <= fn(params, *args) <= upper`, entry by entry.

    `solve` sees by itself if `fn` is linear. It forms the Jacobian only where that is small.

    Args:
      fn: a function that JAX can differentiate, of the parameters and the `args` of `solve`. It
        may return any pytree of real arrays, and is evaluated only inside the `domain`.
      lower: a number, an array, or a tree of them that fits what `fn` returns.
      upper: likewise.

    Examples:
      >>> circle = ou.constraints.Nonlinear(lambda x: x @ x, 2.0, 2.0)
      >>> print(ou.solve(jnp.sum, jnp.array([1.0, 0.0]), constraints=[circle]).params.round(2))
      [-1. -1.]
    """

    def __init__(self, fn: Callable[..., Any], lower: Tree = -np.inf, upper: Tree = np.inf) -> None:
        self.fn = function_node("fn", fn)
        self.lower, self.upper = _as_bound("lower", lower), _as_bound("upper", upper)
