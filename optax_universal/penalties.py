"""Convex regularisers that are added to the loss and handled by their proximal operators.

A strength (regularisation weight) is a number, an array, or a tree of them that fits the
parameters. A part whose strength is 0 or `None` is not penalised, as in `L1({"w": 0.1, "b": 0})`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import _jaxprs
from optax_universal._trees import _checks, _prefix, _reduce, _spectral, _tree
from optax_universal._trees._node import Node, function_node
from optax_universal._trees._tree import Tree

__all__ = ["L1", "ElasticNet", "GroupL2", "Nuclear", "Penalty", "Prox", "SquaredL2"]


class Penalty(Node, abc.ABC):
    """The type of all penalties. Each is an immutable pytree; use `Prox` for your own."""

    # The attributes that hold strengths, if the penalty is a sum over leaves.
    _strength_fields: ClassVar[tuple[str, ...]] = ()

    def value(self, x: Tree) -> jax.Array:
        """The penalty at `x`."""
        return self._value(self._checked(x))

    def prox(self, x: Tree, step: Any = 1.0) -> Tree:
        """The proximal operator: the `y` that minimises `step * value(y) + |y - x|**2 / 2`."""
        return _tree.cast_like(self._prox(self._checked(x), step), _tree.as_floats(x))

    def _checked(self, x: Tree) -> Tree:
        x = _tree.working(_tree.as_floats(x))
        if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            raise TypeError(
                "`penalty` needs real parameters: make the real and imaginary parts separate "
                "parameters, or add the term to the loss."
            )
        return x

    def _traced(self, like: Tree) -> Self:
        """The penalty with the user's code traced to jaxprs, for points like `like`."""
        return self

    def _excess(self, x: Tree, y: Tree) -> jax.Array:
        """An upper bound on `value(x) - value(y)` that rounding cannot make too small."""
        a, b = self.value(x), self.value(y)
        moved = _reduce.max_abs(_tree.sub(x, y)) > 0
        return a - b + jnp.where(moved, jnp.finfo(a.dtype).eps * jnp.abs(a), 0)

    @abc.abstractmethod
    def _value(self, x: Tree) -> jax.Array: ...

    @abc.abstractmethod
    def _prox(self, x: Tree, step: Any) -> Tree: ...


def _strength(name: str, strength: Tree) -> Tree:
    """Checks a strength. In a tree, a plain zero becomes `None`, which survives tracing."""
    strength = _checks.tree(name, strength, _checks.NON_NEGATIVE)
    if _tree.is_scalar(strength):
        return strength
    return jax.tree.map(lambda s: None if isinstance(s, float) and s == 0 else s, strength)


def _soft_threshold(x: jax.Array, threshold: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.where(x < 0, -threshold, threshold))


class _Separable(Penalty):
    """`sum(l1 * |x| + l2 / 2 * x**2)`. Its prox also takes a step for each coordinate."""

    _l1_field: ClassVar[str] = ""
    _l2_field: ClassVar[str] = ""

    def _given_strength(self, field: str) -> Tree | None:
        """One term's strength as given, or `None` if that term is absent."""
        strength = vars(self).get(field)
        return strength if jax.tree.leaves(strength) else None

    def _spread(self, field: str, like: Tree) -> Tree:
        return _prefix.spread(field, self._given_strength(field), like, missing=0.0)

    def _value(self, x: Tree) -> jax.Array:
        l1, l2 = self._spread(self._l1_field, x), self._spread(self._l2_field, x)
        return _reduce.total(
            jax.tree.map(lambda v, a, b: a * jnp.abs(v) + b * v * v / 2, x, l1, l2)
        )

    def _excess(self, x: Tree, y: Tree) -> jax.Array:
        def term(u: jax.Array, v: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            return l1 * (jnp.abs(u) - jnp.abs(v)) + l2 * (u - v) * (u + v) / 2

        strengths = self._spread(self._l1_field, x), self._spread(self._l2_field, x)
        return _reduce.total_at_most(jax.tree.map(term, x, y, *strengths))

    def _l1_prox(self, x: Tree, step: Any) -> Tree:
        """The prox of the l1 term: soft thresholding."""
        if self._given_strength(self._l1_field) is None:
            return x
        return jax.tree.map(_soft_threshold, x, _tree.scale(step, self._spread(self._l1_field, x)))

    def _ridge_divisor(self, x: Tree, step: Any) -> Tree:
        """What the prox of the quadratic term divides by."""
        return jax.tree.map(lambda s: 1 + s, _tree.scale(step, self._spread(self._l2_field, x)))

    def _prox(self, x: Tree, step: Any) -> Tree:
        return jax.tree.map(jnp.divide, self._l1_prox(x, step), self._ridge_divisor(x, step))


class L1(_Separable):
    """`strength * sum(|x|)`, the lasso. Its proximal operator is soft thresholding.

    Args:
      strength: zero or more.

    Examples:
      >>> print(ou.penalties.L1(1.0).prox(jnp.array([3.0, 0.5])))
      [2. 0.]
    """

    _strength_fields = ("strength",)
    _l1_field = "strength"

    def __init__(self, strength: Tree) -> None:
        self.strength = _strength("strength", strength)


class SquaredL2(_Separable):
    """`strength / 2 * sum(x**2)`, the ridge penalty (Tikhonov regularisation).

    Args:
      strength: zero or more.
    """

    _strength_fields = ("strength",)
    _l2_field = "strength"

    def __init__(self, strength: Tree) -> None:
        self.strength = _strength("strength", strength)


class ElasticNet(_Separable):
    """The elastic net: `L1(l1)` plus `SquaredL2(l2)`.

    Args:
      l1: zero or more.
      l2: zero or more.
    """

    _strength_fields = ("l1", "l2")
    _l1_field, _l2_field = _strength_fields

    def __init__(self, l1: Tree, l2: Tree) -> None:
        self.l1 = _strength("l1", l1)
        self.l2 = _strength("l2", l2)


class _Leafwise(Penalty):
    """`strength` times a sum of norms within each leaf."""

    _strength_fields = ("strength",)

    def __init__(self, strength: Tree) -> None:
        self.strength = _strength("strength", strength)

    def _map(self, fn: Callable[..., jax.Array], x: Tree, unpenalised: Callable[..., Any]) -> Tree:
        leaves, structure = jax.tree.flatten(x)
        pairs = zip(leaves, _prefix.split("strength", self.strength, structure), strict=True)
        return jax.tree.unflatten(
            structure,
            (unpenalised(v) if s is None or not v.size else fn(v, s) for v, s in pairs),
        )

    def _value(self, x: Tree) -> jax.Array:
        return _reduce.total(self._map(self._leaf_value, x, jnp.zeros_like))

    def _prox(self, x: Tree, step: Any) -> Tree:
        step = _tree.scalar(step, x)
        return self._map(lambda v, s: self._leaf_prox(v, s, step), x, lambda v: v)

    @abc.abstractmethod
    def _leaf_value(self, x: jax.Array, strength: Any) -> jax.Array: ...

    @abc.abstractmethod
    def _leaf_prox(self, x: jax.Array, strength: Any, step: jax.Array) -> jax.Array: ...


class GroupL2(_Leafwise):
    """`strength` times the sum of the Euclidean norms along `axis`, the group lasso.

    Its proximal operator is block soft thresholding.

    Args:
      strength: zero or more. An array gives each group its own, and has the shape of
        the leaf without `axis`.
      axis: the axis along which the entries of one group lie. A scalar is a group.
    """

    static_fields = ("axis",)

    def __init__(self, strength: Tree, axis: int = -1) -> None:
        if not isinstance(axis, int | np.integer):
            raise TypeError(f"`axis` must be an integer, got {axis!r}.")
        super().__init__(strength)
        self.axis = axis

    def _groups(self, x: jax.Array, strength: Any) -> tuple[jax.Array, jax.Array]:
        """The norm and the strength of each group, shaped to broadcast against `x`."""
        if x.ndim == 0:
            return jnp.abs(x), _prefix.spread("strength", strength, x, missing=0.0)
        if not -x.ndim <= self.axis < x.ndim:
            raise ValueError(
                f"`axis` is {self.axis}, but a parameter has shape {x.shape}. "
                "Give that leaf the strength 0, or choose another axis."
            )
        scale = _tree.unit_for(jnp.max(jnp.abs(x), self.axis, keepdims=True))
        norms = scale * _tree.sqrt(jnp.sum((x / scale) ** 2, self.axis, keepdims=True))
        if np.ndim(strength) == x.ndim:
            return norms, _prefix.spread("strength", strength, norms, missing=0.0)
        strength = _prefix.spread("strength", strength, norms.squeeze(self.axis), missing=0.0)
        return norms, jnp.expand_dims(strength, self.axis)

    def _leaf_value(self, x: jax.Array, strength: Any) -> jax.Array:
        return jnp.multiply(*self._groups(x, strength))

    def _leaf_prox(self, x: jax.Array, strength: Any, step: jax.Array) -> jax.Array:
        norms, strength = self._groups(x, strength)
        threshold = step * strength
        return x * jnp.where(norms < threshold, 0, 1 - threshold / _tree.nonzero(norms))


class Nuclear(_Leafwise):
    """`strength` times the nuclear norm of each matrix: the sum of its singular values.

    Its proximal operator is singular value thresholding.

    Args:
      strength: zero or more, one number for each matrix.
    """

    def _matrix_strength(self, x: jax.Array, strength: Any) -> jax.Array:
        if x.ndim != 2 or np.ndim(strength):
            raise ValueError(
                f"Nuclear needs matrices with one `strength` each, got shapes {x.shape} and "
                f"{np.shape(strength)}. Give other leaves the strength 0."
            )
        return _tree.scalar(strength, x)

    def _leaf_value(self, x: jax.Array, strength: Any) -> jax.Array:
        return self._matrix_strength(x, strength) * jnp.linalg.svd(x, compute_uv=False)

    def _leaf_prox(self, x: jax.Array, strength: Any, step: jax.Array) -> jax.Array:
        threshold = step * self._matrix_strength(x, strength)
        shrink = jax.tree_util.Partial(_soft_threshold, threshold=threshold)
        return _spectral.map_singular_values(shrink, x)


class Prox(Penalty):
    """A convex penalty of your own, given by its proximal operator, for use without a domain.

    Args:
      prox_fn: `prox_fn(x, step)` gives the `y` that minimises
        `step * value_fn(y) + |y - x|**2 / 2`.
      value_fn: `value_fn(x)` gives the penalty.

    Examples:
      >>> hinge = ou.penalties.Prox(
      ...     lambda x, step: x - jnp.clip(x, 0, step), lambda x: jnp.maximum(x, 0).sum()
      ... )
      >>> print(hinge.prox(jnp.array([3.0, -1.0])))
      [ 2. -1.]
    """

    def __init__(self, prox_fn: Callable[..., Tree], value_fn: Callable[[Tree], Any]) -> None:
        self.prox_fn = function_node("prox_fn", prox_fn)
        self.value_fn = function_node("value_fn", value_fn)

    def _traced(self, like: Tree) -> Self:
        step = jax.ShapeDtypeStruct((), _tree.real_dtype(like))
        return self._replace(
            prox_fn=_jaxprs.trace(self.prox_fn, like, step),
            value_fn=_jaxprs.trace(self.value_fn, like),
        )

    def _value(self, x: Tree) -> jax.Array:
        return _tree.scalar(_checks.scalar_result("value_fn", self.value_fn(x)), x)

    def _prox(self, x: Tree, step: Any) -> Tree:
        return _checks.shaped_like("prox_fn", self.prox_fn(x, _tree.scalar(step, x)), x)
