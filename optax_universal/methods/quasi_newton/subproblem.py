"""The proximal Newton subproblem: minimise a quadratic model plus the penalty, over the domain."""

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal.methods.quasi_newton import newton, spectral
from optax_universal.methods.quasi_newton.curvature import Curvature, Limited
from optax_universal.methods.quasi_newton.model import Model, Proposal, Terms

# The most steps on a limited model, and on a full one whose prox has no Jacobian.
LIMITED_STEPS, FULL_STEPS = 30, 300


def dense_minimum(model: Model, hessian: jax.Array, inverse: jax.Array) -> Proposal:
    """The minimum of `model` with this `hessian`, whose `inverse` is given too."""
    model, hessian, inverse = model.balanced(hessian, inverse)
    if _composite.has_jacobian(*model.terms):
        return newton.minimum(model, hessian, inverse)
    return spectral.minimum(model, hessian.dot, inverse.dot, FULL_STEPS)


def minimum(
    terms: Terms, x: jax.Array, grads: jax.Array, curvature: Curvature, length: jax.Array
) -> Proposal:
    """The minimum of the BFGS model at `x`, with its Hessian divided by `length`."""
    model = Model.scaled(terms, x, grads, curvature.scaling * jnp.sqrt(length))
    if terms.absent:
        return model.free_proposal(-curvature.inverse_times(model.grads))
    if isinstance(curvature, Limited):
        return spectral.minimum(model, curvature.hessian(), curvature.inverse_times, LIMITED_STEPS)
    return dense_minimum(model, *curvature.matrices())
