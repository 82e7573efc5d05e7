"""A linear primitive with a custom transpose rule, in every mode of differentiation.

JAX would transpose a gather into a scatter, which is slow, and cannot transpose a loop of unknown
length. `custom_vjp` has no forward mode and `linear_call` no `vmap`. This can go when one has.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._tracing import _compat
from optax_universal._xla import _optional


class _MapSpec(NamedTuple):
    """How the operands make a map. Each of `batch_axes` has their axes under one `vmap`."""

    structure: Any
    transposed: bool
    batch_axes: tuple[tuple[int | None, ...], ...] = ()


def _apply(x: jax.Array, *operands: jax.Array, spec: _MapSpec, method: str = "times") -> jax.Array:
    def one(x: jax.Array, *operands: jax.Array) -> jax.Array:
        return getattr(spec.structure.unflatten(operands), method)(x, spec.transposed)

    fn: Any = one
    for axes in spec.batch_axes:
        fn = jax.vmap(fn, (0, *axes))
    return fn(x, *operands)


def _abstract(x: Any, *operands: Any, spec: _MapSpec) -> Any:
    shape = spec.structure.unflatten(operands).shape
    depth = len(spec.batch_axes)
    return x.update(shape=(*x.shape[:depth], shape[spec.transposed], *x.shape[depth + 1 :]))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, spec: _MapSpec) -> tuple[Any, Any]:
    from jax.interpreters import ad

    x, *operands = primals
    result, terms = _product.bind(*primals, spec=spec), []
    if type(tangents[0]) is not ad.Zero:
        terms.append(_product.bind(tangents[0], *operands, spec=spec))
    if any(type(tangent) is not ad.Zero for tangent in tangents[1:]):
        dense = [ad.instantiate_zeros(tangent) for tangent in tangents[1:]]
        terms.append(
            jax.jvp(lambda *o: _apply(x, *o, spec=spec, method="reference_times"), operands, dense)[
                1
            ]
        )
    return result, sum(terms[1:], terms[0])


def _transpose(cotangent: Any, x: Any, *operands: Any, spec: _MapSpec) -> list[Any]:
    from jax.interpreters import ad

    flipped = spec._replace(transposed=not spec.transposed)
    result = _product.bind(ad.instantiate_zeros(cotangent), *operands, spec=flipped)
    return [result, *[None] * len(operands)]


def _batch(inputs: Sequence[Any], axes: Sequence[Any], *, spec: _MapSpec) -> tuple[jax.Array, int]:
    x, *operands = inputs
    if all(axis is None for axis in axes[1:]):
        return _product.bind(jnp.moveaxis(x, axes[0], -1), *operands, spec=spec), x.ndim - 1
    size = next(v.shape[axis] for v, axis in zip(inputs, axes, strict=True) if axis is not None)
    x = jnp.broadcast_to(x, (size, *x.shape)) if axes[0] is None else jnp.moveaxis(x, axes[0], 0)
    spec = spec._replace(batch_axes=(*spec.batch_axes, tuple(axes[1:])))
    return _product.bind(x, *operands, spec=spec), 0


_product = _compat.Primitive("linear_product")


def _register() -> None:
    from jax.interpreters import ad, mlir

    # The rules above use these, so their loss must show now.
    _ = ad.Zero, ad.instantiate_zeros
    _product.def_impl(jax.jit(_apply, static_argnames=("spec", "method")))
    _product.def_abstract_eval(_abstract)
    mlir.register_lowering(_product, mlir.lower_fun(_apply, multiple_results=False))
    ad.primitive_jvps[_product] = _jvp
    ad.primitive_transposes[_product] = _transpose
    _compat.register_batching_rule(_product, _batch)


_AVAILABLE = _optional.try_register(_register)


def product(matrix: Any, x: jax.Array, transposed: bool) -> jax.Array:
    """`matrix`, or its transpose, applied to the first axis of `x`.

    Args:
      matrix: a pytree with a `shape` and two methods of `(x, transposed)` that both give the
        product in the dtype of `x`. `times` is quick. `reference_times` is the one that is
        differentiated with respect to the matrix.
      x: an array.
      transposed: whether to apply the transpose.
    """
    if not _AVAILABLE:
        return matrix.reference_times(x, transposed)
    operands, structure = jax.tree.flatten(matrix)
    return _product.bind(x, *operands, spec=_MapSpec(structure, transposed))
