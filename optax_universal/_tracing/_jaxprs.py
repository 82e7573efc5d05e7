"""Tracing and closure conversion of users' functions, anew at each call of ours.

A Python function can read anything, so its identity says nothing of what it computes. What it
traces to does. A `TracedFunction` is that trace as a pytree: the operations are its structure, and
the constants that the function read are its leaves. A compiled run is therefore reused exactly
when the operations are the same, those of the derivative included. This can go when `jax.jit`
itself looks through closures.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import Tree, _compat, _explicit, _keys, _primitives, _rules
from optax_universal._tracing._compat import Jaxpr, JaxprEqn, Literal, Var
from optax_universal._tracing._errors import suppress_refusal

_NUMERIC = jax.Array, np.ndarray, np.number, int, float, complex


def is_array(x: Any) -> bool:
    """Whether `x` is data that an executable takes as an input."""
    return isinstance(x, _NUMERIC) and not isinstance(x, bool)


def split(tree: Tree) -> tuple[list[Any], Callable[[list[Any]], Tree]]:
    """The arrays in `tree`, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    others = [None if is_array(x) else x for x in leaves]

    def join(arrays: list[Any]) -> Tree:
        given = iter(arrays)
        return jax.tree.unflatten(structure, (next(given) if x is None else x for x in others))

    return [x for x in leaves if is_array(x)], join


def stop_gradient(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient` for a tree that may hold other things than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_array(x) else x, tree)


def _is_input(equation: Any, place: int) -> bool:
    """Whether an operand is a constant of the user's, and not part of an operation."""
    x, name = equation.invars[place], equation.primitive.name
    # XLA turns a known power into products and roots, and a known index into a slice.
    if not isinstance(x, Literal) or (name, place) == ("pow", 1):
        return False
    may_become_float = name in ("convert_element_type", "jit")
    kind: Any = x.aval
    return jnp.issubdtype(kind.dtype, jnp.number if may_become_float else jnp.inexact)


def _literals(jaxpr: Jaxpr) -> list[Any]:
    return [x for e in jaxpr.eqns for i, x in enumerate(e.invars) if _is_input(e, i)]


class _Identity:
    """The one object that equal codes share, so that they hash and compare at no cost.

    Attributes:
      modes: what `_modes` has found out.
      degrees: what `_dependence` has.
    """

    modes: Any = None
    degrees: Any = None


_identities: weakref.WeakValueDictionary[Hashable, _Identity] = weakref.WeakValueDictionary()


class _Code:
    """The operations of a `TracedFunction`."""

    def __init__(
        self, jaxpr: Jaxpr, examples: Tree, results: Tree, rules: _rules.Rules, key: Hashable
    ) -> None:
        self._constants = len(jaxpr.constvars)
        self._jaxpr = _compat.constants_as_arguments(jaxpr)
        self.arguments: Any = jax.tree.structure(examples)
        self.results: Any = jax.tree.structure(results)
        self.shapes = results
        self.rules = rules
        key = _keys.Static((key, self._constants, self.arguments, self.results))
        self.identity = _identities.setdefault(key, _Identity())

    def __hash__(self) -> int:
        return id(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.identity is other.identity

    @functools.cached_property
    def open_jaxpr(self) -> Jaxpr:
        """The jaxpr, whose arguments are its constants, the user's literals, and its own."""
        jaxpr, added = self._jaxpr, []

        def operand(equation: JaxprEqn, place: int) -> Any:
            if not _is_input(equation, place):
                return equation.invars[place]
            added.append(Var(equation.invars[place].aval))
            return added[-1]

        equations = [
            e.replace(invars=[operand(e, i) for i in range(len(e.invars))]) for e in jaxpr.eqns
        ]
        variables = list(jaxpr.invars)
        variables[self._constants : self._constants] = added
        names = jaxpr.debug_info.with_unknown_names()
        return jaxpr.replace(invars=variables, eqns=equations, debug_info=names)

    def run(self, inputs: list[Any]) -> list[Any]:
        """Evaluates the jaxpr on its constants followed by its arguments."""
        return jax.core.eval_jaxpr(self.open_jaxpr, [], *inputs)

    def higher_order_key(self, order: int) -> Hashable:
        """A key for the rules that only a derivative of a whole run uses."""
        return _rules.higher_order_key(self._jaxpr, self.rules, order)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    """A function as it was when `trace` saw it.

    Attributes:
      code: its operations.
      consts: what it read.
      derivative: its derivative by the arguments, where no key can stand for the user's rules.
    """

    code: _Code = dataclasses.field(metadata={"static": True})
    consts: list[Any]
    derivative: _explicit.Forward | _explicit.Reverse | None = None

    def __call__(self, *args: Tree) -> Any:
        """The function's result. Arguments take the dtypes and shapes of the examples."""
        given, jaxpr = self.code.arguments.flatten_up_to(args), self.code.open_jaxpr
        inputs = list(map(_cast_to_type, given, jaxpr.invars[len(jaxpr.invars) - len(given) :]))
        if self.derivative is None:
            results = self.code.run([*self.consts, *inputs])
        else:
            results = _explicit.call(jaxpr, self.derivative, self.consts, inputs)
        # A result that is a constant comes as a Python number.
        return self.code.results.unflatten(map(jnp.asarray, results))


def _cast_to_type(x: Any, variable: Any) -> Any:
    wanted = variable.aval
    if getattr(x, "dtype", None) != wanted.dtype:
        x = jnp.asarray(x, wanted.dtype)
    return x if x.shape == wanted.shape else jnp.broadcast_to(x, wanted.shape)


def _trace_derivative(
    fn: Callable[..., Any], examples: Tree, jaxpr: Jaxpr, rules: _rules.Rules
) -> _explicit.Forward | _explicit.Reverse | None:
    """The derivative of `fn`, which traced to `jaxpr`, by a mode that it has."""
    structure: Any = jax.tree.structure(examples)
    types = [x.aval for x in jaxpr.invars[len(jaxpr.invars) - structure.num_leaves :]]

    def flat(arguments: list[Any]) -> list[Any]:
        return list(map(jnp.asarray, jax.tree.leaves(fn(*structure.unflatten(arguments)))))

    reverse_first = any(_primitives.CUSTOM_VJP in names for names in rules.values())
    for reverse in reverse_first, not reverse_first:
        # With neither mode, the error comes when a derivative is asked for.
        with suppress_refusal():
            once = functools.partial(trace, differentiated=False)
            return _explicit.trace_derivative(once, flat, types, reverse)
    return None


def trace(fn: Callable[..., Any], *examples: Tree, differentiated: bool = True) -> TracedFunction:
    """`fn` on arguments like `examples`. If it is a pytree, its arrays are traced too.

    The structure of the result is a complete key for code that runs it or differentiates it by its
    arguments. Pass `differentiated=False` if it is only run. `_jit.jit` adds the key for a
    derivative of that code in turn.
    """
    held, join = split(fn)
    traced, results = jax.make_jaxpr(lambda held, args: join(held)(*args), return_shape=True)(
        held, examples
    )
    jaxpr = _compat.unwrapped(traced)
    key, rules = _keys.summarise(jaxpr, _is_input)
    rules_key: Hashable = ()
    derivative = None
    if rules and differentiated:
        rules_key = _rules.first_order_key(jaxpr, rules, len(jax.tree.leaves(examples)))
        if rules_key is None:
            derivative = _trace_derivative(fn, examples, jaxpr, rules)
            rules_key = jax.tree.structure(derivative)
    literals = [np.asarray(x.val, x.aval.dtype) for x in _literals(jaxpr)]
    code = _Code(jaxpr, examples, results, rules, (key, rules_key))
    return TracedFunction(code, [*traced.consts, *literals, *held], derivative)


def traced_functions(tree: Tree) -> list[TracedFunction]:
    """The `TracedFunction`s in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, TracedFunction))
    return [node for node in nodes if isinstance(node, TracedFunction)]


def higher_order_key(tree: Tree, order: int) -> Hashable:
    """What the structure of `tree` lacks as a key for derivatives up to `order` by any input."""
    return tuple(
        (function.code.higher_order_key(order), higher_order_key(function.derivative, order))
        for function in traced_functions(tree)
        if function.code.rules
    )


def highest_precision() -> Any:
    """A context in which products of matrices keep all digits, unless the user chose otherwise.

    By default GPUs and TPUs round the factors to two or three.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")
