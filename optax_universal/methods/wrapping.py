"""What the wrappers share that hand another Optax optimizer a changed loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_universal._trees._tree import Tree


def checked_inner(inner: Any) -> optax.GradientTransformationExtraArgs:
    """`inner`, with an `update` that takes extra arguments."""
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(f"`inner` must be an Optax optimizer, such as ou.auto(), got {inner!r}.")
    return optax.with_extra_args_support(inner)


def for_changed_loss(
    extra_args: dict[str, Any],
    grads: Tree,
    value_here: Callable[[Any], jax.Array],
    value_at: Callable[[Any, Tree], jax.Array],
) -> dict[str, Any]:
    """`extra_args`, in which those that describe the loss describe the changed one.

    Args:
      extra_args: the keywords given to `update`.
      grads: the changed loss's gradient.
      value_here: maps the loss's value at the current point to the changed one.
      value_at: does so for a value and the point where it was taken.
    """
    changed: dict[str, Any] = {}
    if "value" in extra_args:
        changed["value"] = value_here(extra_args["value"])
    if "grad" in extra_args:
        changed["grad"] = grads
    if value_fn := extra_args.get("value_fn"):
        changed["value_fn"] = functools.wraps(value_fn)(
            lambda params, **named: value_at(value_fn(params, **named), params)
        )
    return extra_args | changed
