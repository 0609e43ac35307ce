"""The filter that ``cancel`` uses, where the user leaves its kind, length or settings open."""

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.frequency_domain.echo import EchoCanceller
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._recordings.cancellation import streaming
from jaxasp._recordings.chosen_filter import ChosenFilter
from jaxasp._recordings.pair import Pair
from jaxasp._recordings.reporter import Reporter
from jaxasp._recordings.scores import energy

# These are empirical.
_ROOM, _BLOCK = 0.256, 0.016  # seconds of echo that the taps span, and between updates
_TAPS = 16  # for signals that are not audio
_SHORT = 128  # up to this many weights RLS is affordable, and learns from far fewer samples
_SHORTEST_ECHO = 64  # taps, from which audio gets the echo canceller all the same
_MEMORY_A_WEIGHT, _LEAST_MEMORY = 200, 4000  # samples that a tracking RLS remembers
_ALIKE = 4  # channels within this ratio of powers can share the mean as their ridge

_QUICK_SIZES = [size << octave for size in (32, 48) for octave in range(7)] + [4096]  # for an FFT


def choose(
    pair: Pair, algorithm: str | Filter | None, taps: int | None, shortcuts: dict[str, float]
) -> ChosenFilter:
    if taps is None:
        taps = round(_ROOM * pair.audio_rate) or _TAPS
    if taps * pair.inputs.width <= _SHORT and not (pair.audio_rate and taps >= _SHORTEST_ECHO):
        return ChosenFilter(algorithm or "rls", taps, shortcuts)
    return ChosenFilter(algorithm or ("fd-kalman" if pair.is_complex else "echo"), taps, shortcuts)


def build(pair: Pair, chosen: ChosenFilter, reporter: Reporter, is_default: bool) -> Filter:
    """The filter, with defaults from the loudest stretch of the reference."""
    u, d = _loudest_stretch(pair)
    if not u.any():
        reporter.warn("the reference is silent, so there is nothing to remove")
        u = np.ones_like(u)
    built = chosen.build(u, d, reporter.words)
    if not isinstance(chosen.algorithm, str):
        return built
    rate = pair.guiding_rate
    has_a_block = "block_size" in chosen.algorithm.replace("-", "_")
    if isinstance(built, EchoCanceller) and rate and not has_a_block:
        block = min(_QUICK_SIZES, key=lambda size: abs(np.log(size / (_BLOCK * rate))))
        return built.replace(block_size=min(block, 2 ** chosen.taps.bit_length()))
    return _tracking_rls(chosen, u) if is_default and isinstance(built, RLS) else built


def _loudest_stretch(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Of both signals, among the stretches where the desired one is not all missing."""
    length, size = min(pair.inputs.length, pair.desired.length), streaming.CHUNK

    def loudness(span: tuple[int, int]) -> tuple[bool, float]:
        return not np.isnan(pair.desired.read(*span)).all(), energy(pair.inputs.read(*span))

    span = max(((i, min(i + size, length)) for i in range(0, length, size)), key=loudness)
    return pair.inputs.read(*span), pair.desired.read(*span)


def _tracking_rls(chosen: ChosenFilter, u: np.ndarray) -> RLS:
    """Unlike a fit, a canceller must track, and its first outputs must not overshoot."""
    memory = max(_MEMORY_A_WEIGHT * chosen.taps * u.shape[1], _LEAST_MEMORY)
    # A ridge that suited the loudest channel would swamp one in smaller units.
    faintest = min(filter(None, map(energy, u.T))) / len(u)
    given, power = chosen.shortcuts.get, min(energy(u) / u.size, _ALIKE * faintest)
    return RLS(given("forgetting") or 1 - 1 / memory, given("regularization") or power)
