"""Linear and nonlinear constraints that need no projection, for `solve` and `minimize`.

Every iterate is feasible for a `domain`, whereas these need hold only at the end. Equal bounds make
an equality constraint, and an infinite bound makes a one-sided inequality.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from optax_universal._sparse import _matrix
from optax_universal._trees import _bounds, _checks
from optax_universal._trees._node import Node, function_node
from optax_universal._trees._tree import Tree

__all__ = ["Linear", "Nonlinear", "with_surrogate"]


def _as_matrix(matrix: Any) -> Any:
    """`matrix` as a dense array or a BCOO, of real numbers."""
    if _matrix.is_scipy(matrix) and matrix.dtype.kind in "iu":
        # JAX's integers may be too narrow for the entries.
        matrix = matrix.astype(float)
    if _matrix.is_scipy(matrix) or isinstance(matrix, sparse.BCOO | sparse.BCSR):
        matrix = _matrix.converted(matrix)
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
    is_integer_array = isinstance(matrix, np.ndarray) and matrix.dtype.kind in "iu"
    return matrix.astype(float) if is_integer_array else matrix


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
        self.lower, self.upper = _bounds.as_bound("lower", lower), _bounds.as_bound("upper", upper)


class Nonlinear(Node):
    """`lower <= fn(params, *args) <= upper`, entry by entry.

    `solve` detects whether `fn` is linear. It forms the Jacobian only where that is small.

    Args:
      fn: a function that JAX can differentiate, with the arguments of the loss: so in `minimize`
        it gets the same key or batch. It may return any pytree of real arrays, and is evaluated
        only inside the `domain`.
      lower: a number, an array, or a tree of them that fits what `fn` returns.
      upper: likewise.

    Examples:
      >>> circle = ou.constraints.Nonlinear(lambda x: x @ x, 2.0, 2.0)
      >>> print(ou.solve(jnp.sum, jnp.array([1.0, 0.0]), constraints=[circle]).params.round(2))
      [-1. -1.]
    """

    def __init__(self, fn: Callable[..., Any], lower: Tree = -np.inf, upper: Tree = np.inf) -> None:
        self.fn = function_node("fn", fn)
        self.lower, self.upper = _bounds.as_bound("lower", lower), _bounds.as_bound("upper", upper)


def with_surrogate(value: Tree, surrogate: Tree) -> Tree:
    """`value`, with the derivative of `surrogate`: for a rate constraint with no gradient.

    In `constrained` and `minimize` the Lagrange multiplier is then updated with the true rate, and
    the parameters with the surrogate, as in the proxy-Lagrangian of Cotter et al. (2019). The
    surrogate only has to increase and decrease with the rate. `solve` needs true derivatives, and
    cannot use this.

    Args:
      value: the rate, such as the mean of a comparison.
      surrogate: a differentiable proxy of the same shape, such as the mean of a sigmoid.

    Examples:
      >>> def positives(scores):
      ...     return ou.constraints.with_surrogate(jnp.mean(scores > 0), jnp.mean(scores))
      >>> print(*jax.value_and_grad(positives)(jnp.array([3.0, -1.0])))
      0.5 [0.5 0.5]
    """
    surrogate = _bounds.checked_constraint_values("surrogate", surrogate)
    if jax.tree.map(np.shape, value) != jax.tree.map(np.shape, surrogate):
        raise ValueError(
            f"`surrogate` has the shape {jax.tree.map(np.shape, surrogate)}, and `value` has "
            f"{jax.tree.map(np.shape, value)}. Give one stand-in for each rate."
        )

    def straight_through(rate: Any, smooth: jax.Array) -> jax.Array:
        rate = jax.lax.stop_gradient(jnp.asarray(rate, smooth.dtype))
        return rate + (smooth - jax.lax.stop_gradient(smooth))

    return jax.tree.map(straight_through, value, surrogate)
