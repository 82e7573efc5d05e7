"""Cache keys for what the custom derivative rules in a jaxpr compute now.

JAX keeps a rule as a Python function, which may read anything. So each equation that holds rules is
differentiated alone, and the trace of that is its key. No rule is trusted for where it came from.
This can go when JAX traces the rules together with the function.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_universal._tracing import _compat, _keys, _primitives, _transformations
from optax_universal._tracing._compat import Jaxpr, JaxprEqn, Var
from optax_universal._tracing._errors import suppress_refusal

# `Summary.rules`.
Rules: TypeAlias = dict[int, frozenset[str]]


def is_float(x: Any) -> bool:
    """Whether an array, or the type of one, can carry a derivative."""
    dtype = getattr(x, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


def partial_function(fn: Callable[..., Any], inputs: Sequence[Any], places: Sequence[int]) -> Any:
    """The float results of `fn(*inputs)`, as a function of a list of the inputs at `places`."""

    def partial(varied: list[Any]) -> list[Any]:
        given = dict(zip(places, varied, strict=True))
        results = jax.tree.leaves(fn(*(given.get(i, x) for i, x in enumerate(inputs))))
        return [x for x in map(jnp.asarray, results) if is_float(x)]

    return partial


def derivative_jaxpr(
    fn: Callable[..., Any], types: Sequence[Any], places: Sequence[int], reverse: bool
) -> Any:
    """The trace of a derivative of `fn` by the inputs at `places`, or `None` if it has none."""

    def differentiated(*inputs: Any) -> Any:
        partial, varied = partial_function(fn, inputs, places), [inputs[i] for i in places]
        if not reverse:
            return jax.jvp(partial, (varied,), (varied,))
        results, pull_back = jax.vjp(partial, varied)
        return results, pull_back(results)

    with suppress_refusal():
        traced = jax.make_jaxpr(differentiated)(*types)
        return traced if reverse or can_compile(traced) else None
    return None


def can_compile(tangents: Any) -> bool:
    """Whether a trace of forward mode is valid. One through a `custom_vjp` fails only later."""
    return _primitives.names(tangents).isdisjoint(_primitives.REVERSE_ONLY)


def _equation_derivative(jaxpr: Jaxpr, place: int, rules: Rules, places: Sequence[int]) -> Any:
    fn, types = _primitives.as_function(jaxpr, jaxpr.eqns[place])
    reverse = _primitives.CUSTOM_VJP in rules[place]
    traced = derivative_jaxpr(fn, types, places, reverse)
    return derivative_jaxpr(fn, types, places, not reverse) if traced is None else traced


_memoised_keys: weakref.WeakKeyDictionary[Any, dict[Hashable, Hashable]] = (
    weakref.WeakKeyDictionary()
)


def _jitted_jaxpr(equation: JaxprEqn) -> Any:
    """The jaxpr that `equation` calls, if under `jit`. JAX too traces its derivative once."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _memoise(equation: JaxprEqn, variant: Hashable, compute: Callable[[], Any]) -> Any:
    inner = _jitted_jaxpr(equation)
    known = {} if inner is None else _memoised_keys.setdefault(inner, {})
    if variant not in known:
        known[variant] = compute()
    return known[variant]


def _closes_over_arrays(traced: Any) -> bool:
    """Whether a derivative reads arrays that are no operands, or at any depth traced ones."""
    constants = (x for inner in _primitives.nested(traced) for x in getattr(inner, "consts", ()))
    return bool(traced.consts) or any(isinstance(x, jax.core.Tracer) for x in constants)


def _first_derivative_key(
    jaxpr: Jaxpr, place: int, rules: Rules, places: Sequence[int]
) -> Hashable:
    traced = _equation_derivative(jaxpr, place, rules, places)
    if traced is None or _closes_over_arrays(traced):
        return None
    return _keys.summarise_closed(traced).key


def varied_operands(jaxpr: Jaxpr, arguments: int) -> dict[int, tuple[int, ...]]:
    """For each equation, the operands that may carry a derivative by the last `arguments`."""
    varied = {x for x in jaxpr.invars[len(jaxpr.invars) - arguments :] if is_float(x.aval)}
    found = {}
    for place, equation in enumerate(jaxpr.eqns):
        operands = enumerate(equation.invars)
        places = tuple(i for i, x in operands if isinstance(x, Var) and x in varied)
        if places and equation.primitive.name != "stop_gradient":
            found[place] = places
            # What is written to a reference comes back from a later read of it.
            written = [x for x in equation.invars if equation.effects and isinstance(x, Var)]
            varied.update(x for x in (*equation.outvars, *written) if is_float(x.aval))
    return found


def first_order_key(jaxpr: Jaxpr, rules: Rules, arguments: int) -> Hashable | None:
    """A key for the rules that a derivative by the last `arguments` inputs of `jaxpr` uses.

    It is `None` if a key is not enough: a rule closes over arrays, which may be traced, or JAX
    would call it anew at each compilation, as it does the backward rule of a `custom_vjp`.
    """
    varied, keys = varied_operands(jaxpr, arguments), []
    places = list(filter(varied.__contains__, rules))
    if any(_primitives.CUSTOM_VJP in rules[place] for place in places):
        return None
    for place in places:
        key = functools.partial(_first_derivative_key, jaxpr, place, rules, varied[place])
        keys.append(_memoise(jaxpr.eqns[place], varied[place], key))
    return None if None in keys else tuple(keys)


def _differentiable_operands(equation: JaxprEqn) -> list[int]:
    """The places of all operands by which JAX would differentiate `equation`."""
    own = equation.primitive.name in _primitives.CUSTOM_CALLS
    closed_over = equation.params.get("num_consts", 0) if own else 0
    return [i for i, x in enumerate(equation.invars) if i >= closed_over and is_float(x.aval)]


def _derivatives_key(jaxpr: Jaxpr, place: int, rules: Rules, order: int) -> Hashable | None:
    """A key for the derivatives of one equation up to `order`, or `None` if it has none."""
    first = _equation_derivative(jaxpr, place, rules, _differentiable_operands(jaxpr.eqns[place]))
    if first is None:
        return None
    # A rule may call functions with rules of their own, which the next derivative uses.
    key, inner = _keys.summarise_closed(first)
    derivative, places = _compat.unwrapped(first), inner if order > 1 else ()
    return key, *(_derivatives_key(derivative, i, inner, order - 1) for i in places)


def _equation_key(jaxpr: Jaxpr, place: int, rules: Rules, order: int) -> Hashable:
    # Without a derivative by all operands it may have one by fewer, so it equals nothing else.
    return _derivatives_key(jaxpr, place, rules, order) or object()


def higher_order_key(jaxpr: Jaxpr, rules: Rules, order: int) -> Hashable:
    """A key for all the rules that derivatives up to `order` by any input use."""
    keys: list[Hashable] = []
    for place in rules:
        equation = jaxpr.eqns[place]
        is_small = _primitives.has_rule(equation)
        if not is_small and _transformations.is_staging():
            # Under `jit` a cache saves only tracing, which such a key would cost as well.
            keys.append(object() if (inner := _jitted_jaxpr(equation)) is None else inner)
        else:
            key = functools.partial(_equation_key, jaxpr, place, rules, order)
            keys.append(_memoise(equation, order, key))
    return tuple(keys)
