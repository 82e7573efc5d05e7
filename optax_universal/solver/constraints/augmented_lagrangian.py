"""The outer iterations of the method of multipliers, for rows whose Jacobian is not formed.

A descent minimises the augmented Lagrangian roughly. Then the multipliers take their first-order
estimates, and the penalty parameter rises unless the violation has fallen enough, as in ALGENCAN
(Birgin and Martínez, 2014). Each row is divided by the norm of its gradient.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.solver import certificates, merit
from optax_universal.solver.constraints import restoration
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Goal, Opening, Phase, State, code
from optax_universal.solver.tolerances import Feasibility

# A reduction is not worth having below this part of what the next multipliers will raise the
# augmented Lagrangian by (Rockafellar, 1976).
INEXACT = 0.01
# The penalty parameter rises by the first factor unless the violation has fallen to the second
# part. At first the loss's slope moves a point off the rows by its own size over the first.
INCREASE, ENOUGH = 10.0, 0.25
# A large parameter makes a descent slow. So one that runs out of steps raises it to no more than
# this many times what a first one would be there.
CEILING = 100.0
# No descent raises it beyond ε to this power times that, where rounding would hide the loss.
RIGID = -0.4
# A descent may take this many steps, or this part of the run so far.
INNER_STEPS, INNER_SHARE = 300, 0.25
# The run asks whether any point is feasible once this many updates in a row have left the second
# part of the violation.
DOUBT, STAGNANT = 4, 0.75


def negligible(setup: Setup, state: State) -> jax.Array:
    """The reduction at which a descent should end, while the rows have not passed their test."""
    residuals, _ = merit.shifted(setup, state.point.at.rows, state.multipliers, state.penalties)
    return INEXACT * (state.penalties * residuals) @ residuals / 2


def _is_out_of_steps(state: State) -> jax.Array:
    allowed = jnp.maximum(INNER_STEPS, state.steps // round(1 / INNER_SHARE))
    return state.steps - state.recovery.step >= allowed


def _distance(setup: Setup, state: State) -> jax.Array:
    """About how far x is from the feasible set."""
    at = state.point.at
    return _reduce.norm(merit.excess(setup, at.rows) / _tree.nonzero(at.norms))


def _has_run_away(setup: Setup, state: State) -> jax.Array:
    """Whether the loss has pulled x so far from the rows that the parameter must be too small."""
    limit = INCREASE * state.recovery.length + INEXACT * _reduce.norm(state.point.x)
    return (state.recovery.length > 0) & (_distance(setup, state) > limit)


def is_due(setup: Setup, state: State, rows_pass: jax.Array) -> jax.Array:
    """Whether a descent should make way for an update, though it could go on."""
    unset = state.recovery.length == 0
    return unset | _has_run_away(setup, state) | (_is_out_of_steps(state) & ~rows_pass)


def updated(
    setup: Setup, state: State, strict: Feasibility, lenient: Feasibility
) -> tuple[jax.Array, State]:
    """Whether an update is due, and the state after it."""
    point, noted = state.point, state.recovery
    at, unset, size = point.at, noted.length == 0, _reduce.norm(point.x)
    # A start near the origin says nothing of the problem's size. A parameter that is too small
    # shows at once, and one that is too large does not, so the size is taken as at least 1.
    length = _tree.nonzero(
        jnp.maximum(jnp.maximum(size, _distance(setup, state)), unset.astype(size.dtype))
    )
    # A curved row may be flat here and steep at its bound, so its secant counts too.
    secants = jnp.minimum(abs(at.rows - setup.lower), abs(at.rows - setup.upper))
    secants /= jnp.maximum(length, _reduce.norm(state.scales.reach) / INCREASE)
    norms = jnp.where(setup.curved & (secants < jnp.inf), jnp.maximum(at.norms, secants), at.norms)
    norms = _tree.nonzero(norms)
    suited = INCREASE * (_reduce.norm(at.gradient) + abs(point.penalty) / length) / length

    residuals, estimate = merit.shifted(setup, at.rows, state.multipliers, state.penalties)
    violation = jnp.where(unset, jnp.inf, _reduce.norm(residuals / norms))
    slow, cut_short = violation > ENOUGH * noted.violation, _is_out_of_steps(state)
    ran_away, old = _has_run_away(setup, state), noted.rho
    ceiling = jnp.where(cut_short, CEILING, setup.plan.eps**RIGID) * suited
    ceiling = jnp.where(suited > 0, ceiling, jnp.inf)
    rho = jnp.where(slow, jnp.clip(ceiling, old, INCREASE * old), old)
    # The start may have said little about the loss, so the first descent's end has a say too.
    revised = jnp.clip(old, suited, jnp.where(cut_short, 1, CEILING) * suited)
    rho = jnp.where(jnp.isinf(noted.violation) & (suited > 0), revised, rho)
    first = restoration.stiffening(state) * suited
    first = _tree.nonzero(jnp.maximum(first, old))
    rho = jnp.where(unset, first, jnp.where(ran_away, INCREASE * old, rho))
    stalls = jnp.where(~unset & (violation > STAGNANT * noted.violation), noted.stalls + 1, 0)

    x = jnp.where(ran_away, noted.x, point.x)
    new = state.opened(Phase.DESCENT, Opening.WARM, x)._replace(
        opening=jnp.where(unset | ran_away, code(Opening.COLD), code(Opening.WARM)),
        multipliers=jnp.where(unset | ran_away, state.multipliers, estimate),
        penalties=jnp.where(ran_away, INCREASE * state.penalties, rho / norms / norms),
    )
    new = new.noting(
        x=x,
        step=state.steps,
        value=jnp.full_like(size, jnp.inf),
        violation=jnp.where(ran_away, noted.violation, violation),
        length=jnp.where(ran_away, noted.length, length),
        stalls=stalls,
        rho=rho,
    )
    doubtful = (stalls >= DOUBT) & ~cut_short & ~ran_away & ~lenient.holds(setup, at.rows)
    doubtful &= jnp.isinf(state.incumbent.value)
    new = _tree.select(doubtful, restoration.entered(setup, state, Goal.RESTORATION), new)
    passes = certificates.is_complementary(setup, state, strict)
    passes |= slow & certificates.is_complementary(setup, state, lenient)
    return unset | ~passes, new
