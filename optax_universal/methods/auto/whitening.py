"""A dense preconditioner QQᵀ that whitens the gradient differences.

QQᵀ follows the inverse of their covariance, up to a factor. For a well-specified likelihood that is
the natural gradient's metric, the inverse Hessian. Where the noise is too small for the curvature,
the iterate oscillates, which enlarges the differences and so shortens the steps. Q is kept as a
factor, which in float32 resolves the square of the condition number that a covariance would. Its
update is a space dilation along the gradient difference, as in Shor's r-algorithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree

# The most variables that get a dense preconditioner. Learning it takes some ten gradients for each,
# and a step costs their square, or with a domain or a penalty their cube.
MAX_SIZE = 128
# Each entry of a difference is perturbed by about this fraction, which puts a ridge of half its
# square on the correlation matrix. Exactly collinear columns would otherwise amplify rounding.
PERTURBATION = 7e-4
# The inverse is computed afresh after this many updates, whose rounding errors add up.
REFRESH = 1024


class Whitening(NamedTuple):
    """The dense preconditioner, for the parameters as one vector. The names are a saved format.

    Attributes:
      factor: Q. It applies within the diagonal scaling u, so a gradient g has the norm |Qᵀ(ug)|.
      inverse: the inverse of Q. A move v has the norm |Q⁻¹(v / u)|.
    """

    factor: jax.Array
    inverse: jax.Array

    @staticmethod
    def identity(like: Tree, dense: bool) -> "Whitening":
        """The preconditioner that changes nothing: matrices if `dense`, and else scalars.

        It is never `None`, since Optax needs a state's structure to be the same for all parameters.
        """
        zero = _tree.scalar(0, like)
        one = jnp.eye(_tree.size(like), dtype=zero.dtype) if dense else zero + 1
        return Whitening(one, one)

    @property
    def is_dense(self) -> bool:
        """Whether it has matrices, and so can learn."""
        return self.factor.ndim == 2

    def updated(self, difference: jax.Array, t: jax.Array, rate: jax.Array) -> "Whitening":
        """The preconditioner after gradient `t`.

        Args:
          difference: the gradient difference times u, over the usual norm of such differences.
          t: the number of gradients so far.
          rate: the weight of this difference in the covariance.
        """
        whitened = (difference * (1 + PERTURBATION * _flat.probe(difference, t))) @ self.factor
        norm = _tree.sqrt(whitened @ whitened)
        # A variable whose gradient has never changed is left out, or its steps would only grow.
        seen = whitened != 0
        size = jnp.maximum(jnp.sum(seen, dtype=norm.dtype), 1)
        along = whitened / _tree.nonzero(norm)
        contraction = jax.lax.rsqrt(1 + rate * size * norm**2)
        # For a difference of the usual size the determinant stays the same.
        expansion = jnp.where(seen, (1 + rate * size) ** (0.5 / size), 1)
        factor = self.factor + (contraction - 1) * jnp.outer(self.factor @ along, along)
        inverse = self.inverse + (1 / contraction - 1) * jnp.outer(along, along @ self.inverse)
        factor, inverse = factor * expansion[None, :], inverse / expansion[:, None]
        inverse = _tree.select_rarely(t % REFRESH == 0, lambda: jnp.linalg.inv(factor), inverse)
        return Whitening(factor, inverse)
