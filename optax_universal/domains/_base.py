"""The interface of a closed convex set: Euclidean and Bregman projections, norms and diameters."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp

from optax_universal._tracing import _jaxprs
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree

Function = TypeVar("Function", bound=Callable[..., Any])

# The methods that a run may call, with their arguments: x is shaped like the parameters, w is
# too but real, and s is a scalar.
_SIGNATURES = (
    {"project_weighted": "xw", "mirror_step": "xxs"}
    | dict.fromkeys(
        ("project", "linear_minimizer", "to_mirror", "from_mirror", "norm", "dual_norm"), "x"
    )
    | dict.fromkeys(("diameter", "bregman_diameter", "bregman_radius", "widths"), "x")
)
# What a method raises if it cannot take traced points of that structure, or is only a stub.
_CANNOT_TAKE = TypeError, ValueError, LookupError, AttributeError, AssertionError, RuntimeError


class Domain(Node, abc.ABC):
    """A closed convex set that holds the whole parameter tree as one vector.

    To write your own, subclass this, set attributes in `__init__` and define `project`.
    Each further method that you define turns on a feature:

    | define | to get |
    |---|---|
    | `diameter` | the papers' methods without a `diameter` argument |
    | `diameter` and `linear_minimizer` | a finite `Solution.gap` |
    | `project_weighted` | per-coordinate steps |
    | `mirror_step`, `to_mirror`, `from_mirror`, norms and diameters | a Bregman geometry |

    A subclass is an immutable pytree without being registered. Its attributes are traced
    under `jit`, except those named in the class attribute `static_fields`.

    Examples:
      >>> class AtMost(ou.domains.Domain):
      ...     def __init__(self, cap):
      ...         self.cap = cap
      ...     def project(self, x):
      ...         return jax.tree.map(lambda v: jnp.minimum(v, self.cap), x)
      >>> print(AtMost(1.0).project(jnp.array([0.5, 2.0])))
      [0.5 1. ]
    """

    @abc.abstractmethod
    def project(self, x: Tree) -> Tree:
        """The Euclidean projection: the point of the set nearest to `x`, whatever the geometry."""

    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        """The weighted projection: the `y` in the set minimising `sum(weights * (y - x)**2)`."""
        raise NotImplementedError(f"{type(self).__name__} has no weighted projection.")

    def _project_preconditioned(self, x: Tree, scales: Tree) -> Tree:
        """`project_weighted` with the weights `scales**-2`, for scales within 1e9 of 1."""
        return self.project_weighted(x, jax.tree.map(lambda u: 1 / (u * u), scales))

    def linear_minimizer(self, g: Tree) -> Tree:
        """The linear minimisation oracle: a `y` in a bounded set that minimises `<g, y>`."""
        raise NotImplementedError(f"{type(self).__name__} has no linear minimiser.")

    def check(self, params: Tree) -> None:
        """Raises if the set cannot hold arrays of these shapes and dtypes."""
        if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
            raise TypeError(
                f"`params` is complex, which {type(self).__name__} cannot hold. Use L2Ball or "
                "no constraint, or make the real and imaginary parts separate parameters."
            )

    def _check_not_empty(self, params: Tree) -> None:
        """The part of `check` that needs concrete values, and so runs outside `jit`."""

    def prox(self, x: Tree, g: Tree, step: Any) -> Tree:
        """The mirror descent step: the `y` in the set that minimises `step * <g, y> + D(y, x)`.

        `D` is the geometry's Bregman divergence, by default `|y - x|**2 / 2`.
        """
        x = _tree.working(_tree.as_floats(x))
        g = _tree.cast_like(_tree.as_floats(g), x)
        return self.from_mirror(self.mirror_step(self.to_mirror(x), g, _tree.scalar(step, x)))

    def to_mirror(self, x: Tree) -> Tree:
        """A point of the set in the mirror (dual) coordinates that `mirror_step` works in."""
        return x

    def from_mirror(self, z: Tree) -> Tree:
        """The inverse of `to_mirror`."""
        return z

    def mirror_step(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        """`prox`, from and to mirror coordinates."""
        return self._descend(z, g, step)

    def _descend(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        """A projected gradient step."""
        return self.project(_tree.add_scaled(z, -step, g))

    def norm(self, x: Tree) -> jax.Array:
        """The norm in which the mirror map is 1-strongly convex."""
        return _reduce.norm(_tree.as_floats(x))

    def dual_norm(self, g: Tree) -> jax.Array:
        """The dual of `norm`, which measures gradients."""
        return _reduce.norm(_tree.as_floats(g))

    def _distance(self, x: Tree, y: Tree, *, dual: bool = False) -> jax.Array:
        """The norm or dual norm of `x - y`."""
        return _tree.scalar((self.dual_norm if dual else self.norm)(_tree.sub(x, y)), x)

    def diameter(self, params: Tree) -> jax.Array:
        """A bound on the Euclidean distance between two points shaped like `params`."""
        return _tree.scalar(jnp.inf, params)

    def bregman_diameter(self, params: Tree) -> jax.Array:
        """UniXGrad's D: the square root of the largest Bregman divergence in the set."""
        return self.diameter(params) / math.sqrt(2)

    def bregman_radius(self, params: Tree) -> jax.Array:
        """Universal Mirror-Prox's D: the square root of the range of the centred mirror map.

        The default is exact for a set that is symmetric about its centre.
        """
        return self.diameter(params) / math.sqrt(8)

    def widths(self, params: Tree) -> Tree:
        """A bound on the range of each coordinate, as a tree shaped like `params`."""
        return _tree.per_leaf(self.diameter(params), params)

    @property
    def bounded(self) -> bool:
        """Whether `diameter` is finite. A size that was given as a tracer counts as finite."""
        return self._defines("diameter")

    @property
    def euclidean(self) -> bool:
        """Whether `prox` is a gradient step followed by `project`."""
        return not self._defines("mirror_step")

    @property
    def has_linear_minimizer(self) -> bool:
        """Whether `linear_minimizer` may be called."""
        return self.bounded and self._defines("linear_minimizer")

    @property
    def has_weighted_projection(self) -> bool:
        """Whether `project_weighted` may be called."""
        return self._defines("project_weighted")

    @property
    def _has_equality(self) -> bool:
        """Whether the set has an equality constraint, which any rounding error violates."""
        return False

    def _reproject(self, x: Tree) -> Tree:
        """Reprojects `x`, which rounding errors took off the set."""
        return self.project(x)

    def _traced(self, like: Tree) -> Self:
        """The set with the user's methods traced to jaxprs, for points like `like`."""
        traced = {}
        for name, signature in _SIGNATURES.items():
            method = getattr(type(self), name)
            if getattr(method, "__module__", "").startswith("optax_universal."):
                continue
            examples = jax.eval_shape(_examples, like)
            call = jax.tree_util.Partial(_call, self, name)
            try:
                traced[name] = _jaxprs.trace(call, *(examples[kind] for kind in signature))
            except _CANNOT_TAKE:
                # It raises again if a run ever calls it.
                continue
        return self._replace(**traced) if traced else self

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Domain, method)


def _examples(like: Tree) -> dict[str, Tree]:
    return {"x": like, "w": jax.tree.map(jnp.real, like), "s": _tree.scalar(0, like)}


def _call(domain: Domain, method: str, *args: Any) -> Any:
    return getattr(domain, method)(*args)


def on_floats(method: Function) -> Function:
    """Runs a map between points in working precision, on checked, non-empty input."""

    @functools.wraps(method)
    def wrapped(self: Domain, x: Tree, *args: Any, **kwargs: Any) -> Tree:
        x = _tree.as_floats(x)
        if not _tree.size(x):
            return x
        self.check(x)
        self._check_not_empty(x)
        return _tree.cast_like(method(self, _tree.working(x), *args, **kwargs), x)

    return cast(Function, wrapped)


def normalised_weights(weights: Tree, like: Tree) -> Tree:
    """Positive `weights` divided by their largest, which leaves a projection unchanged."""
    weights = _tree.per_leaf(_tree.as_floats(weights), like)
    weights = jax.tree.map(lambda w: _tree.scalar(w, like), weights)
    largest = jax.lax.stop_gradient(_reduce.largest(weights))
    floor = math.sqrt(jnp.finfo(largest.dtype).tiny)
    return jax.tree.map(lambda w: jnp.maximum(w / largest, floor), weights)
