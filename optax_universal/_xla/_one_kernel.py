"""Whole-loop fusion: compiles a small run as one CPU kernel, and leaves all others as they are.

XLA's CPU runtime spends about 100 ns on launching a kernel, and a step has dozens. It can
compile a loop as one kernel instead. JAX 0.12 does so by itself, but 0.10 only below a
kilobyte of data. The attribute that asks for it is not a stable interface, and fails on
code that needs the runtime. So it is set only for the one release that it was tested on,
and only once lowering has shown an unbatched jaxpr of plain arithmetic for one CPU device.
This can go with the support for JAX 0.10.
"""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib

from optax_universal._tracing import Tree, _compat
from optax_universal._xla import _optional

_RELEASE = "0.10.2"
# XLA hands longer sums to a library, as it does all products of two matrices.
_LONGEST_SUM = 4095
# A product with a larger matrix is faster on several threads.
_LARGEST_MATRIX = 1 << 18

_DTYPES = "bool", "int32", "uint32", "int64", "float32", "float64"
_CALLS = "cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"
# One primitive that is not listed leaves the whole loop to the runtime, with no other sign than its
# speed. So tests/test_one_kernel.py checks the loop of each method.
_ARITHMETIC = frozenset(
    """
    abs add add_any and argmax argmin broadcast_in_dim clamp concatenate convert_element_type
    copy cos div dynamic_slice dynamic_update_slice eq exp expm1 ge gt integer_pow iota
    is_finite le log log1p logistic lt max min mul ne neg not optimization_barrier or pad pow
    reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rsqrt select_n
    shift_right_arithmetic sign sin slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose
    """.split()  # noqa: SIM905
)


def _is_small(variable: Any, limit: int) -> bool:
    size = variable.aval.size
    return str(variable.aval.dtype) in _DTYPES and isinstance(size, int) and 0 < size <= limit


def _is_matrix_times_vector(equation: Any) -> bool:
    vector, other = sorted(equation.invars, key=lambda v: v.aval.ndim)
    (contracted, _), _ = equation.params["dimension_numbers"]
    dtypes = {str(v.aval.dtype) for v in (vector, other, *equation.outvars)}
    return (
        dtypes in ({"float32"}, {"float64"})
        and vector.aval.ndim == len(contracted) <= 1
        and other.aval.ndim <= 2
        and all(_is_small(v, _LONGEST_SUM) for v in (vector, *equation.outvars))
        and _is_small(other, _LARGEST_MATRIX)
    )


def _needs_no_runtime(equation: _compat.JaxprEqn) -> bool:
    """Whether XLA generates the code for `equation` itself, and on one thread."""
    name = equation.primitive.name
    inner = (e for jaxpr in _compat.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    if name == "dot_general":
        return _is_matrix_times_vector(equation)
    if name in _CALLS:
        return all(map(_needs_no_runtime, inner))
    limit = _LARGEST_MATRIX if name == "transpose" else _LONGEST_SUM
    fits = all(_is_small(v, limit) for v in (*equation.invars, *equation.outvars))
    return name in _ARITHMETIC and fits and all(map(_needs_no_runtime, inner))


def _evaluate(*inputs: Any, jaxpr: Any) -> list[Any]:
    return _compat.jaxpr_as_fun(jaxpr)(*inputs)


def _evaluate_as_kernel(*inputs: Any, jaxpr: Any) -> list[Any]:
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on an input that nothing reads. So each is also made an output, and the outer
    # barrier keeps a constant one from being moved inside.
    @jax.jit
    def kernel(given: tuple[Any, ...]) -> Any:
        return _evaluate(*given, jaxpr=jaxpr), jax.lax.optimization_barrier(given)

    results, _ = kernel(jax.lax.optimization_barrier(inputs))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _lower_for_cpu(ctx: Any, *inputs: Any, jaxpr: Any) -> Any:
    from jax.interpreters import mlir

    devices, options = ctx.module_context.axis_context, ctx.module_context.lowering_parameters
    alone = isinstance(devices, mlir.ShardingContext) and devices.num_devices == 1
    rule = _evaluate_as_kernel if alone and not options.for_export else _evaluate
    return mlir.lower_fun(rule)(ctx, *inputs, jaxpr=jaxpr)


def _batch(inputs: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any) -> tuple[Any, list[int]]:
    results = jax.vmap(_compat.jaxpr_as_fun(jaxpr), tuple(axes))(*inputs)
    return results, [0] * len(results)


_call = _compat.Primitive("one_kernel")


def _register() -> None:
    from jax.experimental.xla_metadata import set_xla_metadata  # noqa: F401
    from jax.interpreters import mlir

    _call.multiple_results = True
    _call.def_impl(_evaluate)
    _call.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
    mlir.register_lowering(_call, mlir.lower_fun(_evaluate))
    mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
    _compat.register_batching_rule(_call, _batch)


_AVAILABLE = jaxlib.__version__ == _RELEASE and _optional.try_register(_register)


def call(fn: Callable[[], Tree]) -> Tree:
    """`fn()`. Nothing that it reads may carry a derivative."""
    more_libraries = re.search("ynn|xnn|onednn|acl", os.environ.get("XLA_FLAGS", ""))
    if not _AVAILABLE or more_libraries:
        return fn()
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    jaxpr = _compat.unwrapped(traced)
    if jaxpr.effects or not all(map(_needs_no_runtime, jaxpr.eqns)):
        results = jax.core.eval_jaxpr(jaxpr, traced.consts)
    else:
        closed = _compat.closed(_compat.constants_as_arguments(jaxpr))
        results = _call.bind(*traced.consts, jaxpr=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
