"""The default minimiser."""

import optax

from optax_universal.domains import Domain
from optax_universal.methods.unixgrad import unixgrad
from optax_universal.penalties import Penalty


def auto(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """UniXGrad, made independent of the scale of the loss."""
    diameter = None if domain is not None and domain.bounded else 10.0
    return unixgrad(domain, penalty=penalty, diameter=diameter, g0=None)
