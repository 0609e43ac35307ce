"""Plots of what ``identify`` found."""

from typing import TYPE_CHECKING

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._recordings.results import Identified
from jaxasp.plot._axes import axes_or_new, db
from jaxasp.plot._legend import add_legend, escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 64  # a longer response is a plain line
_STRETCHES = 150  # about how many the error's power is averaged over


def impulse_response(result: Identified, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the weights of an ``identify`` result against their lags. Returns the axes.

    Each input has a line, and an imaginary part is dashed. Weights that are not one for each lag,
    as a Volterra filter's, are drawn in their order.

    >>> from matplotlib.figure import Figure
    >>> u = np.random.default_rng(0).normal(size=400)
    >>> result = asp.identify(u, np.convolve(u, [1, 0.5, -0.25])[:400], taps=3)
    >>> asp.plot.impulse_response(result, ax=Figure().subplots()).get_xlabel()
    'Lag (samples)'
    """
    responses, ax = _responses(result), axes_or_new(ax)
    is_complex = np.iscomplexobj(responses[0][1])
    for label, weights in responses:
        marker = "." * (len(weights) <= _MOST_MARKERS)
        (line,) = ax.plot(weights.real, marker=marker, linewidth=1, label=label)
        if is_complex:
            ax.plot(weights.imag, "--", color=line.get_color(), linewidth=1)
    title, axis = ("Impulse response", "Lag (samples)") if _by_lag(result) else ("Weights", "Index")
    ax.set(title=title + " (imaginary part dashed)" * is_complex, xlabel=axis, ylabel="Weight")
    return _finished(ax, result)


def frequency_response(result: Identified, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the gain of an ``identify`` result in dB, a line for each input. Returns the axes.

    Frequencies are in Hz if the result has a rate. A complex response has negative ones too.
    Weights that are not one for each lag have no such response, and the axes say so.
    """
    responses, ax = _responses(result), axes_or_new(ax)
    if not _by_lag(result):
        ax.text(0.5, 0.5, "These weights have no response", ha="center", transform=ax.transAxes)
    for label, weights in responses if _by_lag(result) else ():
        points = max(1024, 2 * len(weights))
        frequencies = np.fft.fftshift(np.fft.fftfreq(points, 1 / (result.rate or 1)))
        gain = db(np.abs(np.fft.fftshift(np.fft.fft(weights, points))) ** 2)
        shown = np.iscomplexobj(weights) | (frequencies >= 0)
        ax.plot(frequencies[shown], gain[shown], linewidth=1, label=label)
    unit = "Hz" if result.rate else "cycles a sample"
    ax.set(title="Frequency response", xlabel=f"Frequency ({unit})", ylabel="Gain (dB)")
    return _finished(ax, result)


def prediction_error(result: Identified, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the power of an ``identify`` result's error and desired signal. Returns the axes.

    The held-out samples, over which the weights are frozen, are shaded.
    """
    _check(result)
    ax, length, step = axes_or_new(ax), result.samples, 1 / (result.rate or 1)
    starts = np.arange(0, length, max(1, length // _STRETCHES))
    counts = np.add.reduceat(~np.isnan(result.target), starts, dtype=int)

    def power_db(signal: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # as when the filter diverged
            squares = np.nan_to_num(np.abs(signal) ** 2, posinf=np.inf)
            return db(np.add.reduceat(squares, starts) / np.maximum(counts, 1))

    ax.plot(starts * step, power_db(result.target), color="0.55", label="Desired signal")
    ax.plot(starts * step, power_db(result.target - result.prediction), color="C3", label="Error")
    if result.held_out_samples and not result.diverged:
        span = (length - result.held_out_samples) * step, length * step
        ax.axvspan(*span, color="C0", alpha=0.12, label="Held out: weights frozen")
    ax.set(title="Error", xlabel="Time (s)" if result.rate else "Sample", ylabel="Power (dB)")
    ax.set_xlim(0, length * step)
    ax.grid(alpha=0.3)
    add_legend(ax, {})
    return ax


def _check(result: Identified) -> None:
    check_instance("result", result, Identified, "the result of asp.identify")


def _by_lag(result: Identified) -> bool:
    return np.size(result.weights) == result.taps * len(result.inputs)  # type: ignore[arg-type]


def _responses(result: Identified) -> list[tuple[str | None, np.ndarray]]:
    """Each column of the weights, with the label of its input if there are several."""
    _check(result)
    if result.weights is None:
        raise ValueError("The filter diverged, so there is no response to draw. See result.notes.")
    columns = result.weights.reshape(len(result.weights), -1).T
    is_named = len(columns) == len(result.inputs) > 1
    return [(escaped(result.inputs[i]) if is_named else None, h) for i, h in enumerate(columns)]


def _finished(ax: "Axes", result: Identified) -> "Axes":
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        add_legend(ax, {escaped(name): name for name in result.inputs})
    return ax
