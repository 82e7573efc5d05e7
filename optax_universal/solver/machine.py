"""The reverse-communication state machine: its first state, its request, and its phases.

    state = start(setup)
    while state.status == RUNNING:
        state = rule(state.phase).step(state, evaluate(request(state)))
        if state.phase == RECOVERY:
            state = recovery.step(state)

Both loops take their phases from here, and know none of them by name.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._proximal import _composite
from optax_universal._trees import _flat
from optax_universal.methods.quasi_newton import search
from optax_universal.solver.phases import ray
from optax_universal.solver.phases.bundle import ProximalBundle
from optax_universal.solver.phases.linear_program import Pdhg
from optax_universal.solver.phases.perturbation import Perturbation
from optax_universal.solver.phases.ray import RaySearch
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.phases.subgradient import SubgradientSteps
from optax_universal.solver.specification import Plan, Setup, narrowed
from optax_universal.solver.state import (
    RUNNING,
    Evaluation,
    Incumbent,
    Initialisation,
    Phase,
    Point,
    Recovery,
    Request,
    Scales,
    State,
    code,
)

# The other phases that may follow each one. Any of them may also end the run.
TRANSITIONS = {
    Phase.LINEAR_PROGRAM: {Phase.DESCENT},
    Phase.DESCENT: {Phase.RECOVERY},
    Phase.RECOVERY: {Phase.DESCENT, Phase.PERTURBATION, Phase.RAY, Phase.NONSMOOTH},
    Phase.PERTURBATION: {Phase.DESCENT, Phase.RECOVERY},
    Phase.RAY: {Phase.DESCENT},
    Phase.NONSMOOTH: {Phase.RECOVERY},
}


def phases(plan: Plan) -> list[Phase]:
    """The phases with a `rule` that a run can reach."""
    reached = {plan.first_phase}
    while new := set().union(*(TRANSITIONS[phase] for phase in reached)) - reached:
        reached |= new
    unused = {Phase.RECOVERY, Phase.NONSMOOTH} if plan.is_quadratic else {Phase.RECOVERY}
    return sorted(reached - unused)


def rule(
    phase: Phase, setup: Setup, constraints: ConstraintFunction | None, record_every: int | None
) -> Rule:
    """The algorithm for a `phase` of the problem that has this `setup` and these `constraints`."""
    match phase:
        case Phase.DESCENT:
            return setup.plan.descent()
        case Phase.PERTURBATION:
            return Perturbation()
        case Phase.RAY:
            return RaySearch()
        case Phase.NONSMOOTH:
            can_bundle = setup.plan.affords_bundle and _composite.has_jacobian(*setup.terms)
            return ProximalBundle() if can_bundle else SubgradientSteps()
    assert phase == Phase.LINEAR_PROGRAM and constraints is not None
    return Pdhg(setup, constraints, record_every)


def start(setup: Setup, multipliers: Any) -> State:
    """The state that asks for the projected initial point, with these initial `multipliers`."""
    x = setup.project(_flat.flatten(setup.terms.like))
    zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.asarray(False)
    never = zero + jnp.inf
    state = State(
        phase=code(setup.plan.first_phase),
        status=code(RUNNING),
        steps=code(0),
        goal=None,
        initialisation=code(Initialisation.COLD),
        trial=x,
        point=Point(x, zero, Evaluation(zero, zeros)),
        multipliers=None,
        penalties=None,
        search=search.initial(zero + 1),
        residual=zeros,
        subgradient=None,
        correction=None,
        idle=code(0),
        rejected=code(0),
        stationary=no,
        hands_over=no,
        minus_infinity=no,
        is_feasible=jnp.asarray(True),
        incumbent=Incumbent(x, never, None, None),
        scales=Scales(zero + jnp.nan, zeros, zeros, zeros),
        sampling=None,
        ray=ray.blank(setup, x),
        recovery=Recovery(x, code(0), never, code(0), no, no, no, no, code(0), never, code(0)),
    )
    return setup.plan.descent().initialised(setup.strategy.initialised(state, multipliers))


def request(setup: Setup, state: State) -> Request:
    """What `state` wants evaluated."""
    return narrowed(setup.strategy.request(state), setup.plan)


def goes_on(setup: Setup, state: State) -> jax.Array:
    """Whether the run has neither a status nor an exhausted budget."""
    return (state.status == RUNNING) & (state.steps < setup.tols.max_steps)
