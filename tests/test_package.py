"""The shape of the package: what importing it does, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import public_api

import jaxasp

PACKAGE = Path(jaxasp.__file__).parent
LAYERS = [
    {"_execution"},
    {"_core"},
    {"_filters", "_statespace", "_solvers"},
    {"_studies", "gallery"},
    {"theory", "_tuning"},
    {"_files"},
    {"_recordings", "_testing"},
    {"plot"},
    {"_cli"},
]
IMPORT = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import jaxasp
assert before.items() <= jax.config.values.items()
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "soundfile"} & sys.modules.keys()
"""


def test_public_names_signatures_and_flags_are_pinned():
    """After adding one, run tests/public_api.py. To change or remove one breaks users' programs."""
    assert public_api.page() == public_api.PAGE.read_text(encoding="utf-8")


def test_importing_changes_and_starts_nothing():
    subprocess.run([sys.executable, "-c", IMPORT], check=True, timeout=120)


def test_imports_point_one_way():
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if owner.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    if package == "jaxasp" and rest:
                        assert rest[0] == owner or level[rest[0]] < level[owner], (path, rest)
