"""All families, and their problems by seed."""

import zlib

import numpy as np

from benchmarks.statuses import fits, nonlinear, programs, regressions, symmetric
from benchmarks.statuses.problem import Family, Problem

_MODULES = regressions, programs, nonlinear, symmetric, fits
# The constants of the solver were chosen on the first, and with none of the second.
TUNING_SET: tuple[Family, ...] = tuple(f for module in _MODULES for f in module.FAMILIES)
TEST_SET: tuple[Family, ...] = tuple(f for module in _MODULES for f in module.TEST_SET)
ALL = TUNING_SET + TEST_SET


def problem(family: Family, seed: int) -> Problem:
    """The problem of `family` with this `seed`."""
    return family(np.random.default_rng([zlib.crc32(family.__name__.encode()), seed]))
