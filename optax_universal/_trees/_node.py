"""The immutable pytree node that domains, penalties and methods derive from."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from optax_universal._trees import _checks


class Node:
    """An object whose attributes are set once and are its pytree children.

    Every subclass is registered with JAX. Attributes named in `static_fields` belong
    to the tree's structure instead, so they stay Python values under `jit`. Nodes with equal
    attributes are equal.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(sorted(name for name in fields if name not in self.static_fields))
        static = tuple((n, fields[n]) for n in self.static_fields if n in fields)
        children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names]
        return children, (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update([*zip(names, children, strict=True), *static])
        return node

    def _replace(self, **fields: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable: build a new one to change `{name}`."
            )
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Node):
            return NotImplemented
        (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (self, other))
        return len({structure, other_structure}) == 1 and all(map(_same, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"{value.dtype}{list(value.shape)}" if getattr(value, "ndim", 0) else repr(value)

        shown = (f"{k}={brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def _same(a: Any, b: Any) -> bool:
    """Whether two leaves are known to be interchangeable."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, jax.Array | np.ndarray | np.generic):
        alike = _checks.is_concrete((a, b)) and (a.shape, a.dtype) == (b.shape, b.dtype)
        with jax.ensure_compile_time_eval():
            return alike and bool((a == b).all())
    return (a == b) is True


def function_node(name: str, fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` as a pytree, so that the node holding it can cross `jit` and `vmap`."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {fn!r}.")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn
