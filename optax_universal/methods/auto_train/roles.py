"""Parameter groups: which leaves are matrices, and which are biases and gains, even if stacked.

A wrong guess costs some speed, and by default moves no answer: see `decay`.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from optax_universal._trees import _prefix
from optax_universal._trees._tree import Tree

# The names of biases and gains in Flax, Equinox and Haiku. NNX puts `value` after a name.
_VECTOR_NAME = re.compile(r"(bias|scale|offset)$")


def _module_and_name(path: tuple[Any, ...]) -> tuple[tuple[str, ...], str]:
    """A leaf's module and its name."""
    names = [jax.tree_util.keystr((key,), simple=True) for key in path]
    *module, name = (names[:-1] if names[-1:] == ["value"] else names) or [""]
    return tuple(module), name


def _guess_matrices(params: Tree) -> list[bool]:
    """Whether each leaf looks like a matrix."""
    leaves = [(_module_and_name(path), x.shape) for path, x in jax.tree.leaves_with_path(params)]
    shapes = dict(leaves)

    def is_matrix(module: tuple[str, ...], name: str, shape: tuple[int, ...]) -> bool:
        is_haiku_bias = name == "b" and len(shapes.get((module, "w"), ())) > len(shape)
        # A kernel has more axes than its bias. Equinox calls a gain `weight` too.
        is_gain = name == "weight" and shapes.get((module, "bias")) == shape
        return len(shape) > 1 and not (_VECTOR_NAME.search(name) or is_haiku_bias or is_gain)

    return [is_matrix(*place, shape) for place, shape in leaves]


@dataclasses.dataclass(frozen=True)
class Marks:
    """A tree of `True`, `False` and `None`, as a function of the parameters that can be hashed."""

    leaves: tuple[bool, ...]
    structure: Any

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        if wrong := [x for x in leaves if not isinstance(x, bool | np.bool_)]:
            raise TypeError(
                f"`matrices` must hold True, False or None for each leaf, and has {wrong[0]!r}. "
                "Give a tree of those, or a function from the parameters to such a tree."
            )
        return cls(tuple(map(bool, leaves)), structure)

    def __call__(self, params: Tree) -> Tree:
        return jax.tree.unflatten(self.structure, self.leaves)


def as_function(matrices: Any) -> Callable[[Tree], Tree]:
    """The user's `matrices`. A tree may be callable too, as an Equinox model is."""
    leaves = jax.tree.leaves(matrices)
    is_function = callable(matrices) and leaves and all(map(callable, leaves))
    return matrices if is_function else Marks.from_tree(matrices)


def are_matrices(params: Tree, matrices: Callable[[Tree], Tree] | None) -> list[bool]:
    """For each leaf, what `matrices` says, or else a guess."""
    marks = None if matrices is None else Marks.from_tree(matrices(params))(params)
    given = _prefix.split("matrices", marks, jax.tree.structure(params))
    if wrong := [mark for mark in given if not isinstance(mark, bool | None)]:
        raise ValueError(
            f"`matrices` does not fit the parameters: it has {wrong[0]!r} where they have an "
            "array. Give True, False or None there."
        )
    pairs = zip(given, _guess_matrices(params), strict=True)
    return [guess if mark is None else mark for mark, guess in pairs]
