"""What ``identify`` and ``cancel`` share: one filter from the options, and a verdict on it."""

import argparse
from typing import Any

import numpy as np

from jaxasp._cli import algorithms
from jaxasp._cli.messages import note
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.scale import measure
from jaxasp._filters.contract.settings import hyperparameters
from jaxasp._filters.drivers.stream import Fit
from jaxasp._recordings import specs

_RUNAWAY = 1e4  # an error with this many times the desired signal's energy is no fit at all
_ALIKE = 2.0  # inputs within this ratio of levels learn at much the same speed


def add_filter_options(parser: argparse.ArgumentParser, taps: str, algorithm: str) -> Any:
    """Returns the function that adds more options to their group."""
    add = (group := parser.add_argument_group("filter")).add_argument
    add("--taps", type=int, metavar="N", help=f"filter length for each input (default: {taps})")
    words = f"{specs.SYNTAX} (default: {algorithm}). Names: {', '.join(specs.names())}"
    add("-a", "--algorithm", metavar="SPEC", help=words)
    algorithms.add_shortcuts(group)
    return add


def build(spec: str, u: np.ndarray, d: np.ndarray, taps: int, options: Any) -> Filter:
    """The filter, with defaults that suit these signals."""
    if np.isnan(d).all():
        raise ValueError("The desired signal has no values to learn from. Check --desired.")
    if not u.any():
        raise ValueError("The input is silent or constant, so it explains nothing. Check --input.")
    for name, peak in ("input", abs(u).max()), ("desired signal", np.nanmax(abs(d))):
        if peak and not 1e-50 < peak < 1e50:
            raise ValueError(f"The {name} peaks at {peak:.3g}. Rescale it to be nearer to 1.")
    (algorithm,) = specs.build([spec], measure(u, d, taps), algorithms.shortcuts(options)).values()
    for name, value in hyperparameters(algorithm):
        if np.ndim(value):
            raise ValueError(f"Give one value of {name}; only `jaxasp compare` sweeps a list.")
    return algorithm


def balance(spec: str, u: np.ndarray, d: np.ndarray, taps: int, options: Any) -> np.ndarray:
    """A factor for each input that brings it to the level of the loudest, so units do not matter.

    Inputs that are alike stay as they are, and so do all if a setting depends on their units.
    """
    levels = np.hypot.reduce(np.abs(u), axis=0)
    factors = levels.max(initial=0) / np.where(levels > 0, levels, np.inf)
    if factors.max() <= _ALIKE:
        return np.ones(len(levels))
    if not specs.is_unit_free(
        spec, build(spec, u, d, taps, options), algorithms.shortcuts(options)
    ):
        note(
            f"warning: the inputs differ in level by {factors.max():.3g} times, and your settings "
            "are in their units, so the faint ones may be fitted badly. Leave those settings out."
        )
        return np.ones(len(levels))
    return np.where(levels > 0, factors, 1)


def unbalanced(weights: np.ndarray, factors: np.ndarray, taps: int) -> np.ndarray:
    """The weights for the inputs as they were before ``balance``."""
    row = np.tile(factors, taps)
    if weights.size > row.size:  # a Volterra filter's, with a weight for each product
        left, right = np.triu_indices(row.size)
        row = np.concatenate([row, row[left] * row[right]])
    return weights * row.reshape(weights.shape)


def divergence(fit: Fit, desired_energy: float, error_energy: float) -> str | None:
    """What to tell the user, after the filter's name, if it has diverged."""
    remedy = "Lower --step-size, or use nlms or rls. Nothing was written."
    if fit.diverged:
        return f"diverged at sample {int(fit.diverged_at) + 1}. {remedy}"
    if desired_energy and not error_energy <= _RUNAWAY * desired_energy:
        return f"diverged: its error is far larger than the desired signal. {remedy}"
    return None


def energy(samples: np.ndarray) -> float:
    """The energy of the samples that are present."""
    with np.errstate(over="ignore"):
        return float(np.nansum(np.abs(samples) ** 2, dtype=float))


def mention_missing(missing: int, total: int) -> None:
    if missing:
        verb = "is" if missing == 1 else "are"
        note(f"{missing} of {total} desired samples {verb} missing; nothing is learnt from those")
