"""Bias-compensated NLMS, for an input that is measured with noise."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, larger
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, correct
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.scale import Scale


class BCNLMS(Filter, name="bc-nlms"):
    """NLMS that cancels the bias from white noise of variance ``σ²`` on its input::

        x ← x + μ h a* (b − a·x) + μ σ² h (x − c h a* (a·x)),    h = 1 / (δ + ‖a‖²)

    Noise in the rows shrinks the weights of NLMS, and ``μ σ² h x`` pushes them back. The last term,
    which the usual recursion lacks, is for the noise in ``h`` itself; ``c`` is 2 for real data and
    1 for complex. With it, Stein's lemma makes the mean step zero at the plant for Gaussian noise,
    however few the taps. A row that is fainter than the noise alone has ``h`` fade to 0, so silence
    changes nothing.

    It is stable where NLMS is, unless the input has less power than ``σ²`` in some band. A step
    costs O(n).

    Args:
        step_size: ``μ``, which has no unit.
        input_noise_var: ``σ²``, in units of the input's power. 0 gives NLMS.
        regularization: ``δ``, in units of ``‖a‖²``.

    >>> u, noise = np.random.default_rng(0).normal(size=(2, 50_000)).astype("float32")
    >>> for nlms in asp.NLMS(0.002, 1), asp.BCNLMS(0.002, input_noise_var=1):
    ...     print(asp.adapt(nlms, u + noise, u, taps=4).weights[0].round(1))
    0.5
    1.0
    """

    step_size: ArrayLike = 0.1
    input_noise_var: ArrayLike = 0.0
    regularization: ArrayLike = 1e-6

    def check(self) -> None:
        for name in ("step_size", "input_noise_var", "regularization"):
            check_number(name, getattr(self, name), at_least=0)

    @classmethod
    def suited_to(cls, scale: Scale) -> Self:
        noise_var = 1e-6 * scale.input_power  # a stand-in, since the signals do not tell it
        return cls(input_noise_var=noise_var, regularization=scale.faint_energy)

    def update(
        self, state: FilterState, row: Array, desired: Array
    ) -> tuple[FilterState[tuple[()]], Array]:
        output, loudness = apply(row, state.weights), energy(row)
        floor = row.size * self.input_noise_var
        inverse, faint = divide(1, larger(loudness, floor) + self.regularization), loudness < floor
        step = self.step_size * inverse * jnp.where(faint, divide(loudness, floor), 1)
        # σ² times the slope of the step against the energy.
        slope = jnp.where(faint, 1 / row.size, -inverse * self.input_noise_var)
        slope *= self.step_size * inverse * (1 if jnp.iscomplexobj(row) else 2)
        grown = state.weights * (1 + step * self.input_noise_var)
        weights = correct(grown, row.conj(), step * (desired - output) + slope * output)
        return FilterState(weights, ()), output
