"""A convex quadratic program, with the penalty, over the domain, subject to linear constraints.

The method is the proximal method of multipliers (Rockafellar, 1976), whose inner problems are
solved by semismooth Newton steps, as in QPALM and ProxQP. The domain and the penalty have
multipliers of their own and enter only by their prox. Constraints may be linearly dependent. If
they conflict the multipliers grow, and the step violates them about as little as it can.

It is scaled so that the Hessian's diagonal is at most 1 and each constraint's gradient has norm 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _tiny_systems
from optax_universal.methods.quasi_newton.trial import ROUNDING

# The penalty parameter is at most ε to this power, which leaves the Newton matrix some digits.
MAX_PENALTY_EXPONENT = -0.6
# It grows by the first factor unless an update has cut the residual to the second part. It grows
# by the square where the Hessian is known to keep the steps short.
GROWTH, ENOUGH = 10.0, 0.01
# An update that leaves this part of the residual stagnates. At the limit, that ends the method.
STAGNANT = 0.9
# An inner problem is solved once its Newton decrement is this part of what the update will gain,
# and a line search once its slope is this part of the first.
INEXACT = 0.01
# The method ends once the residual, times the multipliers, is this part of the model's reduction.
ACCURACY = 1e-4

# What the prox with the given step adds to a point.
Prox = Callable[[jax.Array, jax.Array], jax.Array]


class QuadraticProgram(NamedTuple):
    """Minimise `gradient @ u + u @ hessian @ u / 2 + h(u)`, with `lower <= matrix @ u <= upper`.

    Attributes:
      prox: that of h, or `None` if h is zero.
      rounding: the error of each constraint's bounds, and that of the prox.
      proximal: the weight of the proximal term: 1 for variables in which the Hessian may be
        singular, else 0.
      softness: a constraint may be violated, at the cost of the squared violation over twice this.
      basis: if there is one, h is a function of `basis @ u`. Its rows have norms of at most 1.
      noisy_penalty: the penalty parameter grows past this only if the residual stagnates.
    """

    hessian: jax.Array
    gradient: jax.Array
    matrix: jax.Array
    lower: jax.Array
    upper: jax.Array
    prox: Prox | None
    rounding: tuple[Any, Any]
    proximal: Any
    softness: Any = 0
    basis: jax.Array | None = None
    noisy_penalty: Any = jnp.inf

    def prox_argument(self, u: jax.Array) -> jax.Array:
        """The argument of h."""
        return u if self.basis is None else self.basis @ u

    def pulled(self, v: jax.Array) -> jax.Array:
        """A subgradient of h as one by `u`."""
        return v if self.basis is None else v @ self.basis


class Iterate(NamedTuple):
    """A step `u`, the multipliers `y`, a subgradient `v` of h, and the penalty parameter `rho`."""

    u: jax.Array
    y: jax.Array
    v: jax.Array
    rho: jax.Array


def _multiplier_estimates(
    qp: QuadraticProgram, at: Iterate, u: jax.Array, values: jax.Array
) -> tuple[Any, Any]:
    """The next `y` and `v`, at a step `u` where the constraints have these `values`."""
    inactive = -at.y / at.rho
    y = at.rho * (jnp.clip(inactive, values - qp.upper, values - qp.lower) - inactive)
    v = (
        at.v
        if qp.prox is None
        else -at.rho * qp.prox(qp.prox_argument(u) + at.v / at.rho, 1 / at.rho)
    )
    return y / (1 + at.rho * qp.softness), v


def _newton_direction(qp: QuadraticProgram, at: Iterate, u: jax.Array) -> tuple[jax.Array, ...]:
    """The inner problem's Newton direction, its slope, the slope's rounding, and a gradient.

    The last is that of the quadratic part.
    """
    y, v = _multiplier_estimates(qp, at, u, qp.matrix @ u)
    eye, weight = jnp.eye(u.size, dtype=u.dtype), qp.proximal / at.rho
    active = (y != 0) | (qp.lower == qp.upper)
    normal = (qp.matrix.T * (active.astype(u.dtype) / (1 + at.rho * qp.softness))[None]) @ qp.matrix
    if qp.prox is not None:
        jacobian = jax.jacfwd(qp.prox)(qp.prox_argument(u) + at.v / at.rho, 1 / at.rho)
        normal -= qp.pulled(qp.pulled(jacobian).T).T
    matrix = qp.hessian + jnp.diag(weight * jnp.ones_like(u)) + at.rho * normal
    matrix += u.size**0.5 * jnp.finfo(u.dtype).eps * eye * matrix
    smooth = qp.gradient + qp.hessian @ u + weight * (u - at.u)
    gradient = smooth + qp.pulled(v) + y @ qp.matrix
    direction = -_tiny_systems.solve(matrix, gradient)
    terms = abs(smooth) + abs(qp.pulled(v)) + abs(y) @ abs(qp.matrix)
    noise = terms @ abs(direction) + at.rho * jnp.max(abs(u)) * jnp.sum(abs(normal @ direction))
    return direction, gradient @ direction, ROUNDING * jnp.finfo(u.dtype).eps * noise, smooth


def _line_search(
    slope: Callable[[jax.Array], jax.Array], first: jax.Array, noise: jax.Array
) -> Any:
    """The length, up to 1, at which an increasing `slope` has come from `first` to about zero.

    It takes Newton steps within a bracket. The slope at that length is returned too.
    """

    eps = float(jnp.finfo(first.dtype).eps)

    def step(carry: Any) -> Any:
        low, high, length, _, _, count = carry
        here, rate = jax.jvp(slope, (length,), (jnp.ones_like(length),))
        low, high = jnp.where(here > 0, low, length), jnp.where(here > 0, length, high)
        found = (
            ~(abs(here) > noise - INEXACT * first)
            | (low > (1 - eps**0.75) * high)
            | ~(first < -noise)
        )
        guess = length - here / rate
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / GROWTH)
        guess = jnp.where((guess > low) & (guess < high), guess, middle)
        return low, high, jnp.where(found, length, guess), here, found, count + 1

    one, digits = jnp.ones_like(first), jnp.finfo(first.dtype).nmant
    start = 0 * one, one, one, first, jnp.asarray(False), 0
    return jax.lax.while_loop(lambda c: ~c[4] & (c[5] < digits), step, start)[2:4]


class _NewtonCarry(NamedTuple):
    """`at` is the centre of the inner problem, `u` its iterate, and `residual` the last one."""

    at: Iterate
    u: jax.Array
    residual: jax.Array
    accurate: jax.Array
    done: jax.Array
    steps: jax.Array


def _step(qp: QuadraticProgram, carry: _NewtonCarry) -> _NewtonCarry:
    """A Newton step, and an update of the multipliers if it solves the inner problem."""
    at, u, eps = carry.at, carry.u, float(jnp.finfo(carry.u.dtype).eps)
    direction, first, noise, smooth = _newton_direction(qp, at, u)
    values, rates = qp.matrix @ u, qp.matrix @ direction
    curvature = direction @ (qp.hessian @ direction + qp.proximal / at.rho * direction)

    def slope(t: jax.Array) -> jax.Array:
        y, v = _multiplier_estimates(qp, at, u + t * direction, values + t * rates)
        return (smooth + qp.pulled(v)) @ direction + t * curvature + y @ rates

    length, last = _line_search(slope, first, noise)
    move = jnp.where(first < 0, length * direction, 0)
    u += move
    y, v = _multiplier_estimates(qp, at, u, qp.matrix @ u)
    changes = jnp.concatenate([y - at.y, v - at.v, qp.proximal * (u - at.u)]) / at.rho
    size = jnp.max(abs(u))
    solved = ~(-first > noise + INEXACT * at.rho * (changes @ changes))
    solved |= (length == 1) & (abs(last) <= -(eps**0.5) * first)
    solved |= jnp.max(abs(move)) <= eps * size + qp.rounding[1]

    duals = jnp.max(abs(jnp.concatenate([y, v, qp.gradient])))
    errors = [qp.rounding[0], qp.rounding[1] + 0 * v, eps * duals + 0 * u]
    residual = jnp.max(
        jnp.maximum(abs(changes) - jnp.concatenate(errors) - ROUNDING * eps * size, 0)
    )
    limit, growth = eps**MAX_PENALTY_EXPONENT, jnp.where(jnp.all(qp.proximal), GROWTH, GROWTH**2)
    accurate = ~(residual * jnp.maximum(duals, size) > ACCURACY * (u @ qp.hessian @ u))
    stagnant = residual > STAGNANT * carry.residual
    done = accurate | ((at.rho >= limit) & stagnant)
    most = jnp.where(stagnant, limit, jnp.clip(qp.noisy_penalty, at.rho, limit))
    rho = jnp.where(residual > ENOUGH * carry.residual, jnp.minimum(growth * at.rho, most), at.rho)
    at, residual = _tree.select(solved, (Iterate(u, y, v, rho), residual), (at, carry.residual))
    return _NewtonCarry(at, u, residual, solved & accurate, solved & done, carry.steps + 1)


def solve(qp: QuadraticProgram, start: Iterate, steps: Any) -> tuple[Iterate, jax.Array]:
    """Where at most so many Newton `steps` lead from `start`, and whether that is the solution."""
    start = start._replace(rho=jnp.minimum(start.rho, qp.noisy_penalty))
    no, unknown = jnp.asarray(False), jnp.full_like(start.rho, jnp.inf)
    carry = _NewtonCarry(start, start.u, unknown, no, no, jnp.int32(0))
    end = jax.lax.while_loop(lambda c: ~c.done & (c.steps < steps), lambda c: _step(qp, c), carry)
    return end.at, end.accurate
