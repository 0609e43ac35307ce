"""Grids of hyperparameters: a filter whose settings are arrays stands for many filters."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import hyperparameters, with_values

F = TypeVar("F", bound=Filter)


def grid(algorithm: F, **values: Any) -> F:
    """Every combination of the given settings, for ``monte_carlo``. Each adds an axis, in order.

    For one setting, ``asp.LMS(step_size=[0.01, 0.1])`` does the same.

    >>> sweep = asp.grid(asp.NLMS(), step_size=[0.1, 0.5, 1], regularization=[0, 1])
    >>> study = asp.monte_carlo({"NLMS": sweep}, asp.SystemIdentification(4), trials=8, steps=20)
    >>> study["NLMS"].mse.shape
    (3, 2, 20)
    """
    check_instance("algorithm", algorithm, Filter, "asp.NLMS()")
    axes = [np.ravel(as_array(name, value)) for name, value in values.items()]
    mesh = np.meshgrid(*axes, indexing="ij", sparse=True)
    return with_values(algorithm, dict(zip(values, mesh, strict=True)))


def expand(algorithm: Filter) -> tuple[dict[str, np.ndarray], Sequence[Filter]]:
    """The swept settings, broadcast to the grid's shape, and the filter at each point."""
    swept = {name: value for name, value in hyperparameters(algorithm) if np.ndim(value)}
    if not swept:
        return {}, [algorithm]
    try:
        settings = dict(zip(swept, np.broadcast_arrays(*swept.values()), strict=True))
    except ValueError as error:
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in swept.items())
        raise ValueError(
            f"These settings do not broadcast: {shapes}. Use asp.grid for every combination."
        ) from error
    if not (points := _Points(algorithm, settings)):
        raise ValueError(f"{', '.join(settings)} must have at least one value.")
    return settings, points


class _Points(Sequence[Filter]):
    """Each is made when it is asked for, so that an absurd grid can be refused first."""

    def __init__(self, algorithm: Filter, settings: dict[str, np.ndarray]) -> None:
        self._algorithm, self._settings = algorithm, settings

    def __len__(self) -> int:
        return next(iter(self._settings.values())).size

    def __getitem__(self, index: Any) -> Any:
        return with_values(self._algorithm, {k: v.flat[index] for k, v in self._settings.items()})
