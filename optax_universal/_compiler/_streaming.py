"""Runs a step on huge arrays so that it first reduces to scalars, and then writes in place.

On the CPU a kernel has one output. So XLA stores any array that two kernels use, and copies any
buffer that one kernel overwrites and another reads. Each such temporary is allocated anew, which
costs more than all of Adam. Here arithmetic on huge arrays is put off instead, and done block by
block where a sum or a result needs it.

It changes no result beyond rounding, and other platforms do not see it. This can go when the
CPU's kernels have several outputs.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_universal._compiler import Tree, _blocks, _constants, _lanes, _reductions

# The loops take about half a second a leaf to compile. Only a leaf of more entries repays that.
HUGE = 1 << 22

_ELEMENTWISE = frozenset(
    """
    abs add and convert_element_type copy div eq ge gt integer_pow is_finite le lt max min mul ne
    neg not or rsqrt select_n sign sqrt square stop_gradient sub
    """.split()  # noqa: SIM905
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_REDUCTIONS = {name: getattr(_reductions, name) for name in ("sums_of_group", "peaks_of_group")}


@dataclasses.dataclass(eq=False)
class _Deferred:
    """An elementwise operation that has not been done, unless something needed it `stored`."""

    equation: Any
    operands: list[Any]
    stored: jax.Array | None = None


def _bind(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _computed(values: list[Any], cut: Callable[[Any], Any] | None = None) -> list[jax.Array]:
    """`values` with their work done: whole, or only for the block that `cut` takes."""
    done: dict[int, jax.Array] = {}

    def compute(x: Any) -> Any:
        if not isinstance(x, _Deferred) or x.stored is not None:
            x = x.stored if isinstance(x, _Deferred) else x
            return cut(x) if cut and jnp.ndim(x) else x
        if cut and x.equation.primitive.name == "broadcast_in_dim":
            return jnp.broadcast_to(
                x.operands[0], (_blocks.length(x.equation.outvars[0].aval.size),)
            )
        return _bind(x.equation, list(map(once, x.operands)))[0]

    def once(x: Any) -> Any:
        if id(x) not in done:
            done[id(x)] = compute(x)
        return done[id(x)]

    return list(map(once, values))


def _is_huge(x: Any) -> bool:
    """Whether an array or its type is huge, on one device, and can be cut into blocks."""
    kind = x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x)
    return kind.size > HUGE and kind.sharding.mesh.size <= 1 and _blocks.length(kind.size) > 0


def _is_elementwise(equation: Any) -> bool:
    name, shapes = equation.primitive.name, {v.aval.shape for v in equation.invars}
    if name == "broadcast_in_dim":
        return shapes == {()}
    return name in _ELEMENTWISE and shapes <= {(), equation.outvars[0].aval.shape}


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    huge = [v.aval for v in (*equation.invars, *equation.outvars) if _is_huge(v.aval)]
    name = equation.primitive.name
    if not huge:
        return _bind(equation, operands)
    if _is_elementwise(equation):
        return [_Deferred(equation, operands)]
    if name == "jit" and (reduce := _REDUCTIONS.get(equation.params["name"])):
        terms, trees = functools.partial(_computed, operands), len(equation.outvars)
        return _blocks.reduced(terms, huge[0].size, reduce, trees)
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]], operands)
    arrays = _computed(operands)
    for x, array in zip(operands, arrays, strict=True):
        if isinstance(x, _Deferred):
            x.stored = array
    return _bind(equation, arrays)


def _evaluate(closed: core.ClosedJaxpr, inputs: list[Any]) -> list[Any]:
    program = closed.jaxpr
    known = dict(zip((*program.constvars, *program.invars), (*closed.consts, *inputs), strict=True))

    def read(v: Any) -> Any:
        return v.val if isinstance(v, core.Literal) else known[v]

    for equation in program.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _zero_after(values: list[Any]) -> jax.Array:
    """0, which the compiler cannot know before it has all the scalars among `values`."""
    scalars = [x for x in values if not isinstance(x, _Deferred) and not jnp.ndim(x)]
    total = sum((jnp.asarray(x, jnp.float32) for x in scalars), jnp.float32(0))
    return _lanes.in_any_lane(jnp.isnan(total) & (total > 0))


def _streamed(program: core.ClosedJaxpr, places: list[Any], *inputs: Any) -> list[Any]:
    """The results of `program`, over its last inputs. Those at one place share a loop."""
    results, old = _evaluate(program, list(inputs)), inputs[-len(places) :]
    zero, groups = _zero_after([*results, *inputs]), collections.defaultdict(list)
    for i, place in enumerate(places):
        pending = isinstance(results[i], _Deferred) or any(results[i] is x for x in inputs)
        if pending and _is_huge(old[i]) and results[i] is not old[i]:
            groups[place, old[i].shape].append(i)
    for group in groups.values():
        new = functools.partial(_computed, [results[i] for i in group])
        for i, x in zip(
            group, _blocks.overwritten([old[i] for i in group], new, zero), strict=True
        ):
            results[i] = x
    return results


def has_huge_leaf(tree: Tree) -> bool:
    """Whether `in_place` is worth its time to compile."""
    return any(map(_is_huge, jax.tree.leaves(tree)))


def in_place(step: Callable[[Tree], Tree], fields: Tree, after: jax.Array) -> Tree:
    """`step(fields)`, the new values of a tuple of trees, written once `after` is known."""
    traced = jax.make_jaxpr(lambda _, fields: step(fields))(after, fields)
    program = core.ClosedJaxpr(_constants.as_arguments(traced.jaxpr), ())
    paths, old = zip(*jax.tree.leaves_with_path(fields), strict=True)
    plain = core.jaxpr_as_fun(program)

    @jax.custom_jvp
    def run(*inputs: Any) -> list[Any]:
        streamed = functools.partial(_streamed, program, [path[1:] for path in paths])
        return jax.lax.platform_dependent(*inputs, cpu=streamed, default=plain)

    run.defjvp(lambda inputs, tangents: jax.jvp(plain, inputs, tangents))
    return jax.tree.unflatten(jax.tree.structure(fields), run(*traced.consts, after, *old))
