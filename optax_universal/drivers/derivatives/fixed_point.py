"""Derivatives of a solution, from the fixed point `x = prox(x - step * F(x))`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optax_universal._compiler import _program
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.derivatives import kinks, linear_system
from optax_universal.drivers.problem import Problem

# Enough rounds of the power method for the order of magnitude of a Lipschitz constant.
_POWER_ROUNDS = 3
# A Newton step that leaves this part of the residual shows a regular root nearby.
_NEWTON_GAIN = 0.25


def _jvp(fn: Callable[[Tree], jax.Array], x: Tree, change: Tree, by_reverse: bool) -> jax.Array:
    """The derivative of `fn` along `change`. Reverse mode, applied twice, gives it too."""
    if not by_reverse:
        return jax.jvp(fn, (x,), (change,))[1]
    result, pull_back = jax.vjp(fn, x)
    try:
        return jax.vjp(pull_back, jnp.zeros_like(result))[1]((change,))[0]
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "A `custom_vjp` in the function, the `domain` or the `penalty` has a backward pass "
            "that JAX cannot differentiate, which the implicit derivative needs. Write that pass "
            "in JAX, or use `jax.custom_jvp`."
        ) from error


def _magnitude(matvec: linear_system.Linear, like: jax.Array) -> jax.Array:
    """About the norm of a square matrix."""

    def power(_: Any, v: jax.Array) -> jax.Array:
        return matvec(v / _tree.nonzero(_reduce.norm(v)))

    return _reduce.norm(jax.lax.fori_loop(0, _POWER_ROUNDS, power, _flat.probe(like)))


class _FixedPoint:
    """The equation that `problem` sets for a real vector which stands for `point`."""

    def __init__(self, problem: Problem, point: Tree) -> None:
        self.problem, self.point = problem, point
        self.x = _flat.flatten(point)
        self.unflatten = functools.partial(_flat.unflatten, like=point)
        self.by_reverse = _program.has_reverse_mode_only(problem)

    def operator(self, y: jax.Array) -> jax.Array:
        z = self.unflatten(y)
        _, grads = self.problem.oracle(_tree.cast_like(z, self.point), None)
        return _flat.flatten(_tree.cast_like(grads, z))

    def mapped(self, step: jax.Array, y: jax.Array) -> jax.Array:
        grads = self.unflatten(self.operator(y))
        return _flat.flatten(self.problem.prox_gradient_step(self.unflatten(y), grads, step))

    def residual(self, step: jax.Array, y: jax.Array) -> jax.Array:
        return y - self.mapped(step, y)

    def value(self, step: jax.Array) -> jax.Array:
        end = self.unflatten(self.mapped(step, self.x))
        return self.problem.objective(_tree.cast_like(end, self.point))

    def jacobian(self, fn: linear_system.Linear, y: jax.Array) -> linear_system.Linear:
        if self.by_reverse:
            return lambda v: _jvp(fn, y, v, by_reverse=True)
        return jax.linearize(fn, y)[1]

    def examine(self, value: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A step, the relative error of the operator, and whether the rule applies.

        Any step has the same fixed points. One of about 1/L conditions the system well.
        """
        x, hessian = self.x, self.jacobian(self.operator, self.x)
        slope, rounding = _magnitude(hessian, x), linear_system.rounding_of(hessian, x)
        flat_step = (1 + _reduce.norm(x)) / _tree.nonzero(_reduce.norm(self.operator(x)))
        step = jnp.where(slope > 0, 1 / _tree.nonzero(slope), flat_step)

        # Newton's method heads for the solution. If the loss has a kink there, the operator
        # jumps on the way. A change of active set, which the prox supplies, is no jump.
        residual = functools.partial(self.residual, step)
        here = residual(x)
        move, _ = linear_system.least_squares(self.jacobian(residual, x), here, rounding)
        there = residual(x - move)
        regular = _reduce.norm(there) <= _NEWTON_GAIN * _reduce.norm(here)
        end = x - move - there
        jumps = kinks.jumps_between(self.operator, x, end, value, slope, rounding, self.jacobian)
        return step, rounding, regular | ~jumps


def steepness(problem: Problem, point: Tree, size: int) -> jax.Array:
    """About the Lipschitz constant at `point` of the operator, on its first `size` entries."""
    equation = _FixedPoint(problem, point)
    hessian, rest = equation.jacobian(equation.operator, equation.x), equation.x.size - size
    return _magnitude(lambda v: hessian(jnp.pad(v, (0, rest)))[:size], equation.x[:size])


def tangents(
    problem: Problem, point: Tree, value: jax.Array, changes: list[Any]
) -> tuple[Tree, jax.Array]:
    """How the solution and its value answer `changes` of the arrays in `problem`."""
    arrays, join = _program.split(problem)
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    equation = _FixedPoint(problem, point)
    fixed = _FixedPoint(*_program.stop_gradient((problem, point)))
    step, rounding, applies = fixed.examine(jax.lax.stop_gradient(value))

    def response(fn: Callable[[_FixedPoint], jax.Array]) -> jax.Array:
        def of_data(data: list[Any]) -> jax.Array:
            given = dict(zip(varied, data, strict=True))
            return fn(_FixedPoint(join([given.get(i, x) for i, x in enumerate(arrays)]), point))

        data, change = ([items[i] for i in varied] for items in (arrays, changes))
        return _jvp(of_data, data, change, equation.by_reverse)

    def solve(matvec: linear_system.Linear, rhs: jax.Array) -> jax.Array:
        y, miss = linear_system.least_squares(matvec, rhs, rounding)
        return jnp.where(applies & (miss <= rounding ** (1 / 3)), y, jnp.nan)

    jacobian = equation.jacobian(functools.partial(equation.residual, step), equation.x)
    push = response(lambda e: e.mapped(step, e.x))
    move = jax.lax.custom_linear_solve(jacobian, push, solve, solve)
    # The value is stationary along the solution's face, so it needs no linear solve.
    rise = response(lambda e: e.value(step)) * jnp.where(applies, 1, jnp.nan).astype(value.dtype)
    return _tree.cast_like(equation.unflatten(move), point), rise


def attach(
    problem: Problem,
    point: Tree,
    value: jax.Array,
    refusal: str | None,
    rule: Callable[..., tuple[Tree, jax.Array]] = tangents,
) -> tuple[Tree, jax.Array]:
    """`point` and `value`, with the derivatives of the exact solution and its value.

    Where the rule does not apply the derivatives are NaN. If there is a `refusal`, asking
    for them raises it. `rule` may stand in for `tangents`.
    """
    arrays, join = _program.split(problem)

    @jax.custom_jvp
    def solution(arrays: list[Any], point: Tree, value: jax.Array) -> tuple[Tree, jax.Array]:
        return point, value

    def solution_jvp(primals: Any, changes: Any) -> tuple[Any, Any]:
        if refusal is not None:
            raise TypeError(f'{refusal} Pass `differentiate="unrolled"`.')
        # Through `solution` itself, so that higher derivatives are right too.
        results = solution(*primals)
        with _program.highest_precision():
            return results, rule(join(primals[0]), *results, changes[0])

    # Data that does not vary is left out: its slope may be infinite, and 0 * inf is NaN.
    solution.defjvp(solution_jvp, symbolic_zeros=True)
    return solution(arrays, point, value)
