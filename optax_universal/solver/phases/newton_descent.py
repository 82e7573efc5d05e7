"""A Newton-type descent for a fit or a quadratic program, certified by the Newton decrement."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._xla import _batching
from optax_universal.methods.quasi_newton.trial import ROUNDING, Trial
from optax_universal.solver import certificates
from optax_universal.solver.certificates import Minorant
from optax_universal.solver.hessians.exact import Exact
from optax_universal.solver.hessians.gauss_newton import GaussNewton
from optax_universal.solver.phases import bookkeeping, descent, stopping
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, State


class NewtonDescent(descent.Descent):
    """A descent whose evaluations give the Hessian, or the Gauss-Newton matrix."""

    def updated(
        self, setup: Setup, state: State, hessian: GaussNewton | Exact, at: Evaluation
    ) -> tuple[State, Any, Trial]:
        point = bookkeeping.evaluated(setup, state, at)
        there, tried = descent.assessed(
            setup, state, point, hessian.scaling, measured=~state.is_initial, extends=False
        )
        state, pair = descent.recorded(setup, state, point, there, tried)
        here = setup.strategy.merit(state, state.point)
        hessian = hessian.updated(setup, state, here, tried, pair, at.hessian)
        following = descent.next_search(setup, state, tried, tried.accepted, False)
        scales = state.scales._replace(curvatures=hessian.curvatures)
        return state._replace(search=following, scales=scales), hessian, tried

    def proposed(
        self, setup: Setup, state: State, hessian: GaussNewton | Exact, decrease: jax.Array
    ) -> State:
        length = state.search.length
        solved = descent.subproblem(setup, state, hessian, length, False, True)
        state, proposal = descent.with_trial(setup, state, solved, length), solved.proposal
        idle = stopping.is_idle(setup, state, solved, decrease, True)
        state, idle, due = hessian.stopping(setup, state, proposal, idle)

        def is_stationary() -> jax.Array:
            here, roots = setup.strategy.merit(state, state.point), hessian.curvatures
            # The gradient is uncertain by what the rounding of x changes it by.
            moved = ROUNDING * setup.plan.eps * jnp.max(roots * abs(here.x))
            sizes = abs(here.gradient) + moved * roots
            model = Minorant(
                here.gradient, 0, sizes, proposal.point, proposal.residual, roots, hessian.root
            )
            return certificates.is_stationary(setup, state, model, setup.tols.tol)

        stationary = _batching.rarely(due, is_stationary, due)
        return descent.with_idle_count(state, idle)._replace(stationary=stationary)
