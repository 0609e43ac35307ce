"""The built-in filters, found among the package's exports, so that no list of them is kept."""

import dataclasses
import functools
import importlib
import re
from typing import TypeVar

from jaxasp._filters.contract.base import COSTS, Filter
from jaxasp._filters.contract.scale import of_white_noise

Kind = TypeVar("Kind")


def exported(base: type[Kind]) -> list[type[Kind]]:
    """The public classes that derive from this one."""
    package = importlib.import_module("jaxasp")
    exports = (getattr(package, name) for name in package.__all__)
    return [x for x in exports if isinstance(x, type) and issubclass(x, base)]


@functools.cache
def built_in() -> dict[str, type[Filter]]:
    """Each filter of a family's folder by its name, in order of names."""
    kinds = [kind for kind in exported(Filter) if _in_family(kind)]
    named = {name_of(kind): kind for kind in sorted(kinds, key=name_of)}
    if hidden := [kind for kind in kinds if kind not in named.values()]:
        raise TypeError(f"Two filters are named {name_of(hidden[0])!r}. Give each its own name=.")
    return named


@functools.cache
def offered() -> dict[str, type[Filter]]:
    """Those on the command line: all but the ones that need an array which no scale tells."""

    def has_defaults(kind: type[Filter]) -> bool:
        try:
            kind.suited_to(of_white_noise(taps=4))
        except TypeError:
            return False
        return True

    return {name: kind for name, kind in built_in().items() if has_defaults(kind)}


def _in_family(kind: type) -> bool:
    return bool(re.match(r"jaxasp\._filters\.(?!contract\.)", kind.__module__))


def name_of(kind: type[Filter]) -> str:
    """The name that the class declares, or else its own with hyphens: ``BlockLMS`` is block-lms."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "-", kind.__name__)
    return kind._declared_name or words.lower()


def cost_of(algorithm: Filter) -> str:
    """One of ``COSTS``. A structure declares how the rows of its parts grow with its own taps."""
    power = COSTS.index(algorithm._declared_cost)
    if parts := [COSTS.index(cost_of(part)) for part in parts_of(algorithm).values()]:
        power = max(parts) if power <= 1 else power * max(*parts, 1)
    return COSTS[min(power, len(COSTS) - 1)]


def with_parts(algorithm: Filter) -> list[Filter]:
    """The filter and all those inside it, at any depth."""
    return [algorithm, *(x for part in parts_of(algorithm).values() for x in with_parts(part))]


def parts_of(algorithm: Filter) -> dict[str, Filter]:
    """The filters inside a structure, by their fields."""
    values = {f.name: getattr(algorithm, f.name) for f in dataclasses.fields(algorithm)}  # type: ignore[arg-type]
    return {name: value for name, value in values.items() if isinstance(value, Filter)}
