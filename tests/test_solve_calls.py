"""The two drivers of `solve`: what a plain call can do, and that a traced one agrees with it."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import Status
from tests.common import assert_close

START = np.zeros(3)


def rosenbrock(x, steepness=100.0):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_an_edit_of_the_loss_compiles_only_the_evaluation(caplog):
    ou.solve(rosenbrock, START)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = ou.solve(lambda x: rosenbrock(x) + jnp.sum(jnp.tanh(x - 1) ** 2), START)
    compiled = [line.split()[1] for line in caplog.messages if line.startswith("Compiling")]
    assert set(compiled) - {"jit(to_device)"} == {"jit(evaluate)"}
    assert_close(result.params, np.ones(3), 1e-7)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []

    def callback(result):
        seen.append(result)
        return result.value < 0.5

    result = ou.solve(rosenbrock, START, callback=callback, record_every=1, max_steps=50)
    assert [int(r.steps) for r in seen] == list(range(1, int(result.steps) + 1))
    assert all(r.value == pytest.approx(rosenbrock(r.params)) for r in seen)
    assert result.status == Status.STOPPED and "`callback`" in repr(result)
    assert result.value == seen[-1].value < 0.5 <= seen[-2].value
    assert_close(result.history["value"][: len(seen)], np.array([r.value for r in seen]), 0)


@pytest.mark.parametrize("reply", [None, False, [object()], "text"], ids=lambda x: type(x).__name__)
def test_what_a_callback_happens_to_return_does_not_stop(reply):
    assert ou.solve(rosenbrock, START, callback=lambda _: reply).status == Status.CONVERGED


def test_an_interrupt_ends_the_call_and_harms_no_later_one():
    def interrupt(result):
        raise KeyboardInterrupt

    start = jnp.zeros(3)
    with pytest.raises(KeyboardInterrupt):
        ou.solve(rosenbrock, start, callback=interrupt)
    assert ou.solve(rosenbrock, start).status == Status.CONVERGED


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.grad, lambda f: lambda s: jax.vmap(f)(s[None])],
    ids=["jit", "grad", "vmap"],
)
def test_a_callback_is_refused_under_a_transformation(transform):
    def value(steepness):
        return ou.solve(rosenbrock, START, args=(steepness,), callback=print).value

    with pytest.raises(TypeError, match=r"`callback`.*`record`"):
        transform(value)(np.array(10.0))


def with_aux(x, target):
    return jnp.sum((x - target) ** 2 + x**2), {"double": 2 * x, "name": "fit"}


def test_aux_is_that_of_the_answer():
    result, aux = ou.solve(with_aux, START, args=(np.arange(3.0),), has_aux=True)
    assert aux.pop("name") == "fit"
    assert_close((result.params, aux), (np.arange(3) / 2, {"double": np.arange(3)}), 1e-8)
    with pytest.raises(ValueError, match="has_aux=True"):
        ou.solve(with_aux, START, args=(START,))
    with pytest.raises(TypeError, match="must return a pair"):
        ou.solve(rosenbrock, START, has_aux=True)


@pytest.mark.thorough
def test_aux_has_the_derivative_of_the_answer():
    def total(target):
        return ou.solve(with_aux, START, args=(target,), has_aux=True)[1]["double"].sum()

    assert_close(jax.grad(total)(np.arange(3.0)), np.ones(3), 1e-8)


def test_a_call_on_constants_under_jit_is_the_plain_call():
    def solve():
        return ou.solve(rosenbrock, START, record_every=5, max_steps=20)

    plain, traced = solve(), jax.jit(solve)()
    assert plain.status == Status.MAX_STEPS
    assert_close(traced, plain._replace(gap=traced.gap), 1e-7)


def test_debugging_for_nan_does_not_stop_a_run_that_steps_back():
    with jax.debug_nans(True):
        result = ou.solve(lambda x: jnp.sum(x - 3 * jnp.log(x)), np.full(3, 100.0))
    assert_close(result.params, np.full(3, 3), 1e-7)


def test_a_constraint_with_no_rows():
    result = ou.solve(rosenbrock, START, constraints=[ou.constraints.Linear(np.zeros((0, 3)), 0)])
    assert result.status == Status.CONVERGED and result.multipliers[0].shape == (0,)
