"""The loop with `constraints`: violations in the history, and the KKT conditions to stop."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem import gaps
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constraints import ConstrainedStepper
from optax_universal.drivers.loop import Loop, LoopState
from optax_universal.drivers.solution import Solution, Status
from optax_universal.methods.constrained import ascent


class ConstrainedLoop(Loop):
    """A run of a `ConstrainedStepper`. It has no gap."""

    stepper: ConstrainedStepper

    def keeps_model(self) -> bool:
        return False

    def constraint_values(self, point: Tree) -> jax.Array:
        """The constraints on all the data, or else their mean over fresh keys."""
        problem = self.problem

        def sample(index: Any) -> jax.Array:
            key = problem.reporting_key(index)
            return self.stepper.constraints.linearised(point, key, reported=True)[0]

        if problem.has_deterministic_oracle:
            return sample(0)
        return jax.lax.map(sample, jnp.arange(gaps.NOISE_SAMPLES)).mean(0)

    def extra_history(self, point: Tree) -> dict[str, Any]:
        bounds = self.stepper.constraints.bounds
        return {"violation": bounds.violation(self.constraint_values(point))}

    def extras_are_finite(self, point: Tree, key: jax.Array | None) -> jax.Array:
        return _reduce.all_finite(self.stepper.constraints.linearised(point, key)[0])

    def gap_and_convergence(self, run: LoopState, point: Tree) -> tuple[jax.Array, Any]:
        """No gap, and whether the KKT conditions hold within `tol`."""
        problem, constraints = self.problem, self.stepper.constraints
        gap = _tree.scalar(jnp.inf, point)
        if self.tol is None:
            return gap, False
        multipliers = run.state.ascent.mean_multipliers

        def stationarity(index: Any) -> jax.Array:
            key = problem.reporting_key(index)
            _, pull_back = constraints.linearised(point, key, reported=True)
            grads = _tree.add_scaled(problem.oracle(point, key)[1], 1.0, pull_back(multipliers))
            return problem.residual(point, grads)

        samples = 1 if problem.has_deterministic_oracle else gaps.NOISE_SAMPLES
        error = jax.lax.map(stationarity, jnp.arange(samples)).mean()
        values = self.constraint_values(point)
        slack = jnp.minimum(abs(constraints.bounds.residual(values, multipliers)), abs(multipliers))
        violation, complementarity = constraints.bounds.violation(values), jnp.max(slack)
        error = jnp.maximum(error, jnp.maximum(violation, complementarity))
        return gap, error <= _tree.scalar(self.tol, point)

    def finish(self, run: LoopState) -> Solution:
        solution = super().finish(run)
        values, bounds = self.constraint_values(solution.params), self.stepper.constraints.bounds
        unmet = ascent.is_violated(run.state.ascent, bounds, values)
        status = solution.status
        status = jnp.where(unmet & (status == Status.MAX_STEPS), int(Status.INFEASIBLE), status)
        status = jnp.where(jnp.isfinite(values).all(), status, int(Status.NON_FINITE))
        carry = solution.carry | {"violation": bounds.violation(values)}
        return solution._replace(status=status, carry=carry)
