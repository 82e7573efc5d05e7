"""Every object that a user can pickle keeps its import path and its fields.

`tests/saved/v2/objects.pickle` holds `objects()` as a release made them. A pickle names each class
by its module, and each field by its name or place, so moving or renaming either would break users.
"""

import inspect
import io
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import optax_universal as ou
from tests.common import METHODS

SAVED = Path(__file__).parent / "saved" / "v2" / "objects.pickle"
# Every path that a pickle of any release may name.
PINNED = set((SAVED.parent.parent / "import_paths.txt").read_text().split())

pytestmark = pytest.mark.usefixtures("float32")


def loss(x):
    return jnp.sum((x - 0.5) ** 2)


def shrink(x, step):
    return x / (1 + step)


def objects():
    """An instance of every class that the public functions return, by name."""
    d, p, x = ou.domains, ou.penalties, np.ones(3, np.float32)
    matrix = scipy.sparse.random(40, 3, density=0.5, random_state=0, dtype=np.float32)
    domains = [
        *(d.Affine(np.ones((1, 3)), np.ones(1)), d.Halfspace(x, 1.0), d.Hyperplane(x, 1.0)),
        *(d.Box(-1, 1), d.BoxSection(0, 1), d.NonNegative(), d.Unconstrained()),
        *(d.L1Ball(1.0), d.L2Ball(1.0), d.NuclearBall(1.0), d.Spectrahedron()),
        *(d.Simplex(), d.EntropicSimplex(), d.Product([d.Simplex()]), d.Projection(abs)),
    ]
    penalties = p.L1(1.0), p.SquaredL2(1.0), p.ElasticNet(1.0, 1.0), p.GroupL2(1.0), p.Nuclear(1.0)
    constraints = ou.constraints.Linear(matrix, upper=1), ou.constraints.Nonlinear(loss, upper=1)
    found = {
        type(instance).__name__: instance
        for instance in (*domains, *penalties, p.Prox(shrink, loss), *constraints)
    }
    optimizers = {name: build(d.Box(-x, x)) for name, build in METHODS.items()}
    optimizers["marked"] = ou.auto_train(matrices=False)
    for name, optimizer in optimizers.items():
        found[name] = optimizer, zeros_like(jax.eval_shape(optimizer.init, x))
    found["constrained"] = ou.constrained(ou.auto(), upper=1.0).init(x)
    found["minibatch"] = ou.minibatch(loss, 2)
    reduced = ou.variance_reduced(ou.auto(d.Box(-x, x)), found["minibatch"])
    found["variance_reduced"] = zeros_like(jax.eval_shape(reduced.init, x))
    found["sparse_matrix"] = ou.sparse_matrix(matrix)
    found["Status"] = ou.Status.CONVERGED
    found["Solution"] = zeros_like(jax.eval_shape(lambda: ou.minimize(loss, x, steps=2)))
    found["Result"] = zeros_like(jax.eval_shape(lambda: ou.solve(loss, x)))
    found["SweepResult"] = ou.sweep(lambda key, rate: rate, {"rate": [1.0]}, seeds=1)
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, found)


def zeros_like(shapes):
    return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)


def paths_in(pickled):
    """The package's classes and functions that a pickle names."""
    paths = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            paths.add(f"{module}:{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return {path for path in paths if path.startswith("optax_universal")}


@pytest.fixture(scope="module")
def present():
    with jax.enable_x64(False):
        return objects()


def test_every_pinned_path_can_be_imported():
    for path in PINNED:
        module, name = path.split(":")
        assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


def test_every_path_in_a_pickle_is_pinned(present):
    """A path that is new here goes into `import_paths.txt`, and no path ever leaves it."""
    for pickled in pickle.dumps(present), *map(Path.read_bytes, SAVED.parents[1].rglob("*.pickle")):
        assert paths_in(pickled) <= PINNED


def test_no_public_class_is_left_out(present):
    modules = ou, ou.domains, ou.penalties, ou.constraints
    public = (getattr(module, name) for module in modules for name in module.__all__)
    names = {x.__name__ for x in public if inspect.isclass(x) and not inspect.isabstract(x)}
    assert names <= present.keys()


def test_released_objects_open_with_the_fields_that_they_have_now(present):
    """States of `auto` need `migrate`."""
    saved = pickle.loads(SAVED.read_bytes())
    assert len(saved) == 47
    for name, released in saved.items():
        now = pickle.loads(pickle.dumps(present[name]))
        if name in ("Solution", "constrained"):
            released = ou.migrate(released, now)
        elif name == "auto":
            released = released[0], ou.migrate(released[1], now[1])
        (leaves, structure), (expected, expected_structure) = map(jax.tree.flatten, (released, now))
        assert str(structure) == str(expected_structure), name
        assert list(map(np.shape, leaves)) == list(map(np.shape, expected)), name
