"""The bounds of constraints, `lower <= c(x) <= upper`: validation, and broadcasting to vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _checks, _prefix, _tree
from optax_universal._trees._tree import Tree


def as_bound(name: str, bound: Tree) -> Tree:
    """`bound` as a tree of numbers, which `checked` can compare once the shapes are known."""
    if bound is None:
        raise TypeError(f"`{name}` is None. Leave it out, or pass infinity, for an open side.")
    return _tree.as_floats(bound) if isinstance(bound, list) else bound


def checked_constraint_values(name: str, values: Tree) -> Tree:
    """What the function `name` returned, as arrays of real floats."""
    values = jax.tree.map(jnp.asarray, values)
    kinds = jax.tree.map(jnp.result_type, values)
    dtypes = set(jax.tree.leaves(kinds))
    if not (dtypes and all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)):
        raise TypeError(
            f"`{name}` must return real floats, but returned {kinds}. "
            "Return the quantity, not a comparison, and give its limits as `lower` and `upper`."
        )
    return values


def spread(name: str, values: Tree, shapes: Tree, dtype: Any) -> Any:
    """`values` for each entry of `shapes`, as one vector. It is NumPy's if they can be read."""
    leaves, structure = jax.tree.flatten(shapes)
    xp: Any = np if _checks.is_concrete(values) else jnp
    if getattr(values, "shape", None) == (_tree.size(shapes),):
        return xp.asarray(values, dtype)

    def fit(part: Any, shape: tuple[int, ...]) -> Any:
        try:
            return xp.broadcast_to(xp.asarray(part, dtype), shape).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` has shape {jax.tree.map(np.shape, part)} where the constraint has shape "
                f"{shape}. Give one number, or one for each entry."
            ) from None

    parts = _prefix.split(name, values, structure)
    return xp.concatenate([fit(part, x.shape) for part, x in zip(parts, leaves, strict=True)])


def checked(lower: Tree, upper: Tree, shapes: Tree, dtype: Any) -> tuple[Any, Any]:
    """The bounds for values of these `shapes`, as two vectors."""
    lower, upper = spread("lower", lower, shapes, dtype), spread("upper", upper, shapes, dtype)
    for name, bound, (wanted, holds) in (
        ("lower", lower, _checks.LOWER_BOUND),
        ("upper", upper, _checks.UPPER_BOUND),
    ):
        if _checks.is_concrete(bound) and not np.all(holds(bound)):
            index = int(np.argmin(holds(bound)))
            raise ValueError(f"`{name}` must be {wanted}, got {bound[index]} at index {index}.")
    if not _checks.is_concrete((lower, upper)):
        valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        return jnp.where(valid, lower, jnp.nan), jnp.where(valid, upper, jnp.nan)
    if np.any(lower > upper):
        index = int(np.argmax(lower > upper))
        raise ValueError(
            f"`lower` must not exceed `upper`, got {lower[index]} and {upper[index]} "
            f"at index {index}."
        )
    return lower, upper


def check_some_finite(lower: Any, upper: Any) -> None:
    """Raises if two vectors of bounds are seen to bound nothing."""
    if _checks.is_concrete((lower, upper)) and np.all(np.isinf(lower) & np.isinf(upper)):
        raise ValueError("`lower` and `upper` are both infinite: give a bound, such as upper=0.")
