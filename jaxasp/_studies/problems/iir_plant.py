"""Find a plant that has poles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.checks import check_size
from jaxasp._core.equation import apply
from jaxasp._core.pytree import static, vector
from jaxasp._filters.numerics.convolution import from_rest
from jaxasp._studies.problems import colour, gaussian
from jaxasp._studies.problems.base import Floor, Trial
from jaxasp._studies.problems.options import check_snr
from jaxasp._studies.problems.textbook import Stationary, checked_response


class IIRIdentification(Stationary):
    """Identify the plant ``lfilter(numerator, denominator, u)``, from rest, on white input.

    ``optimum`` holds the plant as ``EquationError`` and ``OutputError`` lay out their weights, so
    the weight deviation is for those two alone. ``minimum_mse`` is the variance of the noise.

    Args:
        numerator: The plant's.
        denominator: Likewise. It must be stable.
        snr_db: White noise lies this far below the plant's output. ``math.inf`` means none.
        taps: The filter's length; by default the numerator's. An FIR filter needs many more.
        initial_weights: Those from which a study's filters start.

    >>> asp.IIRIdentification([1, 0.5], [1, -1.6, 0.8]).optimum
    array([ 1. ,  0.5,  1.6, -0.8])
    """

    numerator: Any = vector(default=(0.2, 0.1))
    denominator: Any = vector(default=(1.0, -1.6, 0.8))
    snr_db: float = 30.0
    taps: int = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        b, a = (
            checked_response(name, getattr(self, name)) for name in ("numerator", "denominator")
        )
        self._set(numerator=b, denominator=a, taps=len(b) if self.taps is None else self.taps)
        check_size("taps", self.taps, at_least=len(b))
        self._take_initial_weights()
        check_snr(self.snr_db)
        if len(a) < 2 or not a[0] or np.abs(np.roots(a)).max() >= 1:
            raise ValueError(
                f"denominator must start with a nonzero coefficient, and have one or more roots, "
                f"all inside the unit circle. It is {a.tolist()}."
            )
        b, feedback = b / a[0], -a[1:] / a[0]
        lags, gain = colour.ar_autocorrelation(feedback, len(b))
        noise_var = colour.output_power(b, lags) / gain**2 * 10 ** (-self.snr_db / 10)
        optimum = np.concatenate([b, np.zeros(self.taps - len(b)), feedback])
        self._set(_derived={"optimum": optimum, "minimum_mse": noise_var})

    def draw(self, key: Array, steps: int) -> Trial:
        optimum = jnp.asarray(self.optimum, self._dtype)
        white = gaussian.normal_pair(jax.random.key_data(key), 0, 0, (steps, 1), self._dtype)
        u, noise = white[0][:, 0], white[1][:, 0] * jnp.sqrt(self._derived["minimum_mse"])

        def step(recent: Array, drive: Array) -> tuple[Array, Array]:
            output = apply(optimum[self.taps :], recent) + drive
            return jnp.concatenate([output[None], recent[:-1]]), output

        drive = from_rest(optimum[: len(self.numerator)], u)
        _, output = lax.scan(step, jnp.zeros_like(optimum[self.taps :]), drive)
        return Trial(output + noise, u, plant=optimum, noise=noise)

    def _floor(self) -> Floor:
        return Floor(self.minimum_mse, independent=True)
