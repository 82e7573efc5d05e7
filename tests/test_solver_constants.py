"""The ablation of the solver's constants leaves none out."""

import ast
import pathlib

import optax_universal as ou
from benchmarks.solve.variants import NOT_VARIED, VARIANTS


def is_number(node):
    parts = ast.Constant, ast.UnaryOp, ast.BinOp, ast.Tuple, ast.operator, ast.unaryop, ast.Load
    texts = (isinstance(getattr(part, "value", 0), str) for part in ast.walk(node))
    return all(isinstance(part, parts) for part in ast.walk(node)) and not any(texts)


def constants():
    root = pathlib.Path(ou.__file__).parent / "solver"
    for file in root.rglob("*.py"):
        module = ".".join(file.relative_to(root).with_suffix("").parts)
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Assign) and is_number(node.value):
                names = (name for name in ast.walk(node.targets[0]) if isinstance(name, ast.Name))
                yield from (f"{module}.{name.id}" for name in names)


def test_each_constant_is_varied_or_has_a_reason():
    listed = [variant.constant for variant in VARIANTS if variant.constant[0] != "."]
    listed += [name for names in NOT_VARIED.values() for name in names]
    assert sorted(listed) == sorted(set(constants()) - {"state.RUNNING"})
