"""Keys that are equal when two traced programs compute the same thing.

JAX compares programs by identity. This can go when it offers a comparison by content.
"""

import hashlib
import os
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

# A larger device array is compared by identity, to save copying it to the host.
_LARGEST_COPY = 1024
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
# The derivative rules of JAX and of this package read nothing that can change.
_STATELESS = os.path.dirname(jax.__file__) + os.sep, os.path.dirname(os.path.dirname(__file__))


class Static:
    """A part of a compilation's key: compared by value if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return False
        return self.value is other.value or (self._key == other._key) is True


class Summary(NamedTuple):
    """What a program computes.

    Attributes:
      key: equal for equal programs.
      rules: the kinds of user-written derivative rule that it holds. JAX keeps these as Python
        functions, so `key` says nothing of them.
    """

    key: Static
    rules: frozenset[str]


def value_key(x: Any) -> Hashable:
    """A key for a number, an array or any other object, as it is now."""
    if isinstance(x, jax.core.Tracer):
        return Static(x)
    if isinstance(x, jax.Array):
        plain = x.is_fully_addressable and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)
        if not (plain and x.size <= _LARGEST_COPY):
            return Static(x)
    elif not isinstance(x, np.ndarray | np.generic | int | float | complex):
        return Static(x)
    elif isinstance(x, int):
        return type(x).__qualname__, x
    x = np.asarray(x)
    return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()


# JAX hands out the same object for each call of a jitted function.
_nested: weakref.WeakKeyDictionary[Any, Summary] = weakref.WeakKeyDictionary()


def summarise_closed(program: Any) -> Summary:
    """`summarise`, with the values of any constants that are attached to `program`."""
    if program not in _nested:
        key, rules = summarise(getattr(program, "jaxpr", program))
        constants = tuple(map(value_key, getattr(program, "consts", ())))
        _nested[program] = Summary(Static((key, constants)), rules)
    return _nested[program]


def _is_users_rule(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name not in _CUSTOM_DERIVATIVES:
        return False
    source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
    return not any(folder in source for folder in _STATELESS)


def summarise(
    program: core.Jaxpr, is_input: Callable[[Any, int], bool] = lambda equation, place: False
) -> Summary:
    """Summarises `program`, without the values of the literals for which `is_input` holds."""
    inputs = [*program.constvars, *program.invars]
    numbers = {variable: i for i, variable in enumerate(inputs)}
    rules: set[str] = set()

    def operand(x: Any, anonymous: bool = False) -> Hashable:
        if isinstance(x, core.Literal):
            return x.aval, None if anonymous else value_key(x.val)
        return numbers[x]

    def setting(x: Any) -> Hashable:
        if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
            summary = summarise_closed(x)
            rules.update(summary.rules)
            return summary.key
        return tuple(map(setting, x)) if isinstance(x, tuple | list) else value_key(x)

    rows: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for equation in program.eqns:
        settings = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            # The rules are wrapped anew at each call. The function's own source stands for them.
            body = settings["call_jaxpr"]
            settings = {"body": body, "source": body.jaxpr.debug_info.func_src_info}
        elif equation.primitive.name == "custom_vmap_call":
            settings = {"body": settings["call"]}
        if _is_users_rule(equation):
            rules.add(equation.primitive.name)
        operands = (operand(x, is_input(equation, i)) for i, x in enumerate(equation.invars))
        named = ((name, setting(value)) for name, value in settings.items())
        rows.append((equation.primitive, *operands, *named))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    rows.append(tuple(map(operand, program.outvars)))
    return Summary(Static(tuple(rows)), frozenset(rules))
