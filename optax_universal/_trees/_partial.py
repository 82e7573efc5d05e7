"""Partial trees, which have `None` in the place of each leaf that is not optimised."""

from typing import Any

import jax

from optax_universal._trees._tree import Tree


def is_none(x: Any) -> bool:
    """The `is_leaf` that makes a tree map visit the missing leaves."""
    return x is None


def restricted(tree: Tree, like: Tree) -> Tree:
    """The leaves of `tree` that the partial tree `like` has."""
    return jax.tree.map(lambda x, y: None if x is None else y, like, tree, is_leaf=is_none)


def completed(part: Tree, tree: Tree) -> Tree:
    """The partial tree `part`, with its missing leaves taken from `tree`."""
    return jax.tree.map(lambda x, y: y if x is None else x, part, tree, is_leaf=is_none)
