"""The methods meet their theorems' bounds and rates."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import domains
from tests.common import (
    REFERENCE_ACCURACY,
    absolute_error,
    cvx_minimum,
    least_squares,
    optimum_in_ball,
    regression,
    slope,
)

A, b = regression(100, 20)
X0 = np.zeros(20)
L = np.linalg.norm(A, 2) ** 2 / len(b)
G = np.linalg.norm(A, axis=1).max()
SIGMA = 1.0
# The unconstrained solutions have norm 4.3, so the optimum is on the first ball's boundary.
TIGHT, LOOSE = 2.0, 6.0
# Under noise the rate 1/sqrt(T) is tight, so a fitted slope only tends to -1/2.
LONG, NOISY_SLOPE = 200_000, -0.47


def noisy(loss):
    """Adds noise of norm `SIGMA` to the gradient."""

    def fun(x, key, *data):
        # Random signs from the bits of one word: far quicker than twenty normal draws.
        signs = (
            2.0 * (jax.random.bits(key, dtype=np.uint32) >> np.arange(20, dtype=np.uint32) & 1) - 1
        )
        return loss(x, *data) + SIGMA * x @ signs / 20**0.5

    return fun


def errors(optimizer, loss, radius, fun=None, steps=4000):
    """The gradients used and the mean error, at 400 evenly spaced steps or every tenth."""
    every = max(10, steps // 400)

    def run(key):
        record = lambda x: {"f": loss(x, A, b)}  # noqa: E731
        options = dict(args=(A, b), steps=steps, key=key, record_every=every, record=record)
        return ou.minimize(fun or loss, X0, optimizer, **options).history["f"]

    values = run(None) if fun is None else ou.sweep(run, seeds=8).results.mean(0)
    error = np.asarray(values) - optimum_in_ball(loss, A, b, radius)[0]
    assert error.min() >= -REFERENCE_ACCURACY
    return np.arange(every, steps + 1, every), error


def test_a_rate_comes_only_from_errors_that_the_reference_resolves():
    steps = np.arange(10.0, 4001, 10)
    assert slope(steps, np.where(steps < 2000, steps**-0.25, 0)) == pytest.approx(-0.25)
    for wrong in 1 / steps - 1e-3, np.where(steps < 4000, 1 / steps, np.nan):
        with pytest.raises(AssertionError, match="below the reference"):
            slope(steps, wrong)
    with pytest.raises(AssertionError, match="above the floor"):
        slope(steps, np.where(steps < 300, 1.0, 0))


def test_the_optimum_is_where_the_tests_need_it():
    for loss in least_squares, absolute_error:
        assert np.linalg.norm(optimum_in_ball(loss, A, b, TIGHT)[1]) == pytest.approx(TIGHT)
        assert np.linalg.norm(optimum_in_ball(loss, A, b, LOOSE)[1]) < LOOSE - 0.5


class TestUniXGrad:
    optimizer = ou.unixgrad(domains.L2Ball(TIGHT))
    D = 2**0.5 * TIGHT

    @pytest.mark.parametrize("fun", [None, ou.minibatch(absolute_error, 1)], ids=["1", "2"])
    def test_theorems_1_and_2(self, fun):
        steps, error = errors(self.optimizer, absolute_error, TIGHT, fun, LONG)
        T = steps / 2
        assert np.all(error <= 6 * self.D / T**2 + 14 * G * self.D / T**0.5)
        assert slope(steps, error) <= (NOISY_SLOPE if fun else -0.5)

    def test_theorem_3(self):
        assert L * self.D >= 1
        steps, error = errors(self.optimizer, least_squares, TIGHT, steps=1000)
        assert np.all(error <= 20 * 7**0.5 * self.D**2 * L / (steps / 2) ** 2)
        # The average's weights are 2 / T(T + 1), whose slope only tends to -2.
        T = steps / 2
        assert slope(np.sqrt(T * (T + 1)), error) <= -1.999

    def test_theorem_4(self):
        steps, error = errors(self.optimizer, least_squares, TIGHT, noisy(least_squares), LONG)
        T, D = steps / 2, self.D
        assert np.all(error <= 224 * 14**0.5 * D**2 * L / T**2 + 14 * 2**0.5 * SIGMA * D / T**0.5)
        assert slope(steps, error) <= NOISY_SLOPE

    def test_without_g0_the_scale_of_the_loss_is_irrelevant(self):
        optimizer = ou.unixgrad(domains.L2Ball(TIGHT), g0=None)

        def answer(scale):
            return ou.minimize(lambda x: scale * least_squares(x, A, b), X0, optimizer).params

        tiny, plain, huge = jax.vmap(answer)(jnp.array([1e-8, 1.0, 1e8]))
        np.testing.assert_allclose([tiny, huge], [plain, plain], atol=1e-9)


class TestAcceleGrad:
    def test_theorem_3_1(self):
        steps, error = errors(ou.accelegrad(domains.L2Ball(LOOSE)), least_squares, LOOSE)
        assert slope(steps, error) <= -2

    @pytest.mark.parametrize(
        ("radius", "fun"),
        [(LOOSE, None), (TIGHT, None), (LOOSE, ou.minibatch(absolute_error, 1))],
        ids=["3.2", "remark", "4.1"],
    )
    def test_non_smooth(self, radius, fun):
        optimizer = ou.accelegrad(domains.L2Ball(radius), g0=G, constrained=radius == TIGHT)
        steps, error = errors(optimizer, absolute_error, radius, fun)
        assert np.all(error <= G * 2 * radius * np.sqrt(np.log(steps) / steps))
        assert slope(steps, error / np.sqrt(np.log(steps))) <= -0.5


class TestAdaGrad:
    def test_theorem_2_1(self):
        steps, error = errors(ou.adagrad_norm(domains.L2Ball(TIGHT)), absolute_error, TIGHT)
        assert np.all(error <= np.sqrt(2 * (2 * TIGHT) ** 2 * steps * L) / steps)
        assert slope(steps, error) <= -0.5

    @pytest.mark.parametrize("sigma", [0, SIGMA])
    def test_theorem_4_2(self, sigma):
        fun, D = noisy(least_squares) if sigma else None, 2 * LOOSE
        steps, error = errors(ou.adagrad_norm(domains.L2Ball(LOOSE)), least_squares, LOOSE, fun)
        assert np.all(error <= 8 * L * D**2 / steps + 2 * sigma * D / steps**0.5)
        assert slope(steps, error) <= (-0.5 if sigma else -1)


def test_axgd():
    steps, error = errors(ou.axgd(L, domains.L2Ball(TIGHT)), least_squares, TIGHT, steps=400)
    k = steps / 2
    assert np.all(error <= TIGHT**2 / (2 * k * (k + 3) / (4 * L)))


def test_amsgrad_finds_the_optimum_on_a_ball():
    optimizer = ou.amsgrad(lambda t: 0.1 / jnp.sqrt(t + 1), domains.L2Ball(TIGHT))
    assert errors(optimizer, least_squares, TIGHT)[1][-1] < 1e-8
    steps, error = errors(optimizer, absolute_error, TIGHT)
    assert slope(steps, error) <= -0.5


class TestNesterov:
    def test_primal_smooth(self):
        optimizer = ou.universal_gradient(1e-6, domains.L2Ball(TIGHT))
        steps, error = errors(optimizer, least_squares, TIGHT, steps=200)
        assert np.all(error <= 1e-6 / 2 + L * TIGHT**2 / steps)

    def test_fast_smooth(self):
        """At least every other trial is accepted, after those that first raise M to L."""
        optimizer = ou.universal_fast_gradient(1e-6, domains.L2Ball(TIGHT))
        steps, error = errors(optimizer, least_squares, TIGHT, steps=200)
        accepted = (steps - np.log2(2 * L)) / 2
        assert np.all(error <= 1e-6 / 2 + 4 * L * TIGHT**2 / accepted**2)

    @pytest.mark.parametrize("method", [ou.universal_gradient, ou.universal_fast_gradient])
    def test_non_smooth(self, method):
        assert errors(method(1e-2, domains.L2Ball(TIGHT)), absolute_error, TIGHT)[1][-1] <= 1e-2 / 2


class TestGames:
    """The payoff is `u M v`, plus `|u - c|_1` for the non-smooth case, on two unit balls."""

    M = np.random.default_rng(2).normal(size=(6, 4))
    c = np.random.default_rng(3).normal(size=6) / 5
    domain = domains.Product((domains.L2Ball(1.0), domains.L2Ball(1.0)))
    L = np.linalg.norm(M, 2)

    def gaps(self, optimizer, kink, sigma):
        def payoff(u, v, key=None):
            value = (u - self.c) @ self.M @ v + kink * jnp.abs(u - self.c).sum()
            if key is not None:
                value += (
                    sigma * jax.random.rademacher(key, (10,)) @ jnp.concatenate([u, v]) / 10**0.5
                )
            return value

        def run(key):
            start = np.full(6, 0.3), np.full(4, 0.3)
            options = dict(steps=6400, key=key, record_every=100, record=lambda pair: {"x": pair})
            return ou.minimax(payoff, start, optimizer, **options).history["x"]

        records = np.array([1, 2, 4, 8, 16, 32, 64]) - 1
        us, vs = ou.sweep(lambda key: run(key if sigma else None), seeds=8 if sigma else 1).results
        x, pull = cp.Variable(6), cp.Parameter(6)
        reply = cp.Problem(
            cp.Minimize((x - self.c) @ pull + kink * cp.norm1(x - self.c)), [cp.norm(x) <= 1]
        )

        def gap(u, v):
            pull.value = self.M @ v
            best = np.linalg.norm((u - self.c) @ self.M) + kink * np.abs(u - self.c).sum()
            return best - reply.solve(cp.CLARABEL)

        us, vs = np.asarray(us)[:, records], np.asarray(vs)[:, records]
        table = [list(map(gap, u, v)) for u, v in zip(us, vs, strict=True)]
        return 100.0 * (records + 1), np.mean(table, 0)

    def test_theorem_4(self):
        steps, gap = self.gaps(ou.universal_mirror_prox(self.domain), 0, 0)
        assert np.all(gap <= 10 * self.L / steps)
        assert slope(steps, gap) <= -0.999

    @pytest.mark.parametrize(("kink", "sigma"), [(1, 0), (1, 1), (0, 1)], ids=["5", "6", "7"])
    def test_theorems_5_to_7(self, kink, sigma):
        steps, gap = self.gaps(ou.universal_mirror_prox(self.domain), kink, sigma)
        T, bound = steps / 2, 2 * self.L + kink * 6**0.5 + sigma
        assert np.all(gap <= bound * np.sqrt(np.log(T) / T))
        assert slope(T, gap / np.sqrt(np.log(T))) <= -0.5

    def test_mirror_prox_and_optimistic(self):
        """The gap is at most the largest Bregman distance from the start over the summed steps."""
        distance = ((1 + 0.3 * 6**0.5) ** 2 + (1 + 0.3 * 4**0.5) ** 2) / 2
        steps, gap = self.gaps(ou.mirror_prox(1 / self.L, self.domain), 0, 0)
        assert np.all(gap <= distance * self.L / (steps / 2))
        steps, gap = self.gaps(ou.optimistic_mirror_descent(0.5 / self.L, self.domain), 0, 0)
        assert np.all(gap <= 2 * (distance + 1) * self.L / steps)
        steps, gap = self.gaps(ou.optimistic_mirror_descent(None, self.domain), 0, 0)
        assert slope(steps, gap) <= -0.999


@pytest.mark.parametrize("per_coordinate", [False, True])
@pytest.mark.parametrize("method", [ou.unixgrad, ou.universal_mirror_prox])
def test_composite_problems_reach_the_optimum(method, per_coordinate):
    x = cp.Variable(20)
    objective = cp.sum_squares(A @ x - b) / 200 + 0.2 * cp.norm1(x) + 0.05 * cp.sum_squares(x)
    best = cvx_minimum(objective, [cp.norm(x) <= TIGHT])
    penalty = ou.penalties.ElasticNet(0.2, 0.1)
    optimizer = method(domains.L2Ball(TIGHT), penalty=penalty, per_coordinate=per_coordinate)
    sol = ou.minimize(least_squares, X0, optimizer, args=(A, b), steps=4000)
    assert -1e-9 <= sol.value - best <= sol.gap + 1e-9 < 5e-3


@pytest.mark.parametrize("method", [ou.unixgrad, ou.universal_mirror_prox])
def test_per_coordinate_steps_undo_bad_scaling(method):
    scales = 10.0 ** np.arange(-3, 4)

    def error(per_coordinate):
        optimizer = method(domains.Box(-1, 1), g0=None, per_coordinate=per_coordinate)
        sol = ou.minimize(lambda x: scales @ (x - 0.5) ** 2, np.zeros(7), optimizer, steps=400)
        return np.abs(sol.params - 0.5).max()

    assert error(True) < 0.01 < 0.3 < error(False)
