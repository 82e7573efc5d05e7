"""Argument resolution: which optimizer, domain and penalty a run uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.drivers.stepper import OptaxStepper, OwnStepper, Stepper
from optax_universal.methods import transformation
from optax_universal.methods.base import Method
from optax_universal.penalties import Penalty


class OptimizerSetup(NamedTuple):
    """A run's optimizer and the problem that it solves.

    Attributes:
      stepper: the optimizer.
      domain: the feasible set.
      penalty: the penalty, if any.
      stays_feasible: whether the optimizer's answers lie in `domain`.
      backtracks: whether it backtracks from a query where the function is not finite.
      compares_values: whether it compares the values of different steps.
      wraps_ours: whether one of our methods is hidden in an Optax wrapper.
      hides_constraints: whether such a method has a domain that the run cannot see.
    """

    stepper: Stepper
    domain: Domain
    penalty: Penalty | None
    stays_feasible: bool = True
    backtracks: bool = False
    compares_values: bool = False
    wraps_ours: bool = False
    hides_constraints: bool = False


def _is_absent(term: Domain | Penalty | None) -> bool:
    return term is None or isinstance(term, Unconstrained)


def _check_agrees(name: str, given: Any, own: Any) -> None:
    """Raises if the driver's domain or penalty is visibly not the optimizer's."""
    if given is None or given is own:
        return
    pairs = zip(jax.tree.leaves(given), jax.tree.leaves(own), strict=False)
    structures = {jax.tree.structure(given), jax.tree.structure(own)}
    if len(structures) > 1 or not all(
        np.array_equal(*pair) for pair in filter(_checks.is_concrete, pairs)
    ):
        raise ValueError(
            f"`{name}` is {given!r}, but the optimizer was built with {own!r}. "
            f"Give `{name}` to the optimizer alone; the driver takes it from there."
        )


def _check_solves_problem(method: Method, is_minimisation: bool) -> None:
    if not (is_minimisation or method.solves_games):
        raise ValueError(
            f"`optimizer` is {method.name}, which needs the gradient of one loss and can diverge "
            "on a game or an operator. Use ou.auto_mirror_prox or ou.universal_mirror_prox."
        )


def _setup_for(stepper: Stepper, method: Method) -> OptimizerSetup:
    """The run of a `method` that moves all the parameters."""
    traits = method.stays_feasible, method.backtracks, method.compares_values
    return OptimizerSetup(stepper, method.domain, method.penalty, *traits)


def _setup_for_unwrapped(
    method: Method, domain: Domain | None, penalty: Penalty | None
) -> OptimizerSetup:
    """An unwrapped method takes from the driver whichever of the two it lacks."""
    for name, given in (("domain", domain), ("penalty", penalty)):
        if given is not None:
            if not _is_absent(getattr(method, name)):
                _check_agrees(name, given, getattr(method, name))
            method = method._replace(**{name: given})
            method.validate()
    return _setup_for(OwnStepper(method), method)


def resolve(
    optimizer: Any,
    default: Callable[..., Any],
    params: Tree,
    domain: Domain | None,
    penalty: Penalty | None,
    is_minimisation: bool,
) -> OptimizerSetup:
    """Combines the driver's arguments with what the optimizer already holds."""
    if optimizer is None:
        optimizer, domain, penalty = default(domain, penalty=penalty), None, None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimizer, such as ou.auto() or optax.adam(0.1), got "
            f"{optimizer!r}. Pass data as `args=` and a domain as `domain=`."
        )
    if (method := transformation.bare_method(optimizer)) is not None:
        _check_solves_problem(method, is_minimisation)
        return _setup_for_unwrapped(method, domain, penalty)

    found = transformation.wrapped_methods(optimizer, params)
    for method, _ in found:
        _check_solves_problem(method, is_minimisation)
    if [size for _, size in found] == [_tree.size(params)]:
        method = found[0][0]
        _check_agrees("domain", domain, method.domain)
        _check_agrees("penalty", penalty, method.penalty)
        stepper = OptaxStepper(optimizer, method.domain, projects=False)
        return _setup_for(stepper, method)._replace(wraps_ours=True)

    if penalty is not None or any(method.penalty is not None for method, _ in found):
        raise ValueError(
            "A `penalty` needs one of our methods on all the parameters. Use ou.auto, with "
            "strength 0 for the parts that go free, or add the penalty to the loss."
        )
    hidden = domain is None and not all(_is_absent(method.domain) for method, _ in found)
    domain = Unconstrained() if domain is None else domain
    _composite.check(domain, None)
    stepper = OptaxStepper(optimizer, domain, projects=True)
    return OptimizerSetup(stepper, domain, None, wraps_ours=bool(found), hides_constraints=hidden)
