"""The proximal Newton model: a quadratic plus the penalty, over the domain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box, Domain, Unconstrained
from optax_universal.penalties import Penalty

# Prox-gradient steps stay this far below the inverse of the curvature.
MARGIN = 0.95


class Proposal(NamedTuple):
    """A trial point, with the `slope` and the `curvature` that `Search` describes.

    Attributes:
      residual: the gradient at x plus a subgradient, at `point`, of the penalty and the domain.
    """

    point: jax.Array
    slope: jax.Array
    curvature: jax.Array
    residual: jax.Array


class Terms(NamedTuple):
    """The domain and the penalty, for vectors that stand for trees like `like`."""

    domain: Domain
    penalty: Penalty | None
    like: Tree

    @property
    def absent(self) -> bool:
        return self.penalty is None and isinstance(self.domain, Unconstrained)

    @property
    def allows_scaling(self) -> bool:
        """Whether the prox can take a step for each coordinate."""
        is_real = _flat.length(self.like) == _tree.size(self.like)
        weighted = _composite.has_prox(self.domain, self.penalty, per_coordinate=True)
        return self.absent or (is_real and weighted)

    def prox(self, x: jax.Array, scaling: jax.Array) -> jax.Array:
        """The prox with the steps `scaling**2`. They are all equal unless `allows_scaling`."""
        if self.penalty is None:
            scaling /= jnp.max(scaling)
        limits = jnp.finfo(x.dtype)
        steps = jnp.clip(scaling**2, limits.tiny, limits.max / 4)
        step = _flat.unflatten(steps, self.like) if self.allows_scaling else steps[0]
        end = _composite.prox(self.domain, self.penalty, _flat.unflatten(x, self.like), step)
        return _flat.flatten(end)

    def value(self, x: jax.Array) -> jax.Array:
        """The penalty."""
        value = 0 if self.penalty is None else self.penalty.value(_flat.unflatten(x, self.like))
        return _tree.scalar(value, x)


class Model(NamedTuple):
    """The linear and the exact part of the model, for steps from `x` divided by `scaling`.

    Attributes:
      grads: the gradient at `x`, in those scaled variables.
    """

    terms: Terms
    x: jax.Array
    grads: jax.Array
    scaling: jax.Array

    @staticmethod
    def scaled(terms: Terms, x: jax.Array, grads: jax.Array, scaling: jax.Array) -> "Model":
        """The model for a gradient that is not yet scaled."""
        return Model(terms, x, scaling * grads, scaling)

    def free_proposal(self, move: jax.Array) -> Proposal:
        """The proposal of a Newton `move`, where there is no domain and no penalty."""
        slope = self.grads @ move
        return Proposal(self.x + self.scaling * move, slope, -slope, self.grads / self.scaling)

    def balanced(self, B: jax.Array, H: jax.Array) -> tuple["Model", jax.Array, jax.Array]:
        """The model, its Hessian and the inverse, rescaled so that 1 is a safe step size.

        The scaling is Jacobi's, for an even diagonal, if the prox allows it, and else isotropic.
        """
        equal = jnp.min(self.scaling) / self.scaling
        ratio = jax.lax.rsqrt(jnp.diag(B)) if self.terms.allows_scaling else equal
        ratio *= jnp.sqrt(MARGIN / jnp.max(ratio * (jnp.abs(B) @ ratio)))
        model = self._replace(grads=self.grads * ratio, scaling=self.scaling * ratio)
        return model, B * jnp.outer(ratio, ratio), H / jnp.outer(ratio, ratio)

    def prox(self, move: jax.Array, step: float | jax.Array = 1.0) -> tuple[jax.Array, jax.Array]:
        """Where the prox takes `move`, and what it adds to it.

        The addition is exactly zero where nothing binds, however small the move is beside `x`.
        """
        free = self.x + self.scaling * move
        end = self.terms.prox(free, self.scaling * step**0.5)
        return end, (end - free) / self.scaling

    def sharp_prox(self, move: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`prox`, with most of the rounding of `x` taken out of what it adds.

        In float32 that error swamps the gradient along a narrow valley. The prox with a longer
        step leads back to the same point from further out, where the error counts for less.
        """
        end, added = self.prox(move)
        is_exact = self.terms.penalty is None and isinstance(self.terms.domain, Box)
        if is_exact or end.dtype == jnp.float64:
            return end, added
        step = float(jnp.finfo(end.dtype).eps) ** -0.5
        return end, self._replace(x=end).prox(-step * added, step)[1] / step

    def slope(self, end: jax.Array, bound: jax.Array) -> jax.Array:
        """The directional derivative to `end`, or a known `bound` where rounding hides it."""
        move, (_, penalty, like) = (end - self.x) / self.scaling, self.terms
        sizes = jnp.where(end == self.x, 0, jnp.abs(self.grads * (self.x / self.scaling)))
        slope, rounding = self.grads @ move, 2 * jnp.finfo(end.dtype).eps * jnp.sum(sizes)
        if penalty is not None:
            slope += penalty._excess(_flat.unflatten(end, like), _flat.unflatten(self.x, like))
            rounding += 2 * jnp.finfo(end.dtype).eps * jnp.abs(self.terms.value(self.x))
        return jnp.clip(bound, slope - rounding, slope + rounding)
