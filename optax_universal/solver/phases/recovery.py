"""Recovery: the next thing to try when a phase stops short of a plain success, or the status.

It evaluates nothing. Most runs never need it.
"""

import jax.numpy as jnp

from optax_universal._trees import _flat
from optax_universal.solver import certificates
from optax_universal.solver.phases import bookkeeping, perturbation, ray
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Attempt, Initialisation, Phase, State, code, first_of


def _from_start(setup: Setup, state: State) -> State:
    """The state that begins a fit again, whose trust region then bounds relative changes."""
    start = setup.project(_flat.flatten(setup.terms.like))
    return setup.strategy.cold_started(state, start).with_recovery(restarted=jnp.asarray(True))


def _next_attempt(setup: Setup, state: State, ending: State) -> State:
    """The state with the next `Attempt`, or else the `ending`. A decrease makes all worth a try."""
    memory, x = state.recovery, state.point.x
    decreased = bookkeeping.has_decreased(setup, state, memory.value)
    attempt = jnp.where(decreased, code(Attempt.RESTART), memory.attempts)
    value = setup.strategy.merit(state, state.point).value
    state = state.with_recovery(value=value, attempts=attempt + 1, step=state.steps)
    nonsmooth = state.entering(Phase.NONSMOOTH, Initialisation.COLD, x)
    nonsmooth = nonsmooth.with_recovery(attempts=code(Attempt.NONE_LEFT))
    return first_of(
        (setup.strategy.has_handed_over(state), nonsmooth),
        (attempt == Attempt.RESTART, state.entering(Phase.DESCENT, Initialisation.RESCALED, x)),
        ((attempt == Attempt.NONSMOOTH) & (not setup.plan.is_quadratic), nonsmooth),
        otherwise=ending,
    )


def step(setup: Setup, state: State) -> State:
    """The state that a phase has handed in, set to go on or ended."""
    state = state.with_recovery(failures=code(0))
    beaten = certificates.is_beaten(setup, state) & ~jnp.asarray(state.restoring)
    options = setup.strategy.recovery_options(state)
    following = first_of(
        (perturbation.is_singular(state), perturbation.requested(setup, state)),
        (ray.is_due(setup, state), ray.requested(setup, state)),
        *options.steps,
        (beaten, setup.strategy.from_incumbent(state)),
        (state.recovery.evaporated & ~state.recovery.restarted, _from_start(setup, state)),
        (perturbation.is_needed(setup, state), perturbation.requested(setup, state)),
        (options.certified | state.recovery.diverged, options.ending),
        otherwise=_next_attempt(setup, state, options.ending),
    )
    return following._replace(hands_over=jnp.asarray(False))
