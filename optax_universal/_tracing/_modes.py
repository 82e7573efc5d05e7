"""Forward- and reverse-mode differentiation of users' functions, by whichever mode they have.

A `while_loop` has forward mode only, and a `custom_vjp` reverse mode only. This can go when JAX
has both modes for every operation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_universal._tracing import Tree, _errors, _explicit, _jaxprs, _primitives, _rules

# The most tangents that go through a function at once: each holds a copy of its intermediates.
_WIDEST_BATCH = 256

NO_MODE = (
    "Neither forward nor reverse mode can differentiate this function. A `lax.while_loop`, or a "
    "`fori_loop` with traced bounds, has forward mode only, and a `custom_vjp`, such as `odeint` "
    "or Diffrax's default adjoint, has reverse mode only, so one function cannot hold both. Write "
    "the loop as a `lax.scan` of fixed length, or pass `adjoint=diffrax.DirectAdjoint()` to "
    "`diffeqsolve`, which has both modes. Give a `pure_callback` a `jax.custom_jvp`, or put its "
    "arguments in `lax.stop_gradient`."
)


class Modes(NamedTuple):
    """The modes of differentiation that work."""

    forward: bool
    reverse: bool


def supported(tree: Tree) -> Modes:
    """The modes in which each `TracedFunction` in `tree` has a derivative by its arguments."""
    each = []
    for function in _jaxprs.traced_functions(tree):
        shared = function.code.identity
        shared.modes = shared.modes or _find_modes(function)
        each.append(shared.modes)
    return Modes(all(m.forward for m in each), all(m.reverse for m in each))


def _find_modes(function: _jaxprs.TracedFunction) -> Modes:
    if isinstance(function.derivative, _explicit.Reverse):
        return Modes(forward=False, reverse=True)
    code = function.code
    if all(map(_primitives.is_ordinary, _primitives.names(code.open_jaxpr))):
        return Modes(forward=True, reverse=True)
    constants, structure = jax.tree.flatten(function)
    arguments = [x.aval for x in code.open_jaxpr.invars[len(function.consts) :]]
    types = [*map(jax.typeof, constants), *arguments]
    places = [len(constants) + i for i, x in enumerate(arguments) if _rules.is_float(x)]

    def fn(*inputs: Any) -> Tree:
        given = code.arguments.unflatten(inputs[len(constants) :])
        return jax.tree.unflatten(structure, inputs[: len(constants)])(*given)

    return Modes(
        *(_rules.derivative_jaxpr(fn, types, places, r) is not None for r in (False, True))
    )


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.inexact)


def _reverse_pass(fn: Callable[[Tree], Tree], x: Tree) -> Tree:
    out, pull_back = jax.vjp(fn, x)
    return pull_back(out)


def _raise_no_mode(fn: Callable[[Tree], Any], x: Tree, has_aux: bool) -> NoReturn:
    """Says that `fn` has no mode, with JAX's complaint as the cause."""
    try:
        jax.eval_shape(Partial(_reverse_pass, lambda x: fn(x)[0] if has_aux else fn(x)), x)
    except Exception as error:
        if not _errors.is_refusal(error):
            raise
        raise TypeError(f"{NO_MODE} In reverse mode JAX says: {error}") from error
    raise TypeError(NO_MODE)


def _with_aux(fn: Callable[[Tree], Any], has_aux: bool) -> Callable[[Tree], tuple[Tree, Tree]]:
    return fn if has_aux else lambda x: (fn(x), None)


def _on_unit_vectors(fn: Callable[[jax.Array], Any], like: jax.Array) -> tuple[jax.Array, Tree]:
    """`fn` gives a row, and a tree that is the same for all vectors: the rows, and that tree."""
    size, dtype = like.size, like.dtype
    if size == 1:
        row, shared = fn(jnp.ones_like(like))
        return row[None], shared

    def batch(places: Any) -> tuple[jax.Array, Tree]:
        return jax.vmap(fn, out_axes=(0, None))((places[:, None] == np.arange(size)).astype(dtype))

    try:
        if size <= _WIDEST_BATCH:
            return batch(np.arange(size))
        batches = -(-size // _WIDEST_BATCH)
        # The last batch is filled with zero vectors.
        places = np.arange(batches * -(-size // batches)).reshape(batches, -1)
        rows, shared = jax.lax.map(batch, places)
        rows = rows.reshape(places.size, rows.shape[-1])[:size]
    except (NotImplementedError, ValueError):
        # A callback or a foreign primitive may have no rule for `vmap`.
        indices = jnp.arange(size)
        rows, shared = jax.lax.map(lambda i: fn((indices == i).astype(dtype)), indices)
    return rows, jax.tree.map(lambda a: a[0], shared)


def _forward_jacobian(fn: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, jax.Array, Tree]:
    def column(tangent: jax.Array) -> tuple[jax.Array, Tree]:
        out, tangent_out, aux = jax.jvp(fn, (x,), (tangent,), has_aux=True)
        return tangent_out, (out, aux)

    columns, (out, aux) = _on_unit_vectors(column, x)
    return out, columns.T, aux


def jacobian(
    fn: Callable[[jax.Array], Any], x: jax.Array, modes: Modes, has_aux: bool = False
) -> tuple[Any, ...]:
    """`fn(x)` and its Jacobian, then any `aux`, for `fn` from a real vector to a real vector.

    With both modes, reverse is taken if there are fewer results than variables.
    """
    if not any(modes):
        _raise_no_mode(fn, x, has_aux)
    # Under `jit` the function is traced once, though its shape is asked for first.
    full = jax.jit(_with_aux(fn, has_aux), inline=True) if all(modes) else _with_aux(fn, has_aux)
    if modes.reverse and (not modes.forward or jax.eval_shape(full, x)[0].size < x.size):
        out, pull_back, aux = jax.vjp(full, x, has_aux=True)
        matrix, _ = _on_unit_vectors(lambda weights: (pull_back(weights)[0], None), out)
    else:
        out, matrix, aux = _forward_jacobian(full, x)
    return (out, matrix, aux) if has_aux else (out, matrix)


def _as_reals(tree: Tree, conjugate: bool = False) -> jax.Array:
    """The float leaves of `tree` as one real vector."""
    parts = []
    for x in filter(_is_float, jax.tree.leaves(tree)):
        x = jnp.ravel(x)
        parts += [x.real, -x.imag if conjugate else x.imag] if jnp.iscomplexobj(x) else [x]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def _from_reals(vector: jax.Array, like: Tree, conjugate: bool = False) -> Tree:
    """The inverse of `_as_reals`. Leaves that are not floats are those of `like`."""
    leaves, structure = jax.tree.flatten(like)
    start = 0
    for i, x in enumerate(leaves):
        if _is_float(x):
            size = np.size(x)
            part, start = vector[start : start + size], start + size
            if jnp.iscomplexobj(x):
                imaginary, start = vector[start : start + size], start + size
                part = part + (-1j if conjugate else 1j) * imaginary
            leaves[i] = part.reshape(np.shape(x)).astype(jnp.result_type(x))
    return jax.tree.unflatten(structure, leaves)


def _times_matrix(matrix: jax.Array, x: Tree, cotangent: Tree) -> tuple[Tree]:
    # JAX pairs a complex cotangent with a tangent by the real part of their plain product.
    weights = _as_reals(cotangent, conjugate=True)
    return (_from_reals(jnp.matmul(weights, matrix, precision="highest"), x, conjugate=True),)


def vjp(fn: Callable[[Tree], Any], x: Tree, modes: Modes, has_aux: bool = False) -> tuple[Any, ...]:
    """`jax.vjp(fn, x)`. Without reverse mode it takes a tangent for each entry of `x`."""
    if modes.reverse:
        return jax.vjp(fn, x, has_aux=True) if has_aux else jax.vjp(fn, x)
    if not modes.forward:
        _raise_no_mode(fn, x, has_aux)

    def on_reals(vector: jax.Array) -> tuple[jax.Array, Tree]:
        out, aux = _with_aux(fn, has_aux)(_from_reals(vector, x))
        return _as_reals(out), (out, aux)

    _, matrix, (out, aux) = _forward_jacobian(on_reals, _as_reals(x))
    pull_back = Partial(_times_matrix, matrix, x)
    return (out, pull_back, aux) if has_aux else (out, pull_back)


def has_jacobian(fn: Callable[[Tree, jax.Array], jax.Array], tree: Tree, x: jax.Array) -> bool:
    """Whether `jax.jacfwd` can take `fn(tree, x)` in `x`, whatever functions `tree` holds."""
    if not _jaxprs.traced_functions(tree):
        return True
    try:
        jax.eval_shape(jax.jacfwd(lambda v: fn(tree, v)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return supported(tree).forward
