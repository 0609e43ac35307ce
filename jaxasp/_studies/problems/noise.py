"""The noise that a problem adds to a signal."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import Pytree, static, vector
from jaxasp._studies.problems import gaussian, samples
from jaxasp._studies.problems.options import check_scalar, optional_signal
from jaxasp._studies.problems.process import Process

_START, _SAMPLES = 0, 2  # streams of the noise's own key


class Noise(Pytree):
    """The noise of ``SystemIdentification`` or ``ChannelEqualization``.

    Args:
        distribution: ``"gaussian"``, ``"uniform"``, ``"binary"``, ``"laplacian"``, ``"student-t"``
            or ``"stable"``, which is symmetric. A complex sample has two independent parts.
        variance: In place of the problem's ``snr_db``. For Student's t with no variance, it is the
            square of the scale. Stable noise is scaled as that which has it at ``alpha=2``.
        dof: The degrees of freedom of Student's t.
        alpha: The exponent of stable noise, up to 2, where it is Gaussian.
        dispersion: In place of ``variance``, the γ of stable noise's ``E exp(jtv) = exp(−γ|t|^α)``.
        ar: Colours it, as for an ``Input``. The distribution is then that of its innovations.
        ma: Likewise.

    >>> asp.SystemIdentification(4, noise=asp.Noise("uniform", variance=0.25)).noise_var
    0.25
    """

    distribution: str = static(default="gaussian")
    _: dataclasses.KW_ONLY
    variance: Any = None
    dof: Any = None
    alpha: Any = None
    dispersion: Any = None
    ar: Any = vector(default=None, kw_only=True)
    ma: Any = vector(default=None, kw_only=True)
    _process: Any = dataclasses.field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, samples.DISTRIBUTIONS)
        for name, owner in {"dof": "student-t", "alpha": "stable", "dispersion": "stable"}.items():
            if (value := getattr(self, name)) is not None:
                check_scalar(name, value, above=0, **({"at_most": 2} if name == "alpha" else {}))
                if owner != self.distribution:
                    raise ValueError(f"{name} is for {owner} noise, not {self.distribution}.")
            elif owner == self.distribution and name != "dispersion":
                raise TypeError(f"{owner} noise needs {name}: asp.Noise({owner!r}, {name}=1.5).")
        if self.variance is not None:
            check_scalar("variance", self.variance, at_least=0)
            if self.dispersion is not None:
                raise ValueError("variance and dispersion both set the level. Give one.")
        ar, ma = optional_signal("ar", self.ar), optional_signal("ma", self.ma)
        self._set(ar=ar, ma=ma, _process=Process.of(ar, ma))

    def _deviation(self, signal_power: float, snr_db: float) -> float:
        """The factor on its samples."""
        if self.variance is None and self.dispersion is None:
            return np.sqrt(signal_power) * 10 ** (-snr_db / 20)
        if snr_db != 30:
            raise ValueError(f"snr_db={snr_db:g} has no effect, as the noise states its level.")
        if self.dispersion is None:
            return np.sqrt(self.variance)
        return 2**0.5 * self.dispersion ** (1 / self.alpha)

    @property
    def _has_variance(self) -> bool:
        return (self.dof is None or self.dof > 2) and (self.alpha is None or self.alpha == 2)

    @property
    def _is_white(self) -> bool:
        return self.ar is None and self.ma is None

    @property
    def _is_plain(self) -> bool:
        """Whether a problem draws it in its own way, as when it is given no ``Noise``."""
        return self.distribution == "gaussian" and self._is_white

    def _white(self, key: Array, stream: int, start: Any, count: int, dtype: Any) -> Array:
        shaping = self.alpha if self.dof is None else self.dof
        table = samples.white(self.distribution, shaping, key, stream, start, (count, 1), dtype)
        return table[:, 0]

    def _begin(self, key: Array, dtype: Any) -> Any:
        """Takes the words of a trial's key."""
        key, process = samples.subkey(key, 0), self._process
        normals = gaussian.normal(key, _START, 2**30, (1, process.order + 1), dtype)[0]
        return key, process.begin(normals, self._white(key, _START, 0, process.lead + 1, dtype))[0]

    def _next(self, carry: Any, start: Any, count: int, dtype: Any) -> tuple[Any, Array]:
        key, state = carry
        state, noise = self._process.next(state, self._white(key, _SAMPLES, start, count, dtype))
        return (key, state), noise
