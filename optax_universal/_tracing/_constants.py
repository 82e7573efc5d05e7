"""Turns the constants of a traced program into arguments, so that it keeps no data alive.

Newer versions of JAX attach the constants to the program itself, and count them as arguments once
they are taken off. This can go when one layout holds for all supported versions.
"""

from jax.extend import core


def as_arguments(program: core.Jaxpr) -> core.Jaxpr:
    """`program` with no constants. They are its first arguments instead."""
    bare = program.replace(constvars=program.constvars)
    variables, names = [*bare.constvars, *bare.invars], bare.debug_info.with_unknown_names()
    return bare.replace(constvars=[], invars=variables, debug_info=names)
