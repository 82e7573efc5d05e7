"""Equilibration: diagonal preconditioners that make a run independent of the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.solver import violations
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import State

# The passes that balance rows against columns, as in Ruiz's method.
PASSES = 3
# The rounds of the power method, and a margin for their underestimate.
POWER_ROUNDS, POWER_MARGIN = 30, 1.05


class Equilibration(NamedTuple):
    """A factor for each variable and each constraint. They scale J to `weights * J * scaling`."""

    scaling: jax.Array
    weights: jax.Array

    def lengths(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The scaled norms of a point and of multipliers."""
        return _reduce.norm(x / self.scaling), _reduce.norm(y / self.weights)


def _balanced(
    constraints: ConstraintFunction, point: Tree, scales: Equilibration, order: int = 2
) -> Equilibration:
    """The scales with each row and each column divided by the root of its norm."""
    scaling, weights = scales
    column_norms = scaling * constraints.column_norms(point, weights, order)
    row_norms = weights * constraints.row_norms(point, scaling, order)
    return Equilibration(
        scaling / jnp.sqrt(_tree.nonzero(column_norms)),
        weights / jnp.sqrt(_tree.nonzero(row_norms)),
    )


def equilibrated(constraints: ConstraintFunction, point: Tree, even: bool) -> Equilibration:
    """Ruiz equilibration of the Jacobian. The `scaling` is all 1 if it must be `even`.

    The rows are normalised first, so that their own scale has no effect.
    """
    scaling = jnp.ones_like(_flat.flatten(point))
    scales = Equilibration(scaling, 1 / _tree.nonzero(constraints.row_norms(point, scaling)))
    if even:
        return scales
    return jax.lax.fori_loop(0, PASSES, lambda _, s: _balanced(constraints, point, s), scales)


def normalised(
    constraints: ConstraintFunction, point: Tree, scales: Equilibration, even: bool
) -> Equilibration:
    """Scales near these in which the Jacobian's spectral norm is at most 1.

    A pass with sums of absolute values ensures that (Pock and Chambolle, 2011), but is far too
    cautious for a dense matrix, and a function has no entries to sum. For those, and if the scaling
    must stay `even`, the power method finds the norm.
    """
    if constraints.is_sparse and not even:
        return _balanced(constraints, point, scales, order=1)
    scaling, weights = scales if even else _balanced(constraints, point, scales)
    values, pull_back = jax.vjp(
        lambda x: constraints(_flat.unflatten(x, point)), _flat.flatten(point)
    )
    push_forward = jax.vjp(pull_back, values)[1]

    def power(_: Any, v: jax.Array) -> jax.Array:
        (image,) = push_forward((scaling * v / _tree.nonzero(_reduce.norm(v)),))
        return scaling * pull_back(weights * (weights * image))[0]

    probe = jax.random.uniform(jax.random.key(0), scaling.shape, scaling.dtype, -1, 1)
    norm = jnp.sqrt(_reduce.norm(jax.lax.fori_loop(0, POWER_ROUNDS, power, probe)))
    return Equilibration(scaling, weights / _tree.nonzero(POWER_MARGIN * norm))


def _curtis_reid(entries: jax.Array) -> Equilibration:
    """The scales that bring the logarithms of the nonzero `entries` nearest to zero.

    This is the scaling of Curtis and Reid (1972). It does not depend on the user's units.
    """
    present = (entries > 0).astype(entries.dtype)
    logs, counts = jnp.log(_tree.nonzero(entries)), _tree.nonzero(jnp.sum(present, axis=1))
    shares, degrees = present.T / counts[None], _tree.nonzero(jnp.sum(present, axis=0))
    # The ridge fixes the factor that rows and columns could trade.
    ridge = 1 + jnp.finfo(entries.dtype).eps ** 0.5
    factor = jax.scipy.linalg.cho_factor(jnp.diag(ridge * degrees) - shares @ present)
    columns = jax.scipy.linalg.cho_solve(factor, shares @ jnp.sum(logs, 1) - jnp.sum(logs, 0))
    return Equilibration(
        jnp.exp(columns), jnp.exp(-(jnp.sum(logs, 1) + present @ columns) / counts)
    )


def column_scaling(state: State, curvatures: jax.Array) -> jax.Array:
    """A scaling, up to a factor, that equilibrates the Jacobian, gradient and `curvatures`."""
    at = state.point.at
    of_loss = jnp.where(state.restoring, 0, jnp.stack([abs(at.gradient), curvatures]))
    entries = jnp.concatenate([abs(at.jacobian), of_loss])

    def balance(_: Any, scales: Equilibration) -> Equilibration:
        scaled = scales.weights[:, None] * entries * scales.scaling[None]
        peaks = jnp.max(scaled, axis=0), jnp.max(scaled, axis=1)
        return Equilibration(
            *(s / jnp.sqrt(_tree.nonzero(p)) for s, p in zip(scales, peaks, strict=True))
        )

    return jax.lax.fori_loop(0, PASSES, balance, _curtis_reid(entries)).scaling


def surrogate_curvatures(setup: Setup, state: State, scaling: jax.Array) -> jax.Array:
    """For each variable, the root of a curvature that suits the constraints and the gradient at x.

    It stands in where the loss has none, as in a linear program: a step against it moves the
    variables by about their own size under this `scaling`.
    """
    at = state.point.at
    sides = jnp.minimum(abs(at.constraints - setup.lower), abs(at.constraints - setup.upper))
    norms = _reduce.row_norms(at.jacobian * scaling[None])
    sides = jnp.where((sides < jnp.inf) & (norms > 0), sides / norms, 0)
    size = _tree.nonzero(_reduce.norm((state.point.x / scaling, sides)))
    gradient_norm = _reduce.norm(scaling * jnp.maximum(state.scales.partials, abs(at.gradient)))
    violation = _reduce.norm(jnp.sqrt(state.penalties) * violations.excess(setup, at.constraints))
    root = jnp.where(state.restoring, violation / size, jnp.sqrt(gradient_norm / size))
    return _tree.nonzero(root) / scaling


def restoration_curvatures(setup: Setup, state: State) -> jax.Array:
    """The root of a first guess of the diagonal curvature of the squared violation."""
    at = state.point.at
    norms = _reduce.row_norms(at.jacobian.T * jnp.sqrt(state.penalties)[None])
    return jnp.where(norms > 0, norms, _tree.nonzero(jnp.max(norms)))
