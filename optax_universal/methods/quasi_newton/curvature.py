"""The BFGS matrices, in full or with limited memory (L-BFGS).

A curvature pair is a step s and the gradient difference y, here both divided by `sqrt(s @ y)`. It
turns the inverse Hessian H into `V.T @ H @ V + outer(s, s)`, where `V = I - outer(y, s)`. So H is
always `A.T @ diag(scaling**2) @ A + C`, and the diagonal preconditioner `diag(scaling**2)` can
change without the loss of any pair.

Products are taken in the scaled variables, in which the initial matrix is the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _tree

Product = Callable[[jax.Array], jax.Array]

# Up to this many variables the matrices are full. With a domain its n**3 operations then cost
# about as much as a gradient on a million numbers.
FULL_BFGS_VARIABLES = 96
# Beyond that it keeps as many pairs as fit in this many numbers, which stay in the cache, but at
# least and at most these. With a domain or a penalty a step goes through them several times.
CACHED, FEWEST, MOST, MOST_WITH_PROX = 2**19, 10, 50, 30


def default_memory(size: int, with_prox: bool) -> int:
    """The number of pairs in a limited memory for `size` variables."""
    return min(max(CACHED // max(size, 1), FEWEST), MOST_WITH_PROX if with_prox else MOST)


class Memory(NamedTuple):
    """The arrays of either form. `Full` and `Limited` say what they hold."""

    left: jax.Array
    right: jax.Array
    products: jax.Array


def _inverse_root(matrix: jax.Array) -> jax.Array:
    """An R with `R.T @ R` the inverse of `matrix`, whose diagonal is raised by its rounding."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    raised = matrix + jnp.diag(size**0.5 * eps * jnp.diag(matrix))
    factor = jax.scipy.linalg.cholesky(raised, lower=True)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(size, dtype=matrix.dtype), lower=True)


class Full(NamedTuple):
    """All pairs so far. `left` is A, `right` is the scaled C, and `products` is unused."""

    memory: Memory
    scaling: jax.Array

    @staticmethod
    def empty(like: jax.Array) -> Memory:
        eye = jnp.eye(like.size, dtype=like.dtype)
        return Memory(eye, 0 * eye, jnp.zeros((), like.dtype))

    def cleared(self, condition: jax.Array) -> "Full":
        return self._replace(memory=_tree.select(condition, self.empty(self.scaling), self.memory))

    def rescaled(self, scaling: jax.Array) -> "Full":
        ratio = self.scaling / scaling
        right = ratio[:, None] * self.memory.right * ratio[None]
        return Full(self.memory._replace(right=right), scaling)

    def updated(self, s: jax.Array, y: jax.Array, pairs: jax.Array, condition: jax.Array) -> "Full":
        A, C, unused = self.memory
        s, y = jnp.where(condition, s, 0), jnp.where(condition, y, 0)
        A -= jnp.outer(A @ y, s)
        s, y = s / self.scaling, y * self.scaling
        C -= jnp.outer(C @ y, s)
        C += jnp.outer(s, s - y @ C)
        return Full(Memory(A, (C + C.T) / 2, unused), self.scaling)

    def _scaled_left(self) -> jax.Array:
        return self.memory.left * (self.scaling[:, None] / self.scaling[None])

    def inverse_times(self, v: jax.Array) -> jax.Array:
        """H @ v."""
        return (self._scaled_left() @ v) @ self._scaled_left() + self.memory.right @ v

    def matrices(self) -> tuple[jax.Array, jax.Array]:
        """The Hessian B, and its inverse H."""
        inverse = self._scaled_left().T @ self._scaled_left() + self.memory.right
        root = _inverse_root(inverse)
        return root.T @ root, inverse


class Limited(NamedTuple):
    """The latest pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

    `left` is S and `right` is Y, with a pair in each row and the newest in place of the oldest.
    Split `S @ Y.T` into L, where s is newer than y, and R. `products` holds the
    inverse of R, and L. Rows that are not in use have zeros there.
    """

    memory: Memory
    scaling: jax.Array

    @staticmethod
    def empty(like: jax.Array, rows: int) -> Memory:
        pairs = jnp.zeros((rows, like.size), like.dtype)
        return Memory(pairs, pairs, jnp.zeros((2, rows, rows), like.dtype))

    def cleared(self, condition: jax.Array) -> "Limited":
        products = jnp.where(condition, 0, self.memory.products)
        return self._replace(memory=self.memory._replace(products=products))

    def rescaled(self, scaling: jax.Array) -> "Limited":
        return self._replace(scaling=scaling)

    def _rows_in_use(self) -> jax.Array:
        return jnp.diag(self.memory.products[0])

    def updated(
        self, s: jax.Array, y: jax.Array, pairs: jax.Array, condition: jax.Array
    ) -> "Limited":
        S, Y, products = self.memory
        row = pairs % len(S)
        # This keeps the coordinates that rest at a bound or at zero apart from the others.
        y = jnp.where(s == 0, 0, y)
        S, Y = (M.at[row].set(jnp.where(condition, v, M[row])) for M, v in ((S, s), (Y, y)))
        new = (jnp.arange(len(S), dtype=row.dtype) == row).astype(s.dtype)
        # R is triangular in order of age, so its inverse loses the oldest row as R does.
        inverse, lower = products * jnp.outer(1 - new, 1 - new)[None]
        lower += jnp.outer(new, jnp.diag(inverse) * (Y @ s))
        inverse += jnp.outer(new - inverse @ (S @ y), new)
        products = jnp.where(condition, jnp.stack([inverse, lower]), products)
        return Limited(Memory(S, Y, products), self.scaling)

    def inverse_times(self, v: jax.Array) -> jax.Array:
        """H @ v."""
        (S, Y, (inverse, _)), scaling = self.memory, self.scaling
        along = inverse @ (S @ (v / scaling))
        rest = v - scaling * (along @ Y)
        return rest + ((along - Y @ (scaling * rest)) @ inverse) @ S / scaling

    def hessian(self) -> Product:
        """The product with B."""
        (S, Y, (_, lower)), scaling, used = self.memory, self.scaling, self._rows_in_use()
        S = used[:, None] * S / scaling[None]
        root = _inverse_root(S @ S.T + lower @ lower.T + jnp.diag(1 - used))

        def times(v: jax.Array) -> jax.Array:
            along = used * (Y @ (scaling * v))
            taken = (root @ (S @ v + lower @ along)) @ root
            return v - taken @ S + scaling * ((along - taken @ lower) @ Y)

        return times


Curvature = Full | Limited
