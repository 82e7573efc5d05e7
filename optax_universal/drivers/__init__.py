"""Compiled runs. The public names are those of `optax_universal` itself."""

__all__: list[str] = []
