"""Linearisation: a JVP that JAX can transpose, whichever mode the function has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._tracing import _errors, _jaxprs, _modes, _primitives
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree

_NO_SECOND_DERIVATIVE = (
    "This needs second derivatives of the function and of any `constraints`, and first ones of "
    "any `domain` and `penalty`, and JAX cannot take one of them. Write the backward pass of a "
    "`custom_vjp` in JAX, or use `jax.custom_jvp`. With Diffrax, pass "
    "`adjoint=diffrax.DirectAdjoint()` to `diffeqsolve`."
)


def supported_modes(fn: Callable[[Tree], jax.Array], x: Tree, source: Tree) -> _modes.Modes:
    """The modes of `fn` at `x`, whose users' code is in the tree `source`.

    They are not always those of that code: `fn` may be its gradient, or vary its data.
    """
    names = {
        n for f in _jaxprs.traced_functions(source) for n in _primitives.names(f.code.open_jaxpr)
    }
    plain = all(map(_primitives.is_ordinary, names - {_primitives.CUSTOM_JVP}))
    if plain and all(modes := _modes.supported(source)):
        return modes
    modes = _modes.supported(_jaxprs.trace(lambda v: fn(v), x))
    if not any(modes):
        raise TypeError(_NO_SECOND_DERIVATIVE)
    return modes


def _transpose_vjp(pull_back: Callable[..., Any], like: jax.Array, tangent: Tree) -> jax.Array:
    return jax.linear_transpose(pull_back, like)((tangent,))[0]


def _jacobian_product(matrix: jax.Array, tangent: Tree) -> jax.Array:
    return matrix @ _flat.flatten(tangent).astype(matrix.dtype)


def linearise(
    fn: Callable[[Tree], jax.Array], x: Tree, source: Tree
) -> tuple[jax.Array, Callable[[Tree], jax.Array]]:
    """`jax.linearize` of a function to a real vector, whose users' code is in the tree `source`.

    The linear map is a pytree. It holds the Jacobian as a matrix if `fn` has one mode only, unless
    that is reverse mode and the backward pass can be transposed.
    """
    modes = supported_modes(fn, x, source)
    if all(modes):
        return jax.linearize(fn, x)
    if modes.reverse:
        out, pull_back = jax.vjp(fn, x)
        push_forward = Partial(_transpose_vjp, pull_back, out)
        with _errors.suppress_refusal():
            jax.eval_shape(lambda v: jax.linear_transpose(push_forward, v)(out), x)
            return out, push_forward
    like = jax.tree.map(jnp.asarray, x)
    out, matrix = _modes.jacobian(
        lambda v: fn(_tree.cast_like(_flat.unflatten(v, like), like)), _flat.flatten(like), modes
    )
    return out, Partial(_jacobian_product, matrix.astype(out.dtype))
