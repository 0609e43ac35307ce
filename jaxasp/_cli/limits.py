"""Limits on taps and memory, checked before any work so that a slip cannot exhaust the machine."""

import re

from jaxasp._cli.messages import note
from jaxasp._recordings.specs import cost_class

# The most weights (taps × channels) for each class of cost. A quadratic filter at its limit holds
# a few matrices of 32 MB.
MAX_WEIGHTS = {"block": 2**20, "linear": 2**17, "quadratic": 2048, "cubic": 256}
MAX_VALUES = 2**26  # samples × columns that a command may hold at once: 512 MB in float64
MAX_POINTS = 10**6  # on one learning curve
MAX_SIZES = {"order": 256, "block_size": 2**16}
_MAX_WINDOW = 2**25  # values in the rows that a filter with one of those sizes holds at once
_POWERS = {"block": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_SLOW = 1e11  # operations, which take minutes


def check_taps(spec: str, taps: int, channels: int = 1) -> None:
    """Refuse a filter, given as on the command line, that is too long for its cost."""
    if taps < 1:
        raise ValueError(f"--taps must be at least 1, got {taps}.")
    cost = cost_class(spec)
    if taps * channels > MAX_WEIGHTS[cost]:
        size = f"{taps:,} taps" + (f" on each of {channels} inputs" if channels > 1 else "")
        fits = taps * channels <= MAX_WEIGHTS["block"]
        remedy = "Use fewer taps" + (", or --algorithm fdaf, which suits long filters" * fits)
        raise ValueError(
            f"{size} is too many for {spec.split(':')[0]}, whose limit is "
            f"{MAX_WEIGHTS[cost]:,} weights. {remedy}."
        )
    for name, value in re.findall(r"(order|block_size)=(\d+)", spec.replace("-", "_")):
        most = MAX_SIZES[name]
        if cost != "block":
            most = min(most, _MAX_WINDOW // (taps * channels))
        if int(value) > most:
            raise ValueError(f"{name} is {value}, but the limit here is {most}. Lower it.")


def check_samples(samples: int, columns: int) -> None:
    if samples * columns > MAX_VALUES:
        raise ValueError(
            f"{samples:,} samples in {columns} columns pass the limit of {MAX_VALUES:,} values. "
            "Use a part of the recording; only `jaxasp cancel` takes any length."
        )


def check_points(steps: int, every: int) -> None:
    if every > 0 and steps // every > MAX_POINTS:
        raise ValueError(
            f"{steps:,} steps pass the limit of {MAX_POINTS:,} points on a curve. "
            f"Thin them with --every {-(-steps // MAX_POINTS)}."
        )


def mention_if_slow(spec: str, weights: int, samples: int) -> None:
    if samples * weights ** _POWERS[cost_class(spec)] > _SLOW:
        note(f"{weights:,} weights over {samples:,} samples will be slow; --algorithm fdaf is fast")
