"""Tests run in float64, unless they use the `float32` fixture, on four host devices."""

import gc
import os

import jax
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Most of the time goes into compiling. Set the variable to 0 to test optimised code.
if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
# Tracing makes many short-lived objects. At Python's threshold, collecting takes 7% of the time.
gc.set_threshold(100_000)

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def float32():
    """JAX's default precision."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def nnx():
    """Flax's NNX leans on private parts of JAX, so it may not import on the newest one."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()
