"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from their files."""

import ast
import operator
import pathlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# All that the formulas in the files use.
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sin": jnp.sin, "cos": jnp.cos, "arctan": jnp.arctan}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Regression(NamedTuple):
    """A fit and its certified results.

    Attributes:
      name: that of the file.
      residuals: the model minus the response, for a vector of parameters.
      starts: a far start and a near one.
      certified: the parameters of least squares.
      deviations: their standard deviations.
      rss: the residual sum of squares there.
    """

    name: str
    residuals: Callable[[jax.Array], jax.Array]
    starts: tuple[np.ndarray, np.ndarray]
    certified: np.ndarray
    deviations: np.ndarray
    rss: float


def _evaluate(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand, names))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left, names), _evaluate(right, names))
        case ast.Call(ast.Name(name), [argument]):
            return _FUNCTIONS[name](_evaluate(argument, names))
    raise ValueError(f"The model holds {ast.unparse(node)}, which is not arithmetic.")


def _find(pattern: str, text: str, file: pathlib.Path) -> tuple[str, ...]:
    found = re.search(pattern, text, re.MULTILINE | re.DOTALL)
    if found is None:
        raise ValueError(f"{file} is not one of NIST's nonlinear regressions.")
    return found.groups()


def read(file: pathlib.Path) -> Regression:
    """The regression in a `.dat` file."""
    text = file.read_text()
    sides = _find(r"^Model:.*?^ *(y|log\[y\]) *=(.*?)\+\s*e\s*$", text, file)
    response, model = (
        ast.parse("".join(side.split()).replace("[", "(").replace("]", ")"), mode="eval").body
        for side in sides
    )
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE), ndmin=2)
    header, rows = _find(r"^Data: +(y[ \w]*)$(.*)", text, file)
    columns = dict(zip(header.split(), np.loadtxt(rows.splitlines()).T, strict=True))
    (rss,) = _find(r"^Residual Sum of Squares: *(\S+)", text, file)

    def residuals(params: jax.Array) -> jax.Array:
        names = columns | {"pi": np.pi} | {f"b{i + 1}": params[i] for i in range(len(table))}
        return jnp.asarray(_evaluate(model, names) - _evaluate(response, names))

    far, near, certified, deviations = table.T
    return Regression(file.stem, residuals, (far, near), certified, deviations, float(rss))


def problems(folder: str | pathlib.Path) -> list[Regression]:
    """The regressions in `folder`, in the order of their names."""
    files = sorted(pathlib.Path(folder).glob("*.dat"))
    if not files:
        raise FileNotFoundError(f"`folder` must hold NIST's .dat files, and {folder} has none.")
    return [read(file) for file in files]
