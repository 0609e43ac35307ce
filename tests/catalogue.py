"""One instance of every filter, for the suites that run over all of them.

A filter that is not listed here joins them with the settings of its ``suited_to``, and is expected
to pass every test.
"""

from typing import NamedTuple

import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._filters.catalogue import offered
from jaxasp._filters.contract.scale import of_white_noise


class Entry(NamedTuple):
    algorithm: asp.Filter
    complex: bool = True  # defined for complex data
    rows: bool | None = True  # works in `run`; None if its result there is not that of `adapt`
    channels: bool = True  # takes several input channels
    identifies: bool = True  # its weights approach the plant
    holds_still: bool = True  # a missing sample leaves the weights as they were
    refuses: tuple[str, ...] = ()  # other checks of the suite


# With the settings of the states in fixtures/states-v1.
RELEASED = {
    "lms": Entry(asp.LMS(0.05)),
    "nlms": Entry(asp.NLMS(0.5)),
    "ap": Entry(asp.AffineProjection(2, 0.5)),
    "rls": Entry(asp.RLS(0.99)),
    "qr-rls": Entry(asp.QRRLS(0.99, 0.01)),
    "reduced-rank-rls": Entry(asp.ReducedRankRLS(forgetting=0.99)),
    "steepest-descent": Entry(asp.SteepestDescent(0.1)),
    "kalman": Entry(asp.Kalman(1e-4, initial_var=10.0)),
    "leaky-nlms": Entry(asp.NLMS(0.5, leakage=1e-3)),
    "sign-error": Entry(asp.SignError(0.003)),
    "sign-data": Entry(asp.SignData(0.05)),
    "sign-sign": Entry(asp.SignSign(0.002)),
    "lmf": Entry(asp.LMF(10.0, limit=0.5)),
    "mcc": Entry(asp.MCC(0.05)),
    "vss-lms": Entry(asp.VSSLMS(0.05, min_step=0.005)),
    "gngd": Entry(asp.GNGD()),
    "sm-nlms": Entry(asp.SMNLMS(0.01)),
    "combination": Entry(asp.Combination(asp.NLMS(0.5), asp.LMS(0.02), 0.1)),
    "ipnlms": Entry(asp.IPNLMS()),
    "za-lms": Entry(asp.ZALMS(0.05)),
    "dct-lms": Entry(asp.DCTLMS()),
    # A missing sample moves the ladder, and the weights only by rounding.
    "lattice-rls": Entry(asp.LatticeRLS(0.99), rows=False, channels=False, holds_still=False),
    "block-lms": Entry(asp.BlockLMS(5, 0.02), holds_still=False),
    # Rows count as one tap a channel, which these normalise otherwise than a delay line.
    "fdaf": Entry(asp.FDAF(3), rows=None, holds_still=False),
    "fd-kalman": Entry(asp.FDKalman(8), rows=None, holds_still=False),
    "echo": Entry(asp.EchoCanceller(4), complex=False, rows=False, holds_still=False),
    "fxlms": Entry(asp.FxLMS([1.0, 0.01], 0.05), rows=False),
    "cma": Entry(asp.CMA(), identifies=False, holds_still=False),
    "optax": Entry(asp.OptaxFilter(optax.adam, 0.01)),
    "volterra": Entry(asp.Volterra(asp.NLMS(0.5), 2.0)),
}


def _by_the_error(level, cues):
    level += 0.1 * ((cues.error * cues.error.conj()).real - level)
    return 0.2 + level / (1 + level), level


_KERNEL = {"identifies": False, "refuses": ("initial_weights",)}
# With those of the later fixtures. Those that join outputs have their own tests with several.
ADDED = {
    "apsa": Entry(asp.APSA(3, 0.005)),
    "bc-nlms": Entry(asp.BCNLMS(0.5, 1e-4)),
    "level-nlms": Entry(asp.LevelNLMS()),
    "nsaf": Entry(asp.NSAF(3), holds_still=False),
    "sliding-rls": Entry(asp.SlidingRLS(32)),
    "frost": Entry(asp.Frost([1, 1, 1, 1]), channels=False, identifies=False),
    "kernel-lms": Entry(asp.KernelLMS(20, 2.0, radius=0.1), **_KERNEL),
    "kernel-rls": Entry(asp.KernelRLS(12, 4.0), **_KERNEL),
    "widely-linear": Entry(asp.WidelyLinear(asp.NLMS()), identifies=False),
    "decision-directed": Entry(
        asp.DecisionDirected(asp.NLMS(), "4-pam", feedback=1), holds_still=False
    ),
    "equation-error": Entry(asp.EquationError(asp.RLS(0.99, 1e-3), poles=1)),
    "output-error": Entry(asp.OutputError(asp.RLS(0.99, 1e-3), poles=1)),
    "diffusion": Entry(asp.Diffusion(asp.LMS(0.05), [[1]]), refuses=("outputs",)),
    "controlled": Entry(asp.Controlled(asp.NLMS(), _by_the_error, memory=0.5)),
    "prediction-error": Entry(asp.PredictionError(asp.NLMS(), predictor=asp.RLS(0.999))),
    "multichannel-fxlms": Entry(
        asp.MultichannelFxLMS([[[1.0]], [[0.01]]], 0.05), rows=False, refuses=("outputs",)
    ),
}
FILTERS = {name: Entry(kind.suited_to(of_white_noise(taps=4))) for name, kind in offered().items()}
FILTERS |= RELEASED | ADDED

# These differ from LMS, NLMS, SignError, MCC or VSSLMS only in a few scalar operations of the gain.
# They are left out of the checks of a driver or of the compiler, which would be the same again.
ALIKE = {"leaky-nlms", "sign-data", "sign-sign", "lmf", "za-lms", "sm-nlms", "bc-nlms", "gngd"}
ALIKE |= {"level-nlms"}
DISTINCT = [name for name in FILTERS if name not in ALIKE]
# An FFT or an eigendecomposition leaves the compiler nothing to do, so FDAF stands for these too.
COMPILED = [name for name in DISTINCT if name not in ("reduced-rank-rls", "fd-kalman", "echo")]

# The filters that claim to be normalised or robust, and the signals on which each does not keep
# that claim. The table in docs/filters.md says the same. Other filters need a step chosen for the
# input's level.
EXCEPTIONS = {
    "nlms": {"units"},
    "ap": {"units"},
    "ipnlms": {"units"},
    "dct-lms": {"units"},
    "nsaf": {"units"},
    "level-nlms": {"units", "level"},
    "sliding-rls": set(),
    "gngd": {"units", "level"},
    "sm-nlms": {"units", "level"},
    "lmf": {"units", "level"},
    "kalman": {"units", "level"},
    "rls": set(),
    "qr-rls": set(),
    "reduced-rank-rls": set(),
    "lattice-rls": set(),
    "fdaf": {"units"},
    "fd-kalman": {"units"},
    "echo": {"units"},
}


def each(names):
    """The names as a test's parameters. The quick set has two filters, and any new one."""
    later = (RELEASED | ADDED).keys() - {"nlms", "fdaf"}
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in later)) for name in names]


def gaussian(rng, shape, dtype=np.float64):
    values = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = (values + 1j * rng.normal(size=shape)) / np.sqrt(2)
    return values.astype(dtype)


def recording(rng, steps, taps, dtype=np.float64, noise=1e-3):
    """White input, the noisy output of a random unit-norm plant, and that plant."""
    u, plant = gaussian(rng, steps, dtype), gaussian(rng, taps, dtype)
    plant /= np.linalg.norm(plant)
    return u, (lfilter(plant, 1, u) + noise * gaussian(rng, steps, dtype)).astype(dtype), plant
