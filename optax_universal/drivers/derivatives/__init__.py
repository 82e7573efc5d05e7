"""Implicit derivatives of solutions."""

from optax_universal.drivers.derivatives.fixed_point import attach
from optax_universal.drivers.derivatives.kkt import attach_constrained

__all__ = ["attach", "attach_constrained"]
