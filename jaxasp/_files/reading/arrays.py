"""Named arrays, as NumPy, MATLAB and Octave files hold them."""

import functools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.recording import Recording, Source, check_fits
from jaxasp._files.reading.time.clock import Clock, recognised

# An array, a struct, or None for whatever is not plain numbers.
Variable: TypeAlias = "np.ndarray | Mapping[str, Variable] | None"

# A rate may be marked as that of one signal: fs_u, u_fs, fs1, or a field of the same struct.
_RATE = re.compile(r"(?:(.*)[._])?(?:fs|rate|sr|sampl(?:e|ing)_?rate)(?:_(.+)|(\d+))?", re.I)
_STEP = re.compile(r"(?:(.*)[._])?(?:dt|ts|t?interval|sample_?interval)(?:_(.+)|(\d+))?", re.I)


class Arrays(Recording):
    """Each vector is a column. A matrix ``x`` is the columns ``x:1``, ``x:2`` and so on."""

    def __init__(self, path: str, variables: Variable) -> None:
        """``variables`` is one array, or a dict."""
        self.path, self.names = path, []
        self._columns: list[np.ndarray] = []
        self._matrices: dict[str, list[int]] = {}
        self._unusable: dict[str, str] = {}
        self._scalars: dict[str, float] = {}
        for name, array in _flatten("", variables):
            self._add(name, array)
        if not self._columns:
            found = "".join(f" {n or 'It'} {why}." for n, why in list(self._unusable.items())[:3])
            raise ValueError(f"{path} holds no signal.{found} Save vectors or matrices of numbers.")
        self.numeric = list(range(len(self._columns)))
        self._rates, steps = self._marked(_RATE), self._marked(_STEP)
        self.is_rate_firm = bool(self._rates)
        self._rates = self._rates or {mark: float(f"{1 / x:.12g}") for mark, x in steps.items()}

    def _add(self, name: str, array: np.ndarray) -> None:
        shape, array = array.shape, array.squeeze()
        if array.dtype.kind not in "biufc":
            self._unusable[name] = "does not hold plain numbers"
        elif array.ndim > 2 or not array.size:
            self._unusable[name] = f"has the shape {shape}"
        elif array.ndim == 0 and name:
            self._unusable[name] = "is a single number"
            if array.dtype.kind in "iuf" and 1e-100 < float(array) < 1e100:
                self._scalars[name] = float(array)
        elif array.ndim < 2:
            self._columns.append(array.ravel())
            self.names.append((name,) if name else ())
        else:
            if array.shape[1] > max(len(array), 16):
                warn(f"{self.path}: {name or 'the array'} is {shape}, so each row is one signal.")
                array = array.T
            self._matrices[name] = [len(self._columns) + i for i in range(array.shape[1])]
            self._columns += list(array.T)
            self.names += [(f"{name}:{i + 1}",) if name else () for i in range(array.shape[1])]

    def _named(self, text: str) -> list[int]:
        if text and text in self._matrices:
            return self._matrices[text]
        if text in self._unusable:
            raise ValueError(f"{self.path}: {text} {self._unusable[text]}. Choose a vector.")
        return super()._named(text)

    @functools.cached_property
    def clocks(self) -> dict[int, Clock]:
        found = {}
        leaders = {columns[0] for columns in self._matrices.values()}
        for i, values in enumerate(self._columns if len(self._columns) > 1 else []):
            names = () if i in leaders else self.names[i]
            head = values[:2000]
            if clock := recognised(names, i in leaders, head, lambda x=values: x.astype(float)):  # type: ignore[misc]
                found[i] = clock
        return found

    def _may_time(self, clock: int, column: int) -> bool:
        return len(self._columns[clock]) == len(self._columns[column])

    def _fit(self, clock: int, column: int) -> tuple[float | tuple[float, ...], ...]:
        """``a.t`` is for ``a.x``, and ``t2`` for ``x2``."""
        shared = set(self._marks(clock)) & set(self._marks(column))
        return len(shared), *super()._fit(clock, column)

    def rate_of(self, column: int) -> float | None:
        own = next((self._rates[part] for part in self._marks(column) if part in self._rates), None)
        sole = next(iter(self._rates.values())) if len(set(self._rates.values())) == 1 else None
        return own or super().rate_of(column) or sole

    def _marks(self, column: int) -> list[str]:
        """What may mark a rate as this column's, from the closest match to none."""
        name = self.label(column).partition(":")[0].lower()
        pieces = re.split(r"[._]|(?<=[a-z])(?=\d)", name)
        return [name, name.rpartition(".")[0] or name, *pieces[::-1], ""]

    def _marked(self, kind: re.Pattern[str]) -> dict[str, float]:
        """The scalars of a kind, by their marks. That of ``heart_rate`` fits no signal."""
        found = {}
        for name, value in self._scalars.items():
            if match := kind.fullmatch(name):
                mark = ".".join(filter(None, match.groups())).lower()
                is_field = name.lower().startswith(f"{mark}.")
                if is_field or any(mark in self._marks(i) for i in self.numeric):
                    found[mark] = value
        return found

    def source(self, columns: Sequence[int], missing: Collection[int] = ()) -> Source:
        chosen = [self._columns[column] for column in columns]
        if len({len(column) for column in chosen}) > 1:
            lengths = ", ".join(f"{self.label(i)} has {len(self._columns[i])}" for i in columns[:8])
            raise ValueError(f"{self.path}: {lengths} samples. Choose columns of one length.")
        check_fits(self.path, 8 * len(chosen) * len(chosen[0]))
        return self._held(np.column_stack(chosen), columns, missing)


def _flatten(name: str, value: Variable) -> Iterator[tuple[str, np.ndarray]]:
    """Every array, with the fields of a struct or record named ``outer.inner``."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}" if name else field, inner)
    else:
        yield name, np.asarray(None if isinstance(value, list) else value)
