"""Which algorithm `solve` picks, how a `Result` names it, and the transitions of its phases."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import Status
from optax_universal.constraints import Linear, Nonlinear
from optax_universal.solver import host_loop, machine, planning
from optax_universal.solver.state import Phase
from tests.common import absolute_error, assert_close, cases, regression

BALL = Nonlinear(lambda x: x @ x, upper=1.0)


def smooth(x):
    return jnp.sum(jnp.cosh(x - 1))


def residuals(x):
    return jnp.exp(x) - 2


def linear_program(size):
    budget = Linear(np.ones((1, size)), upper=1.0)
    options = {"domain": ou.domains.NonNegative(), "constraints": budget}
    return ou.solve(lambda x: -x @ jnp.arange(size), np.zeros(size), **options)


CALLS = {
    "BFGS": lambda: ou.solve(smooth, np.zeros(3)),
    "L-BFGS": lambda: ou.solve(smooth, np.zeros(97)),
    "Levenberg-Marquardt": lambda: ou.least_squares(residuals, np.zeros(3)),
    "SQP with BFGS": lambda: ou.solve(smooth, np.zeros(3), constraints=BALL),
    "SQP with Levenberg-Marquardt": lambda: ou.least_squares(
        residuals, np.zeros(3), constraints=BALL
    ),
    "SQP with the exact Hessian": lambda: linear_program(3),
    "augmented Lagrangian with L-BFGS": lambda: ou.solve(smooth, np.zeros(321), constraints=BALL),
    "PDHG": lambda: linear_program(97),
    "BFGS, then proximal bundle": lambda: ou.solve(absolute_error, np.zeros(8), args=regression()),
}


@pytest.fixture
def phases(monkeypatch):
    """The phases that plain calls go through."""
    seen, receive = [], host_loop.HostRun._receive

    def watched(run, reply):
        memory = receive(run, reply)
        seen.append(Phase(run.phase))
        return memory

    monkeypatch.setattr(host_loop.HostRun, "_receive", watched)
    return seen


def assert_allowed(phases):
    for before, after in itertools.pairwise(phases):
        assert after == before or after in machine.TRANSITIONS[before]


@pytest.mark.parametrize("name", cases(CALLS, CALLS.keys() - {"BFGS", "SQP with BFGS"}))
def test_a_result_names_its_algorithm(name, phases):
    result = CALLS[name]()
    assert result.status == Status.CONVERGED
    assert result.algorithm == name and f"algorithm: {name}\n" in repr(result)
    assert_allowed(phases)


def test_the_probing_phases_keep_to_the_transitions(phases):
    saddle = ou.solve(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(3))
    assert saddle.value < 1e-12 and saddle.algorithm == "BFGS" and Phase.PERTURBATION in phases
    assert_allowed(phases)
    phases.clear()
    assert ou.solve(jnp.sum, np.zeros(3)).status == Status.UNBOUNDED and Phase.RAY in phases
    assert_allowed(phases)


def test_the_name_is_no_part_of_the_pytree():
    seen = []
    result = ou.solve(smooth, np.zeros(3), callback=lambda so_far: seen.append(so_far.algorithm))
    assert set(seen) == {"BFGS"} and pickle.loads(pickle.dumps(result)).algorithm == "BFGS"
    copy = jax.tree.map(np.asarray, result)
    assert copy.algorithm is None and "algorithm" not in repr(copy)
    assert jax.tree.structure(copy) == jax.tree.structure(result)
    stopped = ou.solve(smooth, np.zeros(3), callback=lambda so_far: True)
    assert stopped.status == Status.STOPPED and stopped.algorithm == "BFGS"


@pytest.mark.thorough
def test_the_limit_of_full_bfgs_decides_nothing_else(monkeypatch):
    monkeypatch.setattr(planning, "FULL_BFGS_VARIABLES", 2)
    assert CALLS["BFGS, then proximal bundle"]().algorithm == "L-BFGS, then proximal bundle"
    assert linear_program(3).algorithm == "SQP with the exact Hessian"


def test_a_plain_call_leaves_its_arguments_alive():
    """Each step overwrites the state, which begins as the start and the multipliers."""
    start, multipliers = jnp.zeros(3), (jnp.asarray(1.0),)
    ou.solve(smooth, start)
    ou.solve(smooth, start, constraints=[BALL], multipliers=multipliers)
    assert_close((start, multipliers), (np.zeros(3), (1.0,)), 0)
