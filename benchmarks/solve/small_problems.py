"""Small problems such as one tries in a notebook, each of which can be edited."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Applied to a term of the loss, so that two versions of a problem differ in their operations.
Edit = Callable[[jax.Array], jax.Array]


class SmallProblem(NamedTuple):
    """Minimise `fun` from `start`, or half its sum of squares if it `gives_residuals`.

    Attributes:
      constraints: their values, as a vector that must be zero and one that must not be negative.
    """

    fun: Callable[[Any], Any]
    start: np.ndarray
    bounds: tuple[Any, Any] | None = None
    constraints: Callable[[Any], tuple[Any, Any]] | None = None
    gives_residuals: bool = False


def unedited(term: jax.Array) -> jax.Array:
    return term


def edited(term: jax.Array) -> jax.Array:
    """Other operations, and a problem that is about as hard."""
    return term + jnp.tanh(term) / 100


def rosenbrock(edit: Edit) -> SmallProblem:
    """Rosenbrock, 10 variables"""

    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * edit(x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return SmallProblem(loss, np.zeros(10))


def boxed(edit: Edit) -> SmallProblem:
    """the same in a box"""
    return rosenbrock(edit)._replace(bounds=(-2.0, 0.8))


def hs71(edit: Edit) -> SmallProblem:
    """Hock-Schittkowski 71"""
    return SmallProblem(
        lambda x: x[0] * x[3] * x[:3].sum() + edit(x[2]),
        np.array([1.0, 5, 5, 1]),
        (1.0, 5.0),
        lambda x: ((x @ x - 40)[None], (x.prod() - 25)[None]),
    )


def ode_fit(edit: Edit) -> SmallProblem:
    """Lotka-Volterra fit through Diffrax"""
    import diffrax
    import scipy.integrate

    def rates(prey: Any, predators: Any, p: Any, edit: Edit) -> list[Any]:
        meetings = edit(prey * predators)
        return [p[0] * prey - p[1] * meetings, p[2] * meetings - p[3] * predators]

    times, first, truth = np.linspace(0, 5, 30), np.array([2.0, 1.0]), (1.2, 0.8, 0.5, 0.9)
    data = scipy.integrate.odeint(lambda y, _: rates(*y, truth, unedited), first, times)
    data += np.random.default_rng(0).normal(0, 0.05, data.shape)
    term = diffrax.ODETerm(lambda _, y, p: jnp.stack(rates(y[0], y[1], p, edit)))

    # In logarithms, since at negative rates the solution overflows and L-BFGS-B ends with NaN.
    def loss(logarithms: jax.Array) -> jax.Array:
        p, y0 = jnp.exp(logarithms), jnp.asarray(first)
        saved = diffrax.SaveAt(ts=jnp.asarray(times))
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, times[-1], 0.1, y0, p, saveat=saved)
        return jnp.mean((path.ys - data) ** 2)

    return SmallProblem(loss, np.log([1.0, 1.0, 0.7, 0.7]))


def curve_fit(edit: Edit) -> SmallProblem:
    """exponential decay, by `least_squares`"""
    t = np.linspace(0, 4, 50)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, t.size)
    return SmallProblem(
        lambda p: p[0] * edit(jnp.exp(-p[1] * t)) + p[2] - y, np.ones(3), gives_residuals=True
    )
