"""Users' functions, traced anew at each call of ours.

A Python function can read anything, so its identity says nothing of what it computes. What it
traces to does. A `Program` is that trace as a pytree: the operations are its structure, and the
numbers that the function read are its leaves. A compiled run is therefore reused exactly when
the operations are the same. This can go when `jax.jit` itself looks through closures.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_universal._compiler import Tree, _constants, _keys


def is_array(x: Any) -> bool:
    """Whether `x` is data that a compiled program takes as an input."""
    numeric = jax.Array | np.ndarray | np.number | int | float | complex
    return isinstance(x, numeric) and not isinstance(x, bool)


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
    """Whether an operand is a number of the user's, and not part of an operation."""
    x, name = equation.invars[place], equation.primitive.name
    # XLA turns a known power into products and roots, and a known index into a slice.
    if not isinstance(x, core.Literal) or (name, place) == ("pow", 1):
        return False
    may_become_float = name in ("convert_element_type", "jit")
    kind: Any = x.aval
    return jnp.issubdtype(kind.dtype, jnp.number if may_become_float else jnp.inexact)


def _literals(program: core.Jaxpr) -> list[Any]:
    return [x for e in program.eqns for i, x in enumerate(e.invars) if _is_input(e, i)]


class _Code:
    """The operations of a `Program`."""

    def __init__(self, program: core.Jaxpr, examples: Tree, results: Tree) -> None:
        self._constants = len(program.constvars)
        self._program = _constants.as_arguments(program)
        self.arguments: Any = jax.tree.structure(examples)
        self.results: Any = jax.tree.structure(results)
        self.shapes = results
        key, self.rules = _keys.summarise(program, _is_input)
        self._key = key, self._constants, self.arguments, self.results

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key

    @functools.cached_property
    def opened(self) -> core.Jaxpr:
        """The program, whose arguments are its constants, the user's literals, and its own."""
        program, added = self._program, []

        def operand(equation: core.JaxprEqn, place: int) -> Any:
            if not _is_input(equation, place):
                return equation.invars[place]
            added.append(core.Var(equation.invars[place].aval))
            return added[-1]

        rows = [
            e.replace(invars=[operand(e, i) for i in range(len(e.invars))]) for e in program.eqns
        ]
        variables = list(program.invars)
        variables[self._constants : self._constants] = added
        names = program.debug_info.with_unknown_names()
        return program.replace(invars=variables, eqns=rows, debug_info=names)

    def run(self, inputs: list[Any]) -> list[Any]:
        """Evaluates the program on its constants followed by its arguments."""
        return jax.core.eval_jaxpr(self.opened, [], *inputs)

    def derivative_key(self) -> Hashable:
        """A key for what the user's derivative rules compute now."""
        if not self.rules:
            return None
        types: list[Any] = [v.aval for v in self.opened.invars]

        def derivative(inputs: list[Any]) -> Any:
            def floats(values: list[Any]) -> list[Any]:
                return [x for x in values if jnp.issubdtype(x.dtype, jnp.inexact)]

            def run(varied: list[Any]) -> list[Any]:
                given = iter(varied)
                return floats(self.run([next(given) if floats([x]) else x for x in inputs]))

            if "custom_vjp_call" not in self.rules:
                return jax.jvp(run, (floats(inputs),), (floats(inputs),))
            results, pull_back = jax.vjp(run, floats(inputs))
            return pull_back(results)

        try:
            examples = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]
            return _keys.summarise_closed(jax.make_jaxpr(derivative)(examples)).key
        except Exception:
            # It has no derivative, and says so itself if one is asked for.
            return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function as it was when `trace` saw it."""

    code: _Code = dataclasses.field(metadata={"static": True})
    numbers: list[Any]

    def __call__(self, *args: Tree) -> Any:
        """The function's result. Arguments take the dtypes and shapes of the examples."""
        given = self.code.arguments.flatten_up_to(args)
        variables = self.code.opened.invars
        inputs = map(_fitted, given, variables[len(variables) - len(given) :])
        return self.code.results.unflatten(self.code.run([*self.numbers, *inputs]))


def _fitted(x: Any, variable: Any) -> Any:
    wanted = variable.aval
    if getattr(x, "dtype", None) != wanted.dtype:
        x = jnp.asarray(x, wanted.dtype)
    return x if x.shape == wanted.shape else jnp.broadcast_to(x, wanted.shape)


def trace(fn: Callable[..., Any], *examples: Tree) -> Program:
    """`fn` on arguments like `examples`. If it is a pytree, its arrays are traced too."""
    held, join = split(fn)
    traced, results = jax.make_jaxpr(lambda held, args: join(held)(*args), return_shape=True)(
        held, examples
    )
    literals = [np.asarray(x.val, x.aval.dtype) for x in _literals(traced.jaxpr)]
    return Program(_Code(traced.jaxpr, examples, results), [*traced.consts, *literals, *held])


def codes(tree: Tree) -> list[_Code]:
    """The operations of each program in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Program))
    return [node.code for node in nodes if isinstance(node, Program)]


def has_reverse_mode_only(tree: Tree) -> bool:
    """Whether a program in `tree` holds a `custom_vjp`."""
    return any("custom_vjp_call" in code.rules for code in codes(tree))


def has_jacobian(fn: Callable[[Tree, jax.Array], jax.Array], tree: Tree, x: jax.Array) -> bool:
    """Whether `jax.jacfwd` can take `fn(tree, x)` in `x`, whatever programs `tree` holds."""
    if not list(codes(tree)):
        return True
    try:
        jax.eval_shape(jax.jacfwd(lambda v: fn(tree, v)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return not has_reverse_mode_only(tree)


def highest_precision() -> Any:
    """A context in which products of matrices keep all digits, unless the user chose otherwise.

    By default GPUs and TPUs round the factors to two or three.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")
