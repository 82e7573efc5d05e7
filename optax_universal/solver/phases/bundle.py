"""The nonsmooth phase for a small problem: a proximal bundle method (Kiwiel, 1990).

BFGS gets close to a minimum at kinks, but no single gradient there is small. This phase gathers
gradients near x until their hull has a short vector, or until they show a way down.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton.model import Model
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver import certificates
from optax_universal.solver.certificates import Minorant
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, State, code
from optax_universal.solver.subproblems import linearised, quadratic_program
from optax_universal.solver.subproblems.factorisation import triangular
from optax_universal.solver.subproblems.quadratic_program import Iterate, QuadraticProgram
from optax_universal.solver.tolerances import RESOLUTION, Levels

# A step is serious if it delivers this part of the predicted reduction.
SERIOUS = 0.1
# The factor by which the proximal parameter changes.
FACTOR = 4.0
# The phase may take this many steps for each cut.
STEPS_PER_CUT = 10


class Bundle(NamedTuple):
    """The cuts, each a row.

    Attributes:
      points: where they were made, near x.
      gradients: subgradients of the merit function there.
      errors: how far each cut is below the function at x, or infinity for an empty row.
      multipliers: those of the constraints in each subgradient.
      weights: the last convex combination.
      ages: the steps since each had a weight.
      partials: a guess at the size of each partial derivative near x, which scales its variable.
      length: the proximal parameter, a change of value.
      predicted: the reduction that the cuts allow at the trial point.
    """

    points: jax.Array
    gradients: jax.Array
    errors: jax.Array
    multipliers: Any
    weights: jax.Array
    ages: jax.Array
    partials: jax.Array
    length: jax.Array
    predicted: jax.Array


def _empty(setup: Setup, state: State) -> Bundle:
    x, count = state.trial, certificates.most_tangents(setup)
    zeros, zero = jnp.zeros(count, x.dtype), jnp.zeros((), x.dtype)
    multipliers = jax.tree.map(lambda y: jnp.zeros((count, y.size), x.dtype), state.multipliers)
    gradients = jnp.zeros((count, x.size), x.dtype)
    errors, partials = zeros + jnp.inf, jnp.zeros_like(x)
    return Bundle(gradients, gradients, errors, multipliers, zeros, zeros, partials, zero, zero)


def _with_cut(bundle: Bundle, at: Sample, error: jax.Array, multipliers: Any) -> Bundle:
    """The bundle with a new cut in place of the one that has been out of use longest."""
    row = jnp.argmax(jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.ages - bundle.weights))
    cut = at.x, at.gradient, error, multipliers, 0, 0
    new = jax.tree.map(lambda a, v: a.at[row].set(v), bundle[: len(cut)], cut)
    return Bundle._make((*new, *bundle[len(new) :]))


def _negligible(setup: Setup, state: State, here: Sample, partials: jax.Array) -> jax.Array:
    """The reduction that is not worth having, or that the rounding of x and its value hides."""
    rounding = setup.plan.eps * (RESOLUTION * here.size + partials @ abs(here.x) / 2)
    return setup.tols.kink_tol * Levels.of_objective(setup, state).size + rounding


def _partial_sizes(setup: Setup, state: State, bundle: Bundle, weights: jax.Array) -> jax.Array:
    """The size of each partial derivative near x, among the cuts that have `weights`.

    A steep cut would excuse any other as rounding. So a distant cut is discounted by its error,
    and one from beyond a constraint by how far the merit function's weight exceeds the multiplier.
    """
    partials, here = abs(bundle.gradients), setup.strategy.merit(state, state.point)
    near = certificates.MARGIN * _negligible(setup, state, here, partials)
    shares = jnp.where(weights > 0, jnp.minimum(near / abs(bundle.errors), 1), 0)
    shares = jnp.maximum(shares, weights)
    shares = setup.strategy.discounted(state, shares, weights, bundle.multipliers)
    return jnp.max(shares[:, None] * partials, axis=0)


def _basis(setup: Setup, state: State, bundle: Bundle) -> jax.Array:
    """A preconditioner: directions along which the subgradients are uncorrelated, and of size 1.

    Few cuts say little, so the ridge shrinks from 1 to the rounding of a gradient as they gather.
    """
    partials = jnp.where(
        bundle.partials > 0, bundle.partials, _tree.nonzero(jnp.max(bundle.partials))
    )
    used = jnp.isfinite(bundle.errors)
    cuts = jnp.where(used[:, None], bundle.gradients / partials[None], 0)
    taken = (state.steps - state.recovery.step).astype(partials.dtype)
    ridge = jnp.maximum(FACTOR ** (-taken / partials.size), RESOLUTION * setup.plan.eps**0.75)
    eye = jnp.eye(partials.size, dtype=partials.dtype)
    factor = triangular(
        jnp.concatenate([cuts / jnp.sqrt(jnp.sum(used, dtype=partials.dtype)), ridge * eye])
    )
    return jax.scipy.linalg.solve_triangular(factor, eye) / partials[:, None]


def _proximal_point(
    setup: Setup, state: State, bundle: Bundle
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The proximal point of the cuts' maximum, their weights, and the aggregate subgradient.

    The last variable of the quadratic program is the height of that maximum.
    """
    x, basis = state.point.x, _basis(setup, state, bundle)
    scaling = _reduce.row_norms(basis)
    scaling = scaling if setup.terms.allows_scaling else jnp.full_like(scaling, jnp.max(scaling))
    root, used = jnp.sqrt(bundle.length), jnp.isfinite(bundle.errors)
    # The prox sees the objective in its own unit, and the program sees it over `length`.
    prox = linearised.StepProx(Model(setup.terms, x, 0 * x, root * scaling))
    matrix = jnp.where(used[:, None], bundle.gradients @ basis, 0)
    matrix = jnp.pad(matrix, ((0, 0), (0, 1)), constant_values=-1)
    norms, height = _reduce.row_norms(matrix), jnp.append(0 * x, 1)
    program = QuadraticProgram(
        jnp.diag(1 - height),
        height,
        matrix / norms[:, None],
        jnp.full_like(norms, -jnp.inf),
        abs(bundle.errors) / bundle.length / norms,
        None if setup.terms.absent else lambda u, step: prox.added(root * u, step) / root,
        (0 * norms, prox.rounding() / root),
        height,
        basis=jnp.pad(basis / scaling[:, None], ((0, 0), (0, 1))),
    )
    start = Iterate(0 * height, bundle.weights * norms, 0 * x, linearised.first_penalty(x))
    found, _ = quadratic_program.solve(
        program, start, linearised.most_steps(state, Phase.NONSMOOTH)
    )
    total = _tree.nonzero(jnp.sum(found.y / norms))
    weights = found.y / norms / total
    end = prox.end(found._replace(u=root * program.prox_argument(found.u), v=root * found.v))
    return end, weights, weights @ bundle.gradients + found.v / total / scaling


def _serious_or_null_step(
    setup: Setup, state: State, bundle: Bundle, at: Evaluation
) -> tuple[State, Bundle]:
    """The state and the bundle after a serious step, or a null step that only adds a cut."""
    point, initial = bookkeeping.evaluated(setup, state, at), state.is_initial
    here = setup.strategy.merit(state, state.point)
    there, multipliers = setup.strategy.merit_with_subgradient(state, point)
    s, increase = there.x - here.x, there.value - here.value
    smooth_increase = increase - (point.penalty - state.point.penalty)
    finite = _reduce.all_finite((there.value, there.gradient))
    serious = finite & (initial | (increase <= -SERIOUS * bundle.predicted))
    error = there.gradient @ s - smooth_increase
    # A cut from far beyond the scale of the steps would spoil the scaling.
    local = finite & (abs(error) <= FACTOR * s.size * bundle.length)

    first = jnp.maximum(abs(there.gradient), abs(state.residual - here.gradient))
    first = jnp.maximum(first, setup.plan.eps**0.5 * state.scales.partials)
    empty = _empty(setup, state)._replace(
        partials=first, length=_negligible(setup, state, here, first)
    )
    bundle = _tree.select(initial, empty, bundle)
    shift = jnp.where(serious & ~initial, smooth_increase - bundle.gradients @ s, 0)
    bundle = bundle._replace(errors=bundle.errors + shift)
    more = _with_cut(bundle, there, jnp.where(serious, 0, error), multipliers)
    bundle = _tree.select(serious | local, more, bundle)
    # By convexity two gradients bound an error too, and they have none of the noise of the values.
    bounds = jnp.sum((bundle.gradients - there.gradient[None]) * (bundle.points - there.x[None]), 1)
    bounds = jnp.where(serious & jnp.isfinite(bundle.errors), abs(bounds), jnp.inf)
    bundle = bundle._replace(errors=jnp.clip(bundle.errors, -bounds, bounds))

    partials = jnp.where(finite, jnp.minimum(abs(there.gradient), FACTOR * bundle.partials), 0)
    partials = jnp.where(serious | local, abs(there.gradient), partials)
    good = serious & (increase <= -bundle.predicted / 2)
    # Noise attenuation (Kiwiel, 2006): rounding has kept the cut from ruling out its own trial.
    height = there.gradient @ (state.trial - here.x) - abs(error) + increase - smooth_increase
    noisy = local & ~serious & (height <= -bundle.predicted / 2)
    # A trial that changes neither the cuts nor the scaling would only be made again.
    informative = serious | local | jnp.any(partials > bundle.partials)
    factor = jnp.where(good | noisy, FACTOR, jnp.where(informative, 1, 1 / FACTOR))
    bundle = bundle._replace(
        partials=jnp.maximum(bundle.partials, partials), length=factor * bundle.length
    )
    return bookkeeping.recorded(setup, state, point, serious), bundle


class ProximalBundle(Rule):
    """Serious and null steps, until the aggregate cut is a certificate."""

    def algorithm(self, setup: Setup) -> str:
        return "proximal bundle"

    def blank(self, setup: Setup, state: State, evaluate: Callable[[], Evaluation]) -> Bundle:
        return _empty(setup, state)

    def step(
        self, setup: Setup, state: State, bundle: Bundle, at: Evaluation
    ) -> tuple[State, Bundle]:
        """The state and the bundle after the evaluation `at` of the trial point."""
        state, bundle = _serious_or_null_step(setup, state, bundle, at)
        here, terms = setup.strategy.merit(state, state.point), setup.terms
        end, weights, residual = _proximal_point(setup, state, bundle)
        end = setup.inside(end)
        errors = jnp.where(weights > 0, abs(bundle.errors), 0)
        # The certificate rests on the cuts that it combines, and not on the guess.
        aggregate = weights @ bundle.gradients
        sizes = _partial_sizes(setup, state, bundle, weights)
        negligible = _negligible(setup, state, here, sizes)
        # As its steps run out, the phase settles for what the certificate allows.
        taken = (state.steps - state.recovery.step).astype(end.dtype)
        spent = taken / (STEPS_PER_CUT * len(weights))
        enough = negligible * certificates.MARGIN**spent
        change = aggregate @ (end - here.x) + terms.value(end) - state.point.penalty
        predicted = weights @ errors - change
        tested = setup.strategy.with_cut_multipliers(state, weights, bundle.multipliers)
        model = Minorant(aggregate, weights @ errors, sizes, end, residual)
        stationary = certificates.is_stationary(setup, tested, model, setup.tols.kink_tol)
        stationary &= (predicted <= enough) & (jnp.sum(weights) > 0)

        # Steps that can gain nothing add nothing to the hull, so they grow.
        length = jnp.where(predicted <= enough, FACTOR * bundle.length, bundle.length)
        ages = jnp.where(weights > 0, 0, bundle.ages + 1)
        bundle = bundle._replace(
            weights=weights, ages=ages, length=length, predicted=jnp.maximum(predicted, negligible)
        )
        over = stationary | ~(spent < 1) | ~_reduce.all_finite(end)
        # Cuts from along the way prove nothing unless the loss is convex, so a new bundle has to.
        stationary &= ~bookkeeping.has_decreased(setup, state, state.recovery.value)
        return _tree.select(stationary, tested, state)._replace(
            trial=end,
            stationary=stationary,
            phase=jnp.where(over, code(Phase.RECOVERY), code(Phase.NONSMOOTH)),
            initialisation=code(Initialisation.NONE),
        ), bundle
