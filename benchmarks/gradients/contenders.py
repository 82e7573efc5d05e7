"""The methods in the race, each as a function of a problem and a learning rate.

The tuned baselines take the exact prox of the set and the penalty in their own metric, which
is the form in which they converge. The parameter-free ones are Optax's, projected, with
the penalty's subgradient added to the gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import optax_universal as ou
from benchmarks.gradients.problem import Problem
from optax_universal._proximal import _composite


class Contender(NamedTuple):
    """A method on one problem.

    Attributes:
        init: From the start to the state.
        step: From (query, gradient, state, t) to (query, state, a tuple of answers).
    """

    init: Callable[[jax.Array], Any]
    step: Callable[..., tuple[jax.Array, Any, tuple[jax.Array, ...]]]


def domain_of(problem: Problem) -> ou.domains.Domain:
    return {
        "none": ou.domains.Unconstrained(),
        "ball": ou.domains.L2Ball(problem.size),
        "box": ou.domains.Box(-problem.size, problem.size),
        "nonnegative": ou.domains.NonNegative(),
        "simplex": ou.domains.Simplex(),
        "l1 ball": ou.domains.L1Ball(problem.size),
    }[problem.domain]


def penalty_of(problem: Problem) -> ou.penalties.Penalty | None:
    return ou.penalties.L1(problem.l1) if problem.l1 else None


def descend(problem: Problem, x: jax.Array, g: jax.Array, step: Any) -> jax.Array:
    """A proximal gradient step."""
    return _composite.prox(domain_of(problem), penalty_of(problem), x - step * g, step)


def _averaged(mean: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
    """The mean with weights 1, 2, ..., t, which forgets the start faster than a plain one."""
    return mean + 2 / (t + 1) * (x - mean)


def _adam_steps(
    rate: Any, squares: jax.Array, g: jax.Array, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    squares = 0.999 * squares + 0.001 * g * g
    return rate / (jnp.sqrt(squares / (1 - 0.999**t)) + 1e-8), squares


def auto(problem: Problem, rate: Any) -> Contender:
    """`ou.auto` in an ordinary Optax loop."""
    optimizer = ou.auto(domain_of(problem), penalty=penalty_of(problem))

    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        updates, state = optimizer.update(g, state, x)
        return x + updates, state, (ou.eval_params(state, x + updates),)

    return Contender(optimizer.init, step)


def fista(problem: Problem, rate: Any) -> Contender:
    """FISTA, restarted when the momentum points uphill (O'Donoghue and Candès)."""

    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        last, theta = state
        new = descend(problem, x, g, rate)
        theta = jnp.where(jnp.vdot(x - new, new - last) > 0, 1, theta)
        following = (1 + jnp.sqrt(1 + 4 * theta**2)) / 2
        return new + (theta - 1) / following * (new - last), (new, following), (new,)

    return Contender(lambda x: (x, jnp.ones((), x.dtype)), step)


def adam(problem: Problem, rate: Any) -> Contender:
    """Adam; its answers are the last point and the average."""

    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        momentum, squares, mean = state
        momentum = 0.9 * momentum + 0.1 * g
        steps, squares = _adam_steps(rate, squares, g, t)
        x = descend(problem, x, momentum / (1 - 0.9**t), steps)
        mean = _averaged(mean, x, t)
        return x, (momentum, squares, mean), (x, mean)

    return Contender(lambda x: (0 * x, 0 * x, x), step)


def sgd(problem: Problem, rate: Any) -> Contender:
    """Gradient descent; its answers are the last point and the average."""

    def step(x: Any, g: Any, mean: Any, t: Any) -> Any:
        x = descend(problem, x, g, rate)
        mean = _averaged(mean, x, t)
        return x, mean, (x, mean)

    return Contender(lambda x: x, step)


def schedule_free(problem: Problem, rate: Any) -> Contender:
    """Schedule-free AdamW (Defazio et al.) with momentum 0.9 and no weight decay."""

    def step(x: Any, g: Any, state: Any, t: Any) -> Any:
        z, squares, mean = state
        steps, squares = _adam_steps(rate, squares, g, t)
        z = descend(problem, z, g, steps)
        mean += (z - mean) / t
        return 0.9 * mean + 0.1 * z, (z, squares, mean), (mean,)

    return Contender(lambda x: (x, 0 * x, x), step)


def _from_optax(optimizer: optax.GradientTransformation) -> Callable[[Problem, Any], Contender]:
    def build(problem: Problem, rate: Any) -> Contender:
        def step(x: Any, g: Any, state: Any, t: Any) -> Any:
            inner, mean = state
            updates, inner = optimizer.update(g + problem.l1 * jnp.sign(x), inner, x)
            x = domain_of(problem).project(x + updates)
            mean = _averaged(mean, x, t)
            return x, (inner, mean), (x, mean)

        return Contender(lambda x: (optimizer.init(x), x), step)

    return build


# Each has a name for each of its answers, and the powers of 2 that it tries as rates.
TUNED = (
    (("FISTA",), fista, range(-30, 13)),
    (("Adam", "averaged Adam"), adam, range(-18, 13)),
    (("schedule-free",), schedule_free, range(-18, 13)),
    (("SGD", "averaged SGD"), sgd, range(-30, 13)),
)
PARAMETER_FREE = {
    "DoG": _from_optax(optax.contrib.dog()),
    "DoWG": _from_optax(optax.contrib.dowg()),
    "Prodigy": _from_optax(optax.contrib.prodigy()),
}
