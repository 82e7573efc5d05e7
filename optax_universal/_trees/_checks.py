"""Input validation for the numbers that users pass.

A concrete bad value raises. A traced one cannot, so it is replaced by NaN, which a
driver reports as `Status.NON_FINITE` for that batch element alone.
"""

import numbers
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

Rule = tuple[str, Callable[[Any], Any]]

POSITIVE: Rule = ("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE: Rule = ("zero or more, and finite", lambda x: (x >= 0) & (x < np.inf))
RADIUS: Rule = ("zero or more", lambda x: x >= 0)
FINITE: Rule = ("finite", lambda x: abs(x) < np.inf)
LOWER_BOUND: Rule = ("a number or -inf", lambda x: x < np.inf)
UPPER_BOUND: Rule = ("a number or inf", lambda x: x > -np.inf)
DECAY: Rule = ("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
_FROM_ZERO = NON_NEGATIVE, RADIUS, DECAY

# A schedule that ends at zero can undershoot by a rounding error of its first value. Optax's
# compute in float32 whatever the dtype of their result. This allows for first values up to 500.
_SCHEDULE_ROUNDING = 500 * float(np.finfo(np.float32).eps)

_HALF_PRECISION = (
    " It may have been rounded to {}: `optax.inject_hyperparams` does that unless you pass "
    "hyperparam_dtype=jnp.float32."
)


def _is_half(x: Any) -> bool:
    return getattr(x, "dtype", None) in (jnp.bfloat16, jnp.float16)


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` can be read in this process now."""
    return not any(
        isinstance(x, jax.core.Tracer)
        or (isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated))
        for x in jax.tree.leaves(tree)
    )


def _round_up_to_zero(value: Any, values: Any) -> Any:
    """`values`, which are `value` as an array, with zero where a schedule may have undershot it.

    A number that JAX did not compute can be off only by the rounding of its own dtype.
    """
    allowed = _SCHEDULE_ROUNDING
    if not isinstance(value, jax.Array) and values.dtype == np.float64:
        allowed *= float(np.finfo(np.float64).eps / np.finfo(np.float32).eps)
    undershot = (values < 0) & (values >= -allowed)
    if isinstance(values, np.ndarray):
        return np.where(undershot, np.zeros_like(values), values) if undershot.any() else values
    return jnp.where(undershot, 0, values)


def array(name: str, value: Any, rule: Rule, *, allow_complex: bool = False) -> Any:
    """`value` as floats that obey `rule`.

    Concrete scalars all become Python floats, so that `5`, `5.0` and `np.float32(5)`
    share one compilation.
    """
    wanted, holds = rule
    concrete = is_concrete(value)
    values: Any = np.asarray(value) if concrete else jnp.asarray(value)
    kinds = [jnp.integer, jnp.floating, *([jnp.complexfloating] if allow_complex else [])]
    if not any(jnp.issubdtype(values.dtype, kind) for kind in kinds):
        raise TypeError(f"`{name}` must hold real numbers, got {value!r}.")
    if jnp.issubdtype(values.dtype, jnp.integer):
        values = values.astype(float)
    if rule in _FROM_ZERO and (rounded := _round_up_to_zero(value, values)) is not values:
        value = values = rounded
    if not concrete:
        return jnp.where(holds(values), values, jnp.nan)
    if not np.all(holds(values)):
        hint = _HALF_PRECISION.format(values.dtype) if _is_half(values) else ""
        raise ValueError(f"`{name}` must be {wanted}, got {value}.{hint}")
    if values.ndim == 0:
        return values.item()
    return value if isinstance(value, jax.Array) else values.copy()


def number(name: str, value: Any, rule: Rule) -> chex.Numeric:
    """`value` as one float that obeys `rule`."""
    checked = array(name, value, rule)
    if np.ndim(checked):
        raise ValueError(
            f"`{name}` must be one number, got shape {np.shape(checked)}. "
            "Use `jax.vmap` or `ou.sweep` to try several."
        )
    return checked


def decay(name: str, value: Any) -> chex.Numeric:
    """`value` as a rate of decay.

    `optax.inject_hyperparams` rounds to the parameters' dtype, where 0.999 can become 1. So a 1
    in half precision stands for the middle of the rates that round to it.
    """
    if _is_half(value):
        xp: Any = np if is_concrete(value) else jnp
        wide = xp.asarray(value).astype(np.float32)
        value = xp.where(wide == 1, 1 - float(jnp.finfo(value.dtype).eps) / 8, wide)
    return number(name, value, DECAY)


def optional_number(name: str, value: Any, rule: Rule) -> chex.Numeric | None:
    """Like `number`, and `None` passes."""
    return None if value is None else number(name, value, rule)


def tree(name: str, values: Any, rule: Rule, *, allow_complex: bool = False) -> Any:
    """Applies `array` to each leaf of `values`."""
    if values is None:
        raise TypeError(f"`{name}` must be a number, an array or a tree of them, got None.")
    return jax.tree.map(lambda x: array(name, x, rule, allow_complex=allow_complex), values)


def data(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple."""
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple: write args=(data,) for a single item.")
    return tuple(args)


def integers_fit(name: str, x: Any) -> None:
    """Raises if `x` holds integers that would wrap around in JAX's narrower dtype."""
    if not (isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "iu" and x.size):
        return
    dtype = jax.dtypes.canonicalize_dtype(x.dtype)
    for extreme in (int(x.min()), int(x.max())) if dtype != x.dtype else ():
        if not np.iinfo(dtype).min <= extreme <= np.iinfo(dtype).max:
            raise ValueError(
                f"`{name}` holds the integer {extreme}, which would wrap around in JAX's {dtype}. "
                "Subtract an origin and convert to floats, as in `(t - t[0]) / 1000`, or call "
                'jax.config.update("jax_enable_x64", True).'
            )


def flag(name: str, value: Any) -> bool:
    """`value`, which chooses what is compiled, and so must be `True` or `False`."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def count(name: str, value: Any, minimum: int) -> int:
    """`value` as a Python integer that fixes a shape or a loop's length."""
    if not is_concrete(value):
        raise TypeError(
            f"`{name}` fixes the compiled program and cannot be traced: pass a Python int."
        )
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")
    return int(value)


def shaped_like(name: str, result: Any, params: Any) -> Any:
    """`result`, which the user's function `name` must have shaped like `params`."""
    shapes = [
        (jax.tree.structure(x), list(map(np.shape, jax.tree.leaves(x)))) for x in (result, params)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"`{name}` must give a tree shaped like the parameters, "
            f"{jax.tree.map(np.shape, params)}, but gave {jax.tree.map(np.shape, result)}."
        )
    return result


def scalar_result(name: str, result: Any) -> Any:
    """`result`, which the user's function `name` must have made one real number."""
    if not jax.tree_util.all_leaves([result]) or np.ndim(result):
        raise ValueError(
            f"`{name}` must return a scalar, but returned shape {jax.tree.map(np.shape, result)}. "
            "Reduce it with `jnp.mean` or `jnp.sum`, and return nothing else."
        )
    if not jnp.issubdtype(jnp.result_type(result), jnp.floating):
        raise TypeError(
            f"`{name}` must return a real float, but returned {jnp.result_type(result)}."
        )
    return result
