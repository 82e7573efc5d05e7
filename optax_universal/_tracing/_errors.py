"""The exceptions by which JAX refuses to differentiate, transpose, batch or lower an operation.

JAX cannot be asked whether a transformation applies, so it is tried. This can go when JAX has one
class for a refusal.
"""

import contextlib
from collections.abc import Iterator

_REFUSALS = (
    # `NotImplementedError` for a missing rule. The base class for the transpose of `1 / x`.
    RuntimeError,
    # Reverse mode through a `while_loop`, or any derivative of a callback.
    ValueError,
    # A rule that needs concrete values, or that closes over a tracer.
    TypeError,
    # The transpose of `x * x`.
    AssertionError,
    # A `custom_jvp` without a rule.
    AttributeError,
)


def is_refusal(error: Exception) -> bool:
    """Whether `error` is a refusal, and not a fault such as a `NameError` in a user's rule."""
    kind = type(error)
    # JAX raises a bare `Exception` for `vmap` of a loop that prints, and one of a private class for
    # a derivative by what a `custom_vjp` closes over.
    return isinstance(error, _REFUSALS) or kind is Exception or kind.__module__.startswith("jax.")


@contextlib.contextmanager
def suppress_refusal() -> Iterator[None]:
    """Leaves the block if JAX refuses a transformation in it. Other errors pass through."""
    try:
        yield
    except Exception as error:
        if not is_refusal(error):
            raise
