"""Keys for what the derivative rules in a traced program compute now.

JAX keeps a rule as a Python function, which may read anything. So each equation that holds rules is
differentiated alone, and the trace of that is its key. No rule is trusted for where it came from.
This can go when JAX traces the rules together with the function.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_universal._tracing import _compat, _keys, _primitives

# `Summary.rules`.
Rules: TypeAlias = dict[int, frozenset[str]]


def is_float(x: Any) -> bool:
    """Whether an array, or the type of one, can carry a derivative."""
    dtype = getattr(x, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


def of_some(fn: Callable[..., Any], inputs: Sequence[Any], places: Sequence[int]) -> Any:
    """The float results of `fn(*inputs)`, as a function of a list of the inputs at `places`."""

    def partial(varied: list[Any]) -> list[Any]:
        given = dict(zip(places, varied, strict=True))
        results = jax.tree.leaves(fn(*(given.get(i, x) for i, x in enumerate(inputs))))
        return [x for x in map(jnp.asarray, results) if is_float(x)]

    return partial


def derivative(
    fn: Callable[..., Any], types: Sequence[Any], places: Sequence[int], reverse: bool
) -> Any:
    """The trace of a derivative of `fn` by the inputs at `places`, or `None` if it has none."""

    def differentiated(*inputs: Any) -> Any:
        partial, varied = of_some(fn, inputs, places), [inputs[i] for i in places]
        if not reverse:
            return jax.jvp(partial, (varied,), (varied,))
        results, pull_back = jax.vjp(partial, varied)
        return results, pull_back(results)

    with contextlib.suppress(Exception):
        traced = jax.make_jaxpr(differentiated)(*types)
        return traced if reverse or can_compile(traced) else None
    return None


def can_compile(tangents: Any) -> bool:
    """Whether a trace of forward mode is sound. One through a `custom_vjp` fails only later."""
    return _primitives.names(tangents).isdisjoint(_primitives.REVERSE_ONLY)


def _by_any_mode(program: core.Jaxpr, place: int, rules: Rules, places: Sequence[int]) -> Any:
    fn, types = _primitives.as_function(program, program.eqns[place])
    reverse = _primitives.CUSTOM_VJP in rules[place]
    traced = derivative(fn, types, places, reverse)
    return derivative(fn, types, places, not reverse) if traced is None else traced


_known: weakref.WeakKeyDictionary[Any, dict[Hashable, Hashable]] = weakref.WeakKeyDictionary()


def _jitted(equation: core.JaxprEqn) -> Any:
    """The program that `equation` calls, if under `jit`. JAX too traces its derivative once."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _remembered(equation: core.JaxprEqn, question: Hashable, answer: Callable[[], Any]) -> Any:
    inner = _jitted(equation)
    known = {} if inner is None else _known.setdefault(inner, {})
    if question not in known:
        known[question] = answer()
    return known[question]


def _closes_over_arrays(traced: Any) -> bool:
    """Whether a derivative reads arrays that are no operands, or at any depth traced ones."""
    constants = (x for inner in _primitives.nested(traced) for x in getattr(inner, "consts", ()))
    return bool(traced.consts) or any(isinstance(x, jax.core.Tracer) for x in constants)


def _first_order(program: core.Jaxpr, place: int, rules: Rules, places: Sequence[int]) -> Hashable:
    traced = _by_any_mode(program, place, rules, places)
    if traced is None or _closes_over_arrays(traced):
        return None
    return _keys.summarise_closed(traced).key


def varied_operands(program: core.Jaxpr, arguments: int) -> dict[int, tuple[int, ...]]:
    """For each equation, the operands that may carry a derivative by the last `arguments`."""
    varied = {x for x in program.invars[len(program.invars) - arguments :] if is_float(x.aval)}
    found = {}
    for place, equation in enumerate(program.eqns):
        operands = enumerate(equation.invars)
        places = tuple(i for i, x in operands if isinstance(x, core.Var) and x in varied)
        if places and equation.primitive.name != "stop_gradient":
            found[place] = places
            # What is written to a reference comes back from a later read of it.
            written = [x for x in equation.invars if equation.effects and isinstance(x, core.Var)]
            varied.update(x for x in (*equation.outvars, *written) if is_float(x.aval))
    return found


def first_order_key(program: core.Jaxpr, rules: Rules, arguments: int) -> Hashable | None:
    """A key for the rules that a derivative by the last `arguments` inputs of `program` uses.

    It is `None` if a key is not enough: a rule closes over arrays, which may be traced, or JAX
    would call it anew at each compilation, as it does the backward rule of a `custom_vjp`.
    """
    varied, keys = varied_operands(program, arguments), []
    places = list(filter(varied.__contains__, rules))
    if any(_primitives.CUSTOM_VJP in rules[place] for place in places):
        return None
    for place in places:
        key = functools.partial(_first_order, program, place, rules, varied[place])
        keys.append(_remembered(program.eqns[place], varied[place], key))
    return None if None in keys else tuple(keys)


def _floats(equation: core.JaxprEqn) -> list[int]:
    """The places of all operands by which JAX would differentiate `equation`."""
    own = equation.primitive.name in _primitives.CUSTOM_CALLS
    closed_over = equation.params.get("num_consts", 0) if own else 0
    return [i for i, x in enumerate(equation.invars) if i >= closed_over and is_float(x.aval)]


def _two_orders(program: core.Jaxpr, place: int, rules: Rules) -> Hashable:
    first = _by_any_mode(program, place, rules, _floats(program.eqns[place]))
    if first is None:
        # It may still have a derivative by fewer operands, so it equals nothing else.
        return object()
    key, inner = _keys.summarise_closed(first)
    jaxpr = _compat.unwrapped(first)
    second = (_by_any_mode(jaxpr, i, inner, _floats(first.eqns[i])) for i in inner)
    return key, *(None if x is None else _keys.summarise_closed(x).key for x in second)


def second_order_key(program: core.Jaxpr, rules: Rules) -> Hashable:
    """A key for all the rules that first and second derivatives by any input use."""
    keys: list[Hashable] = []
    for place in rules:
        equation = program.eqns[place]
        is_small = _primitives.has_rule(equation)
        if not is_small and isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer):
            # Under `jit` a cache saves only tracing, which such a key would cost as well.
            keys.append(object() if (inner := _jitted(equation)) is None else inner)
        else:
            key = functools.partial(_two_orders, program, place, rules)
            keys.append(_remembered(equation, None, key))
    return tuple(keys)
