"""Find a plant that has poles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core import gaussian
from jaxasp._core.arrays import pushed
from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply
from jaxasp._core.pytree import static, vector
from jaxasp._filters.numerics.convolution import from_rest
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.arguments import (
    Numbers,
    check_snr,
    checked_response,
)
from jaxasp._studies.problems.base import DataFacts, Trial
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise
from jaxasp._studies.problems.options import option
from jaxasp._studies.problems.textbook import Stationary


class IIRIdentification(Stationary):
    """Identify the plant ``lfilter(numerator, denominator, u)``, from rest.

    ``optimum`` holds the plant as ``EquationError`` and ``OutputError`` lay out their weights, so
    the weight deviation is for those two alone. ``minimum_mse`` is the variance of the noise that
    is added to the plant's output. The misadjustment is measured against that.

    Args:
        numerator: The plant's coefficients on its input.
        denominator: The plant's coefficients on its output. Their roots must lie inside the unit
            circle.
        snr_db: The noise lies this far below the plant's output. ``math.inf`` means none.
        taps: The filter's length; by default the numerator's. An FIR filter needs many more.
        input: An ``Input``, or the name of its distribution. By default it is white.
        noise: A ``Noise``, or the name of its distribution.
        initial_weights: The weights from which a study's filters start.

    >>> asp.IIRIdentification([1, 0.5], [1, -1.6, 0.8]).optimum
    array([ 1. ,  0.5,  1.6, -0.8])
    """

    numerator: Numbers = vector(default=(0.2, 0.1))
    denominator: Numbers = vector(default=(1.0, -1.6, 0.8))
    snr_db: float = 30.0
    taps: int = static(default=None, kw_only=True)
    input: Input | str | None = option()
    noise: Noise | str | None = option()

    def __post_init__(self) -> None:
        b, a = (
            checked_response(name, getattr(self, name)) for name in ("numerator", "denominator")
        )
        self._set(numerator=b, denominator=a, taps=len(b) if self.taps is None else self.taps)
        check_size("taps", self.taps, at_least=len(b))
        self._take_options()
        check_snr(self.snr_db)
        if len(a) < 2 or not a[0] or np.abs(np.roots(a)).max() >= 1:
            raise ValueError(
                f"denominator must start with a nonzero coefficient, and have one or more roots, "
                f"all inside the unit circle. It is {a.tolist()}."
            )
        b, feedback = b / a[0], -a[1:] / a[0]
        self._input._refuse("IIRIdentification", "rectifier")
        noise_std = self._noise._deviation(_output_power(b, a / a[0], self._input), self.snr_db)
        optimum = np.concatenate([b, np.zeros(self.taps - len(b)), feedback])
        minimum = noise_std**2 * self._noise._mean_gain
        self._set(_derived={"optimum": optimum, "minimum_mse": minimum, "noise_std": noise_std})

    def draw(self, key: Array, steps: int) -> Trial:
        optimum = jnp.asarray(self.optimum, self._dtype)
        white = gaussian.normal_pair(jax.random.key_data(key), 0, 0, (steps, 1), self._dtype)
        u, seen, noise = white[0][:, 0], white[0][:, 0], white[1][:, 0]
        if self._given("input") is not None:
            u, seen = self._input._whole(key, self._dtype, 0, steps)
        if not self._noise._is_plain:
            noise = self._noise._whole(key, self._dtype, steps)
        noise *= self._derived["noise_std"]

        def step(recent: Array, drive: Array) -> tuple[Array, Array]:
            output = apply(optimum[self.taps :], recent) + drive
            return pushed(recent, output), output

        drive = from_rest(optimum[: len(self.numerator)], u)
        _, output = lax.scan(step, jnp.zeros_like(optimum[self.taps :]), drive)
        return Trial(output + noise, seen, plant=optimum, noise=noise)

    def data_facts(self) -> DataFacts:
        return super().data_facts().replace(noise_is_independent=self._noise._is_white)


def _output_power(b: np.ndarray, a: np.ndarray, source: Input) -> float:
    """The plant's, where ``a[0]`` is 1."""

    def on_white(b: np.ndarray, a: np.ndarray) -> float:
        lags, gain = colour.ar_autocorrelation(-a[1:], len(b))
        return colour.output_power(b, lags) / gain**2

    zeros = np.ones(1) if source.ma is None else source.ma
    poles = np.ones(1) if source.ar is None else np.append(1, -source.ar)
    gain = on_white(np.convolve(b, zeros), np.convolve(a, poles)) / on_white(zeros, poles)
    return gain * (source.power or 1)
