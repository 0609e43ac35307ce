"""Check that this machine's default device gives right studies, and time them."""

import importlib.metadata
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasp._core.describe import versions
from jaxasp._execution.report import FAILED, listening
from jaxasp._execution.scheduling.devices import local_devices, on_cpu
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.frequency_domain.fdaf import FDAF
from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.kernel.kernel_lms import KernelLMS
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._filters.structures.volterra import Volterra
from jaxasp._statespace.models.sampling import SampledModel
from jaxasp._statespace.particle.driver import particle_filter
from jaxasp._studies.monte_carlo import monte_carlo
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._testing import references

TAPS, STEPS, TOLERANCE = 8, 400, 1e-3
_SNR_DB = 50  # so high that products in TF32 would raise the floor by far more than the tolerance
_PRODUCT_TOLERANCE = 1e-5  # between float32's rounding and TF32's
_CHECKED = 512  # trials
_TIMED_ON_A_CPU, _TIMED_ELSEWHERE = 2**13, 2**18
_INSTALL = 'JAX has no CUDA plugin here. Install it with: pip install "jax[cuda13]"'
_DRIVER_FILES = "/proc/driver/nvidia/version", "/dev/nvidiactl"

# Each family's filter, its reference, and the settings of both.
FAMILIES: dict[
    str, tuple[Callable[..., Filter], Callable[..., Iterator[np.ndarray]], tuple[float, ...]]
] = {
    "gradient": (LMS, references.lms, (0.04,)),
    "projection": (NLMS, references.nlms, (0.5, 0.01)),
    "least squares": (RLS, references.rls, (0.99, 0.1)),
    "frequency domain": (lambda *xs: FDAF(TAPS, *xs), references.fdaf, (0.5, 4.0, 0.7)),
    "kernel": (lambda *xs: KernelLMS(TAPS, *xs), references.kernel_lms, (3.0, 0.5)),
    "structures": (lambda *xs: Volterra(NLMS(*xs)), references.volterra, (0.5, 0.01)),
}


class Result(NamedTuple):
    family: str
    filter: str
    passed: bool = False
    error: float | None = None  # the largest along the MSE curve, relative to the reference
    updates_per_second: float | None = None
    form: str | None = None
    reason: str | None = None  # why it failed
    why_plain: str | None = None


def machine() -> dict[str, Any]:
    """The versions, the devices that a study takes, and any notice about them."""
    try:
        local_devices()
    except (AssertionError, RuntimeError) as error:  # the first, for a platform that JAX lacks
        platforms = jax.config.values["jax_platforms"]
        remedy = f" {_INSTALL}" if re.match("cuda|gpu", platforms or "") and not _plugins() else ""
        start = f"JAX could not start with JAX_PLATFORMS={platforms or ''}."
        raise ValueError(f"{start}{remedy} {error}".strip()) from None
    names = "jaxlib", *_plugins()
    devices = [
        {"name": str(x), "platform": x.platform, "kind": x.device_kind} for x in local_devices()
    ]
    return {
        "versions": versions() | {name: importlib.metadata.version(name) for name in names},
        "devices": devices,
        "notice": _unused_gpu(),
    }


def _plugins() -> list[str]:
    names = (package.name or "" for package in importlib.metadata.distributions())
    return sorted({name for name in names if re.match(r"jax.(cuda|rocm)\d*.plugin", name)})


def _unused_gpu() -> str | None:
    if not on_cpu() or not (any(map(os.path.exists, _DRIVER_FILES)) or shutil.which("nvidia-smi")):
        return None
    platforms = jax.config.values["jax_platforms"]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if platforms and not re.match("cuda|gpu", platforms):
        remedy = f"JAX_PLATFORMS is {platforms!r}. Unset it."
    elif not _plugins():
        remedy = _INSTALL
    elif visible in ("", "-1"):
        remedy = f"CUDA_VISIBLE_DEVICES is {visible!r}, which hides every GPU. Unset it."
    else:
        remedy = "To see why, run this with JAX_PLATFORMS=cuda,cpu. The driver may be too old."
    return f"An NVIDIA driver is present, but JAX is using the CPU. {remedy}"


def results() -> Iterator[Result]:
    data = references.draw(TAPS, _SNR_DB, _CHECKED, STEPS)
    for family, (make, reference, settings) in FAMILIES.items():
        algorithm, squares = make(*settings), np.array([*reference(*data, *settings)]) ** 2
        yield _tried(Result(family, type(algorithm).__name__), _measured, algorithm, squares)


def of_a_users_product() -> Result:
    return _tried(Result("your own model", "F @ x"), _product_error)


def _tried(result: Result, measure: Callable[..., dict[str, Any]], *arguments: Any) -> Result:
    try:
        return result._replace(**measure(*arguments))
    except Exception as error:  # on an untried device, anything may happen
        return result._replace(reason=f"{type(error).__name__}: {error!s:.500}")


def _product_error() -> dict[str, Any]:
    """One move of a cloud of particles, by a matrix product such as a user would write."""
    size, random = 64, np.random.default_rng(0)
    F, start = random.standard_normal((size, size), "f4"), random.standard_normal(size, "f4")
    model = SampledModel(
        lambda key: start + jax.random.normal(key, (size,), "float32"),
        lambda key, x: F @ x,
        lambda y, x: 0 * x[0],
    )
    options: Any = {"particles": 1024, "resample_below": 0, "history": True}
    clouds = particle_filter(model, np.zeros(2, "float32"), key=jax.random.key(0), **options)
    before, after = np.asarray(clouds.particles, float)
    error = float(np.abs(after - before @ F.T).max() / np.abs(after).max())
    reason = f"a product in a model is off by {error:.2g}, so it is not at float32's precision"
    passed = error <= _PRODUCT_TOLERANCE
    return {"passed": passed, "error": error, "reason": None if passed else reason}


def _measured(algorithm: Filter, squares: np.ndarray) -> dict[str, Any]:
    """``squares`` holds the reference's squared errors, with a row for each step."""
    problem = SystemIdentification(TAPS, _SNR_DB, dtype="float32")

    def mse(trials: int) -> np.ndarray:
        study = monte_carlo({"": algorithm}, problem, trials, STEPS, record="mse", progress=False)
        return study[""].mse

    expected, many = squares.mean(axis=1), _TIMED_ON_A_CPU if on_cpu() else _TIMED_ELSEWHERE
    levels = (squares / expected[:, None]).mean(axis=0)
    with listening() as forms:
        error = np.abs(mse(_CHECKED) / expected - 1).max()
        # A wide batch is another program. It has other trials too, so it can agree only on average.
        gap = abs((mse(many) / expected).mean() - 1) / (levels.std() / _CHECKED**0.5)
    start = time.perf_counter()
    mse(many)
    speed = many * STEPS / (time.perf_counter() - start)

    reason, why_plain = None, [form.reason for form in forms if form.reason]
    if not error <= TOLERANCE:
        reason = f"its MSE is off by {error:.2g} of the reference, where {TOLERANCE:g} is allowed"
    elif not gap <= 6:
        reason = f"with {many} trials, its MSE is {gap:.2g} standard errors from the reference"
    elif broken := [x for x in why_plain if x.startswith(FAILED)]:
        reason = f"its results are right, but it ran as plain JAX, because {broken[0]}"
    return {
        "passed": reason is None,
        "error": float(error) if np.isfinite(error) else None,
        "updates_per_second": speed,
        "form": list(forms)[-1].form,
        "reason": reason,
        "why_plain": list(forms)[-1].reason,
    }
