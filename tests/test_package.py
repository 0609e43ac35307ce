"""The shape of the package: what importing it does, and which way its imports point."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import public_api
import pytest

import jaxasp

PACKAGE = Path(jaxasp.__file__).parent
LAYERS = [
    {"_core"},
    {"_execution"},
    {"_filters", "_statespace", "_solvers"},
    {"_studies", "gallery"},
    {"theory", "_tuning", "metrics"},
    {"_files"},
    {"_recordings", "_testing"},
    {"plot"},
    {"_cli", "_exports"},
]
UNSTABLE = re.compile(r"jaxlib|jax\.(_src|core|experimental|extend|interpreters|lib)\b")
IMPORT = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
from jaxasp import *
assert before.items() <= jax.config.values.items()
assert not xla_bridge.backends_are_initialized()
assert not {"llvmlite", "matplotlib", "soundfile"} & sys.modules.keys()
"""


def test_public_names_signatures_and_flags_are_pinned():
    """After adding one, run tests/public_api.py. To change or remove one breaks users' programs."""
    assert public_api.page() == public_api.PAGE.read_text(encoding="utf-8")


def test_importing_changes_and_starts_nothing():
    subprocess.run([sys.executable, "-c", IMPORT], check=True, timeout=120)


def imports():
    """Each module of the package, with each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.relative_to(PACKAGE), prefix + a.name) for a in node.names)


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_the_version_need_no_jax(flag):
    command = [sys.executable, "-X", "importtime", "-m", "jaxasp", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert "jaxasp" in done.stdout and "jaxasp._cli" in done.stderr
    assert not re.search(r"\| +(jax|numpy)$", done.stderr, re.MULTILINE)


@pytest.mark.slow
def test_names_can_be_listed_before_they_are_used():
    check = "import jaxasp; assert {'NLMS', 'plot'} <= {*dir(jaxasp)} and not hasattr(jaxasp, 'x')"
    subprocess.run([sys.executable, "-c", check], check=True, timeout=120)


def _room(name):
    return "_filters" if name == "parts" else name


def test_imports_point_one_way():
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path, name in imports():
        owner = _room(path.parts[0].removesuffix(".py"))
        if name.split(".")[0] == "jaxasp" and not owner.startswith("__"):
            assert name != "jaxasp", f"{path} imports every layer"
            room = _room(name.split(".")[1])
            assert room == owner or level[room] < level[owner], (path, name)


def test_unstable_names_of_jax_are_in_one_file():
    users = {path for path, name in imports() if UNSTABLE.match(name)}
    users |= {
        path.relative_to(PACKAGE)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and UNSTABLE.match(ast.unparse(node))
    }
    assert users == {Path("_core/unstable.py")}


@pytest.mark.slow
def test_a_jax_that_lacks_its_interpreters_runs_the_plain_forms():
    script = """
import jax, jax.interpreters.batching, numpy as np, scipy.sparse.linalg
del jax.interpreters.batching.defvectorized, jax.interpreters.batching.primitive_batchers
import jaxasp as asp
(form,) = asp.explain(asp.adapt, asp.LMS(0.25), [2.0], [4.0], taps=1)
assert form.form == "plain" and "primitive_batchers" in form.reason, form
assert asp.adapt(asp.LMS(0.25), [2.0], [4.0], taps=1).weights == 2
def likelihood(q):
    model = asp.LinearGaussian(1, 1, q, 1, initial_mean=0, initial_cov=0)
    return asp.kalman_filter(model, [[np.nan], [2.0]]).log_likelihood
assert np.isclose(jax.grad(likelihood)(0.0), 1.5)
doubling = scipy.sparse.linalg.aslinearoperator(2 * np.eye(2, dtype="float32"))
assert np.allclose(asp.solve(asp.CG(), doubling, np.float32([2, 4])).x, [1, 2])
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
