"""The subproblem of sequential quadratic programming: a model with linearised constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.domains import Box, NonNegative
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import RUNNING, Phase, State
from optax_universal.solver.subproblems import quadratic_program
from optax_universal.solver.subproblems.quadratic_program import Iterate, QuadraticProgram

# The first penalty parameter of the quadratic program is ε to this power: 2e6, or 600 in float32.
# A model that may be singular starts from 1, which lets the active set change much in one step.
FIRST_PENALTY = -0.4
# The penalty parameter multiplies the error of a prox that rounds, and the step then carries that
# noise. So it passes this over ε only where the constraints need it, which matters in float32.
PROX_NOISE = 1e-5
# The most Newton steps: the first number, and the second for each variable.
STEPS, STEPS_PER_VARIABLE = 50, 2


class Linearisation(NamedTuple):
    """`lower <= matrix @ (z - x) <= upper`, with the `rounding` of each bound.

    Attributes:
      multipliers: a guess of them.
      softness: that of `QuadraticProgram`, which is zero for a hard constraint.
    """

    matrix: jax.Array
    lower: jax.Array
    upper: jax.Array
    rounding: jax.Array
    multipliers: jax.Array
    softness: jax.Array


class Solved(NamedTuple):
    """The solution of a subproblem. With constraints it has `multipliers`, and `accurate` too."""

    proposal: Proposal
    multipliers: Any = None
    accurate: Any = None


def most_steps(state: State, phase: Phase) -> jax.Array:
    """The budget of Newton steps. A batch element in another `phase` gets none, so delays none."""
    wanted = (state.phase == phase) & (state.status == RUNNING)
    return jnp.where(wanted, STEPS + STEPS_PER_VARIABLE * state.trial.size, 0)


def first_penalty(like: jax.Array) -> jax.Array:
    """The penalty parameter with which a strictly convex program begins."""
    return _tree.scalar(float(jnp.finfo(like.dtype).eps) ** FIRST_PENALTY, like)


def rescaled(model: Model, hessian: jax.Array, ratio: Any) -> tuple[Model, jax.Array]:
    """The model and its Hessian with `ratio` times the scaling, or isotropic if the prox asks."""
    if not model.terms.allows_scaling:
        ratio = jnp.min(ratio * model.scaling) / model.scaling
    model = model._replace(grads=model.grads * ratio, scaling=model.scaling * ratio)
    return model, hessian * jnp.outer(ratio, ratio)


class StepProx(NamedTuple):
    """The prox of a `model`, for steps from x. The bounds of a box take no rounding from x."""

    model: Model

    def _box_bounds(self) -> tuple[jax.Array, jax.Array] | None:
        domain, penalty, like = self.model.terms
        if penalty is not None or not isinstance(domain, Box):
            return None
        if type(domain) not in (Box, NonNegative):
            return None
        lower, upper = map(_flat.flatten, domain._bounds(like))
        return lower, upper

    def rounding(self) -> jax.Array:
        """The error of `added`."""
        x, is_exact = self.model.x, self.model.terms.absent or self._box_bounds() is not None
        return (
            jnp.zeros((), x.dtype)
            if is_exact
            else jnp.finfo(x.dtype).eps * jnp.max(abs(x / self.model.scaling))
        )

    def __call__(self, move: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where the prox takes `move`, and what it adds to it."""
        model, box = self.model, self._box_bounds()
        if box is None:
            return model.prox(move, step)
        low, high = ((bound - model.x) / model.scaling for bound in box)
        inside = jnp.clip(model.x + model.scaling * move, *box)
        end = jnp.where(move < low, box[0], jnp.where(move > high, box[1], inside))
        return end, jnp.where(move < low, low - move, jnp.where(move > high, high - move, 0))

    def added(self, move: jax.Array, step: jax.Array) -> jax.Array:
        return self(move, step)[1]

    def end(self, found: Iterate) -> jax.Array:
        """The point of the domain for a solution of the quadratic program."""
        if self.model.terms.absent:
            return self.model.x + self.model.scaling * found.u
        return self(found.u + found.v / found.rho, 1 / found.rho)[0]


def minimum(
    setup: Setup,
    model: Model,
    hessian: jax.Array,
    constraints: Linearisation,
    subgradient: jax.Array,
    steps: jax.Array,
) -> Solved:
    """The minimum of a `rescaled` model subject to `constraints`.

    The proposal's slope and residual are those of the Lagrangian. `subgradient` is a guess of that
    of the convex terms.
    """
    matrix, singular = constraints.matrix * model.scaling[None], setup.plan.is_quadratic
    norms = _reduce.row_norms(matrix)
    # Nothing can be done for a constraint with no gradient, and it must not hold up the others.
    flat = norms == 0
    lower = jnp.where(flat, -jnp.inf, constraints.lower)
    upper = jnp.where(flat, jnp.inf, constraints.upper)
    norms, prox = _tree.nonzero(norms), StepProx(model)
    eps = float(jnp.finfo(norms.dtype).eps)
    qp = QuadraticProgram(
        hessian,
        model.grads,
        matrix / norms[:, None],
        lower / norms,
        upper / norms,
        None if model.terms.absent else prox.added,
        (constraints.rounding / norms, prox.rounding()),
        float(singular),
        constraints.softness / norms / norms,
        noisy_penalty=jnp.where(prox.rounding() > 0, PROX_NOISE / eps, jnp.inf),
    )
    rho = jnp.ones((), norms.dtype) if singular else first_penalty(norms)
    guess = 0 * model.x if model.terms.absent else subgradient * model.scaling
    start = Iterate(0 * model.x, constraints.multipliers * norms, guess, rho)
    found, accurate = quadratic_program.solve(qp, start, steps)

    end, gradient = prox.end(found), model.grads + found.y @ qp.matrix
    curvature = found.u @ hessian @ found.u
    slope = model._replace(grads=gradient).slope(end, -curvature)
    violation = -jnp.clip(0, constraints.lower, constraints.upper)
    elastic = violation / _tree.nonzero(constraints.softness)
    multipliers = jnp.where(flat & (constraints.softness > 0), elastic, found.y / norms)
    proposal = Proposal(end, slope, curvature, (gradient + found.v) / model.scaling)
    return Solved(proposal, jnp.where(jnp.all(jnp.isfinite(multipliers)), multipliers, 0), accurate)
