"""Whether a function is affine, read from its trace.

`vmap` follows a value through every operation, and refuses to leave unbatched a result that it has
reached. This can go when JAX can be asked directly what a result depends on.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_universal._compiler import Tree


def is_affine(fn: Callable[[Tree], Tree], like: Tree) -> bool:
    """Whether the derivative of `fn` is computed with no use of the point. In doubt it is not."""

    def slope(point: Tree) -> Tree:
        result, pull_back = jax.vjp(fn, point)
        return pull_back(jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), result))

    points = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), like)
    try:
        jax.eval_shape(jax.vmap(slope, out_axes=None), points)
    except (ValueError, NotImplementedError):
        return False
    return True
