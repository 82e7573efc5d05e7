"""The derivative rule of a solution, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optax_universal._implicit.conditions import Conditions
from optax_universal._implicit.linearisation import linearise
from optax_universal._implicit.newton import NewtonSystem
from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._problem.problem import Inequality, Problem
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree


def _tangents(
    conditions: Conditions, solution: Tree, value: jax.Array, exists: Any, changes: list[Any]
) -> tuple[Tree, jax.Array]:
    """How `(point, multipliers)` and the value answer `changes` of the arrays in `conditions`."""
    arrays, join = _jaxprs.split(conditions)
    varied = [
        i
        for i, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.inexact)
    ]
    if not varied:
        return jax.tree.map(jnp.zeros_like, (solution, value))
    point, u = solution[0], _flat.flatten(solution)
    system = NewtonSystem(conditions, point, u, value)

    def response(fn: Callable[[Conditions], jax.Array], source: Tree) -> jax.Array:
        def of_data(data: list[Any]) -> jax.Array:
            given = dict(zip(varied, data, strict=True))
            return fn(join([given.get(i, x) for i, x in enumerate(arrays)]))

        data, change = ([items[i] for i in varied] for items in (arrays, changes))
        return linearise(of_data, data, source)[1](change)

    def of_terms(method: Callable[..., jax.Array]) -> jax.Array:
        return functools.reduce(
            jnp.add,
            [
                response(functools.partial(method, index=i, u=u, like=point), source)
                for i, source in enumerate(conditions.sources)
            ],
        )

    def prox(c: Conditions) -> jax.Array:
        return c.prox(system.moved, system.steps, point)

    pull = system.prox(system.steps * of_terms(Conditions.term_operator))
    # At a kink F may not depend on the data at all. This takes the NaN of reverse mode to them.
    total = sum(_tree.scalar(jnp.sum(changes[i]).real, u) for i in varied)
    stand_in = jnp.where(system.applies, 0, total)
    move = system.solve(response(prox, conditions.proximal) - pull + stand_in)
    move = _tree.cast_like(_flat.unflatten(move, solution), solution)
    sound = jnp.where(exists, 1, jnp.nan)
    if isinstance(conditions.problem, Inequality):
        # Its value is the residual, which is zero at every solution.
        return _tree.scale(sound, move), jnp.zeros_like(value)
    # By the envelope theorem the value needs no linear solve.
    slope = system.operator + (system.end - u) / system.steps
    rise = of_terms(Conditions.term_value) + response(
        lambda c: c.envelope(u, prox(c), slope, point), conditions.proximal
    )
    rise = _tree.scale(jnp.where(system.applies, sound, jnp.nan), rise[0].astype(value.dtype))
    return _tree.scale(sound, move), rise


def _attach(
    conditions: Conditions, solution: Tree, value: jax.Array, exists: Any, refusal: str | None
) -> tuple[Tree, jax.Array]:
    arrays, join = _jaxprs.split(conditions)

    @jax.custom_jvp
    def exact(arrays: list[Any], solution: Tree, value: jax.Array, exists: Any) -> Any:
        return solution, value

    def exact_jvp(primals: Any, changes: Any) -> tuple[Any, Any]:
        if refusal is not None:
            raise TypeError(refusal)
        # Through `exact` itself, so that higher derivatives are right too.
        solution, value = exact(*primals)
        with _jaxprs.highest_precision():
            tangents = _tangents(join(primals[0]), solution, value, primals[3], changes[0])
        return (solution, value), tangents

    # Data that does not vary is left out: its slope may be infinite, and 0 * inf is NaN.
    exact.defjvp(exact_jvp, symbolic_zeros=True)
    return exact(arrays, solution, value, exists)


def attach(
    problem: Problem, point: Tree, value: jax.Array, refusal: str | None
) -> tuple[Tree, jax.Array]:
    """`point` and `value`, with the derivatives of the exact solution and its value.

    Where the rule does not apply the derivatives are NaN. If there is a `refusal`, asking
    for them raises it.
    """
    (point, _), value = _attach(Conditions(problem, None), (point, None), value, True, refusal)
    return point, value


def attach_constrained(
    problem: Problem,
    rows: ConstraintFunction,
    x: Tree,
    multipliers: jax.Array,
    value: jax.Array,
    exists: jax.Array,
) -> tuple[Tree, jax.Array, jax.Array]:
    """The point, the multipliers and the value, with the derivatives of the exact ones if any."""
    conditions = Conditions(problem, rows if multipliers.size else None)
    (x, multipliers), value = _attach(conditions, (x, multipliers), value, exists, None)
    return x, multipliers, value
