"""Noisy games in which the two players have different units."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks.speed.timing import Table

D = ou.domains
SCALES = (1e-4, 1e-2, 1.0, 1e2, 1e4)


class Game(NamedTuple):
    """`payoff(u, v, key, scale)`, and the relative `error(u, v, scale)` of an answer."""

    name: str
    payoff: Callable[..., jax.Array]
    domain: Any
    start: Any
    error: Callable[..., jax.Array]


def _games() -> Iterator[Game]:
    rng, normal = np.random.default_rng(0), jax.random.normal
    priced = D.Product((D.Unconstrained(), D.NonNegative()))
    yield Game(
        "one bound",
        lambda x, y, key, s: (x - 2 + 0.5 * normal(key)) ** 2 + y * s * (x - 1),
        priced,
        (0.0, 0.0),
        lambda x, y, s: abs(x - 1),
    )
    yield Game(
        "worst of two",
        lambda w, q, key, s: q @ (w - s * (jnp.array([-1, 3]) + 0.3 * normal(key, (2,)))) ** 2,
        D.Product((D.Unconstrained(), D.Simplex())),
        (0.0, np.full(2, 0.5)),
        lambda w, q, s: abs(w / s - 1),
    )

    normals, target = np.linalg.qr(rng.normal(size=(10, 4)))[0].T, rng.normal(size=10)
    best = target - np.maximum(normals @ target, 0) @ normals

    def four_bounds(x: jax.Array, y: jax.Array, key: jax.Array, s: float) -> jax.Array:
        noise = normal(key, (14,))
        return jnp.sum((x / s - target + noise[4:]) ** 2) + y @ (normals @ x + 0.3 * s * noise[:4])

    yield Game(
        "four noisy bounds",
        four_bounds,
        priced,
        (np.zeros(10), np.zeros(4)),
        lambda x, y, s: jnp.linalg.norm(x / s - best) / np.linalg.norm(best),
    )

    coupling, centre = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=(2, 5))

    def rotation(u: jax.Array, v: jax.Array, key: jax.Array, s: float) -> jax.Array:
        a, b = jnp.stack([u / s, v]) - centre + 0.3 * normal(key, (2, 5))
        return a @ coupling @ b

    yield Game(
        "bilinear",
        rotation,
        None,
        (np.zeros(5), np.zeros(5)),
        lambda u, v, s: jnp.linalg.norm(jnp.stack([u / s, v]) - centre) / np.linalg.norm(centre),
    )


def games() -> Table:
    """The error of `minimax` after 10,000 steps, in percent: median and worst of 8 seeds"""
    table = [["scale", *(f"{scale:g}" for scale in SCALES)]]
    for game in _games():

        def error(key: jax.Array, scale: float, game: Game = game) -> jax.Array:
            options = {"args": (scale,), "domain": game.domain, "key": key, "steps": 10_000}
            return game.error(*ou.minimax(game.payoff, game.start, **options).params, scale)

        errors = 100 * ou.sweep(error, {"scale": SCALES}, seeds=8).results
        table.append([game.name, *(f"{np.median(e):.1f}, {e.max():.1f}" for e in errors)])
    return table
