"""The drivers take what JAX users write: rules, loops, masks, indices and integer matrices."""

import contextlib
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree

import optax_universal as ou
from optax_universal.constraints import Linear, Nonlinear
from tests.common import nothing_compiles

ZEROS = np.zeros(2)
TARGETS = np.array([[1.0, 1.0], [5.0, 5.0]])


def assert_close(actual, expected, tolerance=1e-9):
    """Compares the entries in order, whatever holds them."""
    actual, expected = (ravel_pytree(x)[0] for x in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def descend(fun, start=ZEROS, **options):
    """One step, which ends at the minimiser of a sum of squares."""
    return ou.minimize(fun, start, optax.sgd(0.5), steps=1, **options).params


def with_custom_gradient(y):
    return jax.custom_gradient(lambda x: (jnp.sum((x - y) ** 2), lambda g: 2 * g * (x - y)))


def with_backward_rule(y):
    fn = jax.custom_vjp(lambda x: jnp.sum(x))
    fn.defvjp(lambda x: (fn(x), x), lambda x, g: (2 * g * (x - y),))
    return fn


def with_rule_on_jaxs_function(y):
    fn = jax.custom_jvp(jax.lax.sin)
    fn.defjvps(lambda t, out, x: 2 * (x - y) * t)
    return lambda x: jnp.sum(fn(x))


def with_number_in_rule(y):
    return with_rule_on_jaxs_function(float(y[0]))


def in_scan(fn):
    return lambda x: jax.lax.scan(lambda total, row: (total + fn(row), None), 0.0, x[None])[0]


RULES = with_custom_gradient, with_backward_rule, with_rule_on_jaxs_function


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, in_scan], ids=["bare", "jit", "scan"])
@pytest.mark.parametrize("make", [*RULES, with_number_in_rule])
def test_what_a_rule_closes_over_is_read(make, wrap):
    for y in TARGETS:
        assert_close(descend(wrap(make(jnp.asarray(y)))), y)


def test_solve_reads_a_custom_gradient(float32):
    for y in TARGETS:
        assert_close(ou.solve(with_custom_gradient(jnp.asarray(y)), ZEROS).params, y, 1e-5)


@pytest.mark.parametrize("make", RULES)
def test_a_rule_may_close_over_traced_data(make, caplog):
    def fit(y):
        return descend(lambda x, y: make(y)(x), args=(y,))

    fit(TARGETS[0])
    with nothing_compiles(caplog):
        second = fit(TARGETS[1])
    assert_close(second, TARGETS[1])
    assert_close(jax.vmap(lambda y: descend(make(y)))(TARGETS), TARGETS)


def test_a_fit_is_differentiated_by_what_a_custom_gradient_closes_over():
    assert_close(jax.grad(lambda y: descend(with_custom_gradient(y)).sum())(TARGETS[1]), [1, 1])


def test_a_rule_in_a_reused_branch_is_read():
    state = {}
    fn = jax.custom_vjp(lambda x: jnp.sum(x))
    fn.defvjp(lambda x: (fn(x), x), lambda x, g: (2 * g * (x - state["y"]),))
    for state["y"] in 1.0, 5.0:
        assert_close(descend(lambda x: jax.lax.cond(x[0] < 9, fn, jnp.sum, x)), [state["y"]] * 2)


def test_a_rule_that_only_the_derivative_of_the_fit_uses_is_read():
    def fit(y, factor):
        fn = jax.custom_jvp(lambda y: y)
        fn.defjvps(lambda t, out, y: factor * t)
        return descend(lambda x, y: jnp.sum((x - fn(y)) ** 2), args=(y,)).sum()

    for factor in 1.0, 3.0:
        assert_close(jax.grad(fit)(TARGETS[0], factor), [factor] * 2)


def with_nested_rules(depth, factor):
    """`exp`, whose derivatives from the order `depth` on are `factor` times the true ones."""
    if not depth:
        return lambda x: factor * jnp.exp(x)
    fn = jax.custom_jvp(lambda x: jnp.exp(x))
    fn.defjvps(lambda t, out, x: with_nested_rules(depth - 1, factor)(x) * t)
    return fn


def logarithm(y, exp):
    """The root of `exp'(x) = y`, whose derivatives by `y` use the second and third of `exp`."""
    return ou.minimize(lambda x, y: exp(x) - x * y, 0.0, optax.sgd(0.5), args=(y,), steps=1).params


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_nested_rules_are_read_by_the_gradient_of_a_solution(wrap):
    for factor in 1.0, 4.0:
        solution = functools.partial(logarithm, exp=with_nested_rules(2, factor))
        assert_close(jax.grad(wrap(solution))(1.0), 1 / factor)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
@pytest.mark.thorough
def test_nested_rules_are_read_by_the_hessian_of_a_solution(wrap):
    for factor in 1.0, 4.0:
        solution = functools.partial(logarithm, exp=with_nested_rules(3, factor))
        assert_close(jax.hessian(wrap(solution))(1.0), -factor)


def test_solve_takes_no_exact_hessian_of_a_quadratic_with_rules():
    def solution(factor):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda t, out, x: factor * t)
        half_square = jax.custom_jvp(lambda x: x * x / 2)
        half_square.defjvps(lambda t, out, x: identity(x) * t)
        constraint = Linear(np.array([[1.0, 2.0]]), 5, 5)
        return ou.solve(lambda x: half_square(x).sum(), ZEROS, constraints=constraint).params

    # The minimiser needs no second derivative, so no Hessian may be taken from the inner rule.
    assert_close(solution(np.nan), [1, 2], 1e-6)


def test_a_fault_in_a_rule_is_not_taken_for_a_missing_mode():
    fn = jax.custom_jvp(lambda x: x @ x)
    fn.defjvps(lambda t, out, x: {}["scale"] * t)
    with pytest.raises(KeyError, match="scale"):
        descend(fn)


def test_a_rule_for_vmap_is_read():
    def fit(start, y):
        fn = jax.custom_batching.sequential_vmap(lambda x: x - y)
        return ou.solve_vi(fn, start, optax.sgd(1.0), steps=1).params

    for y in TARGETS:
        assert_close(jax.vmap(fit, (0, None))(np.zeros((3, 2)), y), [y] * 3)


def test_the_context_of_an_operation_is_read():
    def draw(key, partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.bits(key, (2,), np.uint32) / 2.0**32

    key = jax.random.key(0)
    for flag in True, False:
        found = descend(lambda x, flag=flag: jnp.sum((x - draw(key, flag)) ** 2))
        assert_close(found, draw(key, flag))


@contextlib.contextmanager
def upgraded():
    flags = {"jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"} & jax.config.values.keys()
    before = {flag: jax.config.values[flag] for flag in flags}
    try:
        for flag in flags:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


@pytest.mark.parametrize("make", RULES)
def test_rules_are_read_under_the_upgrade_flags(make):
    with upgraded():
        for y in TARGETS:
            assert_close(descend(make(jnp.asarray(y))), y)


@pytest.mark.parametrize("flags", [contextlib.nullcontext, upgraded])
def test_jaxs_own_rules_compile_once(flags, caplog):
    def fit(y):
        return descend(
            lambda x: jnp.sum((jax.nn.relu(x + 1) - 1 - y) ** 2 + 0 * jax.nn.softplus(x))
        )

    with flags():
        fit(TARGETS[0])
        with jax.log_compiles():
            second = fit(TARGETS[1])
    # Under the flags each rule is lowered for its key, which JAX's log also calls compiling.
    assert ("XLA compilation" if flags is upgraded else "Compiling") not in caplog.text
    assert_close(second, TARGETS[1])


def looped(x):
    """`x`, in forward mode only."""
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x / 2), (0, 0 * x))[1]


def integrated(x):
    """`x`, in reverse mode only."""
    return odeint(lambda y, t, x: x, 0 * x, jnp.array([0.0, 1.0]), x)[1]


def test_a_rate_is_fitted_through_a_while_loop(float32):
    def loss(rate):
        def decay(state):
            return state[0] + 0.125, state[1] * (1 - 0.125 * rate)

        return (jax.lax.while_loop(lambda s: s[0] < 1, decay, (0.0, 1.0))[1] - 0.9**8) ** 2

    assert_close(ou.solve(loss, 0.0).params, 0.8, 1e-3)
    assert_close(ou.minimize(loss, 0.0).params, 0.8, 1e-3)


def test_forward_mode_takes_trees_complex_numbers_and_many_entries():
    target = {"z": np.array([1 + 2j]), "w": np.linspace(0, 1, 301)}

    def loss(p):
        errors = [looped(p[name]) - target[name] for name in target]
        return sum(jnp.sum(e * e.conj()).real for e in errors)

    assert_close(descend(loss, jax.tree.map(np.zeros_like, target)), target)


def test_a_game_is_played_through_a_while_loop():
    solution = ou.minimax(lambda u, v: (looped(u) - 1) ** 2 - (v - 2) ** 2, (0.0, 0.0))
    assert_close(solution.params, (1, 2), 1e-4)


def test_each_function_has_a_mode_of_its_own():
    constraint = Nonlinear(lambda x: integrated(x[0] * jnp.linspace(0.05, 1, 20)), upper=1.0)
    result = ou.solve(lambda x: jnp.sum((looped(x) - 2) ** 2), ZEROS, constraints=[constraint])
    assert_close(result.params, [1, 2], 1e-5)


@pytest.mark.parametrize("driver", [ou.minimize, ou.solve])
def test_no_mode_names_the_way_out(driver):
    with pytest.raises(TypeError, match=r"lax\.scan.*DirectAdjoint"):
        driver(lambda x: jnp.sum(looped(with_backward_rule(1.0)(x))), ZEROS)


# Each picks the entries 0 and 2 of `w`.
DATA = {
    "mask": (np.array([True, False, True]), lambda w, mask: jnp.where(mask, w, 1)),
    "boolean index": (jnp.array([True, False, True]), lambda w, mask: w[mask]),
    "indices": (jnp.array([0, 2]), lambda w, places: w[places]),
    "list": ([0, 2], lambda w, places: w[np.array(places)]),
    "stride": (2, lambda w, stride: w[::stride]),
    "key": (jax.random.PRNGKey(0), lambda w, key: w[::2] + 0 * jax.random.normal(key)),
    "typed key": (jax.random.key(0), lambda w, key: w[::2] + 0 * jax.random.normal(key)),
}


@pytest.mark.parametrize("kind", DATA)
def test_leaves_that_are_data_come_back_unchanged(kind):
    data, pick = DATA[kind]

    def loss(p):
        return jnp.sum((pick(p["w"], p["data"]) - 1) ** 2) + jax.lax.square(p["count"] - 1.5)

    found = descend(loss, {"w": [0, 0, 0], "data": data, "count": 3})
    assert_close((found["w"], found["count"]), ([1, 0, 1], 1.5))
    assert found["data"] is data or (kind == "list" and found["data"] == data)


def test_the_user_may_reject_a_float_index_with_any_error():
    class NotAnIndex(Exception):
        pass

    def loss(p):
        if not jnp.issubdtype(p[1].dtype, jnp.integer):
            raise NotAnIndex
        return (p[0][p[1]] - 1) ** 2

    assert_close(descend(loss, (ZEROS, np.int32(1)))[0], [0, 1])


def test_solve_leaves_a_mask_and_indices_alone(float32):
    start = {"w": jnp.zeros(3), "mask": jnp.array([True, False, True]), "at": jnp.array([2, 1, 0])}
    found = ou.solve(lambda p: jnp.sum((p["w"][p["at"]] * p["mask"] - 2) ** 2), start).params
    assert_close(found["w"], [2, 0, 2], 1e-5)
    assert found["mask"] is start["mask"] and found["at"] is start["at"]


def test_data_leaves_may_be_traced_and_resumed():
    def run(start, resume=None):
        loss = lambda p: (p[0][p[1]] - 1) ** 2  # noqa: E731
        return ou.minimize(loss, start, optax.sgd(0.25), steps=1, resume=resume)

    start = ZEROS, np.int32(1)
    assert_close(run(start, run(start)).params[0], [0, 0.75])
    assert_close(jax.vmap(lambda i: run((ZEROS, i)).params[0])(np.arange(2)), np.eye(2) / 2)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, sparse.BCOO.fromdense])
def test_an_integer_sparse_matrix_has_derivatives(form, float32):
    constraint = Linear(form(np.array([[1, -2, 0], [1, 0, -1]])), 0, 0)

    def total(y):
        loss = lambda x: jnp.sum((x - y) ** 2)  # noqa: E731
        return ou.solve(loss, jnp.zeros(3), constraints=[constraint]).params.sum()

    assert_close(jax.grad(total)(jnp.array([1.0, 2, 3])), np.array([10, 5, 10]) / 9, 1e-4)


SETTINGS = {
    "weight_decay": lambda x: ou.auto_train(weight_decay=x),
    "strength": lambda x: ou.auto(penalty=ou.penalties.L1(x)),
    "radius": lambda x: ou.mirror_prox(0.1, ou.domains.L2Ball(x)),
    "learning_rate": lambda x: ou.mirror_prox(x),
    "b1": lambda x: ou.amsgrad(0.1, b1=x),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_schedule_may_miss_zero_by_rounding(name, float32):
    @jax.jit
    def first_update(x):
        optimizer = optax.inject_hyperparams(SETTINGS[name])(lambda count: x)
        return optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)), jnp.ones(2))[0]

    assert_close(first_update(-4.7e-9), first_update(0.0), 0)
    assert np.isfinite(first_update(0.0)).all()
    SETTINGS[name](jnp.float32(-4.7e-9))
    with pytest.raises(ValueError, match=name):
        SETTINGS[name](-1e-9)


def test_flax_takes_an_optimizer_that_holds_arrays(nnx):
    model = nnx.Linear(2, 2, use_bias=False, rngs=nnx.Rngs(0))
    box = ou.domains.Box(-jnp.ones((2, 2)), np.ones((2, 2)))
    optimizer = nnx.Optimizer(model, ou.auto(box), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.sum((m.kernel[...] - 3) ** 2))(model))

    for _ in range(50):
        step(model, optimizer)
    assert_close(model.kernel[...], np.ones((2, 2)), 1e-5)


def test_an_optimizer_that_holds_arrays_crosses_jit_and_vmap():
    def build(upper, rate):
        return ou.mirror_prox(rate, ou.domains.Box(-np.ones(2), upper))

    def move(optimizer):
        return optimizer.update(-np.ones(2), optimizer.init(ZEROS), ZEROS)[0]

    assert_close([jax.jit(move)(build(upper, 9.0)) for upper in TARGETS], TARGETS)
    assert_close(jax.vmap(move)(jax.vmap(build)(TARGETS, np.full(2, 9.0))), TARGETS)


def test_keep_feasible_is_ignored_on_an_equality():
    def solved(lower):
        constraint = scipy.optimize.LinearConstraint([[1.0, 1.0]], lower, 2.0, keep_feasible=True)
        return ou.solve(lambda x: x @ x, ZEROS, constraints=[constraint]).params

    assert_close(solved(2.0), [1, 1], 1e-6)
    with pytest.raises(ValueError, match="keep_feasible"):
        solved(1.0)


WITHOUT_INTERFACES = """
import sys, jax, optax, scipy.sparse, jax.experimental.sparse, jax.interpreters.batching
del jax.interpreters.batching.fancy_primitive_batchers
sys.modules["jax.experimental.xla_metadata"] = None
import optax_universal as ou
X = ou.sparse_matrix(scipy.sparse.diags_array([1.0, 2.0]))
def fit(y):
    loss = lambda x: ((X @ x - y) ** 2).sum()
    return ou.minimize(loss, [0.0, 0.0], optax.sgd(0.2), steps=50).params
assert abs(jax.vmap(fit)(jax.numpy.ones((2, 2))) - jax.numpy.array([1, 0.5])).max() < 1e-5
"""


def test_interfaces_that_jax_may_drop_are_not_needed():
    subprocess.run([sys.executable, "-c", WITHOUT_INTERFACES], check=True)


# JAX marks some interfaces for deletion without a warning, so those are deleted here.
WITHOUT_DEPRECATED = """
import warnings, chex, jax, optax, scipy.sparse, jax.extend.core, jax.interpreters.batching
vars(jax.interpreters.batching).pop("primitive_batchers", None)
if vars(jax.extend.core).get("ClosedJaxpr") is jax.extend.core.Jaxpr:
    del jax.extend.core.ClosedJaxpr
warnings.simplefilter("error", DeprecationWarning)
import optax_universal as ou
X, ones = ou.sparse_matrix(scipy.sparse.diags_array([1.0, 2.0])), jax.numpy.ones((2, 2))
assert "linear_product" in str(jax.make_jaxpr(lambda x: X @ x)(ones[0]))
def loss(x, y):
    return ((X @ (jax.nn.relu(x + 9) - 9) - y) ** 2).sum()
def fit(y):
    return ou.minimize(loss, ones[0], optax.sgd(0.2), args=(y,), steps=50).params
assert abs(jax.vmap(jax.jacrev(fit))(ones) - jax.numpy.diag(1 / (X @ ones[0]))).max() < 1e-4
assert abs(ou.solve(loss, ones[0], args=(ones[0],)).params[1] - 0.5) < 1e-4
"""


@pytest.mark.thorough
def test_no_deprecated_interface_is_used():
    subprocess.run([sys.executable, "-c", WITHOUT_DEPRECATED], check=True)
