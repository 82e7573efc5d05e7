"""The status of `solve` rests on a termination criterion, at any scale of the variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import Status
from optax_universal import domains as d
from optax_universal.constraints import Linear, Nonlinear
from tests.common import assert_close

pytestmark = pytest.mark.usefixtures("float32")


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("start", [[0, 0], [3, 0], [3, 3]], ids=str)
@pytest.mark.parametrize("offset", [0.0, 5.0])
@pytest.mark.parametrize("unit", [1e6, 1e-6, 1e12])
def test_a_variable_in_other_units(unit, offset, start):
    result = ou.solve(lambda x: offset + (x[0] - 1) ** 2 + (unit * x[1] - 1) ** 2, start)
    assert result.status == Status.CONVERGED
    assert_close(result.params * np.array([1, unit]), np.ones(2), 1e-3)


@pytest.mark.parametrize("start", [[0, 0], [1, 1], [0, 1], [-5, 100]], ids=str)
def test_a_flat_valley_is_not_taken_for_its_floor(start):
    years = np.arange(2000, 2021.0)
    y = 2 * years - 3995 + np.random.default_rng(0).normal(size=21)
    line = ou.solve(lambda p: jnp.sum((p[0] * years + p[1] - y) ** 2), start)
    cliff = ou.solve(
        lambda x: (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + jnp.exp(20 * (x[0] - x[1])), [0, -1]
    )
    assert line.status == cliff.status == Status.CONVERGED
    np.testing.assert_allclose(line.params, np.polyfit(years, y, 1), rtol=1e-3)
    assert cliff.value == pytest.approx((1 + np.log(20)) / 20, rel=1e-5)


def test_an_entry_with_no_gradient_does_not_move():
    def loss(p):
        return jnp.sum((p["w"] - jax.lax.stop_gradient(p["c"])) ** 2 + p["w"] ** 4)

    result = ou.solve(loss, {"w": np.zeros(2), "c": np.array([2.0, 3])})
    assert result.status == Status.CONVERGED and result.steps < 30
    assert list(result.params["c"]) == [2, 3] and result.value == pytest.approx(6.8433, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "jump",
    [lambda x: jnp.where(x > 1, jnp.inf, 0), lambda x: 9 * jnp.floor(x - 1e-7).clip(0)],
    ids=["where", "floor"],
)
def test_a_step_function_is_not_linear(jump):
    def loss(x):
        return -x.sum() + jump(x[0])

    result = ou.solve(loss, np.zeros(2), domain=d.Box(0, 3), constraints=Linear([0, 1], upper=1))
    assert result.value == pytest.approx(loss(result.params))
    assert result.value == pytest.approx(-2, abs=1e-4) or result.status == Status.STALLED
    assert result.value < -1.5


@pytest.mark.thorough
def test_a_large_problem_with_a_step_is_not_linear():
    def loss(x):
        return -x.sum() + jnp.where(x[0] > 1, jnp.inf, 0)

    limit = Linear(np.eye(100)[1], upper=1)
    result = ou.solve(loss, np.zeros(100), domain=d.Box(0, 3), constraints=limit, max_steps=30)
    assert np.isfinite(result.value) and result.value == pytest.approx(loss(result.params))
    assert result.status != Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 10])
def test_a_smooth_run_stops_soon_after_it_has_reached_tol(size):
    with jax.enable_x64():
        result = ou.solve(lambda x: 1 + rosenbrock(x), np.zeros(size), record_every=1)
        reached = 1 + int(np.argmax(result.history["value"] <= 1 + 1e-12))
    assert result.status == Status.CONVERGED and 10 < reached <= result.steps <= 1.2 * reached + 5


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_kink_at_the_start_is_no_minimum(unit):
    """The answer of least absolute deviations on a constant is the median."""
    data = np.random.default_rng(0).normal(3, 1, (31, 2))
    result = ou.solve(lambda x: jnp.abs(x / unit - data).sum() + 0.5 * abs(x / unit).sum(), [0, 0])
    assert result.status == Status.CONVERGED
    assert_close(result.params / unit, np.median(data, axis=0), 1e-3)


def test_a_valley_with_no_end_is_unbounded_from_any_start():
    def loss(x):
        return (x[0] - 2 * x[1]) ** 2 - 0.3 * x.sum()

    assert all(ou.solve(loss, [k / 7, 0.25]).status == Status.UNBOUNDED for k in range(20))


@pytest.mark.thorough
def test_the_statuses_with_constraints():
    def status(loss, *constraints):
        return Status(int(ou.solve(loss, [1, 0.3], constraints=constraints).status))

    square = Nonlinear(lambda x: x @ x, upper=1)
    assert status(jnp.sum, square, Linear([1, 1], 3)) == Status.INFEASIBLE
    assert status(jnp.sum, Nonlinear(lambda x: 1e6 * (x @ x + 1), 0, 0)) == Status.INFEASIBLE
    assert status(lambda x: -x.sum(), Nonlinear(jnp.prod, 0.1)) == Status.UNBOUNDED


@pytest.mark.slow
def test_a_quadratic_program_leaves_a_saddle():
    terms = dict(domain=d.Box(0, 9), constraints=Linear([1, 1], upper=2))
    result = ou.solve(lambda x: -x[0] * x[1], [0, 0], **terms)
    assert result.status == Status.CONVERGED and result.value == pytest.approx(-1, rel=1e-5)


@pytest.mark.parametrize("convert", [jnp.int32, np.asarray, np.int32, int])
def test_a_status_is_looked_up_from_its_array(convert):
    assert [Status(convert(member.value)) for member in Status] == list(Status)
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(convert(len(Status)))
