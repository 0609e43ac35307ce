"""Limits on taps and memory, checked before any work so that a slip cannot exhaust the machine."""

import re

from jaxasp._core.checks import check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._recordings.reporter import Reporter, Words
from jaxasp._recordings.specs import cost_class

# The most weights (taps × channels) for each class of cost. A quadratic filter at its limit holds
# a few matrices of 32 MB.
MAX_WEIGHTS = {"block": 2**20, "linear": 2**17, "quadratic": 2048, "cubic": 256}
MAX_SIZES = {"order": 256, "block_size": 2**16}
_MAX_WINDOW = 2**25  # values in the rows that a filter with one of those sizes holds at once
_POWERS = {"block": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_SLOW = 1e11  # operations, which take minutes


def check_taps(algorithm: str | Filter, taps: int, words: Words, channels: int = 1) -> None:
    """Refuse a filter that is too long for its cost."""
    check_size(words.taps, taps)
    cost = cost_class(algorithm)
    if taps * channels > MAX_WEIGHTS[cost]:
        name = algorithm.split(":")[0] if isinstance(algorithm, str) else type(algorithm).__name__
        size = f"{taps:,} taps" + (f" on each of {channels} inputs" if channels > 1 else "")
        fits = taps * channels <= MAX_WEIGHTS["block"]
        remedy = "Use fewer taps" + (f", or {words.fdaf}, which suits long filters" * fits)
        raise ValueError(
            f"{size} is too many for {name}, whose limit is {MAX_WEIGHTS[cost]:,} weights. "
            f"{remedy}."
        )
    if isinstance(algorithm, str):
        _check_sizes(algorithm, cost, taps * channels)


def _check_sizes(spec: str, cost: str, weights: int) -> None:
    for name, listed in re.findall(r"(order|block_size)=(\d+(?:,\d+)*)", spec.replace("-", "_")):
        most, value = MAX_SIZES[name], max(map(int, listed.split(",")))
        if cost != "block":
            most = min(most, _MAX_WINDOW // weights)
        if value > most:
            raise ValueError(f"{name} is {value}, but the limit here is {most}. Lower it.")


def mention_if_slow(
    algorithm: str | Filter, weights: int, samples: int, reporter: Reporter
) -> None:
    if samples * weights ** _POWERS[cost_class(algorithm)] > _SLOW:
        reporter.note(
            f"{weights:,} weights over {samples:,} samples will be slow; "
            f"{reporter.words.fdaf} is fast",
            urgent=True,
        )
