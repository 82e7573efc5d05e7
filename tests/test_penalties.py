"""Every pair of a penalty and a domain is either exact or refused."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties as p
from optax_universal._proximal import _composite
from tests.common import assert_close, cvx_minimum
from tests.test_domains import GRAD, SETS, SHAPE, WEIGHTS, X, inner

UNEVEN = np.abs(GRAD)
PENALTIES = {
    "l1": (p.L1(0.3), lambda x: 0.3 * cp.sum(cp.abs(x))),
    "ridge": (p.SquaredL2(0.8), lambda x: 0.4 * cp.sum_squares(x)),
    "uneven-net": (
        p.ElasticNet(UNEVEN, WEIGHTS),
        lambda x: inner(UNEVEN, cp.abs(x)) + inner(WEIGHTS / 2, x**2),
    ),
    "group": (p.GroupL2(UNEVEN[0], axis=0), lambda x: UNEVEN[0] @ cp.norm(x, axis=0)),
    "nuclear": (p.Nuclear(0.9), lambda x: 0.9 * cp.normNuc(x)),
}
PAIRS = [
    (h, k) for h in PENALTIES for k in SETS if _composite.has_prox(SETS[k][0], PENALTIES[h][0])
]


def test_the_documented_pairs_are_offered():
    common = ["unconstrained", "l2", "l1", "box", "non-negative", "simplex", "rows"]
    assert {(h, k) for h in ("l1", "uneven-net") for k in common} <= set(PAIRS)
    assert {("ridge", k) for k in SETS} | {("group", "l2"), ("nuclear", "l2")} <= set(PAIRS)


@pytest.mark.parametrize(("h", "k"), PAIRS)
def test_joint_prox(h, k):
    (penalty, term), (domain, constraints), x = PENALTIES[h], SETS[k], cp.Variable(SHAPE)
    weighted = _composite.has_prox(domain, penalty, per_coordinate=True)
    for step in [0.6, 1 / WEIGHTS] if weighted else [0.6]:
        cvx_minimum(term(x) + inner(np.ones(SHAPE) / step / 2, (x - X) ** 2), constraints(x))
        assert_close(_composite.prox(domain, penalty, jnp.array(X), step), x.value, 1e-4)
    assert penalty.value(x.value) == pytest.approx(term(x).value)


@pytest.mark.parametrize(
    ("h", "k"),
    [("l1", "l2-centred"), ("l1", "hyperplane"), ("group", "box"), ("ridge", "entropic")],
)
def test_other_pairs_are_refused(h, k):
    with pytest.raises(ValueError, match=r"No exact prox.*Add the penalty to the loss"):
        ou.unixgrad(SETS[k][0], penalty=PENALTIES[h][0], diameter=1.0)


@pytest.mark.parametrize(("h", "k"), [("l1", "box"), ("group", "l2"), ("uneven-net", "simplex")])
def test_the_gap_with_a_penalty_bounds_the_error(h, k):
    (penalty, term), (domain, constraints), x = PENALTIES[h], SETS[k], cp.Variable(SHAPE)
    best = cvx_minimum(cp.sum_squares(x - X) + term(x), constraints(x))
    sol, optimizer = None, ou.unixgrad(domain, penalty=penalty)
    for steps in [2] * 5 + [2000]:
        sol = ou.minimize(squared_distance, 0 * X, optimizer, steps=steps, resume=sol)
        assert -1e-8 <= sol.value - best <= sol.gap + 1e-8
    assert sol.gap < 1e-3


def squared_distance(x):
    return jnp.sum((x - X) ** 2)


def test_l1_on_the_entropic_simplex_is_a_linear_term():
    domain = d.EntropicSimplex()
    sol = ou.minimize(squared_distance, X, ou.unixgrad(domain, penalty=p.L1(UNEVEN)), steps=30)
    folded = ou.minimize(
        lambda x: squared_distance(x) + jnp.sum(UNEVEN * x), X, ou.unixgrad(domain), steps=30
    )
    assert_close((sol.params, sol.value), (folded.params, folded.value), 1e-9)


@pytest.mark.parametrize("kind", [p.L1, p.SquaredL2, p.GroupL2, p.Nuclear])
@pytest.mark.parametrize("free", [0, None])
def test_a_bias_goes_free(kind, free):
    penalty, point = kind({"w": 0.5, "b": free}), {"w": X, "b": X[0]}
    assert_close(penalty.prox(point), {"w": kind(0.5).prox(X), "b": X[0]}, 0)
    assert penalty.value(point) == pytest.approx(float(kind(0.5).value(X)))


def test_a_free_block_may_have_any_domain():
    domain = d.Product((d.Box(-1, 1), d.Hyperplane(1.0, 1.0)))

    def loss(x):
        return jnp.sum((x[0] - np.array([0.9, 0.1])) ** 2) / 2 + jnp.sum(x[1] ** 2)

    optimizer = ou.unixgrad(domain, penalty=p.L1((0.2, 0)), diameter=2.0)
    sol = ou.minimize(loss, (np.zeros(2), np.zeros(2)), optimizer)
    assert_close(sol.params, (np.array([0.7, 0]), np.array([0.5, 0.5])), 1e-3)


def test_users_own_prox():
    own = p.Prox(lambda x, step: x / (1 + step), lambda x: jnp.sum(x**2) / 2)
    sol = ou.minimize(squared_distance, X, penalty=own)
    assert_close((sol.params, sol.value), (X * 2 / 3, np.sum(X**2) / 3), 1e-4)


@pytest.mark.parametrize("method", [ou.unixgrad, ou.universal_mirror_prox])
def test_a_penalty_acts_although_the_first_gradient_is_zero(method):
    optimizer = method(d.Box(-5, 5), penalty=p.L1(1.0), g0=None)
    assert ou.minimize(lambda x: (x - 3) ** 2 / 2, 3.0, optimizer).params == pytest.approx(
        2, abs=0.02
    )


def test_strength_may_be_traced():
    values = jax.vmap(lambda s: p.L1(s).prox(jnp.array([3.0, 0.5])))(jnp.array([0.0, 1.0]))
    assert_close(values, np.array([[3, 0.5], [2, 0]]), 0)


def test_the_public_prox_of_a_pair():
    x = cp.Variable(SHAPE)
    cvx_minimum(0.6 * cp.sum(cp.abs(x)) + cp.sum_squares(x - X) / 2, [cp.norm(x, "fro") <= 0.5])
    assert_close(ou.prox(X, 2.0, domain=d.L2Ball(0.5), penalty=p.L1(0.3)), x.value, 1e-5)
    assert_close(ou.prox(X, domain=d.EntropicSimplex()), d.Simplex().project(X), 1e-12)
