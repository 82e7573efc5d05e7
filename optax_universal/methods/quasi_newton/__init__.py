"""A proximal BFGS method. docs/solve.md states the rule, and each piece has a module."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.quasi_newton import curvature, search, subproblem, trial, units
from optax_universal.methods.quasi_newton.curvature import (
    FULL_BFGS_VARIABLES,
    Curvature,
    Full,
    Limited,
)
from optax_universal.methods.quasi_newton.iterates import PERTURB, RESTART, SEARCH, START
from optax_universal.methods.quasi_newton.iterates import QuasiNewtonIterates as Iterates
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.methods.quasi_newton.trial import Sample, Trial
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty


class QuasiNewton(Method):
    """Minimises a BFGS model plus the penalty over the domain, with an arc search."""

    name = "quasi_newton"
    static_fields = ("memory",)
    needs_values = True
    needs_value_fn = False
    compares_values = True
    backtracks = True
    takes_penalty = True
    takes_any_geometry = True
    running_means = ()

    # Set by `observing` for the length of one step.
    params: Tree
    loss: jax.Array

    def __init__(self, domain: Domain | None, penalty: Penalty | None, memory: int | None) -> None:
        super().__init__(domain, penalty)
        self.memory = None if memory is None else _checks.count("memory", memory, 1)

    def observing(self, params: Tree, value: jax.Array, value_fn: Any) -> Self:
        return self._replace(params=params, loss=jnp.asarray(_checks.scalar_result("value", value)))

    def is_full(self, like: Tree) -> bool:
        """Whether parameters like these get full BFGS matrices, and not L-BFGS."""
        return self.memory is None and _flat.length(like) <= FULL_BFGS_VARIABLES

    def _terms(self, like: Tree) -> Terms:
        return Terms(self.domain, self.penalty, like)

    def init(self, start: Tree) -> Iterates:
        x, zero = _flat.flatten(start), _tree.scalar(0, start)
        capacity = self.memory or curvature.default_memory(x.size, not self._terms(start).absent)
        return Iterates(
            best=start,
            trial=_composite.inside(self.domain, start),
            point=start,
            grads=_tree.zeros(start),
            value=zero,
            lowest=zero,
            leading=jnp.asarray(True),
            stage=jnp.int32(START),
            search=search.initial(zero + 1),
            pairs=jnp.int32(0),
            units=units.from_lengths(jnp.ones_like(x), units.SHRUNK),
            memory=Full.empty(x) if self.is_full(start) else Limited.empty(x, capacity),
        )

    def query(self, iterates: Iterates, clock: Clock) -> Tree:
        return iterates.trial

    def step(self, grads: Tree, iterates: Iterates, clock: Clock) -> Iterates:
        it = iterates
        if _tree.coarsest_eps(self.params) > _tree.coarsest_eps(it.trial):
            it = it._replace(trial=_tree.cast_like(self.params, it.trial))
        value, tried = self._compare_trial(it, grads)
        moved = it._replace(point=it.trial, grads=grads, value=value)
        new = self._update_best(_tree.select(tried.accepted, moved, it), value, tried)
        new = self._propose_trial(self._update_model(new, tried))
        # There is nowhere to backtrack to.
        failed = (it.stage <= RESTART) & ~tried.outcome.finite
        poisoned = _tree.scale(jnp.where(failed, _tree.scalar(jnp.nan, grads), 1), new[:2])
        return new._replace(best=poisoned[0], trial=poisoned[1])

    def _compare_trial(self, it: Iterates, grads: Tree) -> tuple[jax.Array, Trial]:
        """The objective at the trial point, and the comparison of that point with x."""
        x, end, old, new = map(_flat.flatten, (it.point, it.trial, it.grads, grads))
        loss, penalty = _tree.scalar(self.loss, x), self._terms(it.point).value(end)
        coarseness = max(_tree.coarsest_eps(_tree.as_floats(self.loss)) / _tree.coarsest_eps(x), 1)
        size = coarseness * (jnp.abs(loss) + jnp.abs(penalty))
        samples = Sample(x, it.value, old, size), Sample(end, loss + penalty, new, size)
        tried = trial.compare(*samples, it.search, it.stage == SEARCH, it.units.lengths)
        return loss + penalty, tried

    def _update_best(self, it: Iterates, value: jax.Array, tried: Trial) -> Iterates:
        """The iterates with the best point so far. Within rounding the line search decides.

        After a restart it does not: its points are coarser than the answer until they beat it.
        """
        margin, initial = tried.outcome.rounding, it.stage <= RESTART
        lower = tried.outcome.finite & (value < it.lowest - margin)
        taken = initial | lower | (tried.accepted & it.leading & (value <= it.lowest + margin))
        lowest = jnp.where(initial, value, jnp.minimum(it.lowest, value))
        return it._replace(
            best=_tree.select(taken, it.trial, it.best),
            lowest=jnp.where(taken, lowest, it.lowest),
            leading=jnp.where(initial, it.stage <= START, it.leading | lower),
        )

    def _bfgs_matrix(self, it: Iterates) -> Curvature:
        return (Full if self.is_full(it.point) else Limited)(it.memory, it.units.lengths)

    def _update_preconditioner(self, it: Iterates, tried: Trial, pair: trial.Pair) -> units.Units:
        """The preconditioner after `tried`. A rejected step counts only as the first pair."""
        terms, first = self._terms(it.point), pair.usable & (it.pairs == 0)
        full = self.is_full(it.point)
        is_diagonal = terms.allows_scaling or full
        old = units.on_kink(it.units, first & trial.is_kinked(tried))
        new = units.with_diagonal(old, pair.s, pair.y, it.pairs + 1) if is_diagonal else old
        new = units.with_barzilai_borwein(new, pair.s, pair.y, trial.relative_misfit(tried), full)
        updates_scaling = (first | (pair.usable & tried.accepted)) & (old.regime != units.FROZEN)
        new = _tree.select(updates_scaling, new, old)

        def initial_preconditioner() -> units.Units:
            x, grads = _flat.flatten(it.point), _flat.flatten(it.grads)
            facts = x, grads, terms.value(x)
            return _tree.select(
                it.stage == START, units.isotropic(*facts), units.relative(*facts, is_diagonal)
            )

        return _tree.select_rarely(it.stage != SEARCH, initial_preconditioner, new)

    def _update_model(self, it: Iterates, tried: Trial) -> Iterates:
        """The iterates with the preconditioner, the BFGS matrix and the search after `tried`."""
        initial = it.stage != SEARCH
        pair = trial.pair(it.search, tried, ~initial)
        preconditioner = self._update_preconditioner(it, tried, pair)
        matrix = self._bfgs_matrix(it).rescaled(preconditioner.lengths)
        matrix = matrix.updated(pair.s, pair.y, it.pairs, pair.usable).cleared(initial)
        # A step length that no curvature pair has absorbed serves the next search too.
        fresh = search.initial(jnp.where(pair.usable | initial, 1, it.search.length))
        continued = search.next_trial(it.search, tried.outcome, blind=it.pairs == 0)
        return it._replace(
            search=_tree.select(tried.accepted | pair.usable | initial, fresh, continued),
            pairs=jnp.where(initial, 0, it.pairs + pair.usable.astype(jnp.int32)),
            units=preconditioner,
            memory=matrix.memory,
        )

    def _propose_trial(self, it: Iterates) -> Iterates:
        """The iterates with their next trial point, or set to restart if no step descends."""
        x, grads = _flat.flatten(it.point), _flat.flatten(it.grads)
        end, slope, model_curvature, _ = subproblem.minimum(
            self._terms(it.point), x, grads, self._bfgs_matrix(it), it.search.length
        )
        moves = jnp.any(jnp.abs(end - x) > jnp.finfo(x.dtype).eps * jnp.abs(x))
        finite = _reduce.all_finite((end, slope)) & (slope < 0)
        goes_on = moves & finite & (it.search.trials < 2 * search.TRIALS)
        query = _composite.inside(self.domain, _flat.unflatten(end, it.point))
        query = _tree.select(goes_on, query, it.best)
        perturbs = it.stage == RESTART
        return it._replace(
            trial=_tree.select_rarely(perturbs, lambda: _perturbed(self.domain, it.best), query),
            stage=jnp.where(perturbs, PERTURB, jnp.where(goes_on, SEARCH, RESTART)).astype(
                jnp.int32
            ),
            search=it.search.predicting(
                jnp.where(goes_on, slope, -1), jnp.where(goes_on, model_curvature, 1)
            ),
        )


def _perturbed(domain: Domain, point: Tree) -> Tree:
    """`point`, moved slightly within the domain, and so off any kink or saddle."""
    x = _flat.flatten(point)
    far = x + units.magnitudes(x) * _flat.probe(x)
    far = _tree.cast_like(domain.project(_flat.unflatten(far, point)), point)
    return _tree.mix(point, far, jnp.finfo(x.dtype).eps ** 0.75)


def quasi_newton(
    domain: Domain | None = None, *, penalty: Penalty | None = None, memory: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """A BFGS method for a deterministic loss, on any domain and with any penalty, as in `solve`.

    Each step minimises a quadratic model of the loss plus the penalty over the domain, so every
    query is feasible and has exact zeros and bounds. The weak Wolfe line search is part of the
    state and makes one trial a step. It backtracks from NaN and infinity, works at kinks and on
    non-convex losses, and restarts when it stalls. The loss must be the same at every step, with no
    noise, and the gradient must be its own: add weight decay as a `penalty`.

    Args:
      domain: any feasible set. `None` is no constraint.
      penalty: a term that is added to the loss and handled by its prox.
      memory: the number of curvature pairs that L-BFGS keeps. By default the method is full BFGS up
        to 96 variables, and beyond that keeps from 50 pairs down to 10.

    Returns:
      A transformation whose `update` needs `params` and `value`, the loss there without the
      penalty. `eval_params` gives the best point so far.

    Examples:
      >>> def loss(x):
      ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
      >>> opt, params = ou.quasi_newton(ou.domains.Box(-2.0, 0.5)), jnp.array([-1.2, 0.0])
      >>> state = opt.init(params)
      >>> for _ in range(50):
      ...     value, grads = jax.value_and_grad(loss)(params)
      ...     updates, state = opt.update(grads, state, params, value=value)
      ...     params = optax.apply_updates(params, updates)
      >>> print(ou.eval_params(state, params).round(3))
      [0.5  0.25]

    References:
      Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions",
      2014. Lewis and Overton, "Nonsmooth Optimization via Quasi-Newton Methods", 2013.
    """
    return transformation(QuasiNewton(domain, penalty, memory))
