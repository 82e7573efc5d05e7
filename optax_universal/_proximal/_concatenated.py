"""A domain and a penalty for parameters whose small leaves have been concatenated."""

from typing import Any

import jax

from optax_universal import domains as d
from optax_universal._trees import _flat, _prefix, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla._concatenation import Concatenation
from optax_universal.penalties import Penalty, _Separable

# The sets that see a tree only as one vector, with their settings that may vary along it.
# A user's subclass may look at the leaves, and so is not among them.
_SETTINGS: dict[type, tuple[str, ...]] = {
    d.Unconstrained: (),
    d.L2Ball: ("center",),
    d.L1Ball: (),
    d.Box: ("lower", "upper"),
    d.NonNegative: (),
    d.BoxSection: ("lower", "upper", "normal"),
    d.Halfspace: ("normal",),
    d.Hyperplane: ("normal",),
    d.Simplex: (),
    d.EntropicSimplex: (),
}


def _concatenated_setting(name: str, value: Tree, concat: Concatenation, like: Tree) -> Tree:
    if not concat or _tree.is_scalar(value):
        return value
    if not jax.tree.leaves(value):
        return None
    return concat.join(_prefix.spread(name, value, _tree.working(like), missing=0.0))


def _ignores_tree_structure(domain: d.Domain, penalty: Penalty | None) -> bool:
    structure_free = type(domain) in _SETTINGS and getattr(domain, "axis", None) is None
    return structure_free and isinstance(penalty, _Separable | None)


def flattened(
    domain: d.Domain, penalty: Penalty | None, like: Tree
) -> tuple[d.Domain, Penalty | None, Tree]:
    """The domain, penalty and `like` for the flattened vector, or unchanged if leaves matter."""
    if not _ignores_tree_structure(domain, penalty) or _flat.length(like) != _tree.size(like):
        return domain, penalty, like

    def settings(term: Any, names: tuple[str, ...]) -> Any:
        trees = {name: getattr(term, name) for name in names}
        spread = {
            name: _flat.flatten(_prefix.spread(name, value, like, missing=0.0))
            for name, value in trees.items()
            if jax.tree.leaves(value) and not _tree.is_scalar(value)
        }
        return term._replace(**spread)

    penalty = None if penalty is None else settings(penalty, penalty._strength_fields)
    return settings(domain, _SETTINGS[type(domain)]), penalty, _flat.flatten(like)


class Concatenated:
    """Concatenates leaves within each block of a product or player of a pair, unless `apart`.

    Attributes:
      domain: the same set, for concatenated points.
      penalty: the same term, for concatenated points.
    """

    def __init__(
        self, domain: d.Domain, penalty: Penalty | None, params: Tree, apart: bool = False
    ) -> None:
        is_pair = type(params) is tuple and len(params) == 2 and type(domain) is d.Unconstrained
        is_product = type(domain) is d.Product
        product: Any = domain if is_product else d.Product((domain, domain) if is_pair else domain)
        self._outer, parts = product._structure, product._split(params)

        def concatenation_for(block: d.Domain, part: Tree) -> Concatenation:
            return Concatenation(
                part if _ignores_tree_structure(block, penalty) and not apart else ()
            )

        self._concatenations = list(map(concatenation_for, product._blocks, parts))
        self.domain, self.penalty = domain, penalty
        if not self:
            return

        def concatenated_block(block: d.Domain, concat: Concatenation, part: Tree) -> d.Domain:
            names = _SETTINGS.get(type(block), ())
            return block._replace(
                **{n: _concatenated_setting(n, getattr(block, n), concat, part) for n in names}
            )

        blocks = list(map(concatenated_block, product._blocks, self._concatenations, parts))
        self.domain = (
            domain._replace(domains=self._outer.unflatten(blocks)) if is_product else blocks[0]
        )
        if penalty is not None:
            strengths = {}
            for name in penalty._strength_fields:
                if not _tree.is_scalar(strength := getattr(penalty, name)):
                    groups = zip(
                        _prefix.split(name, strength, self._outer),
                        self._concatenations,
                        parts,
                        strict=True,
                    )
                    strengths[name] = self._outer.unflatten(
                        _concatenated_setting(name, *group) for group in groups
                    )
            self.penalty = penalty._replace(**strengths)

    def __bool__(self) -> bool:
        return any(self._concatenations)

    def _map(self, method: str, tree: Tree) -> Tree:
        if not self:
            return tree
        groups = zip(self._concatenations, self._outer.flatten_up_to(tree), strict=True)
        return self._outer.unflatten(getattr(concat, method)(part) for concat, part in groups)

    def join(self, tree: Tree) -> Tree:
        """A tree like the parameters, with fewer leaves."""
        return self._map("join", tree)

    def split(self, tree: Tree) -> Tree:
        """The inverse of `join`."""
        return self._map("split", tree)
