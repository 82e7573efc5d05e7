"""The abstract base class of first-order methods: initialisation, query point and step."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._proximal import _composite
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _checks, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.penalties import Penalty


class Clock(NamedTuple):
    """The step and iteration counters before a step.

    Attributes:
      count: the number of gradients already used.
      t: the number of the current iteration, from 1, in the working precision.
      last: whether this step ends its iteration. A Python bool where that is known
        while tracing, so that the other phase is never compiled.
    """

    count: jax.Array  # type: ignore[assignment]
    t: jax.Array
    last: bool | jax.Array

    def by_phase(self, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
        """`second()` if this step ends its iteration, and else `first()`."""
        if isinstance(self.last, bool):
            return second() if self.last else first()
        return _tree.select(self.last, second(), first())


class Method(Node, abc.ABC):
    """An algorithm's hyperparameters and update rule, free of Optax's conventions.

    Its variables, the *iterates*, are a `NamedTuple` of arrays. The first field is shaped
    like the parameters, and the method `answer()` gives the output point, or `None` if
    that is the query point. All arrays arrive in working precision, float32 or wider.
    """

    name: ClassVar[str]
    # The number of gradients in one iteration.
    period: ClassVar[int] = 1
    # Whether it is valid for a monotone operator that is not a gradient.
    solves_games: ClassVar[bool] = False
    # Whether it needs `value`, and if so whether it needs `value_fn` too.
    needs_values: ClassVar[bool] = False
    needs_value_fn: ClassVar[bool] = True
    # Whether it compares the values of different steps, which noise would mislead.
    compares_values: ClassVar[bool] = False
    # Whether it backtracks from a gradient that is not finite, while that may help.
    backtracks: ClassVar[bool] = False
    # Whether it can take a penalty, and a geometry other than the Euclidean one.
    takes_penalty: ClassVar[bool] = False
    takes_any_geometry: ClassVar[bool] = False
    # Whether it reads the shape and the name of each leaf, so that none may be concatenated.
    sees_layers: ClassVar[bool] = False
    # The fields of the iterates that are long means of feasible points.
    running_means: ClassVar[tuple[str, ...]] = ("average",)
    # Fields in an order for updating in place: none reads the old value of one before it.
    update_order: ClassVar[tuple[str, ...]] = ()
    # Fields whose new value does not depend on their old one.
    write_only: ClassVar[tuple[str, ...]] = ()

    def __init__(self, domain: Domain | None, penalty: Penalty | None = None) -> None:
        self.domain = Unconstrained() if domain is None else domain
        self.penalty = penalty

    def validate(self) -> None:
        """Raises unless the method can run on its domain and penalty."""
        if self.penalty is not None and not self.takes_penalty:
            raise ValueError(
                f"`{self.name}` takes no `penalty`. Add it to the loss, or use ou.auto, "
                "ou.unixgrad or, for games, ou.auto_mirror_prox."
            )
        _composite.check(self.domain, self.penalty)
        if not (self.takes_any_geometry or self.domain.euclidean):
            raise ValueError(
                f"`{self.name}` is Euclidean, and the `domain` {self.domain!r} is not. Use a "
                "Euclidean domain such as Simplex, or ou.unixgrad or ou.universal_mirror_prox."
            )

    @property
    def stays_feasible(self) -> bool:
        """Whether the queries and the answer lie in the domain."""
        return True

    def traced(self, params: Tree) -> Self:
        """The method with the user's code in its domain, penalty and schedule traced to jaxprs."""
        domain, penalty = _composite.traced(self.domain, self.penalty, params)
        method = self._replace(domain=domain, penalty=penalty)
        if callable(schedule := vars(self).get("learning_rate")):
            return method._replace(learning_rate=_jaxprs.trace(schedule, np.int32(0)))
        return method

    def sized(self, params: Tree) -> Self:
        """The method with whatever depends on the shape of `params` worked out."""
        return self

    def for_deterministic_oracle(self, resumed: Any = None) -> Self:
        """The method without work that only noise calls for, unless `resumed` iterates met some."""
        return self

    def upgraded(self, iterates: Any) -> Any:
        """`iterates` in the present format, if an earlier release saved them."""
        return iterates

    def descend(self, x: Tree, step: jax.Array, grads: Tree) -> Tree:
        """A projected gradient step, for a method that is Euclidean."""
        return _composite.mirror_step(_composite.unweighted(self.domain), None, x, grads, step)

    def reproject_if(self, needed: jax.Array, x: Tree) -> Tree:
        """`x` reprojected to remove rounding errors, if that is `needed`, which is rare."""
        if type(self.domain) is Unconstrained:
            return x
        return _tree.select_rarely(needed, lambda: _tree.cast_like(self.domain._reproject(x), x), x)

    def observing(self, params: Tree, value: jax.Array, value_fn: Callable[..., Any]) -> Self:
        """The method with the loss at hand for one step. Called if `needs_values`."""
        return self

    def clock(self, count: jax.Array, like: Tree, phase: int | None = None) -> Clock:
        """The clock after `count` steps. `phase` is `count % period`, if known statically."""
        if self.period == 1:
            return Clock(count, _tree.scalar(count + 1, like), True)
        # The count is never negative, for which `//` and `%` would add a dozen operations.
        period = np.int32(self.period)
        done, remainder = jax.lax.div(count, period), jax.lax.rem(count, period)
        last = (remainder if phase is None else phase) == self.period - 1
        return Clock(count, _tree.scalar(done + 1, like), last)

    @abc.abstractmethod
    def init(self, start: Tree) -> Any:
        """The iterates at a feasible start."""

    def prepared(self, grads: Tree, iterates: Any) -> Any:
        """The iterates for `step`, after any work on `grads` that all phases share."""
        return iterates

    @abc.abstractmethod
    def step(self, grads: Tree, iterates: Any, clock: Clock) -> Any:
        """The iterates after seeing `grads`, the gradient at `query(iterates, clock)`."""

    @abc.abstractmethod
    def query(self, iterates: Any, clock: Clock) -> Tree:
        """The point whose gradient the step at `clock` expects."""

    def model_share(self, clock: Clock) -> jax.Array:
        """The weight with which a step's tangent plane enters the running lower model.

        Any number from 0 to 1 gives a valid bound. The tightest follows the weights
        with which the gradients move the iterates.
        """
        return jnp.where(clock.last, 2 / (clock.t + 1), 0)


class SizedMethod(Method):
    """A method whose step size is proportional to a diameter D."""

    # Whether the domain is unbounded, so that nothing catches a step that is too long. `sized`
    # works it out, since a traced bound may be infinite.
    unbounded: Any = False

    def __init__(
        self, domain: Domain | None, diameter: chex.Numeric | None, penalty: Penalty | None = None
    ) -> None:
        super().__init__(domain, penalty)
        self.diameter: Any = _checks.optional_number("diameter", diameter, _checks.POSITIVE)

    def validate(self) -> None:
        super().validate()
        if self.diameter is None and not self.domain.bounded:
            free = "ou.auto_mirror_prox" if self.solves_games else "ou.auto"
            raise ValueError(
                f"`{self.name}` needs a finite size, and {self.domain!r} has none. Pass a bounded "
                "`domain`, or a `diameter` of about the distance to a solution. "
                f"{free} needs neither."
            )

    def domain_size(self, params: Tree) -> Tree:
        """The D of this method's paper for its domain."""
        return self.domain.diameter(params)

    def sized(self, params: Tree) -> Self:
        if self.diameter is None:
            return self._replace(diameter=self.domain_size(params))
        unbounded = jnp.isinf(self.domain.diameter(params)) if self.domain.bounded else True
        return self._replace(diameter=_tree.scalar(self.diameter, params), unbounded=unbounded)
