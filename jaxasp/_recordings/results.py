"""What ``identify`` and ``cancel`` return."""

import dataclasses

import numpy as np

from jaxasp._filters.contract.base import Filter


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identified:
    """What ``identify`` returns. A fit is the desired signal's energy over the error's, in dB.

    Attributes:
        weights: The impulse response from all the data, in the signals' own units: ``(taps,)``,
            or ``(taps, inputs)`` for several. None if the filter diverged. A filter that does not
            have one weight a lag, such as ``"volterra"``, gives its own vector.
        algorithm: The name that was given, or the class of the filter that was.
        taps: For each input.
        inputs, desired: The names of the signals, from pandas if they have any there.
        rate: In Hz, if it was given.
        samples, missing, held_out_samples: How many desired samples there are: in all, that are
            NaN, and at the end that were tested on.
        held_out_db: The fit over those last samples, of weights learnt without them; or None.
        fit_db: The fit of ``weights`` over all the samples. None if they are no impulse response.
        diverged: Whether the filter failed. ``notes`` then says how.
        target: The desired signal of the held-out test, ``(T,)``, less its mean with ``demean``.
        prediction: The a priori output in that test, whose weights are frozen at the end.
        filter: The filter that ran, with its settings, which are for the balanced inputs.
        notes: Remarks and warnings, in words.
    """

    weights: np.ndarray | None
    algorithm: str
    taps: int
    inputs: tuple[str, ...]
    desired: str
    rate: float | None
    samples: int
    missing: int
    held_out_samples: int
    held_out_db: float | None
    fit_db: float | None
    diverged: bool
    target: np.ndarray
    prediction: np.ndarray
    filter: Filter
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """The lines that ``jaxasp identify`` prints."""
        lines = {"model": f"{self.desired} from {', '.join(self.inputs)}", "filter": _filter(self)}
        if self.held_out_samples and not self.diverged:
            count = self.held_out_samples
            lines["held-out fit"] = f"{_db(self.held_out_db)} over the last {count} samples"
        if self.fit_db is not None and self.weights is not None:
            lines["overall fit"] = f"{_db(self.fit_db)} over all {self.samples} samples"
            responses = self.weights.reshape(self.taps, -1).T
            lines["largest tap"] = "; ".join(
                f"{h[abs(h).argmax()]:.3g} at lag {abs(h).argmax()}"
                + f" of {name}" * (len(responses) > 1)
                for name, h in zip(self.inputs, responses, strict=True)
            )
        return "\n".join(f"{name:14}{value}" for name, value in lines.items())

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *self.notes])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cancelled:
    """What ``cancel`` returns. A reduction is the signal's energy before over after, in dB.

    Attributes:
        cleaned: The signal less the filtered reference, with the signal's shape and units, and NaN
            where a sample is missing. None if the filter diverged.
        reduction_db, second_half_db: Over the whole signal, and over its second half; or None. A
            second speaker, who rightly remains, lowers both.
        delay: The lag of the strongest echo, in samples. None if none was sought or found.
        shift: The delay that was first applied to the reference.
        algorithm: The name that was given or chosen, or the class of the filter that was given.
        taps: For each channel of the reference.
        rate: In Hz, if it was given.
        samples, missing: The length of the signal, and how many of its values are NaN.
        diverged: Whether the filter failed. ``notes`` then says how.
        filter: The filter that ran, with its settings.
        notes: Remarks and warnings, in words.
    """

    cleaned: np.ndarray | None
    reduction_db: float | None
    second_half_db: float | None
    delay: int | None
    shift: int
    algorithm: str
    taps: int
    rate: float | None
    samples: int
    missing: int
    diverged: bool
    filter: Filter
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """The lines that ``jaxasp cancel`` prints."""
        lines = {"filter": _filter(self)}
        if self.delay is not None:
            time = f" ({1000 * self.delay / self.rate:.1f} ms)" if self.rate else ""
            lines["delay"] = f"{self.delay} samples{time}"
        if not self.diverged:
            whole, half = _db(self.reduction_db), _db(self.second_half_db)
            lines["reduction"] = f"{whole} overall, {half} over the second half"
        return "\n".join(f"{name:11}{value}" for name, value in lines.items())

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *self.notes])


def _filter(result: Identified | Cancelled) -> str:
    return f"{result.algorithm}, {result.taps} taps"


def _db(value: float | None) -> str:
    return "n/a (no signal)" if value is None else f"{value:.2f} dB"
