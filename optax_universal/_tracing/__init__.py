"""Tracing of users' functions to jaxprs, and the compilation cache.

It imports nothing from the rest of the package. Its `_compat` is the only importer of `jax.extend`.
Each module says when it can be deleted.
"""

from typing import Any, TypeAlias

Tree: TypeAlias = Any
