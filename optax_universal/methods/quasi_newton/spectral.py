"""The spectral (Barzilai-Borwein) proximal gradient method, which minimises a large model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton.curvature import Product
from optax_universal.methods.quasi_newton.model import Model, Proposal

# The model is solved once its squared gradient mapping is this part of what has been gained.
ACCURACY = 1e-2
# These steps need not descend, but one is rejected if it keeps under this part of the best gain.
KEPT = 0.5


class _Candidate(NamedTuple):
    """A feasible point, the move to it, the Hessian times that, and a bound on the model there.

    `residual` is as in `Proposal`, in the model's scaled variables.
    """

    end: jax.Array
    move: jax.Array
    product: jax.Array
    value: jax.Array
    residual: jax.Array


class _SpectralState(NamedTuple):
    here: _Candidate
    best: _Candidate
    step: jax.Array
    unsolved: jax.Array
    steps: jax.Array


def _initial_candidate(
    model: Model, hessian: Product, inverse: Product, cancelled: jax.Array
) -> _Candidate:
    """The quasi-Newton step along the gradient mapping, which is exact once the zeros are found."""
    aim = inverse(cancelled - model.grads) - cancelled
    end, added = model.prox(aim)
    move = aim + added
    product, residual = hessian(move), model.grads - added
    return _Candidate(
        end, move, product, model.slope(end, residual @ move) + move @ product / 2, residual
    )


def minimum(model: Model, hessian: Product, inverse: Product, steps: int) -> Proposal:
    """The lowest point of `model` that at most `steps` steps find."""

    def advance(run: _SpectralState) -> _SpectralState:
        here, step = run.here, run.step
        descent = -step * (model.grads + here.product)
        end, added = model.prox(here.move + descent, step)
        change = descent + added
        product = hessian(change)
        squared, curvature = change @ change, change @ product
        value = here.value + curvature / 2 - squared / step
        new = _Candidate(
            end, here.move + change, here.product + product, value, model.grads - added / step
        )
        best = _tree.select(value < run.best.value, new, run.best)
        kept = value < KEPT * best.value
        unsolved = (squared / step**2 > -ACCURACY * best.value) & (curvature > 0)
        step = jnp.minimum(squared / _tree.nonzero(curvature), jnp.where(kept, jnp.inf, step / 2))
        return _SpectralState(_tree.select(kept, new, here), best, step, unsolved, run.steps + 1)

    _, cancelled = model.prox(-model.grads)
    guess, zero = _initial_candidate(model, hessian, inverse, cancelled), _tree.scalar(0, model.x)
    origin = _Candidate(model.x, 0 * model.x, 0 * model.x, zero, model.grads - cancelled)
    start = _tree.select(guess.value < 0, guess, origin)
    run = _SpectralState(start, start, zero + 1, jnp.asarray(True), jnp.int32(0))
    best = jax.lax.while_loop(lambda r: r.unsolved & (r.steps < steps), advance, run).best
    curvature = best.move @ best.product
    slope = model.slope(best.end, best.value - curvature / 2)
    return Proposal(best.end, slope, curvature, best.residual / model.scaling)
