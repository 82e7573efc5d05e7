"""Training under constraints, on public tables."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.gradients import data

Function = Callable[..., Any]
BATCH = 128
RIDGE = 1e-3


class Problem(NamedTuple):
    """Minimise `loss(params, *data)` with `lower <= rows(params, *data) <= upper`.

    Both functions are means over the data, so that a batch gives unbiased estimates.
    """

    name: str
    loss: Function
    rows: Function
    lower: Any
    upper: Any
    start: Any
    data: tuple[np.ndarray, ...]
    is_network: bool = False


def _table(package: str, name: str, target: str, drop: tuple[str, ...] = ()) -> data.Data:
    A, b = data.r_table(package, name, target, drop)
    return data.with_intercept(data.standardised(A[:, :-1])), b


def _share(members: np.ndarray) -> np.ndarray:
    """Weights that turn a mean over all rows into one over the `members`."""
    return members / members.mean(axis=0)


def _logistic(w: jax.Array, A: jax.Array, b: jax.Array, *_: Any) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-b * (A @ w))) + RIDGE * w @ w / 2


def _squares(w: jax.Array, A: jax.Array, b: jax.Array, *_: Any) -> jax.Array:
    return jnp.mean((A @ w - b) ** 2) / 2


def _false_alarms(name: str, A: np.ndarray, b: np.ndarray, bound: float) -> Problem:
    """Neyman-Pearson classification: the loss on the positives, with a bound on the negatives'."""

    def positives_loss(w: jax.Array, A: jax.Array, positive: jax.Array, _: jax.Array) -> jax.Array:
        return jnp.mean(positive * jax.nn.softplus(-A @ w)) + RIDGE * w @ w / 2

    def alarms(w: jax.Array, A: jax.Array, _: jax.Array, negative: jax.Array) -> jax.Array:
        return jnp.mean(negative * jax.nn.softplus(A @ w))

    table = A, _share(b > 0), _share(b <= 0)
    return Problem(name, positives_loss, alarms, -np.inf, bound, np.zeros(A.shape[1]), table)


def _covariances(w: jax.Array, A: jax.Array, _: jax.Array, groups: jax.Array) -> jax.Array:
    return (A @ w) @ groups / len(A)


def _group_losses(w: jax.Array, A: jax.Array, b: jax.Array, groups: jax.Array) -> jax.Array:
    return jax.nn.softplus(-b * (A @ w)) @ groups / len(A)


def _network(params: Any, A: jax.Array) -> jax.Array:
    return jnp.tanh(A @ params["hidden"]) @ params["output"] + params["bias"]


def _fair_network(name: str, A: np.ndarray, b: np.ndarray, group: np.ndarray) -> Problem:
    """A classifier whose mean predictions for two groups differ by at most 0.02."""

    def loss(params: Any, A: jax.Array, b: jax.Array, _: jax.Array) -> jax.Array:
        ridge = sum(jnp.sum(x**2) for x in jax.tree.leaves(params))
        return jnp.mean(jax.nn.softplus(-b * _network(params, A))) + RIDGE * ridge

    def disparity(params: Any, A: jax.Array, _: jax.Array, contrast: jax.Array) -> jax.Array:
        return jnp.mean(contrast * jax.nn.sigmoid(_network(params, A)))

    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(A.shape[1], 16)) / A.shape[1] ** 0.5
    start = {"hidden": hidden, "output": rng.normal(size=16) / 4, "bias": np.zeros(())}
    table = A, b, _share(group) - _share(~group)
    return Problem(name, loss, disparity, -0.02, 0.02, start, table, is_network=True)


def development() -> Iterator[Problem]:
    """The problems on which the constants were chosen."""
    A, b = data.scikit("breast_cancer")
    yield _false_alarms("cancer, false alarms", data.with_intercept(data.standardised(A)), b, 0.02)

    A, b = _table("AER", "HMDA", "deny")
    b, zero, minority = data.signs(b), np.zeros(A.shape[1]), A[:, 10] > 0
    groups = A[:, [10, 11]]
    yield Problem("loans, covariances", _logistic, _covariances, -0.05, 0.05, zero, (A, b, groups))
    shares = _share(np.column_stack([b > 0, b < 0]))
    bounds = -np.inf, np.array([0.8, 0.5])
    yield Problem("loans, class losses", _logistic, _group_losses, *bounds, zero, (A, b, shares))
    yield _fair_network("loans, network", A, b, minority)

    A, b = _table("MASS", "Boston", "medv")
    zero = np.zeros(A.shape[1])
    yield Problem("houses, equalities", _squares, _covariances, 0, 0, zero, (A, b, A[:, [0, 11]]))
    yield Problem("houses, l1 norm", _squares, _l1_norm, -np.inf, 8, zero, (A, b))
    yield Problem("houses, 100 caps", _squares, _predictions(A[:100]), 17, 26, zero, (A, b))


def _l1_norm(w: jax.Array, *_: Any) -> jax.Array:
    return jnp.abs(w[:-1]).sum()


def _predictions(cases: np.ndarray) -> Function:
    return lambda w, *_: cases @ w


def held_out() -> Iterator[Problem]:
    """Other tables."""
    A, b = _table("MASS", "Pima.te", "type")
    yield _false_alarms("diabetes, false alarms", A, b, 0.15)

    A, b = _table("AER", "CPS1985", "wage", drop=("age",))
    zero, female = np.zeros(A.shape[1]), A[:, 5] < 0
    yield Problem("wages, covariance", _squares, _covariances, -0.1, 0.1, zero, (A, b, A[:, 5]))
    yield _fair_network("wages, network", A, data.signs(b > np.median(b)), female)

    A, b = _table("AER", "SwissLabor", "participation")
    b, zero = data.signs(b), np.zeros(A.shape[1])
    table = A, b, A[:, [1, 5]]
    yield Problem("labour, covariances", _logistic, _covariances, -0.02, 0.02, zero, table)
    yield Problem("labour, l1 norm", _logistic, _l1_norm, -np.inf, 0.8, zero, (A, b))
