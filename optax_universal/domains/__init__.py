"""Closed convex feasible sets, each with its projection and its mirror map."""

from optax_universal.domains._balls import L1Ball, L2Ball
from optax_universal.domains._base import Domain
from optax_universal.domains._box_section import BoxSection
from optax_universal.domains._boxes import Box, NonNegative
from optax_universal.domains._flats import Affine, Halfspace, Hyperplane, Unconstrained
from optax_universal.domains._matrices import NuclearBall, Spectrahedron
from optax_universal.domains._product import Product
from optax_universal.domains._projection import Projection
from optax_universal.domains._simplices import EntropicSimplex, Simplex

__all__ = [
    "Affine",
    "Box",
    "BoxSection",
    "Domain",
    "EntropicSimplex",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearBall",
    "Product",
    "Projection",
    "Simplex",
    "Spectrahedron",
    "Unconstrained",
]
