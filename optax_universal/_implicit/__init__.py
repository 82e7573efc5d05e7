"""Implicit differentiation of solutions, by the implicit function theorem.

`rule.py` is the JVP rule, for the KKT conditions in `conditions.py`, which `newton.py` linearises.
`scaling.py` and `metric.py` supply a diagonal preconditioner that makes the linear system invariant
to the scale of each variable, and `linear_system.py` solves it.
"""

from optax_universal._implicit.rule import attach, attach_constrained

__all__ = ["attach", "attach_constrained"]
