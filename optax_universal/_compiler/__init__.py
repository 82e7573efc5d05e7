"""All that knows about XLA, `jit` or one release of JAX.

It imports nothing from the rest of the package. Each module says when it can be deleted.
"""

from typing import Any, TypeAlias

Tree: TypeAlias = Any
