"""The filter that the user chose, and its settings for the signals at hand."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxasp._core.checks import check_instance, check_one_number
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.scale import measure
from jaxasp._filters.contract.settings import check_single, hyperparameters
from jaxasp._recordings import specs
from jaxasp._recordings.reporter import Words


class ChosenFilter(NamedTuple):
    algorithm: str | Filter  # a spec, whose settings come from the signals, or a finished filter
    taps: int
    shortcuts: Mapping[str, float]  # settings that were given beside a spec

    @property
    def label(self) -> str:
        return self.algorithm if isinstance(self.algorithm, str) else type(self.algorithm).__name__

    def build(self, u: np.ndarray, d: np.ndarray, words: Words) -> Filter:
        """The filter, with defaults that suit these signals."""
        _check_learnable(u, d, words)
        if isinstance(self.algorithm, Filter):
            return self.algorithm
        (built,) = specs.build([self.algorithm], measure(u, d, self.taps), self.shortcuts).values()
        for name, value in hyperparameters(built):
            if np.ndim(value):
                raise ValueError(f"Give one value of {name}; only {words.compare} sweeps a list.")
        return built


def checked_shortcuts(algorithm: str | Filter | None, **settings: float | None) -> dict[str, float]:
    """The settings that a Python caller gave, once they are known to go with the ``algorithm``."""
    given = {name: value for name, value in settings.items() if value is not None}
    for name, value in given.items():
        check_one_number(name, value)
    if not isinstance(algorithm, str | None):
        check_instance("algorithm", algorithm, Filter, "asp.NLMS(0.5)")
        check_single(algorithm)
        if given:
            raise ValueError(
                f"algorithm is a filter, which is used as it is. Set {', '.join(given)} in the "
                'filter, or give a name, as in algorithm="nlms".'
            )
    return {name: float(value) for name, value in given.items()}


def _check_learnable(u: np.ndarray, d: np.ndarray, words: Words) -> None:
    if np.isnan(d).all():
        raise ValueError(f"The desired signal has no values to learn from. Check {words.desired}.")
    if not u.any():
        raise ValueError(
            f"The input is silent or constant, so it explains nothing. Check {words.input}."
        )
    for name, peak in ("input", abs(u).max()), ("desired signal", np.nanmax(abs(d))):
        if peak and not 1e-50 < peak < 1e50:
            raise ValueError(f"The {name} peaks at {peak:.3g}. Rescale it to be nearer to 1.")
