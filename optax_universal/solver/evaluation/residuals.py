"""The loss of `least_squares`: half the sum of the squared residuals, or a robust version of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _checks
from optax_universal._trees._node import Node
from optax_universal.solver.state import Evaluation
from optax_universal.solver.subproblems.factorisation import triangular

# SciPy's functions ρ(z) of a squared residual z, in forms that keep their digits near zero.
LOSSES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class SumOfSquares(Node):
    """`f_scale**2 * sum(ρ((residuals / f_scale)**2)) / 2`, with the ρ named by `loss`."""

    static_fields = ("loss",)

    def __init__(self, loss: str, f_scale: Any) -> None:
        if not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(
                f"`loss` must be one of {list(LOSSES)}, got {loss!r}. For another, pass the sum "
                "to ou.solve."
            )
        self.loss, scale = loss, _checks.number("f_scale", f_scale, _checks.POSITIVE)
        self.scale = None if loss == "linear" else scale

    def _squares(self, residuals: jax.Array) -> jax.Array:
        return (residuals / jnp.asarray(self.scale, residuals.dtype)) ** 2

    def value(self, residuals: jax.Array) -> jax.Array:
        if self.scale is None:
            return jnp.sum(residuals**2) / 2
        total = jnp.sum(LOSSES[self.loss](self._squares(residuals)))
        return jnp.asarray(self.scale, residuals.dtype) ** 2 * total / 2

    def reduced(self, at: Evaluation) -> Evaluation:
        """`at` with the value, the gradient and a root of JᵀJ in place of the residuals and J.

        A robust loss weights the residuals by ρ', as in iteratively reweighted least squares. Its
        ρ'' is negative, and is left out so that the matrix stays positive semidefinite.
        """
        residuals, jacobian = at.residuals
        both = jnp.concatenate([jacobian, residuals[:, None]], axis=1)
        if self.scale is not None:
            z = self._squares(residuals)
            both *= jnp.sqrt(jax.jvp(LOSSES[self.loss], (z,), (jnp.ones_like(z),))[1])[:, None]
        factor = triangular(both)[:-1]
        root, value = factor[:, :-1], self.value(residuals)
        return at._replace(loss=value, gradient=factor[:, -1] @ root, hessian=root, residuals=None)
