"""Every form against a plain loop. Cases run in child processes, so a crash fails one test.

Set JAXASP_TEST_SEEDS=200 for a wider search.
"""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from catalogue import COMPILED

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent
SEEDS = [str(seed) for seed in range(int(os.environ.get("JAXASP_TEST_SEEDS", 12)))]
QUICKLY = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
if jax.__version__.startswith("0.10."):
    QUICKLY["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
# Constants grow with the taps, so the largest size finds most. These change method on the way.
SIZES = [f"{name}:{128 if name == 'sliding-rls' else 1024}" for name in COMPILED]
SIZES += ["dct-lms:51", "dct-lms:128", "volterra:32"]
NO_KERNEL = {"fdaf:1024", "dct-lms:1024"}


class Child:
    """Works through the cases in one process, and starts another after a crash."""

    def __init__(self, log):
        self.log, self.process = log, None

    def check(self, case):
        if self.process is None or self.process.poll() is not None:
            paths = os.pathsep.join(map(str, [HERE.parent.parent, HERE.parent]))
            with self.log.open("w") as log:
                self.process = subprocess.Popen(
                    [sys.executable, HERE / "differential.py"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=os.environ | {"PYTHONPATH": paths} | QUICKLY,
                    text=True,
                )
        print(case, file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        assert line, f"exit code {self.process.wait()}\n{self.log.read_text()[-3000:]}"
        result = json.loads(line)
        assert "error" not in result, result["error"] + self.log.read_text()[-300:]
        assert not [form for form in result["forms"] if "failed" in form]
        return result["forms"]

    def close(self):
        if self.process:
            self.process.kill()
            self.process.communicate()


@pytest.fixture(scope="module")
def child(tmp_path_factory):
    with contextlib.closing(Child(tmp_path_factory.mktemp("child") / "log")) as child:
        yield child


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_gain_and_problem(child, seed):
    child.check(seed)


@pytest.mark.parametrize("case", SIZES)
def test_a_built_in_filter_at_a_large_size(child, case):
    forms = child.check(case)
    assert all(form.endswith("kernel") and "because" not in form for form in forms) == (
        case not in NO_KERNEL
    ), forms


@pytest.mark.parametrize("case", ["matrix", "nested", "folded", "memory", "model"])
def test_a_large_constant_stays_in_the_kernel(child, case):
    forms = child.check(f"constant:{case}")
    assert forms and all("because" not in form for form in forms), forms
