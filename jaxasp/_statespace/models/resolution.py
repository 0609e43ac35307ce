"""Say when a dtype is too coarse for a model's noise, or too narrow for its variances."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.arrays import EitherArray, warn
from jaxasp._core.pytree import Pytree, is_concrete
from jaxasp._statespace.models.additive import NOISES, GaussianModel, LinearGaussian

# Empirical: rounding errors need not average out, so they must be this far below the noise.
_MARGIN = 20

Sizes = TypeVar("Sizes", Array, np.ndarray)


def too_coarse(size_in_deviations: Sizes) -> Sizes:
    """Whether numbers this many times their noise are rounded by enough to bias an estimate."""
    return size_in_deviations > 1 / (_MARGIN * float(jnp.finfo(size_in_deviations.dtype).eps))


def warn_unresolved(flags: ArrayLike, dtype: DTypeLike, remedy: str = "") -> None:
    """Warn if any flag is set. Traced flags cannot be read."""
    if is_concrete(flags) and np.asarray(flags).any():
        real = np.finfo(dtype).dtype
        wider = ", or use float64 (with jax_enable_x64)" if real == np.float32 else ""
        warn(
            f"{real} cannot resolve the noise at the size of these values, so the results may be "
            "far less precise than they claim. "
            f"Subtract an offset from the data and the states{wider}. {remedy}".strip()
        )


def check_draws(model: Pytree, y: EitherArray, states: EitherArray) -> None:
    """`warn_unresolved` for a method that draws states, and so has no innovation covariance."""
    if not isinstance(model, GaussianModel) or not is_concrete((model, y, states)):
        return
    size, noise = np.abs(np.asarray(y)), np.asarray(model.observation_cov)
    with np.errstate(all="ignore"):  # a run may have diverged
        if isinstance(model, LinearGaussian):
            H = np.asarray(model.observation)
            terms = np.einsum("...ij,...j->...i", np.abs(H), np.abs(np.asarray(states)))
            size = np.maximum(size, terms)
            noise = noise + H @ np.asarray(model.process_cov) @ H.conj().mT
        ratios = size / np.sqrt(np.diagonal(noise, axis1=-2, axis2=-1).real)
    ratios = ratios[np.isfinite(ratios)].astype(np.finfo(y.dtype).dtype)
    warn_unresolved(too_coarse(ratios), y.dtype)


def check_range(model: GaussianModel, dtype: DTypeLike) -> None:
    """Warn of a variance that would silently become zero in ``dtype``."""
    limits = np.finfo(dtype)
    for name in (*NOISES, "initial_cov"):
        if isinstance(matrix := getattr(model, name), np.ndarray):
            variances = matrix.diagonal(0, -2, -1).real
            if (lost := variances[(variances > 0) & (variances < limits.tiny)]).size:
                warn(
                    f"{name} holds the variance {lost[0]:g}, which {limits.dtype} cannot resolve "
                    "from zero. Choose units in which it is larger, or use float64."
                )
