"""The default method for games."""

import optax

from optax_universal.domains import Domain
from optax_universal.methods.universal_mirror_prox import universal_mirror_prox
from optax_universal.penalties import Penalty


def auto_mirror_prox(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Universal Mirror-Prox, independent of the scale of the loss."""
    diameter = None if domain is not None and domain.bounded else 10.0
    return universal_mirror_prox(domain, penalty=penalty, diameter=diameter, g0=None)
