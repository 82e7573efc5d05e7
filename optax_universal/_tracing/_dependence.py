"""Polynomial degree analysis: whether a function is affine or quadratic, read from its jaxpr.

A zero second derivative would not show it: a step function has one. This can go when JAX can be
asked how a result depends on an argument.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import _compat
from optax_universal._tracing._compat import Jaxpr, JaxprEqn, Literal
from optax_universal._tracing._jaxprs import TracedFunction

# Operations that are linear in their floats. An index or a condition that depends on the point is
# made by some other operation, and so has no degree.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate conj convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather imag neg pad real reduce_sum reshape reshard rev scatter
    scatter-add select_n sharding_constraint slice split squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)
_PRODUCTS = "mul", "dot_general", "conv_general_dilated", "linear_product", "bcoo_dot_general"


def _exponent(equation: JaxprEqn) -> float:
    """The integer power that `equation` raises its first operand to, or infinity."""
    name, last = equation.primitive.name, equation.invars[-1]
    power = 2 if name == "square" else equation.params["y"] if name == "integer_pow" else math.inf
    if name == "pow" and isinstance(last, Literal) and np.ndim(last.val) == 0:
        power = np.asarray(last.val).item()
    return power if power in (1, 2) else math.inf


def _equation_degrees(equation: JaxprEqn, inputs: list[float]) -> list[float]:
    name, degree = equation.primitive.name, math.inf
    results: list[Any] = equation.outvars
    if any(isinstance(x.aval, jax.ref.AbstractRef) for x in equation.invars):
        # A read of a reference gives whatever an earlier operation wrote there.
        degree = math.inf
    elif not any(inputs):
        degree = 0
    elif name == "jit":
        return _jaxpr_degrees(_compat.unwrapped(equation.params["jaxpr"]), inputs)
    elif not all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in results):
        degree = math.inf
    elif name in _LINEAR or (name == "div" and inputs[1] == 0):
        degree = max(inputs)
    elif name in _PRODUCTS:
        degree = sum(inputs)
    elif inputs[0]:
        degree = inputs[0] * _exponent(equation)
    return [degree] * len(results)


def _jaxpr_degrees(jaxpr: Jaxpr, last_inputs: list[float]) -> list[float]:
    """The degrees of the results, where all but the `last_inputs` are constant."""
    known = dict(zip(reversed(jaxpr.invars), reversed(last_inputs), strict=False))

    def read(variables: list[Any]) -> list[float]:
        return [0 if isinstance(x, Literal) else known.get(x, 0) for x in variables]

    for equation in jaxpr.eqns:
        degrees = _equation_degrees(equation, read(equation.invars))
        known.update(zip(equation.outvars, degrees, strict=True))
    return read(jaxpr.outvars)


def degrees(function: TracedFunction) -> list[float]:
    """An upper bound on each result's degree as a polynomial in the arguments, or infinity."""
    code = function.code
    if code.identity.degrees is None:
        code.identity.degrees = _jaxpr_degrees(code.open_jaxpr, [1] * code.arguments.num_leaves)
    return code.identity.degrees
