"""A benchmark problem: a loss of ``A @ x``, a feasible set, a penalty and a noise model."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NON_SMOOTH = ("hinge", "absolute", "quantile", "maximum")
TARGETS = {"smooth": 1e-6, "non-smooth": 1e-4, "noisy": 5e-3}
QUANTILE = 0.8

# Each takes the predictions A @ x and the targets.
LOSSES = {
    "squares": lambda p, b: jnp.mean((p - b) ** 2) / 2,
    "logistic": lambda p, b: jnp.mean(jax.nn.softplus(-b * p)),
    "hinge": lambda p, b: jnp.mean(jax.nn.relu(1 - b * p)),
    "absolute": lambda p, b: jnp.mean(jnp.abs(p - b)),
    "huber": lambda p, b: jnp.mean(
        jnp.where(jnp.abs(p - b) < 1, (p - b) ** 2 / 2, jnp.abs(p - b) - 0.5)
    ),
    "quantile": lambda p, b: jnp.mean(QUANTILE * (b - p) + jax.nn.relu(p - b)),
    "poisson": lambda p, b: jnp.mean(jnp.exp(p) - b * p),
    "squared hinge": lambda p, b: jnp.mean(jax.nn.relu(1 - b * p) ** 2),
    "log wealth": lambda p, b: -jnp.mean(jnp.log(p)),
    "log-sum-exp": lambda p, b: jax.nn.logsumexp(p - b),
    "maximum": lambda p, b: jnp.max(p - b),
    "softmax": lambda p, b: jnp.mean(jax.nn.logsumexp(p, axis=1) - jnp.sum(b * p, axis=1)),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``loss(A @ x, b) + ridge/2 |x|^2 + l1 |x|_1`` over a set.

    The ridge term is part of the loss that is differentiated; the l1 term is a penalty.

    Attributes:
        domain: "none", "ball", "box", "nonnegative", "simplex" or "l1 ball".
        size: The radius of a ball, or the half-width of a box.
        batch: Rows drawn with replacement for each gradient; 0 takes them all.
        noise: Standard deviation of Gaussian noise added to each entry of a gradient.
    """

    name: str
    loss: str
    A: np.ndarray
    b: np.ndarray
    domain: str = "none"
    size: float = 1.0
    ridge: float = 0.0
    l1: float = 0.0
    batch: int = 0
    noise: float = 0.0

    @property
    def kind(self) -> str:
        """Which of the three targets applies."""
        if self.batch or self.noise:
            return "noisy"
        return "non-smooth" if self.loss in NON_SMOOTH else "smooth"

    @property
    def start(self) -> np.ndarray:
        """The centre of the simplex, or else the origin."""
        shape = self.A.shape[1:] + self.b.shape[1:]
        return np.full(shape, 1 / shape[0] if self.domain == "simplex" else 0.0)

    @property
    def fingerprint(self) -> str:
        """Changes whenever the problem does, so that no stale cache entry is read."""
        settings = (self.loss, self.domain, self.size, self.ridge, self.l1, self.batch, self.noise)
        content = repr(settings).encode() + self.A.tobytes() + self.b.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]

    def loss_on(self, x: Any, rows: Any = slice(None)) -> jax.Array:
        """The objective without its penalty, on some rows of the data."""
        A, b = jnp.asarray(self.A, x.dtype), jnp.asarray(self.b, x.dtype)
        return LOSSES[self.loss](A[rows] @ x, b[rows]) + self.ridge / 2 * jnp.sum(x**2)

    def value(self, x: Any) -> jax.Array:
        """The whole objective."""
        return self.loss_on(x) + self.l1 * jnp.sum(jnp.abs(x))

    def gradient(self, x: jax.Array, key: jax.Array) -> jax.Array:
        """What a method is given at ``x``."""
        if self.batch:
            return jax.grad(self.loss_on)(x, jax.random.randint(key, (self.batch,), 0, len(self.b)))
        exact = jax.grad(self.loss_on)(x)
        if self.noise:
            return exact + self.noise * jax.random.normal(key, x.shape, x.dtype)
        return exact
