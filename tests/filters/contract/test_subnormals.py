"""A GPU keeps subnormal numbers, which a CPU flushes to zero. A kernel can be made to keep them."""

import os
import platform
import subprocess
import sys

import pytest

UNFLUSHED = """
import numpy as np, jaxasp as asp
from catalogue import FILTERS
from jaxasp._execution.targets import handler
declarations, flush, restore = handler._FLUSHING["x86_64"]
keep = flush.replace("or i32 %mode, u0x8040", "and i32 %mode, u0x7FBF")
handler._FLUSHING["x86_64"] = declarations, keep, restore
assert asp.adapt(asp.LMS(1), [1e-20], [1e-20], 1).weights.view("int32") > 0

rng, failed = np.random.default_rng(0), []
tail = 0.95 ** np.arange(3000) * rng.normal(size=3000)
u = np.float32(np.r_[rng.normal(size=500), tail, np.zeros(16384)])
for name, entry in FILTERS.items():
    algorithm = entry.algorithm
    if hasattr(algorithm, "regularization"):
        try:
            algorithm = algorithm.replace(regularization=0.0)
        except ValueError:
            pass
    if not np.isfinite(asp.adapt(algorithm, u, u / 2, 4).weights).all():
        failed.append(name)
assert not failed, failed
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it sets that processor's flags")
def test_weights_stay_finite_through_a_decaying_tail_and_silence():
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", UNFLUSHED], check=True, timeout=600, env=settings)
