"""Custom derivative rules as jaxprs: a function whose JVP or VJP is traced along with it.

What those rules close over then enters a compiled run as its inputs, and may itself be traced.
This can go when JAX traces the rules together with the function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from optax_universal._tracing import _primitives, _rules
from optax_universal._tracing._compat import Jaxpr, Literal, jaxpr_as_fun
from optax_universal._tracing._rules import is_float


class Forward(NamedTuple):
    """The JVP: from the arguments and their tangents to the results and theirs, for floats."""

    jvp: Any


class Reverse(NamedTuple):
    """The two passes of the VJP, with residuals between them. Only floats have cotangents."""

    forward: Any
    backward: Any


def _float_places(values: Sequence[Any]) -> list[int]:
    return [i for i, x in enumerate(values) if is_float(x)]


def trace_derivative(
    trace: Callable[..., Any], fn: Callable[..., list[Any]], types: list[Any], reverse: bool
) -> Forward | Reverse:
    """The derivative of `fn` on flat lists, as functions that `trace` makes."""
    places = _float_places(types)

    def of_floats(arguments: list[Any]) -> Callable[[list[Any]], Any]:
        def partial(floats: list[Any]) -> tuple[list[Any], list[Any]]:
            given = dict(zip(places, floats, strict=True))
            results = fn([given.get(i, x) for i, x in enumerate(arguments)])
            return list(filter(is_float, results)), results

        return partial

    def jvp(arguments: list[Any], tangents: list[Any]) -> Any:
        floats = [arguments[i] for i in places]
        _, tangents_out, results = jax.jvp(
            of_floats(arguments), (floats,), (tangents,), has_aux=True
        )
        return results, tangents_out

    if not reverse:
        traced = trace(jvp, types, [types[i] for i in places])
        if not _rules.can_compile(traced.code.open_jaxpr):
            raise TypeError("There is no forward mode.")
        return Forward(traced)

    structures: list[Any] = []

    def forward(arguments: list[Any]) -> Any:
        floats = [arguments[i] for i in places]
        _, pull_back, results = jax.vjp(of_floats(arguments), floats, has_aux=True)
        residuals, structure = jax.tree.flatten(pull_back)
        structures.append(structure)
        return results, residuals

    def backward(residuals: list[Any], cotangents: list[Any]) -> Any:
        return structures[0].unflatten(residuals)(cotangents)[0]

    first = trace(forward, types)
    results, residuals = first.code.shapes
    return Reverse(first, trace(backward, residuals, list(filter(is_float, results))))


def _evaluate_through_closures(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    """Runs `jaxpr`, with derivatives also by what a function with a rule closes over.

    The rule says nothing of those, so they are the derivatives of the function's own body.
    """
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        fn, operands = _primitives.as_function(jaxpr, equation)[0], read(equation.invars)
        has_rule = equation.primitive.name in (_primitives.CUSTOM_JVP, _primitives.CUSTOM_VJP)
        if has_rule and (count := equation.params["num_consts"]):
            closed, own, stop = operands[:count], operands[count:], jax.lax.stop_gradient
            body = jaxpr_as_fun(equation.params["call_jaxpr"])(*closed, *stop(own))
            pairs = zip(fn(*stop(closed), *own), body, strict=True)
            results = [a + (b - stop(b)) if is_float(a) else a for a, b in pairs]
        else:
            results = fn(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _function_of_constants(jaxpr: Jaxpr, inputs: list[Any], places: list[int]) -> Any:
    return _rules.partial_function(lambda *x: _evaluate_through_closures(jaxpr, *x), inputs, places)


def _instantiate_zeros(x: Any) -> Any:
    return jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x


def call(
    jaxpr: Jaxpr, derivative: Forward | Reverse, constants: list[Any], arguments: list[Any]
) -> list[Any]:
    """`jaxpr` on `constants` and `arguments`, whose derivative by the latter is `derivative`."""

    def plain(derivative: Any, constants: list[Any], arguments: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *constants, *arguments)

    def jvp(primals: Any, tangents: Any) -> Any:
        (derivative, constants, arguments), (_, constant_tangents, argument_tangents) = (
            primals,
            tangents,
        )
        floats = [_instantiate_zeros(argument_tangents[i]) for i in _float_places(arguments)]
        results, tangents_out = derivative.jvp(arguments, floats)
        if places := [
            i for i, x in enumerate(constant_tangents) if not isinstance(x, SymbolicZero)
        ]:
            fn = _function_of_constants(jaxpr, [*constants, *arguments], places)
            more = jax.jvp(
                fn, ([constants[i] for i in places],), ([constant_tangents[i] for i in places],)
            )
            tangents_out = list(map(jnp.add, tangents_out, more[1]))
        given = iter(tangents_out)
        return results, [
            next(given) if is_float(x) else np.zeros(np.shape(x), jax.dtypes.float0)
            for x in results
        ]

    def forward(*inputs: Any) -> Any:
        derivative, constants, arguments = jax.tree.map(lambda x: x.value, inputs)
        results, residuals = derivative.forward(arguments)
        varied = {i: constants[i] for i, x in enumerate(inputs[1]) if x.perturbed}
        fn = _function_of_constants(jaxpr, [*constants, *arguments], list(varied))
        pull_back = jax.vjp(fn, list(varied.values()))[1] if varied else None
        return results, (derivative.backward, residuals, dict.fromkeys(varied), pull_back)

    def backward(saved: Any, cotangents: list[Any]) -> Any:
        pass_back, residuals, varied, pull_back = saved
        floats = [_instantiate_zeros(x) for x in cotangents if is_float(x)]
        by_argument = dict(zip(float_places, pass_back(residuals, floats), strict=True))
        by_constant = dict(zip(varied, pull_back(floats)[0], strict=True)) if varied else {}
        return None, *(
            [found.get(i) for i in range(count)]
            for found, count in zip((by_constant, by_argument), counts, strict=True)
        )

    float_places, counts = _float_places(arguments), (len(constants), len(arguments))
    fn: Any
    if isinstance(derivative, Forward):
        fn = jax.custom_jvp(plain)
        fn.defjvp(jvp, symbolic_zeros=True)
    else:
        fn = jax.custom_vjp(plain)
        fn.defvjp(forward, backward, symbolic_zeros=True)
    return fn(derivative, constants, arguments)
