"""Grids: one object that stands for many filters, or for many problems."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_instance
from jaxasp._core.fields import Field, is_static, is_vector
from jaxasp._core.pytree import Pytree, static
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import hyperparameters, with_values
from jaxasp._studies.problems.base import Problem


class Grid(Pytree):
    """What ``grid`` gives for a problem, or for sizes. ``sweep[i, j]`` is one of its points."""

    _base: Any
    _axes: dict[str, list[Any]] = static()

    def __getitem__(self, index: Any) -> Any:
        points = Points(self)
        if len(index := np.index_exp[index]) != len(points.shape):
            raise IndexError(f"This grid has shape {points.shape}. Give an index for each axis.")
        wrapped = [range(length)[i] for i, length in zip(index, points.shape, strict=True)]
        return points[np.ravel_multi_index(wrapped, points.shape)]


def grid(algorithm: Any, **values: Any) -> Any:
    """Every combination of some settings of a filter or of a problem, for ``monte_carlo``.

    Each setting adds an axis to the results, in order, and a problem's come first. Numbers share
    one compilation. A size, such as ``order`` or ``taps``, a name or an object takes one for each
    value, and so does a 0 that turns an option off. For one number of a filter,
    ``asp.LMS(step_size=[0.01, 0.1])`` does the same.

    A setting that is a list takes a list of them. One inside an object has a dotted name, as in
    ``**{"noise.alpha": [1.2, 1.6]}``. Where ``taps`` is swept, the ``mean_weights`` of shorter
    filters end in zeros.

    >>> sweep = asp.grid(asp.NLMS(), step_size=[0.1, 0.5, 1], regularization=[0, 1])
    >>> noises = asp.grid(asp.SystemIdentification(4), snr_db=[10, 20, 30, 40])
    >>> asp.monte_carlo({"NLMS": sweep}, noises, trials=8, steps=20)["NLMS"].mse.shape
    (4, 3, 2, 20)
    """
    check_instance("algorithm", algorithm, (Filter, Problem, Grid), "asp.NLMS(), or a problem")
    base = base_of(algorithm)
    fields = {name: _field(base, name) for name in values}
    is_plain = isinstance(algorithm, Filter)
    if is_plain and all(_are_numbers(fields[name], value) for name, value in values.items()):
        axes = [np.ravel(as_array(name, value)) for name, value in values.items()]
        mesh = np.meshgrid(*axes, indexing="ij", sparse=True)
        lists = (pair for pair in hyperparameters(algorithm) if np.ndim(pair[1]))
        first = {name: np.reshape(x, np.shape(x) + (1,) * len(mesh)) for name, x in lists}
        return with_values(algorithm, first | dict(zip(values, mesh, strict=True)))
    earlier = algorithm._axes if isinstance(algorithm, Grid) else {}
    swept = earlier | {name: _listed(name, value) for name, value in values.items()}
    if twice := (earlier.keys() & values.keys()) | (_arrays(base).keys() & swept.keys()):
        raise ValueError(f"{min(twice)} is swept twice. List all its values at once.")
    firsts = {name: axis[0] for name, axis in swept.items()}
    for name in values:  # so that a bad value is found now, and not far into a study
        for value in swept[name][:: 1 + len(swept[name]) // 100]:
            with_values(base, firsts | {name: value})
    return Grid(base, swept)


def base_of(value: Any) -> Any:
    return value._base if isinstance(value, Grid) else value


def _field(node: Any, name: str) -> Field:
    head, _, rest = name.partition(".")
    known = {field.name: field for field in dataclasses.fields(node) if field.init}
    if head not in known:
        kind = type(node).__name__
        raise ValueError(f"{kind} has no setting {head!r}. It has: {', '.join(known)}.")
    if rest and not isinstance(getattr(node, head), Pytree):
        raise ValueError(f"To sweep {name}, first give {head}= the object that holds it.")
    return _field(getattr(node, head), rest) if rest else known[head]


def _are_numbers(field: Field, values: Any) -> bool:
    listed = values if isinstance(values, list | tuple) else []
    if is_static(field) or any(isinstance(x, Pytree) for x in listed):
        return False
    if field.default is None and any(x is None for x in listed):  # which turns an option off
        return False
    return not (is_vector(field) and (any(map(np.ndim, listed)) or np.ndim(values) > 1))


def _listed(name: str, values: Any) -> list[Any]:
    if hasattr(values, "__array__"):
        values = np.atleast_1d(values).tolist()
    is_many = isinstance(values, Sequence) and not isinstance(values, str)
    if not (listed := list(values) if is_many else [values]):
        raise ValueError(f"{name} must have at least one value.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _arrays(base: Any) -> dict[str, np.ndarray]:
    """The settings of a filter that are arrays, broadcast to one shape."""
    numbers = hyperparameters(base) if isinstance(base, Filter) else ()
    swept = {name: value for name, value in numbers if np.ndim(value)}
    try:
        return dict(zip(swept, np.broadcast_arrays(*swept.values()), strict=True))
    except ValueError as error:
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in swept.items())
        raise ValueError(
            f"These settings do not broadcast: {shapes}. Use asp.grid for every combination."
        ) from error


class Points(Sequence[Any]):
    """The filters or the problems that a value stands for: just itself, if it is no grid.

    Each is made when it is asked for, so that an absurd grid can be refused first.
    """

    def __init__(self, value: Any) -> None:
        self._base, self._axes = base_of(value), value._axes if isinstance(value, Grid) else {}
        self._arrays = _arrays(self._base)
        self._inner = next(iter(self._arrays.values())).shape if self._arrays else ()
        self.shape = *map(len, self._axes.values()), *self._inner
        if not len(self):
            raise ValueError(f"{', '.join(self._arrays)} must have at least one value.")

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Any:
        if index >= len(self):
            raise IndexError(index)
        if not self.shape:
            return self._base
        places, outer = np.unravel_index(index, self.shape), len(self._axes)
        pairs = zip(self._axes.items(), places, strict=False)
        point = with_values(self._base, {k: v[places[outer:]] for k, v in self._arrays.items()})
        return with_values(point, {name: axis[i] for (name, axis), i in pairs})

    @property
    def settings(self) -> dict[str, np.ndarray]:
        """The swept values, each in the grid's shape. What is no number is given in words."""
        settings = {}
        for i, (name, axis) in enumerate(self._axes.items()):
            values = np.array(axis if all(map(_is_number, axis)) else _in_words(axis))
            settings[name] = values.reshape(-1, *[1] * (len(self.shape) - i - 1))
        return {k: np.broadcast_to(v, self.shape) for k, v in (settings | self._arrays).items()}

    def kinds(self) -> Iterator[tuple[Any, int]]:
        """One point for each group that differ only in traced numbers, with the group's size."""
        places = [
            range(1 if _are_numbers(_field(self._base, name), axis) else len(axis))
            for name, axis in self._axes.items()
        ]
        size = len(self) // math.prod(map(len, places))
        for place in itertools.product(*places, *([0] for _ in self._inner)):
            yield self[np.ravel_multi_index(place, self.shape) if place else 0], size


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex)


def _in_words(values: Sequence[Any]) -> list[str]:
    """Short labels, which are numbered if they would not all differ."""

    def label(value: Any) -> str:
        if isinstance(value, Pytree):
            fields = (f for f in dataclasses.fields(value) if f.init)  # type: ignore[arg-type]
            given = ((f.name, label(getattr(value, f.name)), label(f.default)) for f in fields)
            changed = (f"{name}={words}" for name, words, usual in given if words != usual)
            return f"{type(value).__name__}({', '.join(changed)})"
        if isinstance(value, list | tuple) or np.ndim(value):
            return (
                f"[{', '.join(map(label, value))}]" if len(value) <= 5 else f"[{len(value)} values]"
            )
        if _is_number(value) or isinstance(value, np.number):
            return f"{value:.4g}"
        return str(getattr(value, "__name__", value))

    labels = [*map(label, values)]
    return (
        labels if len(set(labels)) == len(labels) else [f"{i}: {x}" for i, x in enumerate(labels)]
    )
