"""The optimizer state that all methods share, and reading the answer from it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from optax_universal._trees import _checks
from optax_universal._trees._tree import Tree

STRAYED = (
    "`params` was not at the point that the method asked for, so its answer cannot be "
    "trusted. Its updates must be applied unchanged: put it last in `optax.chain`, with "
    "clipping and weight decay before it, and give constraints to it as its `domain`. "
    "After changing `params` by hand, call `init` again."
)


class MethodState(NamedTuple):
    """The state of every method. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      count: the number of gradients used, which also fixes the phase.
      iterates: the method's own variables.
      peak: the largest l-infinity norm of `params` seen, which scales the rounding error that
        `strayed` allows.
      strayed: whether `params` was ever found away from the query point.
    """

    count: jax.Array  # type: ignore[assignment]
    iterates: Any
    peak: jax.Array
    strayed: jax.Array


def method_states(state: Any) -> list[MethodState]:
    """The states of our methods, wherever wrappers have put them."""

    def is_untyped(node: Any) -> bool:
        return isinstance(node, Mapping) and set(node) == set(MethodState._fields)

    nodes = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, MethodState) or is_untyped(x))
    if any(map(is_untyped, nodes)):
        raise TypeError(
            "`state` was restored as plain dictionaries. Restore it with "
            "`optimizer.init(params)` as the target, so that it gets its types back."
        )
    return [node for node in nodes if isinstance(node, MethodState)]


def _unboxed_path(path: tuple[Any, ...]) -> tuple[Any, ...]:
    """A leaf's path, without the box that Flax NNX puts around some arrays."""
    return path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path


def _merge(answer: Tree, params: Tree) -> Tree:
    """`params` with the leaves that `answer` covers taken from it."""
    found = {_unboxed_path(path): x for path, x in jax.tree.leaves_with_path(answer)}
    if list(found) == [()] and not jax.tree_util.all_leaves([params]):
        # `optax.flatten` showed the method one long vector.
        flat, unravel = ravel_pytree(params)
        if flat.shape == np.shape(found[()]):
            return unravel(jnp.asarray(found[()], flat.dtype))

    def take(path: tuple[Any, ...], leaf: Any) -> Any:
        if _unboxed_path(path) not in found:
            return leaf
        x = jnp.asarray(found.pop(_unboxed_path(path)), jnp.result_type(leaf))
        return x.reshape(np.shape(leaf)) if x.ndim == 1 and x.size == np.size(leaf) else x

    merged = jax.tree.map_with_path(take, params)
    if found:
        raise ValueError(
            f"`params` has no leaf at {[jax.tree_util.keystr(path) for path in found]}, where "
            "`state` has one. Pass the parameters that this state was made for."
        )
    return merged


def has_strayed(state: Any) -> jax.Array:
    """Whether any method in `state` was given a gradient at the wrong point."""
    flags = jax.tree.leaves([found.strayed for found in method_states(state)])
    return jnp.any(jnp.array([jnp.any(flag) for flag in flags], bool))


def answer(state: Any, params: Tree) -> Tree:
    """`eval_params` without its check."""
    for found in method_states(state):
        point = found.iterates.answer()
        if point is not None:
            params = _merge(point, params)
    return params


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """The answer of a run: the point that the method's theorem is about.

    In an Optax loop `params` is only the next point to query. This finds our methods
    inside any Optax wrappers and returns `params` with their answers put in. Parts that
    belong to other optimizers are returned as they are.

    Args:
      state: the optimizer's state.
      params: the current parameters.

    Returns:
      A tree with the structure and dtypes of `params`.

    Raises:
      ValueError: if the method's updates were rescaled or otherwise changed on their way
        into `params`. Under `jit` the result is NaN instead.

    Examples:
      >>> opt = optax.chain(optax.clip(10.0), ou.unixgrad(ou.domains.Box(0.0, 1.0)))
      >>> params = jnp.array([0.5, 0.5])
      >>> state = opt.init(params)
      >>> for _ in range(20):
      ...     updates, state = opt.update(params - jnp.array([2.0, -1.0]), state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> print(ou.eval_params(state, params))
      [1. 0.]
    """
    if isinstance(params, MethodState) or method_states(params):
        raise TypeError("`state` and `params` are swapped: call eval_params(state, params).")
    if not method_states(state):
        return params
    point, strayed = answer(state, params), has_strayed(state)
    if _checks.is_concrete(strayed):
        if strayed:
            raise ValueError(STRAYED)
        return point

    def nan_if_strayed(x: Any) -> Any:
        floating = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(strayed, jnp.nan, x) if floating else x

    return jax.tree.map(nan_if_strayed, point)
