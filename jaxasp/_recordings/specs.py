"""Filters by their command-line names, with defaults that suit the signals at hand."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

import jaxasp as filters
from jaxasp._core.checks import check_choice
from jaxasp._filters.contract.base import Filter, with_values
from jaxasp._filters.contract.scale import Scale

SYNTAX = "NAME[:SETTING=VALUE...], as in nlms:step_size=0.2:regularization=1e-3"
SHORTCUTS = ("step_size", "forgetting", "regularization")
# Settings that are stated in the input's units, or that rank directions by their size in those.
_IN_UNITS = {"step_size", "regularization", "leakage", "rank", "threshold", "input_scale"}
_IN_UNITS |= {"initial_var", "process_var", "attraction", "sensitivity", "min_step"}
_NORMALISED = (
    *(filters.NLMS, filters.AffineProjection, filters.IPNLMS, filters.GNGD),
    *(filters.DCTLMS, filters.FDAF, filters.FxLMS),
)


def is_unit_free(spec: str, algorithm: Filter, shortcuts: Mapping[str, float]) -> bool:
    """Whether every setting that the user gave means the same in any units of the input."""
    given = {_parse(setting)[0] for setting in _split(spec)[2]}
    for key, field in _fields(algorithm):
        owner = functools.reduce(getattr, key.split(".")[:-1], algorithm)
        normalised = field.name == "step_size" and isinstance(owner, _NORMALISED)
        if (key in given or field.name in shortcuts) and not normalised and field.name in _IN_UNITS:
            return False
    return True


def _kalman(s: Scale) -> Filter:
    tap_var, noise_var = s.desired_power / s.energy, 1e-2 * s.desired_power
    return filters.Kalman(1e-9 * tap_var, noise_var, noise_var / s.ridge(1e-4 * s.energy))


def _nlms(s: Scale, step_size: float = 0.5) -> Filter:
    return filters.NLMS(step_size, 1e-2 * s.energy)


def _vss_lms(s: Scale) -> Filter:
    """The full step until the error is 25 dB down, and then less, down to a tenth."""
    return filters.VSSLMS(s.lms_step, 10 * s.lms_step / s.desired_power, 0.97, s.lms_step / 10)


def _volterra(s: Scale) -> Filter:
    return filters.Volterra(filters.NLMS(0.5, 1e-2 * _products(s).energy), s.input_rms)


def _products(s: Scale) -> Scale:
    """The scale of the rows that the inner filter of a Volterra filter sees, for white input."""
    peak = s.peak_energy + s.peak_energy**2 / s.input_power
    return s._replace(taps=1, channels=s.size * (s.size + 3) // 2, peak_energy=peak)


DEFAULTS: dict[str, Callable[[Scale], Filter]] = {
    "lms": lambda s: filters.LMS(s.lms_step),
    "nlms": _nlms,
    "ap": lambda s: filters.AffineProjection(2, 0.5, 1e-2 * s.energy),
    "rls": lambda s: filters.RLS(1.0, s.ridge(1e-3 * s.input_power)),
    "qr-rls": lambda s: filters.QRRLS(1.0, s.ridge(1e-6 * s.input_power)),
    "reduced-rank-rls": lambda s: filters.ReducedRankRLS(),
    "steepest-descent": lambda s: filters.SteepestDescent(1 / s.peak_energy),
    "kalman": _kalman,
    # A sign of the error fixes the speed: these arrive in about 70 steps a tap, and 35 dB down.
    "sign-error": lambda s: filters.SignError(0.02 * s.gain / (s.size * s.input_rms)),
    "sign-data": lambda s: filters.SignData(s.lms_step * s.input_rms),
    "sign-sign": lambda s: filters.SignSign(0.02 * s.gain / s.size),
    # The fourth power takes over from the limit once the error is 20 dB down.
    "lmf": lambda s: filters.LMF(50 / (s.energy * s.desired_power), limit=0.5),
    "mcc": lambda s: filters.MCC(s.lms_step, kernel_width=s.desired_rms),
    "vss-lms": _vss_lms,
    "gngd": lambda s: filters.GNGD(0.5, 0.1 * s.energy, 0.1 * s.energy**2 / s.desired_power),
    "sm-nlms": lambda s: filters.SMNLMS(0.03 * s.desired_rms, 1e-2 * s.energy),
    "combination": lambda s: filters.Combination(_nlms(s, 1.0), _nlms(s, 0.1)),
    "ipnlms": lambda s: filters.IPNLMS(0.5, 1e-2 * s.energy),
    "za-lms": lambda s: filters.ZALMS(s.lms_step, 1e-3 * s.lms_step * s.input_power * s.gain),
    "dct-lms": lambda s: filters.DCTLMS(0.25, 1e-3 * s.energy),
    "lattice-rls": lambda s: filters.LatticeRLS(1.0, 1e-3 * s.input_power),
    "block-lms": lambda s: filters.BlockLMS(8, 1 / (8 * s.peak_energy)),  # no block overshoots
    "fdaf": lambda s: filters.FDAF(s.block, 0.5, 2e-2 * s.energy),
    "fd-kalman": lambda s: filters.FDKalman(s.block, initial_var=s.gain**2),
    "echo": lambda s: filters.EchoCanceller(s.block),
    "fxlms": lambda s: filters.FxLMS([1.0], 0.25, 1e-2 * s.energy),
    "cma": lambda s: filters.CMA(0.02 / (s.peak_energy * s.input_power), s.input_power),
    "volterra": _volterra,
}

# How the work for one sample grows with the taps. Any other filter is "linear".
_COSTS = {
    "block": ("fdaf", "fd-kalman", "echo"),
    "linear": (),
    "quadratic": ("rls", "qr-rls", "steepest-descent", "kalman", "volterra"),
    "cubic": ("reduced-rank-rls",),
}


def cost_class(spec: str) -> str:
    """``"block"``, ``"linear"``, ``"quadratic"`` or ``"cubic"``, for a name or a whole spec.

    A Volterra filter round a quadratic or cubic one costs still more, and counts as cubic.
    """
    name, parts, _ = _split(spec)
    own = next((kind for kind, names in _COSTS.items() if name in names), "linear")
    costs = [own, *map(cost_class, parts.values())]
    if name == "volterra" and set(costs[1:]) & {"quadratic", "cubic"}:
        return "cubic"
    if name == "combination" and len(parts) == 2:
        costs = costs[1:]
    return max(costs, key=list(_COSTS).index)


def names() -> list[str]:
    return list(DEFAULTS)


def build(specs: list[str], scale: Scale, shortcuts: Mapping[str, float]) -> dict[str, Filter]:
    """The filter of each ``NAME[:SETTING=VALUE...]``. Values with commas make a grid."""
    built, unused = {}, set(shortcuts)
    for spec in specs:
        name, parts, settings = _split(spec)
        inner_scale = _products(scale) if name == "volterra" else scale
        inner = {key: DEFAULTS[part](inner_scale) for key, part in parts.items()}
        algorithm = with_values(DEFAULTS[name](scale), inner)
        fields = dict(_fields(algorithm))
        values: dict[str, Any] = {
            key: shortcuts[f.name] for key, f in fields.items() if f.name in shortcuts
        }
        unused -= {fields[key].name for key in values}
        swept: list[str] = []
        for setting in reversed(settings):
            key, numbers = _parse(setting)
            if key in fields and fields[key].metadata.get("vector"):
                values[key] = numbers
            elif len(numbers) == 1:
                values[key] = numbers[0]
            else:
                values[key] = np.reshape(numbers, [-1] + [1] * len(swept))
                swept.append(setting)
        label = " ".join([name.upper(), *(s for s in spec.split(":")[1:] if s not in swept)])
        if label in built:
            raise ValueError(f"{label} is given twice. List its values at once: step_size=0.1,0.5.")
        built[label] = with_values(algorithm, values)
    if unused:
        raise ValueError(f"No chosen algorithm has the setting {', '.join(sorted(unused))}.")
    return built


def _split(spec: str) -> tuple[str, dict[str, str], list[str]]:
    """The name, the names of any inner filters by their settings, and the other settings."""
    name, *settings = spec.split(":")
    parts, rest = {}, []
    for setting in settings:
        key, _, text = setting.partition("=")
        if key in ("first", "second", "inner"):
            parts[key] = _known(text)
        else:
            rest.append(setting)
    return _known(name), parts, rest


def _known(name: str) -> str:
    name = name.lower().replace("_", "-")
    check_choice("the algorithm", name, DEFAULTS)
    return name


def _fields(algorithm: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    """Every setting by its dotted name, those of inner filters too."""
    for field in dataclasses.fields(algorithm):
        if isinstance(value := getattr(algorithm, field.name), Filter):
            yield from _fields(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field


def _parse(setting: str) -> tuple[str, list[float]]:
    key, _, text = setting.partition("=")
    try:
        numbers = [int(part) if part.isdigit() else float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"Cannot read the setting {setting!r}. Write {SYNTAX}.") from None
    return key.replace("-", "_"), numbers
