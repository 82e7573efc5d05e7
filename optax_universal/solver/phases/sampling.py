"""Gradient sampling along conjugate directions, which seeks the certificate of a smooth minimum.

A small gradient proves nothing where the loss may be flat. So once a descent is idle it holds x,
and runs the conjugate gradient method on the Newton equation there, with differences of gradients
for products with the Hessian. Each trial overshoots the minimum of its line, so that the residual
stays a convex combination of gradients, as in Wolfe's method of conjugate subgradients (1975).

Meanwhile `state.point` is that combination of the samples, and the descent's BFGS model serves as
the preconditioner. Either the residual cancels, or the combination moves to a lower point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton import search
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.trial import ROUNDING, Sample, Trial
from optax_universal.solver import certificates
from optax_universal.solver.certificates import MARGIN, Minorant
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Point, Sampling, State, code
from optax_universal.solver.tolerances import Levels

# A sample's curvature may be off its target by this factor. Beyond that its length is changed, by
# up to the same factor.
LEEWAY = 30.0
# A descent goes to recovery once this many samplings in a row have failed with no decrease between.
FAILURES = 3


class SamplingOutcome(NamedTuple):
    """What the samples amount to.

    Attributes:
      passed: whether they make a certificate.
      failed: whether they can no longer be expected to.
      over: whether they are at an end, for either reason or for a better centre.
      noisy: whether their residual may be the rounding of the gradients.
    """

    passed: jax.Array
    failed: jax.Array
    over: jax.Array
    noisy: jax.Array


def blank(point: Point, multipliers: Any) -> Sampling:
    """The fields while no sampling goes on."""
    zero = jnp.zeros((), point.x.dtype)
    zeros, yes = jnp.zeros_like(point.x), jnp.asarray(True)
    return Sampling(
        code(0), point, multipliers, zero, zero + 1, zero, zeros, yes, zero + jnp.inf, ~yes
    )


def prepared(setup: Setup, state: State) -> State:
    """The state that could begin to sample at x, unless it has."""
    levels = Levels.of_objective(setup, state)
    target = MARGIN * setup.tols.tol * levels.size + levels.rounding
    noisy_at = jnp.where(~state.is_initial, state.sampling.noisy_at, jnp.inf)
    new = blank(state.point, state.multipliers)._replace(target=target, noisy_at=noisy_at)
    return state._replace(sampling=_tree.select(state.is_sampling, state.sampling, new))


def _visible_change(setup: Setup, state: State) -> jax.Array:
    """The target, or if that is more the least change of which a quarter shows in the value."""
    return jnp.maximum(
        state.sampling.target, 4 * ROUNDING * setup.plan.eps * abs(state.iterate.value)
    )


def length_factor(state: State, proposal: Proposal, length: jax.Array) -> jax.Array:
    """What `length` must be multiplied by for the `proposal` to be as long as a sample should."""
    wanted = state.sampling.stretch * jnp.sqrt(state.sampling.target)
    factor = wanted / jnp.sqrt(length * jnp.maximum(proposal.curvature, 0))
    factor = jnp.minimum(factor, jnp.finfo(length.dtype).eps ** -0.5)
    return jnp.where((factor**2 > LEEWAY) | (factor**2 < 1 / LEEWAY), factor, 1)


def _linear_decrease(setup: Setup, state: State, tried: Trial) -> jax.Array:
    """What the sample would gain if the loss were linear.

    The KKT residual gives that free of rounding, except where the domain has ended the move.
    """
    here, last = setup.strategy.merit(state, state.point), state.search
    rounding = setup.plan.eps * (abs(here.gradient) @ abs(here.x) + abs(state.point.penalty))
    return (
        jnp.maximum(-last.slope - last.curvature - ROUNDING * rounding, 0)
        - state.residual @ tried.s
    )


def assessed(setup: Setup, state: State, tried: Trial) -> Trial:
    """The trial as a sample, accepted unless it is not finite or too short to show curvature."""
    samples, last, curvature = state.sampling, state.search, tried.outcome.curvature
    reduction = _linear_decrease(setup, state, tried)
    short = abs(curvature) < samples.target / LEEWAY
    short |= (curvature > 0) & (curvature < reduction / 2)
    size = Levels.of_objective(setup, state).size
    # The domain may have ended the move, or the loss may have no curvature to show.
    can_grow = last.length * last.curvature * LEEWAY >= samples.stretch**2 * samples.target
    can_grow &= (samples.stretch >= 1) & (reduction < size + MARGIN * samples.target)
    accepted = tried.outcome.finite & ~(short & can_grow)
    return tried._replace(accepted=accepted, misfit=0 * tried.misfit, near=jnp.asarray(False))


def combined(setup: Setup, state: State, point: Point, there: Sample, tried: Trial) -> State:
    """The state with the sample `point` in its combination, which is level along the step."""
    samples, curvature = state.sampling, tried.outcome.curvature
    reduction = _linear_decrease(setup, state, tried)
    weight = jnp.clip(
        jnp.where(curvature > reduction, reduction / _tree.nonzero(curvature), 1), 0, 1
    )
    centre = setup.strategy.merit(state, samples.centre)
    # By convexity this bounds the linearisation error, and has none of the noise of the values.
    error = abs((there.gradient - centre.gradient) @ (there.x - centre.x))
    sizes = abs(tried.y) * samples.target / jnp.maximum(curvature, samples.target)
    increase = setup.strategy.smooth_change(state, samples.centre, point)
    misfit = increase - (there.gradient + centre.gradient) @ (there.x - centre.x) / 2
    fits = abs(misfit) <= jnp.maximum(error, _visible_change(setup, state)) / 4
    kept = samples._replace(
        smooth=samples.smooth & (fits | (weight < 1 / LEEWAY)),
        stretch=jnp.ones_like(curvature),
        error=_tree.mix(samples.error, error, weight),
        sizes=jnp.maximum(samples.sizes, sizes),
    )
    longer = jnp.clip(jnp.sqrt(samples.target / abs(curvature)), LEEWAY**0.5, LEEWAY)
    retried = samples._replace(
        stretch=samples.stretch * jnp.where(tried.outcome.finite, longer, 1 / LEEWAY)
    )
    mixed = _tree.mix(state.point, point, weight)
    samples, point = _tree.select(tried.accepted, (kept, mixed), (retried, state.point))
    return state._replace(
        sampling=samples, point=point._replace(penalty=setup.terms.value(point.x))
    )


def minorant(setup: Setup, state: State, proposal: Proposal) -> Minorant:
    """The evidence so far."""
    samples, gradient = state.sampling, setup.strategy.merit(state, state.point).gradient
    curvatures = samples.sizes / jnp.sqrt(samples.target)
    return Minorant(
        gradient, samples.error, samples.sizes, proposal.point, proposal.residual, curvatures
    )


def _needs_new_centre(state: State, model: Minorant) -> jax.Array:
    """Whether the combination is far better than x, and its residual is near the floor.

    Where the minimisers form a curve, as for a loss that ignores the scale of x, the tangents
    cancel only to their linearisation error over the size of x. A better centre lowers that.
    """
    samples, residual = state.sampling, abs(model.residual)
    at_floor = residual @ abs(samples.centre.x) <= LEEWAY * samples.error
    is_better = jnp.all(LEEWAY * residual * samples.target <= samples.error * samples.sizes)
    return at_floor & is_better & samples.smooth & (samples.error > 0)


def outcome(setup: Setup, state: State, proposal: Proposal) -> SamplingOutcome:
    """What the samples so far amount to."""
    model, samples = minorant(setup, state, proposal), state.sampling
    gap, limit = certificates.duality_gap(setup, state, model, setup.tols.tol)
    passed = certificates.is_stationary(setup, state, model, setup.tols.tol)
    # Rounding destroys conjugacy, so it may take a second round.
    spent = samples.taken > 2 * certificates.most_tangents(setup)
    # What the next sample may gain is not yet a gap.
    shown = ~(gap + proposal.slope <= limit) & (samples.stretch == 1) & (samples.taken > 0)
    failed = ~passed & (spent | shown | ~jnp.all(jnp.isfinite(proposal.point)))
    noisy = samples.smooth & certificates.may_be_rounding(setup, state, model)
    return SamplingOutcome(passed, failed, passed | failed | _needs_new_centre(state, model), noisy)


def _back_at_centre(setup: Setup, state: State) -> State:
    """The state back at x, whose next trial is the combination: the end of the Newton step."""
    mean, centre = (setup.strategy.merit(state, p) for p in (state.point, state.sampling.centre))
    end = setup.inside(mean.x)
    curvature = abs((mean.gradient - centre.gradient) @ (mean.x - centre.x))
    slope = Model(setup.terms, centre.x, centre.gradient, jnp.ones_like(end)).slope(end, -curvature)
    slope = jnp.minimum(slope, -curvature)
    return state._replace(
        trial=end,
        point=state.sampling.centre,
        search=search.initial(jnp.ones_like(curvature)).predicting(slope, curvature),
        sampling=state.sampling._replace(taken=code(0)),
    )


def _after_failure(setup: Setup, state: State) -> State:
    """The state that counts a sampling that has failed, and asks the values about its rounding.

    After a warm start the samples may be too short for that. The tolerance then becomes relative
    to the whole value, and the descent is restarted.
    """
    samples, value, visible = state.sampling, state.point.value, _visible_change(setup, state)
    noisy, too_short = abs(samples.noisy_at - value) <= visible, samples.target < visible
    first = jnp.where(noisy & too_short, value + abs(value), state.scales.first)
    decreased = bookkeeping.has_decreased(setup, state, state.recovery.failed_at)
    failures = jnp.where(decreased, 1, state.recovery.failures + 1)
    state = state.with_recovery(
        failed_at=setup.strategy.merit(state, state.point).value,
        failures=jnp.where(noisy & too_short, FAILURES, failures),
    )
    return state._replace(
        idle=code(1),
        multipliers=samples.multipliers,
        scales=state.scales._replace(first=first),
        sampling=samples._replace(decisive=noisy & ~too_short),
    )


def concluded(setup: Setup, state: State, found: SamplingOutcome) -> State:
    """The state that goes on sampling, or has left off as it has `found`."""
    noisy_at = jnp.where(found.noisy, state.iterate.value, state.sampling.noisy_at)
    state = state._replace(sampling=state.sampling._replace(noisy_at=noisy_at))
    state = _tree.select(found.over, _back_at_centre(setup, state), state)
    return _tree.select(found.failed, _after_failure(setup, state), state)
