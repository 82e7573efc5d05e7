"""The implicit function theorem, as the JVP rule of a solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optax_universal._implicit.conditions import KKTConditions
from optax_universal._implicit.linearisation import linearise
from optax_universal._implicit.newton import NewtonSystem
from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._problem.problem import Problem, VariationalInequality
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree


def _solution_jvp(
    conditions: KKTConditions, solution: Tree, value: jax.Array, exists: Any, tangents: list[Any]
) -> tuple[Tree, jax.Array]:
    """The JVP of `(point, multipliers)` and the value, for `tangents` of the data."""
    arrays, join = _jaxprs.split(conditions)
    varied = [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    ]
    if not varied:
        return jax.tree.map(jnp.zeros_like, (solution, value))
    point, u = solution[0], _flat.flatten(solution)
    system = NewtonSystem(conditions, point, u, value)

    def data_jvp(fn: Callable[[KKTConditions], jax.Array], source: Tree) -> jax.Array:
        def as_function_of_data(data: list[Any]) -> jax.Array:
            given = dict(zip(varied, data, strict=True))
            return fn(join([given.get(i, x) for i, x in enumerate(arrays)]))

        data, tangent = ([items[i] for i in varied] for items in (arrays, tangents))
        return linearise(as_function_of_data, data, source)[1](tangent)

    def terms_jvp(method: Callable[..., jax.Array]) -> jax.Array:
        return functools.reduce(
            jnp.add,
            [
                data_jvp(functools.partial(method, index=i, u=u, like=point), source)
                for i, source in enumerate(conditions.sources)
            ],
        )

    def prox(c: KKTConditions) -> jax.Array:
        return c.prox(system.forward, system.steps, point)

    operator_tangent = system.prox(system.steps * terms_jvp(KKTConditions.term_operator))
    # At a kink F may not depend on the data at all. This takes reverse mode's NaN to them.
    total = sum(_tree.scalar(jnp.sum(tangents[i]).real, u) for i in varied)
    nan_carrier = jnp.where(system.differentiable, 0, total)
    solution_tangent = system.solve(
        data_jvp(prox, conditions.proximal) - operator_tangent + nan_carrier
    )
    solution_tangent = _tree.cast_like(_flat.unflatten(solution_tangent, solution), solution)
    one_or_nan = jnp.where(exists, 1, jnp.nan)
    if isinstance(conditions.problem, VariationalInequality):
        # Its value is the residual, which is zero at every solution.
        return _tree.scale(one_or_nan, solution_tangent), jnp.zeros_like(value)
    # By the envelope theorem the value needs no linear solve.
    normal = system.operator + (system.backward - u) / system.steps
    value_tangent = terms_jvp(KKTConditions.term_value) + data_jvp(
        lambda c: c.envelope(u, prox(c), normal, point), conditions.proximal
    )
    value_tangent = _tree.scale(
        jnp.where(system.differentiable, one_or_nan, jnp.nan), value_tangent[0].astype(value.dtype)
    )
    return _tree.scale(one_or_nan, solution_tangent), value_tangent


def _with_implicit_jvp(
    conditions: KKTConditions,
    solution: Tree,
    value: jax.Array,
    exists: Any,
    error_message: str | None,
) -> tuple[Tree, jax.Array]:
    arrays, join = _jaxprs.split(conditions)

    @jax.custom_jvp
    def identity(arrays: list[Any], solution: Tree, value: jax.Array, exists: Any) -> Any:
        return solution, value

    def implicit_jvp(primals: Any, input_tangents: Any) -> tuple[Any, Any]:
        if error_message is not None:
            raise TypeError(error_message)
        # Through `identity` itself, so that higher derivatives are right too.
        solution, value = identity(*primals)
        with _jaxprs.highest_precision():
            tangents = _solution_jvp(
                join(primals[0]), solution, value, primals[3], input_tangents[0]
            )
        return (solution, value), tangents

    # Data that does not vary is left out: its derivative may be infinite, and 0 * inf is NaN.
    identity.defjvp(implicit_jvp, symbolic_zeros=True)
    return identity(arrays, solution, value, exists)


def attach(
    problem: Problem, point: Tree, value: jax.Array, error_message: str | None
) -> tuple[Tree, jax.Array]:
    """`point` and `value`, with the derivatives of the exact solution and its value.

    Where the theorem does not apply the derivatives are NaN. If `error_message` is given,
    differentiating raises a `TypeError` with it.
    """
    (point, _), value = _with_implicit_jvp(
        KKTConditions(problem, None), (point, None), value, True, error_message
    )
    return point, value


def attach_constrained(
    problem: Problem,
    constraints: ConstraintFunction,
    x: Tree,
    multipliers: jax.Array,
    value: jax.Array,
    exists: jax.Array,
) -> tuple[Tree, jax.Array, jax.Array]:
    """The point, the multipliers and the value, with the derivatives of the exact ones if any."""
    conditions = KKTConditions(problem, constraints if multipliers.size else None)
    (x, multipliers), value = _with_implicit_jvp(conditions, (x, multipliers), value, exists, None)
    return x, multipliers, value
