"""Bad input is refused before anything is compiled, with the argument's name."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_universal as ou
from optax_universal import domains as d
from optax_universal import penalties as p
from tests.common import least_squares, regression

A, b = regression()
X0 = np.zeros(8)
BALL = d.L2Ball(1.0)
UNIXGRAD = ou.unixgrad(BALL)
KEY = jax.random.key(0)
CUSTOM = d.Projection(lambda x: x, 1.0)


def fit(optimizer=None, fun=least_squares, start=X0, **options):
    return ou.minimize(fun, start, optimizer, **{"args": (A, b)} | options)


def game(optimizer):
    return ou.minimax(jnp.multiply, (1.0, 1.0), optimizer)


CASES = [
    (lambda: d.L2Ball(-1), "`radius` must be zero or more"),
    (lambda: d.L1Ball(np.nan), "`radius`"),
    (lambda: d.L2Ball([1, 2]), "`radius` must be one number"),
    (lambda: d.L2Ball("1"), "`radius` must hold real"),
    (lambda: d.Simplex(0), "`total` must be positive"),
    (lambda: d.Box(1, 0), "`lower` must not exceed `upper`"),
    (lambda: d.Box({"a": [0, 2]}, {"a": np.ones(2)}), "`lower` must not exceed `upper`"),
    (lambda: d.Box([0, 2], np.ones(2)), "`lower` must not exceed `upper`"),
    (lambda: d.Box(0, {"a": -1}), "`lower` must not exceed `upper`"),
    (lambda: d.Box(np.zeros(2), np.ones(3)), "`lower` and `upper` have shapes"),
    (lambda: d.Box(None, 1), "`lower`"),
    (lambda: d.Hyperplane(0, 1), "`normal` is zero"),
    (lambda: d.Affine(np.ones((2, 2)), [0, 1]), "no solution"),
    (lambda: d.Product({"a": 1}), "`domains` must be a tree of domains"),
    (lambda: p.L1(-1), "`strength`"),
    (lambda: fit(domain=d.Box(np.zeros(3), 1)), "`lower` of shape"),
    (lambda: fit(domain=d.Box(0, np.ones((8, 1)))), "`upper` of shape"),
    (lambda: fit(domain=d.Box({"w": 0}, 1)), "`lower` does not fit"),
    (lambda: fit(domain=d.Product({"w": BALL})), "`domains` has"),
    (lambda: fit(domain=d.Simplex(axis=1)), "`axis` is 1"),
    (lambda: fit(domain=d.NuclearBall(1)), "holds one matrix"),
    (lambda: fit(domain=d.Affine(np.ones((1, 3)), 0)), "`matrix` has 3 columns"),
    (lambda: fit(domain=d.Projection(jnp.sum)), "`fn` must give a tree"),
    (lambda: fit(domain={"w": BALL}), "`domain` must be a domain"),
    (lambda: fit(penalty=0.1), "`penalty` must be a penalty"),
    (lambda: fit(penalty=p.L1(np.ones(3))), "`strength` of shape"),
    (lambda: fit(penalty=p.Nuclear(1)), "needs matrices"),
    (lambda: ou.unixgrad(d.NonNegative()), "bounded `domain`, or a `diameter`"),
    (lambda: ou.accelegrad(), "bounded `domain`, or a `diameter`"),
    (lambda: ou.adagrad_norm(d.Box(0, np.inf)), "`diameter`"),
    (lambda: ou.optimistic_mirror_descent(), "`diameter`"),
    (lambda: ou.universal_mirror_prox(d.Product((BALL, d.Unconstrained()))), "`diameter`"),
    (lambda: ou.unixgrad(BALL, diameter=0), "`diameter` must be positive"),
    (lambda: ou.unixgrad(BALL, g0=-1), "`g0`"),
    (lambda: ou.mirror_prox(-0.1), "`learning_rate`"),
    (lambda: ou.mirror_prox(BALL), "`learning_rate`"),
    (lambda: ou.amsgrad(0.1, b2=1), "`b2`"),
    (lambda: ou.amsgrad(0.1, CUSTOM), "weighted norm"),
    (lambda: ou.accelegrad(d.EntropicSimplex()), "is Euclidean"),
    (lambda: ou.axgd(1, d.Product((BALL, d.Spectrahedron()))), "is Euclidean"),
    (lambda: ou.unixgrad(CUSTOM, per_coordinate=True), "per_coordinate=False"),
    (lambda: ou.unixgrad(d.EntropicSimplex(), per_coordinate=True), "per_coordinate=False"),
    (lambda: ou.unixgrad(BALL, penalty=p.GroupL2(1), per_coordinate=True), "per_coordinate=False"),
    (lambda: UNIXGRAD.init(np.zeros(2, int)), "`params` holds no floats"),
    (lambda: fit(fun=lambda x, A, b: A @ x), "`fun` must return a scalar"),
    (lambda: fit(fun=lambda x, A, b: (x[0], x)), "`fun` must return a scalar"),
    (lambda: fit(start={}), "`params` holds no numbers"),
    (lambda: fit(steps=-1), "`steps` must be at least 0"),
    (lambda: fit(steps=2.5), "`steps` must be an integer"),
    (lambda: jax.jit(lambda n: fit(steps=n))(3), "`steps` fixes the compiled program"),
    (lambda: fit(tol=-1), "`tol`"),
    (lambda: fit(record_every=0), "`record_every`"),
    (lambda: fit(record=lambda x: {"value": x}), "`record` returns"),
    (lambda: fit(differentiate="yes"), "`differentiate`"),
    (lambda: fit(args=A), "`args` must be a tuple"),
    (lambda: ou.sparse_matrix(A), "`matrix` must be SciPy sparse"),
    (lambda: ou.prox(X0, -1.0), "`step`"),
    (lambda: ou.prox(X0, domain=CUSTOM, penalty=p.L1(1)), "No exact prox"),
    (lambda: fit(key=0), "`key` must be one key"),
    (lambda: fit(resume=X0), "`resume` must be a Solution"),
    (lambda: fit(BALL), "`optimizer` must be an Optax optimizer"),
    (lambda: fit(optax.adam(0.1), penalty=p.L1(1)), "`penalty` needs one of our methods"),
    (lambda: fit(ou.axgd(1.0), penalty=p.L1(1)), "takes no `penalty`"),
    (lambda: fit(UNIXGRAD, domain=d.L2Ball(2.0)), "`domain` is L2Ball"),
    (lambda: fit(optax.chain(ou.auto()), domain=BALL), "`domain` is L2Ball"),
    (lambda: ou.minibatch(least_squares, 0), "`batch_size` must be at least 1"),
    (lambda: fit(fun=ou.minibatch(least_squares, 2)), "needs a `key`"),
    (lambda: fit(fun=ou.minibatch(least_squares, 2), key=KEY, args=(A, b[1:])), "one nonzero len"),
    (lambda: game(UNIXGRAD), "ou.universal_mirror_prox"),
    (lambda: game(optax.chain(optax.clip(1.0), ou.auto())), "ou.auto_mirror_prox"),
    (lambda: ou.solve_vi(lambda x: x, X0, ou.accelegrad(BALL)), "ou.auto_mirror_prox"),
    (lambda: ou.solve_vi(jnp.sum, X0), "`operator` must give a tree"),
    (lambda: ou.minimax(jnp.multiply, X0), "must be a pair"),
    (lambda: ou.sweep(jnp.add, {"y": []}), "one or more numbers"),
    (lambda: ou.sweep(jnp.add, {"y": ["a"]}), "must be a list of numbers"),
    (lambda: ou.sweep(jnp.add, {"y": [1, None]}), "must be a list of numbers"),
    (lambda: ou.sweep(jnp.add, seeds=0), "`seeds`"),
    (lambda: ou.sweep(jnp.add, chunk_size=0), "`chunk_size`"),
    (lambda: ou.sweep(jnp.add, devices=[]), "`devices`"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_refused_without_compiling(call, message, caplog):
    with jax.log_compiles(), pytest.raises((ValueError, TypeError), match=message):
        call()
    assert "Compiling" not in caplog.text


def test_an_empty_box_section():
    with pytest.raises(ValueError, match=r"`offset` is 1\.0.*empty"):
        fit(domain=d.BoxSection(0, 0.1))
    with pytest.raises(ValueError, match="empty"):
        ou.auto(d.BoxSection(0, 0.1)).init(X0)
    traced = jax.jit(lambda cap: fit(ou.unixgrad(d.BoxSection(0, cap)), steps=2))(0.1)
    assert traced.status == ou.Status.NON_FINITE


def test_update_and_eval_params():
    state = UNIXGRAD.init(X0)
    with pytest.raises(ValueError, match="needs `params`"):
        UNIXGRAD.update(X0, state)
    with pytest.raises(ValueError, match="`updates` must give a tree shaped like"):
        UNIXGRAD.update(np.ones(1), state, X0)
    with pytest.raises(ValueError, match="`params`"):
        UNIXGRAD.update(X0, state, {"w": X0})
    with pytest.raises(TypeError, match="swapped"):
        ou.eval_params(X0, state)
    with pytest.raises(TypeError, match="plain dictionaries"):
        ou.eval_params(state._asdict(), X0)
    search = ou.universal_gradient(0.1)
    with pytest.raises(TypeError, match="value_fn=loss"):
        search.update(X0, search.init(X0), X0)


def test_resume_must_match():
    sol = fit(UNIXGRAD, steps=20)
    with pytest.raises(ValueError, match="`resume` comes from another optimizer"):
        fit(optax.adam(0.1), resume=sol)
    with pytest.raises(ValueError, match="`resume` lies outside"):
        fit(ou.unixgrad(d.L2Ball(0.1)), resume=sol)
