"""Filters from text such as ``nlms:step_size=0.2``, with defaults that suit the signals at hand."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from jaxasp._core.checks import check_choice
from jaxasp._core.fields import annotated, is_static, is_vector
from jaxasp._filters import catalogue
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.scale import Scale, of_white_noise
from jaxasp._filters.contract.settings import settings, with_values

SYNTAX = "NAME[:SETTING=VALUE...], as in nlms:step_size=0.2:regularization=1e-3"
SHORTCUTS = ("step_size", "forgetting", "regularization")
_TYPICAL = of_white_noise(taps=4)


def names() -> list[str]:
    return list(catalogue.offered())


def cost_class(spec: str | Filter) -> str:
    """``"block"``, ``"linear"``, ``"quadratic"`` or ``"cubic"``."""
    return catalogue.cost_of(spec if isinstance(spec, Filter) else _suited(spec, _TYPICAL))


def is_unit_free(spec: str, shortcuts: Mapping[str, float]) -> bool:
    """Whether every setting that the user gave means the same in any units of the input.

    One does if its default stays the same for a louder input. One with no default may not.
    """
    given = {setting.partition("=")[0].replace("-", "_") for setting in _split(spec)[2]}
    louder = of_white_noise(_TYPICAL.taps, 4.0)._replace(desired_power=_TYPICAL.desired_power)
    defaults = zip(*(settings(_suited(spec, scale)) for scale in (_TYPICAL, louder)), strict=True)
    return all(
        is_vector(field) or (usual is not None and usual == other)
        for (key, field, usual), (_, _, other) in defaults
        if key in given or field.name in shortcuts
    )


def build(
    specs: list[str],
    scale: Scale,
    shortcuts: Mapping[str, float],
    grid: Callable[..., Filter] | None = None,
) -> dict[str, Filter]:
    """The filter of each ``NAME[:SETTING=VALUE...]``. Values with commas are swept.

    Sizes can be swept only if there is a function ``grid``.
    """
    built, unused = {}, set(shortcuts)
    for spec in specs:
        name, _, given = _split(spec)
        algorithm = _suited(spec, scale)
        fields = {key: field for key, field, _ in settings(algorithm)}
        values: dict[str, str | float | list[float] | np.ndarray] = {
            key: shortcuts[f.name] for key, f in fields.items() if f.name in shortcuts
        }
        unused -= {fields[key].name for key in values}
        swept: list[str] = []
        sizes: dict[str, list[float]] = {}
        for setting in reversed(given):
            key, _, text = setting.partition("=")
            if key in fields and annotated(fields[key], "str") and re.search("[a-df-z]", text):
                values[key] = text
                continue
            key, numbers = _parse(setting)
            if key in fields and is_vector(fields[key]):
                values[key] = numbers
            elif len(numbers) == 1:
                values[key] = numbers[0]
            elif grid and key in fields and is_static(fields[key]):
                sizes = {key: numbers} | sizes
                swept.append(setting)
            else:
                values[key] = np.reshape(numbers, [-1] + [1] * (len(swept) - len(sizes)))
                swept.append(setting)
        label = " ".join([name.upper(), *(s for s in spec.split(":")[1:] if s not in swept)])
        if label in built:
            raise ValueError(f"{label} is given twice. List its values at once: step_size=0.1,0.5.")
        algorithm = with_values(algorithm, values)
        built[label] = grid(algorithm, **sizes) if grid and sizes else algorithm
    if unused:
        raise ValueError(f"No chosen algorithm has the setting {', '.join(sorted(unused))}.")
    return built


def _suited(spec: str, scale: Scale) -> Filter:
    """The filter that a spec names, before its numbers are applied."""
    name, parts, _ = _split(spec)
    kinds = catalogue.offered()
    return kinds[name].suited_to(scale, **{key: kinds[part] for key, part in parts.items()})


def _split(spec: str) -> tuple[str, dict[str, str], list[str]]:
    """The name, the names of any inner filters by their settings, and the other settings."""
    name, *given = spec.split(":")
    name = _known(name)
    places = catalogue.parts_of(catalogue.offered()[name].suited_to(_TYPICAL))
    parts, rest = {}, []
    for setting in given:
        key, _, text = setting.partition("=")
        if key in places:
            parts[key] = _known(text)
        else:
            rest.append(setting)
    return name, parts, rest


def _known(name: str) -> str:
    name = name.lower().replace("_", "-")
    check_choice("the algorithm", name, names())
    return name


def _parse(setting: str) -> tuple[str, list[float]]:
    key, _, text = setting.partition("=")
    text = {"true": "1", "false": "0"}.get(text.lower(), text)
    try:
        numbers = [int(part) if part.isdigit() else float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"Cannot read the setting {setting!r}. Write {SYNTAX}.") from None
    return key.replace("-", "_"), numbers
