"""Quiet some microphones with loudspeakers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite, check_size
from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._filters.catalogue import parts_of, with_parts
from jaxasp._filters.numerics.convolution import from_rest
from jaxasp._studies.problems import gaussian
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.options import check_snr
from jaxasp._studies.problems.textbook import Stationary

_PRIMARY = (0, 0), (0, 0), (0, 0), (0.9, 0.2), (-0.4, 0.8), (0.2, -0.5), (0.1, 0.2)
_SECONDARY = ((0, 0), (0, 0)), ((1, 0), (0, 0.9)), ((0.3, 0.5), (0.4, -0.2))


class NoiseControl(Stationary):
    """Active noise control: a white reference of unit power, heard at one or more microphones.

    It is for ``FxLMS(problem.secondary_path)``, or with several loudspeakers or microphones for
    ``MultichannelFxLMS``; the filter simulates that path, and may have a wrong ``path_model``.
    The desired signal is what the microphones hear with control off, from rest.
    ``optimum`` holds the Wiener controller, and ``minimum_mse`` the mean power that it leaves.

    Args:
        taps: The controller's length, for each loudspeaker.
        snr_db: Each microphone's own white noise lies this far below their mean power.
        primary_path: From the reference to each microphone: ``(length,)`` or ``(length, sensors)``.
        secondary_path: From each loudspeaker to each microphone: ``(length,)`` or
            ``(length, sources, sensors)``. By default there are two of each.
        initial_weights: Those from which a study's filters start.

    >>> asp.NoiseControl(taps=2, primary_path=[0, 1, 3], secondary_path=[0, 2]).optimum.round(4)
    array([0.5, 1.5])
    """

    taps: int = static(default=16)
    snr_db: float = 30.0
    primary_path: Any = vector(default=_PRIMARY, kw_only=True)
    secondary_path: Any = vector(default=_SECONDARY, kw_only=True)

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_initial_weights()
        check_snr(self.snr_db)
        primary, secondary = (self._path(name) for name in ("primary_path", "secondary_path"))
        heard = primary.reshape(len(primary), -1)
        paths = secondary[:, None, None] if secondary.ndim == 1 else secondary
        if primary.ndim > 2 or paths.ndim != 3 or paths.shape[2] != heard.shape[1]:
            raise ValueError(
                "primary_path must be (length, sensors) and secondary_path (length, sources, "
                f"sensors), or both (length,). They are {primary.shape} and {secondary.shape}."
            )
        length = max(len(heard), len(paths) + self.taps - 1)
        memory.check_taps(self.taps, 32 * length * self.taps * paths[0].size)

        def spread(path: np.ndarray) -> np.ndarray:
            padded = np.pad(path, (0, length - self.taps + 1 - len(path)))
            return scipy.linalg.convolution_matrix(padded, self.taps)

        # Its axes are the time, the sensor, the tap and the source.
        A = np.apply_along_axis(spread, 0, paths).transpose(0, 3, 1, 2)
        A, b = (
            A.reshape(length * heard.shape[1], -1),
            np.pad(heard, ((0, length - len(heard)), (0, 0))),
        )
        optimum = np.linalg.lstsq(A, b.ravel())[0]
        left = b - (A @ optimum).reshape(b.shape)
        noise_var = np.mean(np.sum(np.abs(b) ** 2, axis=0)) * 10 ** (-self.snr_db / 10)
        derived = {
            "optimum": optimum.reshape(self.taps, *secondary.shape[1:2]),
            "minimum_mse": np.mean(np.sum(np.abs(left) ** 2, axis=0)) + noise_var,
            "paths": np.stack([b, left]),
            "noise_std": np.sqrt(noise_var),
        }
        self._set(primary_path=primary, secondary_path=secondary, _derived=derived)

    def _path(self, name: str) -> np.ndarray:
        path = np.atleast_1d(np.asarray(as_array(name, getattr(self, name))))
        check_finite(name, path)
        if not path.any():
            raise ValueError(f"{name} must have a nonzero coefficient.")
        return path.astype(np.result_type(path, float))

    def _check_filter(self, algorithm: Any) -> None:
        for part in with_parts(algorithm) if is_ours(algorithm) else ():
            own, true = np.ravel(getattr(part, "secondary_path", [])), self.secondary_path.ravel()
            if not (parts_of(part) or (own.size == true.size and np.allclose(own, true))):
                raise ValueError(
                    "In NoiseControl the filter simulates the loudspeakers, so it must be an FxLMS "
                    "or a MultichannelFxLMS with the problem's secondary_path; this "
                    f"{type(part).__name__} is not. Give a wrong model of the path as path_model."
                )

    def draw(self, key: Array, steps: int) -> Trial:
        paths = self._derived["paths"]
        shape = steps, 1 + paths.shape[2]
        white = gaussian.normal(jax.random.key_data(key), 0, 0, shape, self._dtype)
        reference, noise = white[:, 0], white[:, 1:] * self._derived["noise_std"]

        def heard(paths: Array) -> Array:
            sensors = jnp.stack([from_rest(path, reference) for path in paths.T], axis=1) + noise
            return sensors if shape[1] > 2 else sensors[:, 0]

        plant = jnp.ravel(self.optimum)
        return Trial(heard(paths[0]), reference, plant=plant, noise=heard(paths[1]))
