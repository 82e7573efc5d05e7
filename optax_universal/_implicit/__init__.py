"""Implicit derivatives of solutions.

`rule.py` is the derivative rule, for the fixed point in `conditions.py`. `scaling.py` and
`metric.py` make its linear system independent of units, and `linear_system.py` solves it.
"""

from optax_universal._implicit.rule import attach, attach_constrained

__all__ = ["attach", "attach_constrained"]
