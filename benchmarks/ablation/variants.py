"""Ablations: each switches a mechanism off, or replaces a special constant by its neighbour's."""

import contextlib
import importlib
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

Changes = Mapping[str, Any]

INF = float("inf")

AUTO: dict[str, Changes] = {
    "noise probe": {"noise_probe.NOISE_LEVEL": INF},
    "damped extrapolation": {"variables.EXTRAPOLATION": 2.0},
    "age offset": {"variables.AGE_OFFSET": 1.0},
    "spike guard": {"spike_guard.SPIKE": INF},
    "secant preconditioner": {"preconditioner.RATE": 0.0},
    "its AdaGrad term": {"preconditioner.ADAGRAD_WEIGHT": 0.0},
    "preconditioner under noise": {"preconditioner.NOISY_RATE": 0.0},
    "valley term": {"step_size.VALLEY": 0.0},
    "forgetting": {"step_size.FORGETTING": 0.0},
    "decay of the radius": {"step_size.RADIUS_FORGETTING": 0.0},
    "rounding floor": {"step_size.ROUNDING_FLOOR": 0.0},
    "dual averaging": {"step_size.MAX_MEMORY": 0},
    "restart on sufficient decrease": {"restart.SUFFICIENT_DECREASE": 0.0},
    "own radius after sufficient decrease": {"restart.RADIUS_AFTER_DECREASE": 0.25},
    "restart on an overshoot": {"restart.OVERSHOOT": INF},
    "restart of a diverged epoch": {"restart.DIVERGENCE": INF},
    "restart of a long epoch": {"restart.MAX_EPOCH_FRACTION": INF},
    "radius after an entropic stall": {"restart.STALL_THRESHOLD": INF},
}

AUTO_MIRROR_PROX: dict[str, Changes] = {
    "growth of the step": {"step_size.GROWTH": 1.0},
    "floor": {"step_size.FLOOR": 0.0},
    "limit on the step": {"step_size.MAX_RELATIVE_STEP": INF},
    "trust region": {"guards.TRUST_FACTOR": INF},
    "rejecting unstable iterations": {"guards.NEAR_FLOOR": INF},
    "limit on step reduction": {"guards.MIN_REDUCTION_FACTOR": 0.0},
    "restart on sufficient decrease": {"restart.SUFFICIENT_DECREASE": 0.0},
    "restart of a long epoch": {"restart.MAX_EPOCH_FRACTION": INF},
    "shrinking radius": {"restart.RADIUS_MARGIN": INF},
    "rounding floor": {"restart.ROUNDING_FLOOR": 0.0},
    "weights": {"blocks.RATE": 0.0},
    "rounding test of the weights": {"blocks.ROUNDING": 0.0},
    "previous epoch in the answer": {"iterates.PREVIOUS_EPOCH_WEIGHT": 0.0},
}

QUASI_NEWTON: dict[str, Changes] = {
    "diagonal preconditioner": {"units.PRIOR_PAIRS": 1e30},
    "shrinkage of the first pairs": {"units.PRIOR_PAIRS": 0.0},
    "forgetting factor": {"units.FORGETTING": 1.0},
    "long Barzilai-Borwein share, with full BFGS": {"units.LONG_SHARE": 0.0},
    "short Barzilai-Borwein share": {"units.LONG_SHARE": 1.0, "units.LIMITED_LONG_SHARE": 1.0},
    "long scaling at kinks": {"units.ROUGH": INF},
    "correction of pairs by values": {"trial.RESOLVED": INF},
    "wider limits before the first pair": {"search.INITIAL_REACH": 1.0},
    "lenient test in a bracket": {"search.BRACKETED_WOLFE": 0.1},
    "accurate full model": {"newton.STEPS": 1},
}

VARIANTS = {"auto": AUTO, "auto_mirror_prox": AUTO_MIRROR_PROX, "quasi_newton": QUASI_NEWTON}


def resolve(method: str, constant: str) -> tuple[Any, str]:
    """The module and the name of a `constant` of a `method`."""
    module, name = constant.split(".")
    return importlib.import_module(f"optax_universal.methods.{method}.{module}"), name


def defaults(method: str) -> dict[str, float]:
    """The shipped value of each constant that some variant changes."""
    names = sorted({name for changes in VARIANTS[method].values() for name in changes})
    return {name: float(getattr(*resolve(method, name))) for name in names}


@contextlib.contextmanager
def applied(method: str, changes: Changes) -> Iterator[None]:
    """Replaces constants. They may be traced, so that all variants share one compilation."""
    with contextlib.ExitStack() as stack:
        for constant, value in changes.items():
            stack.enter_context(mock.patch.object(*resolve(method, constant), value))
        yield
