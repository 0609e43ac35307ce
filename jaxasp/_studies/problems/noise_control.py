"""Quiet some microphones with loudspeakers."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jaxasp._core import gaussian
from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite, check_size
from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import static, vector
from jaxasp._execution.scheduling import memory
from jaxasp._filters.catalogue import parts_of, with_parts
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.numerics.convolution import from_rest
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.arguments import Numbers, check_snr
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary, columns

_PRIMARY = (0, 0), (0, 0), (0, 0), (0.9, 0.2), (-0.4, 0.8), (0.2, -0.5), (0.1, 0.2)
_SECONDARY = ((0, 0), (0, 0)), ((1, 0), (0, 0.9)), ((0.3, 0.5), (0.4, -0.2))


class NoiseControl(Stationary):
    """Active noise control: a reference that is heard at one or more microphones.

    It is for ``FxLMS(problem.secondary_path)``, or with several loudspeakers or microphones for
    ``MultichannelFxLMS``; the filter simulates that path, and may have a wrong ``path_model``.
    The desired signal is what the microphones hear with control off, from rest.
    ``optimum`` holds the Wiener controller, and ``minimum_mse`` the mean power that it leaves.
    The misadjustment is measured against that.

    Args:
        taps: The controller's length, for each loudspeaker.
        snr_db: Each microphone's own noise lies this far below their mean power.
        primary_path: From the reference to each microphone: ``(length,)`` or ``(length, sensors)``.
        secondary_path: From each loudspeaker to each microphone: ``(length,)`` or
            ``(length, sources, sensors)``. By default there are two of each.
        input: The reference's ``Input``. By default it is white, and of unit power.
        noise: The ``Noise`` of each microphone.
        initial_weights: The weights from which a study's filters start.

    >>> asp.NoiseControl(taps=2, primary_path=[0, 1, 3], secondary_path=[0, 2]).optimum.round(4)
    array([0.5, 1.5])
    """

    taps: int = static(default=16)
    snr_db: float = 30.0
    primary_path: Numbers = vector(default=_PRIMARY, kw_only=True)
    secondary_path: Numbers = vector(default=_SECONDARY, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        check_size("taps", self.taps)
        self._take_options()
        check_snr(self.snr_db)
        primary, secondary = (self._path(name) for name in ("primary_path", "secondary_path"))
        heard = primary.reshape(len(primary), -1)
        paths = secondary[:, None, None] if secondary.ndim == 1 else secondary
        if primary.ndim > 2 or paths.ndim != 3 or paths.shape[2] != heard.shape[1]:
            raise ValueError(
                "primary_path must be (length, sensors) and secondary_path (length, sources, "
                f"sensors), or both (length,). They are {primary.shape} and {secondary.shape}."
            )
        self._input._refuse("NoiseControl", "rectifier")
        optimum, driven = wiener_controller(heard, paths, self.taps, self._input)
        heard = np.pad(heard, ((0, len(driven) - len(heard)), (0, 0)))
        sensors, own_noise = heard.shape[1], self._input.noise_var or 0
        power = self._input._output_power(heard) / sensors
        noise_std = self._noise._deviation(power, self.snr_db)
        left = self._input._output_power(heard - driven) + own_noise * np.sum(abs(driven) ** 2)
        derived = {
            "optimum": optimum.reshape(self.taps, *secondary.shape[1:2]),
            "minimum_mse": left / sensors + noise_std**2 * self._noise._mean_gain,
            "paths": np.stack([heard, heard - driven]),
            "noise_std": noise_std,
        }
        self._set(primary_path=primary, secondary_path=secondary, _derived=derived)

    def _path(self, name: str) -> np.ndarray:
        path = np.atleast_1d(np.asarray(as_array(name, getattr(self, name))))
        check_finite(name, path)
        if not path.any():
            raise ValueError(f"{name} must have a nonzero coefficient.")
        return path.astype(np.result_type(path, float))

    def check_algorithm(self, algorithm: Filter) -> None:
        for part in with_parts(algorithm) if is_ours(algorithm) else ():
            own, true = np.ravel(getattr(part, "secondary_path", [])), self.secondary_path.ravel()
            if not (parts_of(part) or (own.size == true.size and np.allclose(own, true))):
                raise ValueError(
                    "In NoiseControl the filter simulates the loudspeakers, so it must be an FxLMS "
                    "or a MultichannelFxLMS with the problem's secondary_path; this "
                    f"{type(algorithm).__name__} is not. Give a wrong model of the path as "
                    "path_model. To learn the path, use OnlineNoiseControl."
                )

    def draw(self, key: Array, steps: int) -> Trial:
        (primary, left), dtype = self._derived["paths"], self._dtype
        sensors = primary.shape[1]
        white = gaussian.table(jax.random.key_data(key), 0, 0, (steps, 1 + sensors), dtype)
        reference, seen, noise = white[:, 0], white[:, 0], white[:, 1:]
        if self._given("input") is not None:
            reference, seen = self._input._whole(jax.random.fold_in(key, sensors), dtype, 0, steps)
        if not self._noise._is_plain:
            noise = columns(lambda own: self._noise._whole(own, dtype, steps), key, sensors)

        def heard(paths: Array, signal: Array) -> Array:
            return jnp.stack([from_rest(path, signal) for path in paths.T], axis=1)

        noise *= self._derived["noise_std"]
        desired, least = (heard(paths, reference) + noise for paths in (primary, left))
        if self._input.noise_var is not None:
            least -= heard(primary - left, seen - reference)
        desired, least = (x if sensors > 1 else x[:, 0] for x in (desired, least))
        return Trial(desired, seen, plant=jnp.ravel(self.optimum), noise=least)


def wiener_controller(
    primary: np.ndarray, secondary: np.ndarray, taps: int, source: Input
) -> tuple[np.ndarray, np.ndarray]:
    """The best ``(taps · sources,)`` weights, and their ``(length, sensors)`` response."""
    length, sensors = max(len(primary), len(secondary) + taps - 1), primary.shape[1]
    memory.check_taps(taps, 32 * length * taps * secondary[0].size)

    def spread(path: np.ndarray) -> np.ndarray:
        padded = np.pad(path, (0, length - taps + 1 - len(path)))
        return scipy.linalg.convolution_matrix(padded, taps)

    # Its axes are the time, the sensor, the tap and the source.
    A = np.apply_along_axis(spread, 0, secondary).transpose(0, 3, 1, 2).reshape(length, sensors, -1)
    b = np.pad(primary, ((0, length - len(primary)), (0, 0)))
    rows, wanted = A, b
    if not source._is_white or source.noise_var:
        root = colour.colouring(source._autocorrelation(length))
        rows = np.concatenate([np.tensordot(root, A, 1), np.sqrt(source.noise_var or 0) * A])
        wanted = np.concatenate([root @ b, 0 * b])
    optimum = np.linalg.lstsq(rows.reshape(wanted.size, -1), wanted.ravel())[0]
    return optimum, A @ optimum
