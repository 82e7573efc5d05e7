"""Each method follows its paper, step for step."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import optax_universal as ou
from optax_universal import domains
from tests import transcriptions as paper
from tests.common import assert_close, least_squares, regression, trajectory

A, b = regression()
STEPS = 41
R = 1.5
BALL, OUR_BALL = paper.Ball(R), domains.L2Ball(R)
START = np.full(8, 1 / 8)
ENTROPIC, LOG_D = domains.EntropicSimplex(), np.sqrt(np.log(8))


def f(x):
    return np.mean((A @ x - b) ** 2) / 2


def grad(x):
    return A.T @ (A @ x - b) / len(b)


def loss(x):
    return least_squares(x, A, b)


def decay(count):
    return 0.3 / (1 + count) ** 0.5


def weighted_ball(x, weights):
    if np.linalg.norm(x) <= R:
        return x
    pull = brentq(lambda m: np.linalg.norm(x * weights / (weights + m)) - R, 0, 1e6, xtol=1e-15)
    return x * weights / (weights + pull)


class Coordinates:
    """The box [-1, 1], with each coordinate a problem of its own."""

    norm = dual_norm = staticmethod(np.abs)

    def prox(self, y, g, eta):
        return np.clip(y - eta * g, -1, 1)


class Lasso(paper.Ball):
    def prox(self, y, g, eta):
        x = y - eta * g
        return self.project(np.sign(x) * np.maximum(np.abs(x) - 0.2 * eta, 0))


CASES = {
    "unixgrad": (ou.unixgrad(OUR_BALL), lambda: paper.unixgrad(grad, START, BALL, 2**0.5 * R)),
    "unixgrad-scale-free": (
        ou.unixgrad(OUR_BALL, g0=None, diameter=0.7),
        lambda: paper.unixgrad(grad, START, BALL, 0.7, None),
    ),
    "unixgrad-entropic": (
        ou.unixgrad(ENTROPIC, g0=3.0),
        lambda: paper.unixgrad(grad, START, paper.Entropy(), LOG_D, 3.0),
    ),
    "unixgrad-per-coordinate": (
        ou.unixgrad(domains.Box(-1, 1), per_coordinate=True),
        lambda: paper.unixgrad(grad, START, Coordinates(), 2**0.5),
    ),
    "universal_mirror_prox": (
        ou.universal_mirror_prox(OUR_BALL),
        lambda: paper.universal_mirror_prox(grad, START, BALL, R / 2**0.5),
    ),
    "universal_mirror_prox-entropic": (
        ou.universal_mirror_prox(ENTROPIC, g0=2.0),
        lambda: paper.universal_mirror_prox(grad, START, paper.Entropy(), LOG_D, 2.0),
    ),
    "universal_mirror_prox-penalty": (
        ou.universal_mirror_prox(OUR_BALL, penalty=ou.penalties.L1(0.2)),
        lambda: paper.universal_mirror_prox(grad, START, Lasso(R), R / 2**0.5),
    ),
    "universal_mirror_prox-per-coordinate": (
        ou.universal_mirror_prox(domains.Box(-1, 1), per_coordinate=True),
        lambda: paper.universal_mirror_prox(grad, START, Coordinates(), 2**-0.5),
    ),
    "mirror_prox-schedule": (
        ou.mirror_prox(decay, OUR_BALL),
        lambda: paper.mirror_prox(grad, START, BALL, decay),
    ),
    "mirror_prox-entropic-last": (
        ou.mirror_prox(0.3, ENTROPIC, average=False),
        lambda: paper.mirror_prox(grad, START, paper.Entropy(), lambda _: 0.3, False),
    ),
    "optimistic-adaptive": (
        ou.optimistic_mirror_descent(None, OUR_BALL),
        lambda: paper.optimistic_mirror_descent(grad, START, BALL, R / 2**0.5),
    ),
    "optimistic-entropic": (
        ou.optimistic_mirror_descent(0.2, ENTROPIC),
        lambda: paper.optimistic_mirror_descent(grad, START, paper.Entropy(), rate=0.2),
    ),
    "adagrad_norm": (
        ou.adagrad_norm(OUR_BALL),
        lambda: paper.adagrad_norm(grad, START, BALL.project, 2 * R),
    ),
    "adagrad_norm-last": (
        ou.adagrad_norm(diameter=2.0, average=False),
        lambda: paper.adagrad_norm(grad, START, lambda x: x, 2.0, False),
    ),
    "accelegrad": (
        ou.accelegrad(OUR_BALL),
        lambda: paper.accelegrad(grad, START, BALL.project, 2 * R),
    ),
    "accelegrad-constrained": (
        ou.accelegrad(OUR_BALL, g0=2.0, constrained=True),
        lambda: paper.accelegrad(grad, START, BALL.project, 2 * R, 2.0, True),
    ),
    "accelegrad-unprojected-last": (
        ou.accelegrad(diameter=3.0, g0=None, average=False),
        lambda: paper.accelegrad(grad, START, lambda x: x, 3.0, None, average=False),
    ),
    "axgd": (ou.axgd(3.0, OUR_BALL), lambda: paper.axgd(grad, START, BALL.project, 3.0)),
    "amsgrad": (
        ou.amsgrad(decay, OUR_BALL),
        lambda: paper.amsgrad(grad, START, weighted_ball, decay),
    ),
    "universal_gradient": (
        ou.universal_gradient(1e-9, domains.L2Ball(9.0)),
        lambda: paper.universal_gradient(f, grad, START, paper.Ball(9).project, 1e-9, []),
    ),
    "universal_fast_gradient": (
        ou.universal_fast_gradient(1e-3, OUR_BALL),
        lambda: paper.universal_fast_gradient(f, grad, START, BALL.project, 1e-3),
    ),
}


def first(answers, steps=STEPS):
    return np.array(list(itertools.islice(answers, steps)))


@pytest.mark.parametrize("name", CASES)
def test_hand_written_loop(name):
    optimizer, transcription = CASES[name]
    assert_close(trajectory(optimizer, loss, START, STEPS), first(transcription()), 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_driver(name):
    """The history has the even step counts, and the run ends on an odd one."""
    optimizer, transcription = CASES[name]
    expected = first(transcription())
    sol = ou.minimize(
        loss, START, optimizer, steps=STEPS, record_every=2, record=lambda x: {"x": x}
    )
    assert_close(sol.history["x"], expected[1::2], 1e-9)
    assert_close(sol.params, expected[-1], 1e-9)
    assert sol.steps == STEPS


@pytest.mark.parametrize("name", ["unixgrad", "unixgrad-entropic"])
def test_in_a_chain_and_recorded_at_every_step(name):
    optimizer, transcription = CASES[name]
    chained, expected = (
        optax.chain(optax.clip_by_global_norm(1e9), optimizer),
        first(transcription()),
    )
    assert_close(trajectory(chained, loss, START, STEPS), expected, 1e-9)
    for opt in optimizer, chained:
        sol = ou.minimize(loss, START, opt, steps=STEPS, record_every=1, record=lambda x: {"x": x})
        assert_close(sol.history["x"], expected, 1e-9)


def test_a_tree_is_one_vector():
    def cut(x):
        return {"a": x[..., 0], "b": (x[..., 1:5].reshape(*x.shape[:-1], 2, 2), x[..., 5:])}

    def tree_loss(p):
        return loss(jnp.concatenate([p["a"][None], p["b"][0].ravel(), p["b"][1]]))

    for name in "unixgrad", "unixgrad-entropic":
        optimizer, transcription = CASES[name]
        answers = trajectory(optimizer, tree_loss, cut(START), STEPS)
        assert_close(answers, cut(first(transcription())), 1e-9)


def test_product_takes_the_weights_of_section_5_2():
    payoff = np.random.default_rng(1).normal(size=(5, 3))
    start = np.full(5, 0.2), np.zeros(3)
    geometry = paper.Pair(5, paper.Entropy(), np.log(5) ** 0.5, paper.Ball(3.0), 3 / 2**0.5)

    def operator(x):
        return np.concatenate([payoff @ x[5:], -payoff.T @ x[:5]])

    expected = first(paper.universal_mirror_prox(operator, np.concatenate(start), geometry, 2**0.5))
    optimizer = ou.universal_mirror_prox(domains.Product((ENTROPIC, domains.L2Ball(3.0))))
    by_hand = trajectory(optimizer, None, start, STEPS, ou.saddle_grad(lambda u, v: u @ payoff @ v))
    assert_close(np.concatenate(by_hand, 1), expected, 1e-9)
    sol = ou.minimax(lambda u, v: u @ payoff @ v, start, optimizer, steps=STEPS)
    assert_close(np.concatenate(sol.params), expected[-1], 1e-9)


def test_a_learning_rate_means_itself_on_a_product():
    """With the weights 1/D**2 this step would be 50 times longer."""
    boxes = domains.Product((domains.Box(-10, 10), domains.Box(-10, 10)))
    sol = ou.minimax(lambda u, v: u * v, (1.0, 2.0), ou.mirror_prox(0.1, boxes), steps=1)
    assert_close(sol.params, (1 - 0.1 * 2, 2 + 0.1 * 1), 1e-15)


def test_line_searches_count_their_evaluations():
    trials = []
    first(paper.universal_gradient(f, grad, START, lambda x: x, 1e-9, trials), 15)
    assert ou.minimize(loss, START, ou.universal_gradient(1e-9), steps=15).evaluations == len(
        trials
    )
    assert ou.minimize(loss, START, ou.universal_fast_gradient(1e-9), steps=15).evaluations == 15


def test_a_line_search_is_bounded():
    """No step passes the test, since the loss is infinite anywhere but at the start."""
    wall = lambda x: jnp.where(x == 0, x, jnp.inf)  # noqa: E731
    sol = ou.minimize(wall, 0.0, ou.universal_gradient(1e-3), steps=3)
    assert (sol.params, sol.evaluations, sol.status) == (0, 3 * 40, ou.Status.MAX_STEPS)
