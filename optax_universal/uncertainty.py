"""The asymptotic covariance and the standard errors of fitted parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._implicit.linearisation import supported_modes
from optax_universal._problem import arguments, data
from optax_universal._problem.function import Loss
from optax_universal._problem.leaves import with_frozen
from optax_universal._tracing import _jaxprs, _jit, _modes
from optax_universal._trees import _checks, _flat, _tree
from optax_universal._trees._tree import Tree

# Rounding alone makes singular values of up to this many `eps` of the largest. Over m residuals
# it adds up as the root of m, if that is more.
_ROUNDING = 8.0
# A parameter with this component in a null vector is undetermined, whatever the rounding errors.
_NULL_COMPONENT = 1e-2
# A Newton step shorter than this many standard errors only removes the error of the fit.
_SHORT_STEP = 0.1
# A curvature that keeps less than this fraction of itself over such a step came from that error.
_LEAST_CURVATURE_RATIO = 0.5


class _Estimate(NamedTuple):
    """The covariance `root @ root.T`, kept factored so that standard errors do not overflow.

    Attributes:
      root: a row for each parameter.
      undetermined: the parameters whose variance is infinite instead.
      invalid: those for which it is NaN.
    """

    root: jax.Array
    undetermined: jax.Array
    invalid: jax.Array


class _Residuals(Loss):
    """`residuals(params, *args)`, as a tree of floats."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        result = self.unchecked(with_frozen(point, self.frozen), key)
        leaves = jax.tree.leaves(result)
        if not (all(map(_jaxprs.is_array, leaves)) and _tree.size(leaves)):
            raise TypeError(f"`residuals` must return an array or a tree of them, got {result!r}.")
        return _tree.as_floats(result)


class _Likelihood(Loss):
    """`residuals(params, *args)`, which is a negative log-likelihood."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        value = self.unchecked(with_frozen(point, self.frozen), key)
        return jnp.asarray(_checks.scalar_result("residuals", value))


def _row_norms(matrix: jax.Array) -> jax.Array:
    """The Euclidean norms of the rows, free of overflow."""
    unit = _tree.unit_for(jnp.max(jnp.abs(matrix), 1))
    return unit * _tree.sqrt(jnp.sum((matrix / unit[:, None]) ** 2, 1))


def _divide_columns(vectors: jax.Array, values: jax.Array, kept: jax.Array) -> jax.Array:
    return jnp.where(kept, vectors / jnp.where(kept, values, 1), 0)


def _has_component(vectors: jax.Array, chosen: jax.Array, noise: jax.Array) -> jax.Array:
    """The parameters that have a component of more than `noise` in the `chosen` columns."""
    return _row_norms(jnp.where(chosen, vectors, 0)) > jnp.minimum(noise, _NULL_COMPONENT)


def _from_jacobian(
    fn: Callable[[jax.Array], jax.Array], x: jax.Array, source: Tree, eps: float, absolute: Any
) -> _Estimate:
    residuals, jacobian = _modes.jacobian(fn, x, _modes.supported(source))
    m, n = jacobian.shape
    finite = jnp.all(jnp.isfinite(jacobian)) & jnp.all(jnp.isfinite(residuals))
    jacobian = jnp.where(finite, jacobian, 0)
    scales = _tree.nonzero(_row_norms(jacobian.T))
    scaled = jnp.pad(jacobian / scales, ((0, max(n - m, 0)), (0, 0)))
    _, values, rows = jnp.linalg.svd(scaled, full_matrices=False)
    cutoff = max(_ROUNDING, m**0.5) * eps * values[0]
    kept = values > cutoff
    root = _divide_columns(rows.T, values, kept)
    undetermined = _has_component(rows.T, ~kept, cutoff * _row_norms(root))
    degrees_of_freedom = (m - jnp.sum(kept)).astype(x.dtype)
    sigma = jnp.where(
        absolute, 1, _row_norms(residuals[None])[0] / jnp.sqrt(_tree.nonzero(degrees_of_freedom))
    )
    undetermined |= (degrees_of_freedom == 0) & ~absolute
    return _Estimate(root * (sigma / scales)[:, None], undetermined, jnp.full(n, ~finite))


def _on_vector(fn: Callable[..., Tree], like: Tree, x: jax.Array) -> jax.Array:
    """`fn` from a vector to a vector, for points like `like`."""
    point = _tree.cast_like(_flat.unflatten(x, like), like)
    return _flat.flatten(fn(point, None)).astype(x.dtype)


def _gradient(fn: Callable[..., Tree], modes: _modes.Modes, like: Tree, x: jax.Array) -> jax.Array:
    value, pull_back = _modes.vjp(lambda v: _on_vector(fn, like, v), x, modes)
    return pull_back(jnp.ones_like(value))[0]


def _traced_gradient(function: Loss, traced: _jaxprs.TracedFunction, point: Tree) -> Tree:
    """The gradient of `function`, which traced to `traced`, as a function of a vector.

    The Hessian uses the rules of any functions that a custom derivative rule calls. Only a trace of
    the gradient has those in its cache key.
    """
    modes = _modes.supported(traced)
    if not traced.code.rules:
        return Partial(_gradient, traced, modes, point)
    return _jaxprs.trace(Partial(_gradient, function, modes, point), _flat.flatten(point))


def _from_hessian(
    fn: Callable[[jax.Array], jax.Array], gradient: Tree, x: jax.Array, eps: float
) -> _Estimate:
    modes = supported_modes(gradient, x, gradient)

    def newton(v: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        """The scaled Hessian's spectrum, and the next point if that is near."""
        grads, hessian = _modes.jacobian(gradient, v, modes)
        scales = jnp.sqrt(_tree.nonzero(jnp.abs(jnp.diag(hessian))))
        scaled = hessian / scales / scales[:, None]
        values, vectors = jnp.linalg.eigh(jnp.where(jnp.all(jnp.isfinite(scaled)), scaled, 0))
        cutoff = _ROUNDING * eps * jnp.max(jnp.abs(values))
        root = (
            _divide_columns(vectors, _tree.sqrt(jnp.abs(values)), values > cutoff) / scales[:, None]
        )
        step = grads @ root
        ahead = jnp.where(step @ step < _SHORT_STEP**2, v - root @ step, v)
        return jax.lax.stop_gradient(ahead), (hessian, scales, values, vectors, cutoff)

    # Along a curved valley, as of `a * b`, the curvature is of the order of the error of the fit.
    # It is told from a real one by vanishing after a Newton step.
    _, (hessians, *both) = jax.lax.scan(newton, x, length=2)
    scales, values, vectors, cutoff = (pair[0] for pair in both)
    directions = vectors / scales[:, None]
    later = jnp.sum(directions * (hessians[1] @ directions), 0)
    null = (jnp.abs(values) <= cutoff) | (later * values < _LEAST_CURVATURE_RATIO * values**2)
    cutoff = jnp.maximum(cutoff, _ROUNDING * jnp.max(jnp.where(null, jnp.abs(values), 0)))
    noise = cutoff * _row_norms(_divide_columns(vectors, values, ~null))
    invalid = _has_component(vectors, ~null & (values < 0), noise)
    invalid |= ~jnp.all(jnp.isfinite(hessians[0]))
    root = _divide_columns(directions, _tree.sqrt(jnp.abs(values)), ~null & (values > 0))
    return _Estimate(root, _has_component(vectors, null, noise), invalid | ~jnp.isfinite(fn(x)[0]))


@_jit.jit
def _compiled(
    traced: _jaxprs.TracedFunction, gradient: Tree, point: Tree, absolute: Any, as_errors: bool
) -> Tree:
    """The covariance or the standard errors. `gradient` is `None` except for a likelihood."""
    fn = Partial(_on_vector, traced, point)
    x, eps = _flat.flatten(point), _tree.coarsest_eps((point, traced.code.shapes))
    with _jaxprs.highest_precision():
        if gradient is not None:
            root, undetermined, invalid = _from_hessian(fn, gradient, x, eps)
        else:
            root, undetermined, invalid = _from_jacobian(fn, x, traced, eps, jnp.bool(absolute))
        if as_errors:
            errors = jnp.where(invalid, jnp.nan, jnp.where(undetermined, jnp.inf, _row_norms(root)))
            return _flat.unflatten(errors, point)
        matrix = jnp.where(undetermined | undetermined[:, None], jnp.inf, root @ root.T)
        return jnp.where(invalid | invalid[:, None], jnp.nan, matrix)


def _prepare(
    residuals: Any, params: Tree, args: Any, likelihood: Any, absolute_sigma: Any
) -> tuple[_jaxprs.TracedFunction, Tree, Tree, Tree]:
    """The checked function's trace, a likelihood's gradient, and the free and frozen leaves."""
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function of the parameters, got {residuals!r}.")
    for name, flag in ("likelihood", likelihood), ("absolute_sigma", absolute_sigma):
        if not isinstance(flag, bool):
            raise TypeError(f"`{name}` must be True or False, got {flag!r}.")
    if likelihood and absolute_sigma:
        raise ValueError("A likelihood has its own scale: leave out `absolute_sigma`.")
    args = data.on_device(args)
    point, frozen = arguments.split_params(params, lambda p: residuals(p, *args))
    if any(map(jnp.iscomplexobj, jax.tree.leaves(point))):
        raise TypeError(
            "`params` is complex: make the real and imaginary parts separate parameters."
        )
    function = (_Likelihood if likelihood else _Residuals)(residuals, args, frozen)
    with _jaxprs.highest_precision():
        traced = _jaxprs.trace(function, point, None)
    if not (likelihood or absolute_sigma) and getattr(traced.code.shapes, "shape", None) == ():
        raise ValueError(
            "`residuals` returned a scalar. Return the residuals and not their sum of squares, or "
            "pass `likelihood=True` for a negative log-likelihood."
        )
    with _jaxprs.highest_precision():
        gradient = _traced_gradient(function, traced, point) if likelihood else None
    return traced, gradient, point, frozen


def covariance(
    residuals: Callable[..., Tree],
    params: Tree,
    args: tuple[Any, ...] = (),
    *,
    likelihood: bool = False,
    absolute_sigma: bool = False,
) -> jax.Array:
    """The covariance matrix of fitted parameters, from the curvature at the fit.

    For m residuals with the Jacobian J it is `inv(J.T @ J) * RSS / (m - n)`, as in SciPy's
    `curve_fit`. It comes from the singular values of J with columns of length 1, so the scales of
    the parameters do not matter. For a likelihood it is the inverse of the Hessian, the observed
    information. Either matrix is formed. It works under `jit` and `vmap`, and new data of the same
    shapes need no new compilation.

    | case | result |
    |---|---|
    | the data do not determine a parameter | infinity in its row and column |
    | no degrees of freedom, without `absolute_sigma` | infinity throughout |
    | a likelihood has negative curvature | NaN for the parameters involved |
    | the function or its derivatives are not finite | NaN throughout |

    A parameter is undetermined if it is unused, or enters only through a combination such as
    `a * b`. The others keep the covariance that they have in the model without the redundancy:
    n is the rank of J. Dependence is judged to the working precision. In float32 that is a
    condition number of the scaled J of about 1e6, but only of 1e3 for the same model written as
    a likelihood. Centre the inputs, or use float64, if an infinity is unexpected.

    **Bounds, constraints and penalties are not seen.** At an active bound the result is what the
    curvature there gives with every parameter free, as in `curve_fit`. The estimate of that
    parameter is then not normally distributed, and its error gives no confidence interval. For
    the errors of the others with it held at the bound, move it from `params` to `args`.

    Args:
      residuals: `residuals(params, *args)` gives an array or any tree of them. A complex entry
        counts as two. With `likelihood` it gives the negative log-likelihood: a scalar that is
        the sum over the data, and not their mean.
      params: the fitted parameters, any pytree of real numbers. Leaves that the solvers take as
        data, such as booleans, are not parameters.
      args: the data.
      likelihood: whether `residuals` is a negative log-likelihood.
      absolute_sigma: whether the residuals are already divided by their known standard
        deviations. The factor `RSS / (m - n)` is then left out.

    Returns:
      A square matrix, with the parameters in the order of `jax.flatten_util.ravel_pytree`.

    Examples:
      >>> x, y = jnp.array([-1.0, 0.0, 1.0, 2.0]), jnp.array([1.0, -1.0, -1.0, 1.0])
      >>> line = lambda w, x, y: w[0] + w[1] * x - y
      >>> print(ou.covariance(line, jnp.zeros(2), args=(x, y)).round(3))
      [[ 0.6 -0.2]
       [-0.2  0.4]]
    """
    traced, gradient, point, _ = _prepare(residuals, params, args, likelihood, absolute_sigma)
    return _compiled(traced, gradient, point, absolute_sigma, False)


def standard_errors(
    residuals: Callable[..., Tree],
    params: Tree,
    args: tuple[Any, ...] = (),
    *,
    likelihood: bool = False,
    absolute_sigma: bool = False,
) -> Tree:
    """The roots of the diagonal of `covariance`, which describes the arguments and the limits.

    A parameter that the data do not determine gets infinity. Bounds are not seen: the error of a
    parameter at an active bound gives no confidence interval.

    Returns:
      A tree like `params`, in at least float32. Leaves that are data come back unchanged.

    Examples:
      >>> counts = jnp.array([3.0, 5.0, 4.0, 4.0])
      >>> poisson = lambda p: jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))
      >>> errors = ou.standard_errors(poisson, {"rate": 4.0, "unused": 0.0}, likelihood=True)
      >>> print(errors["rate"], errors["unused"])
      1.0 inf
    """
    traced, gradient, point, frozen = _prepare(residuals, params, args, likelihood, absolute_sigma)
    return with_frozen(_compiled(traced, gradient, point, absolute_sigma, True), frozen)
