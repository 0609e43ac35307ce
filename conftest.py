"""Tests run in JAX's 64-bit mode, and doctests in its default mode, as a new user would."""

import gc
import os
import time
from pathlib import Path

# The workers fill the cores. Beside them, the threads of LAPACK would mostly wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest
from jax._src import compiler

import jaxasp

jax.config.update("jax_enable_x64", True)
os.environ["JAXASP_CACHE"] = "0"  # commands that tests start leave the user's cache folder alone

# Tracing makes many small objects, and Python's collector would go through them far too often.
gc.set_threshold(50_000, 20, 100)
gc.freeze()


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Skip the machine-code optimiser, and on JAX 0.10 use its older, quicker code generator.

    Most tests compile many programs and run each for a moment. Those marked ``optimised`` compile
    as a user's program does.
    """
    quick = not request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", quick)
    if quick and jax.__version__.startswith("0.10."):
        default = compiler.get_compile_options

        def options(*args, env_options_overrides=None, **keywords):
            overrides = {**(env_options_overrides or {}), "xla_cpu_use_fusion_emitters": False}
            return default(*args, env_options_overrides=overrides, **keywords)

        monkeypatch.setattr(compiler, "get_compile_options", options)
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # for fixtures that tests share


@pytest.fixture(scope="session")
def _last_cleared():
    return [0.0]


@pytest.fixture(autouse=True, scope="module")
def _bound_the_memory(_last_cleared):
    """Compiled programs would add up to gigabytes, but neighbouring files share many."""
    yield
    if time.process_time() - _last_cleared[0] > 200:
        jax.clear_caches()
        gc.collect()
        _last_cleared[0] = time.process_time()


@pytest.fixture(autouse=True)
def _doctest_setting(request, doctest_namespace):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    doctest_namespace.update(asp=jaxasp, jax=jax, jnp=jax.numpy, np=np)
    with jax.enable_x64(False):
        yield


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    import matplotlib
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which the project does not ship."""
    folder = Path(__file__).parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture
def nile():
    """The yearly flow of the Nile (G. W. Cobb, public domain), which ships with statsmodels."""
    return pytest.importorskip("statsmodels.datasets.nile").load().data["volume"]
