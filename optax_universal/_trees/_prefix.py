"""Pytree prefixes: broadcasting bounds, strengths and the like over a tree of parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _partial
from optax_universal._trees._tree import Tree


def split(name: str, values: Tree, structure: Any) -> list[Any]:
    """The part of `values` that belongs to each leaf of the treedef `structure`.

    A number, an array or `None` covers the whole subtree where it stands.
    """
    if values is None or jax.tree_util.all_leaves([values]) or structure.num_nodes == 1:
        return [values] * structure.num_leaves
    node: Any
    children, node = jax.tree.flatten(values, is_leaf=lambda x: x is not values)
    if node.node_data() != structure.node_data() or len(children) != len(structure.children()):
        raise ValueError(
            f"`{name}` does not fit the parameters: it has {jax.tree.structure(values)} where "
            f"they have {structure}. Give one number, or a tree with the same containers."
        )
    pairs = zip(children, structure.children(), strict=True)
    return [part for child, subtree in pairs for part in split(name, child, subtree)]


def spread(name: str, values: Tree, like: Tree, *, missing: float | None = None) -> Tree:
    """`values` with the structure, shapes and dtypes of `like`.

    Args:
      name: the argument to blame in an error.
      values: a prefix of `like`. A list that stands where `like` has an array is an array.
      like: the parameters.
      missing: what `None` in `values` means, if it is allowed.
    """
    leaves, structure = jax.tree.flatten(like)

    def fit(part: Any, leaf: jax.Array) -> jax.Array:
        part = jax.tree.map(lambda x: missing if x is None else x, part, is_leaf=_partial.is_none)
        if not (isinstance(part, list | tuple) or jax.tree_util.all_leaves([part])):
            raise ValueError(
                f"`{name}` does not fit the parameters: it has {part!r} where they have an "
                "array. Give a number or an array there."
            )
        if any(map(jnp.iscomplexobj, jax.tree.leaves(part))) and not jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` is complex and the parameters are real: make them agree.")
        part = jnp.asarray(part, leaf.dtype)
        sizes = zip(reversed(part.shape), reversed(leaf.shape), strict=False)
        if part.ndim > leaf.ndim or any(have not in (1, want) for have, want in sizes):
            raise ValueError(
                f"`{name}` of shape {part.shape} does not fit a parameter of shape {leaf.shape}. "
                "Give one number, or an array that broadcasts to the parameter."
            )
        return part if part.shape == leaf.shape else jnp.broadcast_to(part, leaf.shape)

    return jax.tree.unflatten(structure, map(fit, split(name, values, structure), leaves))
