"""Spectral sets: the nuclear-norm ball and the spectrahedron. Each step decomposes the matrix."""

import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._trees import _checks, _spectral, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains._balls import Ball, L1Ball
from optax_universal.domains._base import Domain, on_floats
from optax_universal.domains._simplices import EntropicSimplex


def _check_matrix(domain: Domain, params: Tree, *, square: bool) -> None:
    shapes = [x.shape for x in jax.tree.leaves(params)]
    if len(shapes) != 1 or len(shapes[0]) != 2 or (square and shapes[0][0] != shapes[0][1]):
        raise ValueError(
            f"`params` has leaves of shapes {shapes}, but {type(domain).__name__} holds one "
            f"{'square ' * square}matrix. Reshape it, or give each leaf a domain with Product."
        )


class NuclearBall(Ball):
    """The nuclear-norm ball: the matrices whose singular values sum to at most `radius`.

    Args:
      radius: zero or more.
    """

    def check(self, params: Tree) -> None:
        super().check(params)
        _check_matrix(self, params, square=False)

    @on_floats
    def project(self, x: Tree) -> Tree:
        shrink = Partial(L1Ball.project, L1Ball(self.radius))
        return jax.tree.map(lambda m: _spectral.map_singular_values(shrink, m), x)

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        vertex = Partial(L1Ball.linear_minimizer, L1Ball(self.radius))
        return jax.tree.map(lambda m: _spectral.map_singular_values(vertex, m), g)


class Spectrahedron(Domain):
    """The symmetric positive semidefinite matrices of trace `total`, in the entropic geometry.

    The mirror map is the negative von Neumann entropy, so a step is a matrix exponentiated gradient
    update. This is `EntropicSimplex` on the eigenvalues: the norm is the nuclear norm, iterates are
    matrix logarithms, and zero eigenvalues of the initial point are raised a little.

    Args:
      total: a positive number.
    """

    def __init__(self, total: chex.Numeric = 1.0) -> None:
        self.total = _checks.number("total", total, _checks.POSITIVE)

    @property
    def _spectrum(self) -> EntropicSimplex:
        return EntropicSimplex(self.total)

    def _on_spectrum(self, fn: Callable[..., jax.Array], x: Tree) -> Tree:
        """`x` with `fn(simplex, eigenvalues)` as its eigenvalues."""
        return _spectral.map_eigenvalues(Partial(fn, self._spectrum), x)

    def check(self, params: Tree) -> None:
        super().check(params)
        _check_matrix(self, params, square=True)

    @on_floats
    def project(self, x: Tree) -> Tree:
        return self._on_spectrum(EntropicSimplex.project, x)

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        return self._on_spectrum(EntropicSimplex.linear_minimizer, g)

    @property
    def _has_equality(self) -> bool:
        return True

    def _reproject(self, x: Tree) -> Tree:
        return jax.tree.map(lambda m: m * (_tree.scalar(self.total, m) / jnp.trace(m)), x)

    def to_mirror(self, x: Tree) -> Tree:
        def logs(simplex: EntropicSimplex, values: jax.Array) -> jax.Array:
            noise = 8 * jnp.finfo(values.dtype).eps * jnp.max(values)
            return simplex.to_mirror(jnp.where(values <= noise, 0, values))

        return self._on_spectrum(logs, x)

    def from_mirror(self, z: Tree) -> Tree:
        unit_trace = _spectral.map_eigenvalues(Partial(jax.nn.softmax), z)
        return _tree.scale(self.total, unit_trace)

    def mirror_step(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        moved = _tree.add_scaled(z, -step / _tree.scalar(self.total, z), g)
        return self._on_spectrum(EntropicSimplex._normalise, moved)

    def norm(self, x: Tree) -> jax.Array:
        return self._spectrum.norm(jax.tree.map(jnp.linalg.eigvalsh, x))

    def dual_norm(self, g: Tree) -> jax.Array:
        return self._spectrum.dual_norm(jax.tree.map(jnp.linalg.eigvalsh, g))

    def diameter(self, params: Tree) -> jax.Array:
        return math.sqrt(2) * _tree.scalar(self.total, params)

    def bregman_diameter(self, params: Tree) -> jax.Array:
        return math.sqrt(math.log(_tree.size(params)) / 2) * _tree.scalar(self.total, params)

    def bregman_radius(self, params: Tree) -> jax.Array:
        return self.bregman_diameter(params)
