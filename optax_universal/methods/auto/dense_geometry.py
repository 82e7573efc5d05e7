"""The norms and the scaled proximal step of the dense preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto import whitening
from optax_universal.methods.auto.variables import AutoVariables
from optax_universal.methods.auto_geometry import Descent, Diagonal, Euclidean, Lazy
from optax_universal.methods.quasi_newton import newton
from optax_universal.methods.quasi_newton.model import Model, Terms


def admits_dense(geometry: Euclidean, like: Tree) -> bool:
    """Whether the parameters are few and real, and the prox has a weighted form and a Jacobian."""
    return (
        isinstance(geometry, Diagonal)
        and 0 < _flat.length(like) == _tree.size(like) <= whitening.MAX_SIZE
        and _composite.has_jacobian(geometry.domain, geometry.penalty, like)
    )


class Dense(Diagonal):
    """The diagonal geometry with the factor Q within it, which is the identity until `it.noisy`."""

    def __init__(self, diagonal: Euclidean, it: AutoVariables) -> None:
        super().__init__(diagonal.domain, diagonal.penalty)
        self.it, (self.factor, self.inverse) = it, it.whitening

    def dual(self, state: Tree, grads: Tree) -> Tree:
        return _flat.scatter(_flat.gather(super().dual(state, grads)) @ self.factor, grads)

    def primal(self, state: Tree, move: Tree) -> Tree:
        return _flat.scatter(self.inverse @ _flat.gather(super().primal(state, move)), move)

    def products(self, state: Tree, move: Tree, other: Tree) -> Tree:
        return _tree.products(self.primal(state, move), self.primal(state, other))

    def descend(self, state: Tree, start: Lazy, gradient: Lazy, step: jax.Array) -> Descent:
        def dense_step() -> tuple[Tree, ...]:
            z = start()
            x, grads, scaling = map(_flat.gather, (z, gradient(), state))
            terms = Terms(self.domain, self.penalty, z)
            model = Model.scaled(terms, x, grads, jnp.sqrt(step) * scaling)
            # An error of R / √k, a third of the usual step, is lost in the noise.
            negligible = self.it.radius / (1 + self.it.age) * (self.it.radius / step)
            return tuple(_flat.scatter(v, z) for v in self._scaled_prox_step(model, negligible))

        diagonal = super().descend(state, start, gradient, step)
        usual = diagonal.end, diagonal.cancelled()
        end, cancelled = _tree.select_rarely(self.it.noisy, dense_step, usual)
        return Descent(end, state, lambda: cancelled)

    def _scaled_prox_step(self, model: Model, negligible: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The minimiser of `model` with the Hessian (QQᵀ)⁻¹, and the gradient's cancelled part."""
        if model.terms.absent:
            move = self.factor @ (model.grads @ self.factor)
            return model.x - model.scaling * move, jnp.zeros_like(move)
        hessian = self.inverse.T @ self.inverse
        # The product is only positive definite up to its rounding.
        hessian += len(hessian) * jnp.finfo(hessian.dtype).eps * jnp.diag(jnp.diag(hessian))
        model, hessian, inverse = model.balanced(hessian, self.factor @ self.factor.T)

        def forward(move: jax.Array) -> jax.Array:
            return move - model.grads - hessian @ move

        def solve(*_: Any) -> jax.Array:
            end = newton.minimum(model, hessian, inverse, negligible).point
            return (end - model.x) / model.scaling

        # The search has no derivative in reverse mode, so that comes from its optimality condition.
        move = jax.lax.custom_root(
            lambda move: model.grads + hessian @ move - model.prox(forward(move))[1],
            jnp.zeros_like(model.x),
            solve,
            lambda linear, target: jnp.linalg.solve(jax.jacfwd(linear)(target), target),
        )
        # Dual averaging multiplies any error in the cancelled part by its memory.
        end, added = model.sharp_prox(forward(move))
        return end, added / model.scaling
