"""The augmented Lagrangian method, for constraints whose Jacobian is not formed.

A descent minimises the augmented Lagrangian roughly. Then the multipliers take their first-order
estimates, and the penalty parameter increases unless the violation has decreased enough, as in
ALGENCAN (Birgin and Martínez, 2014). Each constraint is divided by the norm of its gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver import certificates, violations
from optax_universal.solver.constraints import restoration
from optax_universal.solver.constraints.constrained import ConstrainedStrategy
from optax_universal.solver.phases.stopping import PATIENCE
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import (
    Evaluation,
    Goal,
    Initialisation,
    Phase,
    Point,
    Request,
    State,
    code,
)
from optax_universal.solver.tolerances import Feasibility

# A reduction is not worth having below this part of what the next multipliers will raise the
# augmented Lagrangian by (Rockafellar, 1976).
INEXACT = 0.01
# The penalty parameter grows by the first factor unless the violation is down to the second part.
# At first the loss's gradient moves a point off the constraints by its own size over the first.
INCREASE, ENOUGH = 10.0, 0.25
# A large parameter makes a descent slow. So one that runs out of steps raises it to no more than
# this many times what a first one would be there.
CEILING = 100.0
# No descent raises it beyond ε to this power times that, where rounding would hide the loss.
MAX_PENALTY_EXPONENT = -0.4
# A descent may take this many steps, or this part of the run so far.
INNER_STEPS, INNER_SHARE = 300, 0.25
# The run asks whether any point is feasible once this many updates in a row have left the second
# part of the violation.
MOST_STALLS, STAGNANT = 4, 0.75


def _is_out_of_steps(state: State) -> jax.Array:
    allowed = jnp.maximum(INNER_STEPS, state.steps // round(1 / INNER_SHARE))
    return state.steps - state.recovery.step >= allowed


def _distance(setup: Setup, state: State) -> jax.Array:
    """About how far x is from the feasible set."""
    at = state.point.at
    return _reduce.norm(violations.excess(setup, at.constraints) / _tree.nonzero(at.norms))


def _has_run_away(setup: Setup, state: State) -> jax.Array:
    """Whether the loss has pulled x so far from feasibility that the parameter is too small."""
    limit = INCREASE * state.recovery.length + INEXACT * _reduce.norm(state.point.x)
    return (state.recovery.length > 0) & (_distance(setup, state) > limit)


def _outer_iteration(
    setup: Setup, state: State, strict: Feasibility, lenient: Feasibility
) -> tuple[jax.Array, State]:
    """Whether an update is due, and the state after it."""
    point, memory = state.point, state.recovery
    at, unset, size = point.at, memory.length == 0, _reduce.norm(point.x)
    # A start near the origin says nothing of the problem's size. A parameter that is too small
    # shows at once, and one that is too large does not, so the size is taken as at least 1.
    length = _tree.nonzero(
        jnp.maximum(jnp.maximum(size, _distance(setup, state)), unset.astype(size.dtype))
    )
    # A nonlinear constraint may be flat here and steep at its bound, so its secant counts too.
    secants = jnp.minimum(abs(at.constraints - setup.lower), abs(at.constraints - setup.upper))
    secants /= jnp.maximum(length, _reduce.norm(state.scales.reach) / INCREASE)
    norms = jnp.where(setup.curved & (secants < jnp.inf), jnp.maximum(at.norms, secants), at.norms)
    norms = _tree.nonzero(norms)
    suited = INCREASE * (_reduce.norm(at.gradient) + abs(point.penalty) / length) / length

    residuals, estimate = violations.shifted(
        setup, at.constraints, state.multipliers, state.penalties
    )
    violation = jnp.where(unset, jnp.inf, _reduce.norm(residuals / norms))
    slow, cut_short = violation > ENOUGH * memory.violation, _is_out_of_steps(state)
    ran_away, old = _has_run_away(setup, state), memory.rho
    ceiling = jnp.where(cut_short, CEILING, setup.plan.eps**MAX_PENALTY_EXPONENT) * suited
    ceiling = jnp.where(suited > 0, ceiling, jnp.inf)
    rho = jnp.where(slow, jnp.clip(ceiling, old, INCREASE * old), old)
    # The start may have said little about the loss, so the first descent's end has a say too.
    revised = jnp.clip(old, suited, jnp.where(cut_short, 1, CEILING) * suited)
    rho = jnp.where(jnp.isinf(memory.violation) & (suited > 0), revised, rho)
    first = restoration.stiffening(state) * suited
    first = _tree.nonzero(jnp.maximum(first, old))
    rho = jnp.where(unset, first, jnp.where(ran_away, INCREASE * old, rho))
    stalls = jnp.where(~unset & (violation > STAGNANT * memory.violation), memory.stalls + 1, 0)

    x = jnp.where(ran_away, memory.x, point.x)
    new = state.entering(Phase.DESCENT, Initialisation.WARM, x)._replace(
        initialisation=jnp.where(
            unset | ran_away, code(Initialisation.COLD), code(Initialisation.WARM)
        ),
        multipliers=jnp.where(unset | ran_away, state.multipliers, estimate),
        penalties=jnp.where(ran_away, INCREASE * state.penalties, rho / norms / norms),
    )
    new = new.with_recovery(
        x=x,
        step=state.steps,
        value=jnp.full_like(size, jnp.inf),
        violation=jnp.where(ran_away, memory.violation, violation),
        length=jnp.where(ran_away, memory.length, length),
        stalls=stalls,
        rho=rho,
    )
    may_be_infeasible = (stalls >= MOST_STALLS) & ~cut_short & ~ran_away
    may_be_infeasible &= ~lenient.holds(setup, at.constraints)
    may_be_infeasible &= jnp.isinf(state.incumbent.value)
    new = _tree.select(may_be_infeasible, restoration.entered(setup, state, Goal.RESTORATION), new)
    passes = certificates.is_complementary(setup, state, strict)
    passes |= slow & certificates.is_complementary(setup, state, lenient)
    return unset | ~passes, new


class AugmentedLagrangian(ConstrainedStrategy):
    """The matrix-free strategy, with the merit function of Hestenes, Powell and Rockafellar."""

    name = "augmented Lagrangian with {hessian}"

    def initialised(self, state: State, multipliers: Any) -> State:
        state, zero = super().initialised(state, multipliers), jnp.zeros((), state.trial.dtype)
        state = state._replace(
            point=state.point.with_evaluation(product=jnp.zeros_like(state.trial))
        )
        return state.with_recovery(violation=zero, stalls=code(0), rho=zero, length=zero)

    def request(self, state: State) -> Request:
        asked = super().request(state)
        return asked._replace(multipliers=state.multipliers, penalties=state.penalties)

    def final_request(self, state: State, x: jax.Array) -> Request:
        """The gap needs the norms, which are estimated only at an initial point."""
        return self.request(state._replace(trial=x, initialisation=code(Initialisation.WARM)))

    def with_sizes(self, state: State, x: jax.Array, at: Evaluation) -> Evaluation:
        old, terms = state.point.at, at.terms + jnp.nan_to_num(abs(at.constraints), posinf=0)
        norms, terms = _tree.select(state.is_initial, (at.norms, terms), (old.norms, old.terms))
        return at._replace(norms=norms, terms=terms)

    def _shifted(self, state: State, point: Point) -> tuple[jax.Array, jax.Array]:
        values = point.at.constraints
        return violations.shifted(self.setup, values, state.multipliers, state.penalties)

    def merit_term(self, state: State, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
        residuals, estimate = self._shifted(state, point)
        term = (state.multipliers + state.penalties * residuals / 2) @ residuals
        return term, point.at.product, estimate

    def multiplier_estimate(self, state: State, point: Point) -> jax.Array:
        return self._shifted(state, point)[1]

    def smooth_change(self, state: State, start: Point, end: Point) -> jax.Array:
        before, after = (self.merit(state, p).value - p.penalty for p in (start, end))
        return after - before

    def first_scaling(self, state: State, here: Sample, scaling: jax.Array) -> jax.Array:
        # A step that would end the violation if it were linear is long enough (Polyak, 1969).
        enough = jnp.sqrt(2 * abs(here.value)) / _reduce.norm(here.gradient)
        return jnp.fmin(scaling, jnp.where(state.restoring, enough, jnp.inf))

    def negligible(self, state: State, asked: jax.Array, constraints_pass: Any) -> jax.Array:
        """Until the constraints pass, the inner problems are solved inexactly."""
        residuals, _ = self._shifted(state, state.point)
        inexact = INEXACT * (state.penalties * residuals) @ residuals / 2
        return jnp.where(constraints_pass | state.restoring, asked, inexact)

    def is_update_due(self, state: State, constraints_pass: jax.Array) -> Any:
        due = (state.recovery.length == 0) | _has_run_away(self.setup, state)
        due |= _is_out_of_steps(state) & ~constraints_pass
        return due | ((state.idle >= PATIENCE) & ~constraints_pass)

    def cold_started(self, state: State, x: jax.Array) -> State:
        state = super().cold_started(state, x)
        return state.with_recovery(length=0 * state.recovery.length, stalls=code(0))

    def own_recovery(
        self, state: State, strict: Feasibility, lenient: Feasibility, ending: State
    ) -> tuple[tuple[Any, State], State]:
        due, updated = _outer_iteration(self.setup, state, strict, lenient)
        return (~state.restoring & due, updated), ending
