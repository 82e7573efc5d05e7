"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_universal as ou

ROOT = Path(__file__).parent.parent
MODULES = [m.name for m in pkgutil.walk_packages(ou.__path__, "optax_universal.")]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    pytest.param(p, id=p.name, marks=[] if p.name == "README.md" else pytest.mark.slow)
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.split(".")[-1])
def test_docstring(example):
    example.globs = {"jax": jax, "jnp": jnp, "optax": optax, "ou": ou}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES)
def test_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order in one namespace, and their own assertions hold."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert "ou" in namespace
