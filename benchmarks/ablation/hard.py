"""The kinds of hard case that the tests hold, each drawn from a key so that it can be repeated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou

D = ou.domains
ILL_SCALED = np.random.default_rng(0).normal(size=(30, 8)) * np.geomspace(1, 30, 8)
COUPLING = np.random.default_rng(0).normal(size=(4, 4))


class Hard(NamedTuple):
    """A problem that depends on a random vector v, and passes if its last error is small.

    Attributes:
      operator: a function of the point, v and a key.
      error: a function of the answer and v.
      flips: whether the first half of the run has -v in place of v.
      stays: whether the error has to be within the limit throughout the second half.
    """

    name: str
    operator: Callable[..., Any]
    error: Callable[..., jax.Array]
    limit: float
    start: Any = np.zeros(8, np.float32)
    domain: Any = None
    steps: int = 20_000
    flips: bool = False
    stays: bool = False


def _around(name: str, loss: Callable[..., Any], far: float = 1, **options: Any) -> Hard:
    """A loss of the offset from its minimiser, `far * v`, to be found to float32's accuracy."""
    return Hard(
        name,
        lambda x, v, key: jax.grad(loss)(x - far * v),
        lambda x, v: jnp.abs(x / far - v).max(),
        options.pop("limit", 3e-5),
        **options,
    )


def _kinks(e: jax.Array, matrix: np.ndarray = ILL_SCALED) -> jax.Array:
    return jnp.abs(matrix.astype(e.dtype) @ e).sum()


def _noisy(
    name: str, loss: Callable[..., Any], far: float, noise: float, limit: float, steps: int
) -> Hard:
    def operator(x: jax.Array, v: jax.Array, key: jax.Array) -> jax.Array:
        return jax.grad(loss)(x - far * v) + noise * jax.random.normal(key, (8,))

    return Hard(name, operator, lambda x, v: loss(x - far * v), limit, np.zeros(8), steps=steps)


def _with_outliers(x: jax.Array, v: jax.Array, key: jax.Array) -> jax.Array:
    """A noisy quadratic, of whose gradients one in 200 is a million times too large."""
    noise_key, spike_key = jax.random.split(key)
    size = jnp.where(jax.random.uniform(spike_key) < 0.005, 1e6, 1)
    return (x - v + size * jax.random.normal(noise_key, (8,))).astype(x.dtype)


def _linear(name: str, radius: float) -> Hard:
    def error(x: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.abs(x / radius + v / jnp.linalg.norm(v)).max()

    return Hard(name, lambda x, v, key: v, error, 1e-5, domain=D.L2Ball(radius), steps=3000)


def _vertex(name: str, domain: Any, best: Callable[..., Any], steps: int) -> Hard:
    return Hard(
        name,
        lambda x, v, key: 1e3 * v,
        lambda x, v: jnp.abs(x - best(v)).max(),
        1e-5,
        domain=domain,
        steps=steps,
    )


def _rotation(name: str, kink: float, noise: float, far: float, limit: float) -> Hard:
    def operator(pair: Any, v: jax.Array, key: jax.Array) -> Any:
        a, b = offsets = jnp.stack(pair) / far - 5 * v.reshape(2, 4)
        perturbation = kink * jnp.sign(offsets) + noise * jax.random.normal(key, (2, 4))
        return COUPLING @ b + perturbation[0], perturbation[1] - a @ COUPLING

    def error(pair: Any, v: jax.Array) -> jax.Array:
        return jnp.linalg.norm(jnp.concatenate(pair) / far / 5 - v) / jnp.linalg.norm(v)

    return Hard(name, operator, error, limit, (np.zeros(4), np.zeros(4)))


def _linear_program() -> Hard:
    """A linear program with two stiff, idle columns, whose answer need only stay near."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 40)) * np.where(np.arange(40) < 2, 100, 1)
    used = np.arange(40) >= 8
    cost = rng.normal(size=30) @ A * used

    def solution(v: jax.Array) -> jax.Array:
        return 100 * used * jnp.exp(jnp.tile(v, 5))

    def operator(pair: Any, v: jax.Array, key: jax.Array) -> Any:
        return cost - pair[1] @ A, A @ (pair[0] - solution(v))

    def error(pair: Any, v: jax.Array) -> jax.Array:
        return jnp.linalg.norm(jnp.concatenate(pair)) / jnp.linalg.norm(solution(v))

    domain = D.Product((D.NonNegative(), D.Unconstrained()))
    return Hard("linear program", operator, error, 3, (np.zeros(40), np.zeros(30)), domain)


_VALLEY = np.zeros((8, 8))
_VALLEY[:2, :2], _VALLEY[2:, 2:] = [[0.6, 0.8], [-0.8 / 30, 0.6 / 30]], np.eye(6)
_NARROW = _VALLEY / np.where(np.arange(8) == 1, 3, 1)[:, None]
_FAR = np.full(8, 25, np.float32)

_EXPONENTIAL = _around("exponential", lambda e: jnp.sum(jnp.exp(e) - e), 8, steps=1000)
_LOGARITHM = Hard(
    "logarithm",
    lambda x, v, key: jnp.where(x > 0, 1 - jnp.exp(v) / x, jnp.nan),
    lambda x, v: jnp.abs(jnp.log(x) - v).max(),
    1e-3,
    4 * _FAR,
    D.NonNegative(),
)
_LINEAR = [
    _linear("linear, tiny ball", 1e-9),
    _linear("linear, huge ball", 1e9),
    _vertex("linear, simplex", D.Simplex(), lambda v: v == v.min(), 20_000),
]

HARD = {
    "auto": [
        _around("far quadratic", lambda e: jnp.sum((ILL_SCALED.astype(e.dtype) @ e) ** 2), 1e6),
        _around("near kinks", _kinks, 1e-6),
        _around("kinks from afar", _kinks, start=4e4 * _FAR),
        _around(
            "quartic", lambda e: jnp.sum((ILL_SCALED.astype(e.dtype) @ e) ** 4), start=400 * _FAR
        ),
        _around("cosh", lambda e: jnp.sum(jnp.cosh(e)), start=2 * _FAR),
        _around("lopsided kinks", lambda e: jnp.sum(jnp.maximum(e, -100 * e)), stays=True),
        _around("valley", lambda e: _kinks(e, _VALLEY), 10, start=np.zeros(8), limit=1e-6),
        _around("narrow valley", lambda e: _kinks(e, _NARROW), 10, start=np.zeros(8), limit=1e-6),
        _EXPONENTIAL,
        _LOGARITHM,
        *_LINEAR,
        Hard(
            "entropic kinks",
            lambda x, v, key: jax.grad(_kinks)(x - jax.nn.softmax(v)),
            lambda x, v: jnp.abs(x - jax.nn.softmax(v)).max(),
            1e-5,
            np.eye(8)[0],
            D.EntropicSimplex(),
        ),
        _noisy("noise", lambda e: jnp.mean(e**2) * 4, 1, 1, 16 / 5000, 5000),
        _noisy("noise from afar", lambda e: jnp.mean(e**2) * 4, 1e6, 1, 16 / 5000, 5000),
        Hard("outliers", _with_outliers, lambda x, v: jnp.abs(x - v).max(), 0.2, steps=2000),
        _noisy("flat noise", lambda e: _kinks(e, ILL_SCALED[:3] / 90), 1, 0.1, 0.02, 100_000),
    ],
    "auto_mirror_prox": [
        _rotation("kinks", 1, 0, 1, 1e-4),
        _rotation("kinks and noise", 1, 1, 1, 2e-3),
        _rotation("faint noise", 0, 1e-4, 1, 1e-4),
        _rotation("noise from afar", 0, 1, 1e3, 0.1),
        _rotation("noise nearby", 0, 1, 1e-3, 0.1),
        _around("float32 kinks", lambda e: jnp.abs(e).sum()),
        _linear_program(),
        _rotation("game that moves", 0, 0, 1, 1e-6)._replace(flips=True),
        _EXPONENTIAL._replace(
            steps=20_000,
            limit=1e-3,
            operator=lambda x, v, key: jnp.exp(x - v) - 1,
            error=lambda x, v: jnp.abs(x - v).max(),
            start=_FAR,
        ),
        _LOGARITHM,
        *_LINEAR,
    ],
}
