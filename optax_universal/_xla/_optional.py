"""Feature detection for interfaces that JAX may drop. Losing one costs speed, and never the import.

This can go when JAX has a stable way to define a primitive.
"""

import warnings
from collections.abc import Callable


def try_register(register: Callable[[], None]) -> bool:
    """Runs `register`, and says whether this JAX has all the interfaces that it uses."""
    with warnings.catch_warnings():
        # The user can do nothing about a notice of deletion, and there is a way without.
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            register()
        except (AttributeError, ImportError, TypeError):
            return False
    return True
