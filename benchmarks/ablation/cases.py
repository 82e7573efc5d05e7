"""The problems: the gradient benchmark's development set, and games of each kind."""

import pathlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optax_universal as ou
from benchmarks import netlib
from benchmarks.gradients import contenders, suite
from benchmarks.gradients.optimum import optimal_value
from benchmarks.gradients.problem import TARGETS, Problem

D = ou.domains


class Case(NamedTuple):
    """A problem, which is solved once `error` has decreased to `target` of its first value."""

    kind: str
    optimizer: Any
    start: Any
    operator: Callable[[Any, jax.Array], Any]
    error: Callable[[Any], jax.Array]
    target: float
    budget: int = 20_000


def _minimisation(problem: Problem) -> Case:
    optimum = optimal_value(problem)
    optimizer = ou.auto(contenders.domain_of(problem), penalty=contenders.penalty_of(problem))
    return Case(
        problem.kind,
        optimizer,
        jnp.asarray(problem.start),
        problem.gradient,
        lambda x: problem.value(x) - optimum,
        TARGETS[problem.kind],
    )


def minimisations(folder: pathlib.Path | None) -> Iterator[Case]:
    return map(_minimisation, suite.development(folder))


def _matrix_game(seed: int, rows: int, columns: int, noise: float) -> Case:
    payoff = np.random.default_rng(seed).normal(size=(rows, columns))

    def operator(pair: Any, key: jax.Array) -> Any:
        perturbed = payoff + noise * jax.random.normal(key, payoff.shape) if noise else payoff
        return perturbed @ pair[1], -pair[0] @ perturbed

    return Case(
        "noisy" if noise else "smooth",
        ou.auto_mirror_prox(D.Product((D.Simplex(), D.Simplex()))),
        (jnp.full(rows, 1 / rows), jnp.full(columns, 1 / columns)),
        operator,
        lambda pair: jnp.max(pair[0] @ payoff) - jnp.min(payoff @ pair[1]),
        0.03 if noise else 1e-4,
    )


def _quadratic_program(seed: int, scale: float) -> Case:
    rng = np.random.default_rng(seed)
    root, A, cost, goal = (rng.normal(size=s) for s in [(30, 30), (10, 30), 30, 10])
    hessian = root @ root.T / 30 + 0.1 * np.eye(30)
    system = np.block([[hessian, A.T], [A, np.zeros((10, 10))]])
    best = np.linalg.solve(system, np.r_[-cost, goal])[:30]
    gradient = ou.saddle_grad(
        lambda x, m: x @ hessian @ x / 2 + cost @ x + scale * m @ (A @ x - goal)
    )
    return Case(
        "smooth",
        ou.auto_mirror_prox(),
        (jnp.zeros(30), jnp.zeros(10)),
        lambda pair, key: gradient(pair),
        lambda pair: jnp.linalg.norm(pair[0] - best),
        1e-5,
    )


def _rotation(seed: int, kink: float, noise: float, far: float, target: float) -> Case:
    rng = np.random.default_rng(seed)
    coupling, centre = rng.normal(size=(10, 10)), 5 * rng.normal(size=(2, 10))

    def operator(pair: Any, key: jax.Array) -> Any:
        u, v = offsets = jnp.stack(pair) / far - centre
        perturbation = kink * jnp.sign(offsets) + noise * jax.random.normal(key, (2, 10))
        return coupling @ v + perturbation[0], perturbation[1] - u @ coupling

    return Case(
        "noisy" if noise else "non-smooth",
        ou.auto_mirror_prox(),
        (jnp.zeros(10), jnp.zeros(10)),
        operator,
        lambda pair: jnp.linalg.norm(jnp.stack(pair) / far - centre),
        target,
    )


def _linear_program(program: netlib.LinearProgram) -> Case:
    A = program.matrix.toarray()
    lagrangian, domain = netlib.as_game(program)
    gradient = ou.saddle_grad(lagrangian)

    def error(pair: Any) -> jax.Array:
        values = A @ pair[0]
        violation = jnp.linalg.norm(values - jnp.clip(values, *program.constraint_bounds))
        objective_error = abs(program.cost @ pair[0] / program.optimum - 1)
        return objective_error + violation / (1 + np.linalg.norm(A @ program.solution))

    start = jnp.zeros(A.shape[1]), jnp.zeros(len(A))
    optimizer = ou.auto_mirror_prox(domain)
    return Case("smooth", optimizer, start, lambda pair, key: gradient(pair), error, 0.03, 40_000)


def games(folder: pathlib.Path | None) -> Iterator[Case]:
    for seed, shape in enumerate([(10, 15), (50, 30), (60, 90)]):
        yield _matrix_game(seed, *shape, noise=0.0)
    for seed, shape in enumerate([(7, 11), (20, 20)]):
        yield _matrix_game(seed, *shape, noise=1.0)
    for seed, scale in enumerate([1, 30, 0.03]):
        yield _quadratic_program(seed, scale)
    for seed, far in enumerate([1, 1e3, 1e-3]):
        yield _rotation(seed, 1.0, 0.0, far, 1e-3)
        yield _rotation(seed, 1.0, 1.0, far, 3e-3)
        yield _rotation(seed, 0.0, 1.0, far, 0.05)
    for name in ("sc50b", "blend", "recipe") if folder else ():
        yield _linear_program(netlib.read(folder / "netlib" / f"{name}.mps.gz"))
