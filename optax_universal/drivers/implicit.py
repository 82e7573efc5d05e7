"""Derivatives of a solution, from the fixed point `x = prox(x - step * F(x))`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.problem import Problem

Linear = Callable[[jax.Array], jax.Array]

# Up to this many unknowns the linear system is formed and solved directly.
_DENSE_LIMIT = 512
_GMRES_BASIS = 64
_GMRES_RESTARTS = 40


def _hoist(fn: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`fn` as `pure(inputs, *args)`, where `inputs` is every array that it closes over."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    # Newer versions of JAX attach the inputs to the program, which would keep tracers alive.
    program = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
    structure = jax.tree.structure(shapes)

    def pure(inputs: list[Any], *values: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(program, inputs, *jax.tree.leaves(values))
        )

    return pure, list(traced.consts)


def undifferentiated(fn: Callable[[], Any]) -> Any:
    """`fn()`, with no derivative even entering it, so that a loop saves nothing."""
    pure, inputs = _hoist(fn)
    return pure(jax.lax.stop_gradient(inputs))


def _flatten(tree: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """`tree` as one real vector, and the way back."""
    parts = jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), tree)
    flat, unravel = ravel_pytree(parts)

    def join(_: Any, part: tuple[jax.Array, ...]) -> jax.Array:
        return jax.lax.complex(*part) if len(part) == 2 else part[0]

    return flat, lambda vector: jax.tree.map(join, tree, unravel(vector))


def _least_squares(matvec: Linear, b: jax.Array) -> jax.Array:
    if b.size <= _DENSE_LIMIT:
        matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(b.size, dtype=b.dtype))
        inverse = jnp.linalg.pinv(matrix, rtol=4 * jnp.finfo(b.dtype).eps)
        return jnp.matmul(inverse, b, precision="highest")
    unit = _tree.nonzero(_reduce.norm(b))
    x, _ = jax.scipy.sparse.linalg.gmres(
        matvec,
        b / unit,
        tol=float(jnp.finfo(b.dtype).eps) ** 0.75,
        restart=_GMRES_BASIS,
        maxiter=_GMRES_RESTARTS,
        solve_method="incremental",
    )
    return unit * x


def _step_size(operator: Linear, x: jax.Array) -> jax.Array:
    """About 1/L. Any step has the same fixed points; this one conditions the system well."""
    grads, jacobian = jax.linearize(operator, x)
    v = jnp.cos(jnp.arange(x.size, dtype=x.dtype))
    for _ in range(3):
        v = jacobian(v / _tree.nonzero(_reduce.norm(v)))
    linear = (1 + _reduce.norm(x)) / _tree.nonzero(_reduce.norm(grads))
    return jnp.where(_reduce.norm(v) > 0, 1 / _tree.nonzero(_reduce.norm(v)), linear)


def _rule_applies(residual: Linear, x: jax.Array) -> jax.Array:
    """Whether `x` is a root of `residual`, or a Newton step shows a regular one nearby.

    At a kink of the loss the gradient that autodiff picks is no root, and Newton's
    method does not approach one.
    """
    here, jacobian = jax.linearize(residual, x)
    move = _least_squares(jacobian, here)
    size, scale = _reduce.norm(here), _reduce.norm(x)
    at_root = size <= 64 * jnp.finfo(x.dtype).eps * scale
    return at_root | (_reduce.norm(residual(x - move)) <= size / 4)


def attach(
    problem: Problem, point: Tree, value: jax.Array, refusal: str | None
) -> tuple[Tree, Any]:
    """`point` and `value`, with the derivatives of the exact solution and its value.

    Where the rule does not apply the derivatives are NaN. If there is a `refusal`, asking
    for them raises it.
    """
    working = _tree.working(point)
    key = problem.reporting_key()

    def operator(x: Tree) -> Tree:
        return _tree.cast_like(problem.oracle(_tree.cast_like(x, point), key)[1], x)

    pure_operator, a = _hoist(operator, working)
    pure_step, b = _hoist(problem.prox_gradient_step, working, working, _tree.scalar(1, working))
    pure_objective, c = _hoist(problem.objective, point)

    @jax.custom_jvp
    def solution(inputs: Any, x: Tree, result: jax.Array) -> tuple[Tree, jax.Array]:
        return x, result

    @solution.defjvp
    def solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if refusal is not None:
            raise TypeError(f'{refusal} Pass `differentiate="unrolled"`.')
        inputs, answer, _ = primals
        # Through `solution` itself, so that higher derivatives are right too.
        answer, result = solution(*primals)
        x, unflatten = _flatten(_tree.working(answer))
        fixed_inputs, fixed_x = jax.lax.stop_gradient((inputs, x))
        step = _step_size(
            lambda y: _flatten(pure_operator(fixed_inputs[0], unflatten(y)))[0], fixed_x
        )

        def mapped(data: Any, y: jax.Array) -> Tree:
            return pure_step(data[1], unflatten(y), pure_operator(data[0], unflatten(y)), step)

        def residual(data: Any, y: jax.Array) -> jax.Array:
            return y - _flatten(mapped(data, y))[0]

        def value_at_step(data: Any) -> jax.Array:
            return pure_objective(data[2], _tree.cast_like(mapped(data, x), answer))

        applies = _rule_applies(functools.partial(residual, fixed_inputs), fixed_x)

        def solve(matvec: Linear, rhs: jax.Array) -> jax.Array:
            y = _least_squares(matvec, rhs)
            allowed = jnp.finfo(y.dtype).eps ** (1 / 3) * _reduce.norm(rhs)
            solved = applies & (_reduce.norm(matvec(y) - rhs) <= allowed)
            return jnp.where(solved, y, jnp.nan)

        _, push = jax.jvp(lambda data: residual(data, x), (inputs,), (tangents[0],))
        _, jacobian = jax.linearize(functools.partial(residual, inputs), x)
        move = jax.lax.custom_linear_solve(jacobian, -push, solve, solve)
        # The value is stationary along the solution's face, so it needs no linear solve.
        _, rise = jax.jvp(value_at_step, (inputs,), (tangents[0],))
        rise = rise * jnp.where(applies, 1, jnp.nan).astype(rise.dtype)
        return (answer, result), (_tree.cast_like(unflatten(move), answer), rise)

    return solution((a, b, c), point, value)
