"""The state machine: its first state, its request, and its phases.

    state = start(setup)
    while state.status == RUNNING:
        state = step(state, evaluate(request(state)))

A phase may have a memory of its own, which it sets up at its opening.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _flat
from optax_universal.methods.quasi_newton import search
from optax_universal.solver.phases import bundle, descent, flat, ray, sampling, subgradient
from optax_universal.solver.specification import Curvature, Setup, narrowed
from optax_universal.solver.state import (
    RUNNING,
    Evaluation,
    Goal,
    Incumbent,
    Opening,
    Phase,
    Point,
    Recovery,
    Request,
    Scales,
    State,
    code,
)


class Rule(NamedTuple):
    """A phase that takes evaluations: its memory before it opens, and its step."""

    blank: Callable[[Setup, State], Any]
    step: Callable[[Setup, State, Any, Evaluation], tuple[State, Any]]


def rule(setup: Setup, phase: Phase) -> Rule:
    """The rule of a phase."""
    if phase in (Phase.FLAT, Phase.RAY):
        step = flat.step if phase == Phase.FLAT else ray.step
        return Rule(lambda *_: None, lambda setup, state, _, at: (step(setup, state, at), None))
    if phase == Phase.DESCENT:
        return Rule(descent.blank, descent.step)
    small = setup.plan.is_small and _composite.has_jacobian(*setup.terms)
    return Rule(bundle.blank, bundle.step) if small else Rule(subgradient.blank, subgradient.step)


def _blank_evaluation(setup: Setup, x: jax.Array) -> Evaluation:
    plan, zeros = setup.plan, jnp.zeros_like(x)
    at = Evaluation(jnp.zeros((), x.dtype), zeros)
    if not plan.rows:
        return at
    rows = jnp.zeros(plan.rows, x.dtype)
    at = at._replace(rows=rows, norms=rows, terms=rows)
    return (
        at._replace(jacobian=jnp.outer(rows, zeros)) if plan.dense else at._replace(product=zeros)
    )


def start(setup: Setup, multipliers: Any) -> State:
    """The state that asks for the projection of the start, with these first `multipliers`."""
    plan = setup.plan
    x = setup.project(_flat.flatten(setup.terms.like))
    zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.asarray(False)
    never = zero + jnp.inf
    recovery = Recovery(x, code(0), never, code(0), no, no, no, no, code(0), never, code(0))
    point = Point(x, zero, _blank_evaluation(setup, x))
    incumbent, penalties = Incumbent(x, zero + jnp.inf, None, None), None
    if plan.rows:
        multipliers = jnp.asarray(multipliers, x.dtype)
        bounds = jnp.where(multipliers > 0, setup.upper, setup.lower)
        multipliers = jnp.where(jnp.isinf(bounds), 0, multipliers)
        penalties = jnp.full_like(multipliers, jnp.finfo(x.dtype).tiny ** 0.5)
        incumbent = incumbent._replace(multipliers=multipliers, violation=zero)
        recovery = recovery._replace(target=zero, restorations=code(0), infeasible=no, relative=no)
    if plan.by_products:
        recovery = recovery._replace(violation=zero, stalls=code(0), rho=zero, length=zero)
    return State(
        phase=code(Phase.LINEAR_PROGRAM if plan.linear else Phase.DESCENT),
        status=code(RUNNING),
        steps=code(0),
        goal=code(Goal.OPTIMALITY) if plan.rows else None,
        opening=code(Opening.COLD),
        trial=x,
        point=point,
        multipliers=multipliers,
        penalties=penalties,
        search=search.begun(zero + 1),
        residual=zeros,
        subgradient=zeros if plan.dense else None,
        correction=jnp.zeros(plan.rows, x.dtype) if plan.dense else None,
        idle=code(0),
        rejected=code(0),
        stationary=no,
        hands_over=no,
        minus_infinity=no,
        is_feasible=jnp.asarray(not plan.rows),
        incumbent=incumbent,
        scales=Scales(zero + jnp.nan, zeros, zeros, zeros),
        sampling=sampling.blank(point, multipliers) if plan.curvature is Curvature.BFGS else None,
        ray=ray.blank(setup, x),
        recovery=recovery,
    )


def request(setup: Setup, state: State) -> Request:
    """What `state` wants evaluated."""
    asked = Request(state.trial)
    if setup.plan.rows:
        asked = asked._replace(opening=state.opening != Opening.NONE)
    if setup.plan.by_products:
        asked = asked._replace(multipliers=state.multipliers, penalties=state.penalties)
    return narrowed(asked, setup.plan)


def goes_on(setup: Setup, state: State) -> jax.Array:
    return (state.status == RUNNING) & (state.steps < setup.tols.max_steps)
