"""The Gauss-Newton Hessian of Levenberg-Marquardt: JᵀJ, kept as the triangular factor of J.

It is damped to keep the step in a trust region, with the scaling of MINPACK (Moré, 1978). Where it
proves a poor model and progress is slow, BFGS updates take over (Fletcher and Xu, 1987). That
supplies the curvature of large residuals and of the constraints.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.methods.quasi_newton import subproblem, units
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Initialisation, State
from optax_universal.solver.subproblems import linearised
from optax_universal.solver.subproblems.factorisation import triangular

# The radius follows the ratio of actual to predicted reduction smoothly (Nielsen, 1999), and grows
# by at most this factor. A rejected step shrinks it by as much.
GROWTH = 3.0
# The damping is found once the step is within this part of the radius, or in so many iterations.
RADIUS_SLACK, DAMPING_STEPS = 0.1, 10
# Progress is slow if the value keeps this part of itself, and the model is poor if its curvature
# along the step has the second as relative error.
SLOW, MISFIT = 0.8, 0.25
# A parameter has evaporated if its own effect is this part of what it was, and of the residuals.
EVAPORATED = 1e-2


class _GaussNewtonFields(NamedTuple):
    """The variables of the model.

    Attributes:
      root: an R for which its Hessian, without the damping, is `R.T @ R`.
      curvatures: the norms of the columns of J at x.
      weights: D, the running maximum of those.
      radius: the bound on the norm of `D @ step`.
      growing: whether the last step has raised it, or there was none.
      pivots: the distance of each column of J at x from the span of those before it.
      peaks: the running maximum of those, where rounding does not explain them.
    """

    root: jax.Array
    curvatures: jax.Array
    weights: jax.Array
    radius: jax.Array
    growing: jax.Array
    pivots: jax.Array
    peaks: jax.Array


class GaussNewton(_GaussNewtonFields):
    """The model for a fit with no constraints."""

    name, source = "Levenberg-Marquardt", Curvature.GAUSS_NEWTON

    @classmethod
    def blank(cls, setup: Setup, x: jax.Array) -> Self:
        ones = jnp.ones_like(x)
        return cls(jnp.diag(ones), ones, ones, ones[0], jnp.asarray(True), ones, 0 * ones)

    @property
    def scaling(self) -> jax.Array:
        """The square root of the diagonal preconditioner."""
        return 1 / self.weights

    def reaches_boundary(self, step: jax.Array) -> jax.Array:
        """Whether `step` reaches the boundary of the trust region."""
        return _reduce.norm(self.weights * step) >= (1 - RADIUS_SLACK) * self.radius

    def has_lost_rank(self, state: State) -> jax.Array:
        """Whether the residuals have ceased to depend on a parameter, or on a combination.

        That is parameter evaporation: a run onto a plateau, or down a valley to infinity.
        """
        effects, residual = self.pivots * state.scales.reach, jnp.sqrt(2 * state.point.at.loss)
        return jnp.any((self.pivots < EVAPORATED * self.peaks) & (effects < EVAPORATED * residual))

    def is_at_infinity(self, setup: Setup, state: State) -> jax.Array:
        """Whether the parameters that have evaporated stand for a limit, which is no minimum.

        Either `J @ x` is small beside its terms, as when `a * exp(-k * t) + c` nears a line. Or a
        column of J has vanished, and no parameter of zero has switched its term off.
        """
        x, loss = state.point.x, state.point.at.loss
        cancels = _reduce.norm(self.root @ x) < EVAPORATED * _reduce.norm(self.curvatures * x)
        vanished = self.curvatures * state.scales.reach < jnp.sqrt(setup.plan.eps * loss)
        vanished &= self.curvatures < EVAPORATED * self.peaks
        return cancels | (jnp.any(vanished) & jnp.all(x != 0))

    def stopping(
        self, setup: Setup, state: State, proposal: Proposal, idle: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        """The state with any loss of rank, its idleness, and whether to seek a certificate."""
        idle |= -proposal.slope <= setup.plan.eps * state.point.at.loss * ~self.growing
        # A step that a growing trust region holds back says nothing of what is left to gain.
        idle &= ~(self.reaches_boundary(proposal.point - state.point.x) & self.growing)
        evaporated = self.has_lost_rank(state) & ~jnp.asarray(state.restoring)
        diverged = evaporated & self.is_at_infinity(setup, state)
        return state.with_recovery(evaporated=evaporated, diverged=diverged), idle, idle

    def _next_radius(self, last: Search, tried: Trial) -> jax.Array:
        """The trust-region radius, from the ratio of actual to predicted reduction."""
        outcome, length = tried.outcome, _reduce.norm(self.weights * tried.s)
        estimate = last.slope + outcome.curvature / 2
        increase = jnp.where(abs(outcome.increase) <= outcome.rounding, estimate, outcome.increase)
        ratio = increase / (last.slope + jnp.sum((self.root @ tried.s) ** 2) / 2)
        radius = length / jnp.maximum(1 / GROWTH, 1 - (2 * ratio - 1) ** 3)
        radius = jnp.where(ratio > 1 / 2, jnp.maximum(radius, self.radius), radius)
        return jnp.where(tried.accepted & (ratio > 0), radius, length / (1 + GROWTH))

    def _bfgs_root(self, pair: Pair) -> jax.Array:
        """The root after a BFGS update (Dennis and Schnabel, 1983, section 9.2)."""
        image = self.root @ pair.s
        image /= _tree.nonzero(_reduce.norm(image))
        return self.root + jnp.outer(image, pair.y - image @ self.root)

    def _hybrid_switch(
        self, setup: Setup, state: State, tried: Trial, root: jax.Array, poor: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The `root` that the trial offers, and whether a BFGS update is to take its place."""
        # In a curved valley JᵀJ is `poor` too, and there the trust region is the better safeguard.
        return root, poor & ~self.reaches_boundary(tried.s)

    def _forms_hessian(self, setup: Setup) -> bool:
        """Whether the subproblem forms JᵀJ, as it must with a domain or a penalty."""
        return not setup.terms.absent

    def updated(
        self, setup: Setup, state: State, here: Sample, tried: Trial, pair: Pair, root: jax.Array
    ) -> Self:
        """The model after a trial, at which J has this triangular factor."""
        initial = state.is_initial
        slow = tried.outcome.increase > (1 - 1 / SLOW) * abs(here.value)
        poor = slow & (abs(jnp.sum((root @ pair.s) ** 2) - 1) > MISFIT) & ~tried.near
        root, poor = self._hybrid_switch(setup, state, tried, root, poor)
        norms, pivots = _reduce.row_norms(root.T), abs(jnp.diag(root))
        peaks = jnp.where(pivots > setup.plan.eps**0.5 * norms, pivots, 0)
        is_cold = (state.initialisation == Initialisation.COLD) & ~state.recovery.restarted
        peaks = jnp.maximum(jnp.where(is_cold, 0, self.peaks), peaks)
        root = jnp.where(
            poor & pair.usable & jnp.any(self.root @ pair.s != 0), self._bfgs_root(pair), root
        )

        initial_weights = jnp.where(norms > 0, norms, self._fallback_weights(setup, state, norms))
        weights = jnp.where(initial, initial_weights, jnp.maximum(self.weights, norms))
        # A bound on relative changes is slower, but less prone to evaporation.
        is_retry = state.recovery.restarted | (state.recovery.attempts > 0)
        initial_sizes = units.magnitudes(_flat.flatten(setup.terms.like))
        sizes = jnp.where(
            here.x == 0, initial_sizes, jnp.maximum(abs(here.x), EVAPORATED * initial_sizes)
        )
        weights = jnp.where(is_retry, jnp.max(weights * sizes) / sizes, weights)
        size, least = _reduce.norm(weights * here.x), jnp.sqrt(setup.plan.eps * abs(here.value))
        # From the origin nothing says how far to go, and the first step is that of Gauss-Newton.
        initial_radius = jnp.where(size > 0, jnp.maximum(size, least), jnp.inf)
        radius = jnp.where(initial, initial_radius, self._next_radius(state.search, tried))
        new = self._replace(
            root=root, curvatures=norms, weights=weights, pivots=pivots, peaks=peaks
        )
        new = _tree.select(tried.accepted, new, self)
        return new._replace(radius=radius, growing=initial | (radius > self.radius))

    def _fallback_weights(self, setup: Setup, state: State, norms: jax.Array) -> Any:
        """Weights for the variables that have no curvature."""
        return _tree.nonzero(setup.plan.eps**0.25 * jnp.max(norms))

    def _least_damping(self, setup: Setup, state: State) -> jax.Array:
        """For each scaled variable, the damping at which an error in J predicts no reduction.

        A subproblem with a domain or constraints forms the Hessian, which must stay definite.
        """
        residual = jnp.sqrt(2 * abs(state.point.at.loss))
        size = jnp.maximum(_reduce.norm(self.curvatures * state.point.x), residual)
        least = setup.plan.working_eps * jnp.maximum(
            residual / _tree.nonzero(size), setup.plan.working_eps
        )
        if self._forms_hessian(setup):
            least += len(self.root) * jnp.finfo(size.dtype).eps
        return least * _tree.nonzero((self.curvatures / self.weights) ** 2)

    def _damped_root(self, setup: Setup, state: State, model: Model) -> tuple[jax.Array, jax.Array]:
        """The scaled root with the damping that keeps to the radius, and its inverse.

        The damping is found by Newton's method on the reciprocal step length (Hebden, 1973).
        """
        root, least = self.root * model.scaling[None], self._least_damping(setup, state)
        eye, descent = jnp.eye(len(root), dtype=root.dtype), -model.grads
        if not model.terms.absent and model.terms.allows_scaling:
            descent += model.prox(descent)[1]

        def step(carry: Any) -> Any:
            damping, _, _, _, count = carry
            factor = triangular(jnp.concatenate([root, jnp.diag(jnp.sqrt(least + damping))]))
            inverse = jax.scipy.linalg.solve_triangular(factor, eye)
            move = inverse @ (descent @ inverse)
            length = _reduce.norm(move)
            more = (length / self.radius - 1) / jnp.sum(((move / length) @ inverse) ** 2)
            too_long = length > (1 + RADIUS_SLACK) * self.radius
            return damping + more, factor, inverse, too_long, count + 1

        start = jnp.zeros_like(self.radius), eye, eye, jnp.asarray(True), 0
        return jax.lax.while_loop(lambda c: c[3] & (c[4] < DAMPING_STEPS), step, start)[1:3]

    def minimum(self, setup: Setup, state: State, here: Sample, length: jax.Array) -> Proposal:
        """The minimum of the model with no constraints. The radius stands in for the `length`."""
        model = Model.scaled(setup.terms, here.x, here.gradient, self.scaling)
        factor, inverse = self._damped_root(setup, state, model)
        if setup.terms.absent:
            return model.free_proposal(-inverse @ (model.grads @ inverse))
        return subproblem.dense_minimum(model, factor.T @ factor, inverse @ inverse.T)


class ConstrainedGaussNewton(GaussNewton):
    """The model for a fit under SQP."""

    def _hybrid_switch(
        self, setup: Setup, state: State, tried: Trial, root: jax.Array, poor: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        # The violation has only the constraints' curvature, which is estimated by BFGS updates.
        guess = jnp.diag(equilibration.restoration_curvatures(setup, state))
        of_violation = jnp.where(state.is_initial, guess, self.root)
        return jnp.where(state.restoring, of_violation, root), poor | state.restoring

    def _forms_hessian(self, setup: Setup) -> bool:
        return True

    def _fallback_weights(self, setup: Setup, state: State, norms: jax.Array) -> Any:
        return equilibration.surrogate_curvatures(
            setup, state, equilibration.column_scaling(state, norms)
        )

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        model = Model.scaled(setup.terms, state.point.x, gradient, self.scaling)
        lagrangian = gradient + state.multipliers @ state.point.at.jacobian
        factor, _ = self._damped_root(setup, state, model._replace(grads=lagrangian * self.scaling))
        return linearised.rescaled(model, factor.T @ factor, 1 / _reduce.row_norms(factor.T))
