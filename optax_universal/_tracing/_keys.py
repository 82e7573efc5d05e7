"""Structural hashing of jaxprs: keys that are equal when two compute the same thing.

JAX compares jaxprs by identity. This can go when it offers a comparison by content.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_universal._tracing import _compat, _primitives
from optax_universal._tracing._compat import Jaxpr, JaxprEqn, Literal
from optax_universal._tracing._errors import suppress_refusal

# A larger device array is compared by identity, to save copying it to the host.
_LARGEST_COPY = 1024
# Values that are their own key, given their type: 1 and True are equal, but not the same setting.
_PLAIN = frozenset({int, bool, str, type(None)})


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
    """What a jaxpr computes.

    Attributes:
      key: equal for equal jaxprs. JAX keeps derivative rules as Python functions, so it says
        nothing of them.
      rules: by the place of each equation that holds such rules, the names of their primitives.
    """

    key: Static
    rules: dict[int, frozenset[str]]


def value_key(x: Any) -> Hashable:
    """A key for a number, an array or any other object, as it is now."""
    if type(x) in _PLAIN:
        return type(x).__name__, x
    if isinstance(x, float):
        return float, float.hex(x)
    if isinstance(x, jax.core.Tracer):
        return Static(x)
    if isinstance(x, jax.Array):
        plain = x.is_fully_addressable and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)
        if not (plain and x.size <= _LARGEST_COPY):
            return Static(x)
    elif isinstance(x, int):
        return type(x).__qualname__, x
    elif not (isinstance(x, np.ndarray | np.generic | complex) or _is_host_array(x)):
        return Static(x)
    x = np.asarray(x)
    return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest() if x.ndim else x.tobytes()


def _is_host_array(x: Any) -> bool:
    """Whether `x` is like a NumPy array, as JAX's wrappers of literals are."""
    return hasattr(type(x), "__array__") and hasattr(x, "dtype")


# JAX hands out the same object for each call of a jitted function.
_nested: weakref.WeakKeyDictionary[Any, Summary] = weakref.WeakKeyDictionary()


def summarise_closed(jaxpr: Any, batched: bool = False) -> Summary:
    """`summarise`, with the values of any constants that are attached to `jaxpr`."""
    summary = None if batched else _nested.get(jaxpr)
    if summary is None:
        key, rules = summarise(_compat.unwrapped(jaxpr), batched=batched)
        constants = tuple(map(value_key, getattr(jaxpr, "consts", ())))
        summary = Summary(Static((key, constants)), rules)
        if not batched:
            _nested[jaxpr] = summary
    return summary


def _batching_key(jaxpr: Jaxpr, equation: JaxprEqn) -> Hashable:
    """A key for what the rule of a `custom_vmap` computes now."""
    fn, types = _primitives.as_function(jaxpr, equation)

    def traced(first: int) -> Any:
        def under_vmap(*inputs: Any) -> Any:
            # Two batch elements, since a rule may treat a single one as a special case.
            batches = [jax.lax.broadcast(x, (2,)) for x in inputs[first:]]
            return jax.vmap(lambda *rest: fn(*inputs[:first], *rest))(*batches)

        return jax.make_jaxpr(under_vmap)(*types)

    # What the function closes over comes first, and may not be batched.
    for first in range(len(types)):
        with suppress_refusal():
            return summarise_closed(traced(first), batched=True).key
    return object()


def _lowered_params(jaxpr: Jaxpr, equation: JaxprEqn) -> dict[str, Any] | None:
    """What `equation` lowers to, in place of its parameters, if that says all that it computes."""
    fn, types = _primitives.as_function(jaxpr, equation)
    with suppress_refusal():
        text = jax.jit(fn, keep_unused=True).lower(*types).as_text()
        # The text does not say which Python function a custom call runs.
        if not re.search("callback|CustomSPMD", text):
            return {"lowered": hashlib.blake2b(text.encode()).hexdigest()}
    return None


def summarise(
    jaxpr: Jaxpr,
    is_input: Callable[[Any, int], bool] = lambda equation, place: False,
    batched: bool = False,
) -> Summary:
    """Summarises `jaxpr`, without the values of the literals for which `is_input` holds.

    One that is `batched` came from a rule for `vmap`, and such rules in it are not followed.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbering = {variable: i for i, variable in enumerate(inputs)}
    rules: dict[int, frozenset[str]] = {}
    held: set[str] = set()

    def param_key(x: Any) -> Hashable:
        if type(x) in _PLAIN:
            return type(x).__name__, x
        if isinstance(x, tuple | list):
            return tuple(map(param_key, x))
        if isinstance(x, _compat.JAXPR_TYPES):
            summary = summarise_closed(x, batched)
            held.update(*summary.rules.values())
            return summary.key
        return value_key(x)

    parts: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for place, equation in enumerate(jaxpr.eqns):
        name, params = equation.primitive.name, equation.params
        # The context holds what was set around the operation, such as the kind of random bits.
        part: list[Hashable] = [equation.primitive, equation.ctx]
        if name in _primitives.CUSTOM_CALLS:
            # The rules are wrapped anew at each call, so they are keyed by what they trace to.
            params = {k: v for k, v in params.items() if _primitives.is_data(v)}
        elif name == _primitives.OPAQUE_CALL:
            params = _lowered_params(jaxpr, equation) or params
        if name == _primitives.CUSTOM_VMAP and not batched:
            part.append(_batching_key(jaxpr, equation))
        for i, x in enumerate(equation.invars):
            if isinstance(x, Literal):
                part.append((x.aval, None if is_input(equation, i) else value_key(x.val)))
            else:
                part.append(numbering[x])
        part += [(k, param_key(v)) for k, v in params.items()]
        parts.append(tuple(part))
        if _primitives.has_rule(equation):
            held.add(name)
        if held:
            rules[place] = frozenset(held)
            held.clear()
        for variable in equation.outvars:
            numbering[variable] = len(numbering)
    for x in jaxpr.outvars:
        parts.append((x.aval, value_key(x.val)) if isinstance(x, Literal) else numbering[x])
    return Summary(Static(tuple(parts)), rules)
