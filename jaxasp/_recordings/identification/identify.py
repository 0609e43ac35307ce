"""``identify``: fit an impulse response, and test it on data that the fit has not seen."""

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxasp._core.checks import check_one_number, check_size
from jaxasp._core.precision import lenient
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.drivers.stream import Fit
from jaxasp._filters.kernel.dictionary import KernelFilter
from jaxasp._filters.least_squares import floor
from jaxasp._filters.least_squares.qr_rls import QRRLS
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._recordings import limits, specs
from jaxasp._recordings.chosen_filter import ChosenFilter, checked_shortcuts
from jaxasp._recordings.identification.balance import balance, unbalanced
from jaxasp._recordings.pair import Pair, from_arrays
from jaxasp._recordings.reporter import Advance, Reporter, Words
from jaxasp._recordings.results import Identified
from jaxasp._recordings.scores import divergence, energy, mention_missing, ratio_db
from jaxasp._recordings.stability import unstable_steps

TAPS, ALGORITHM, HOLDOUT = 32, "rls", 0.25
_CHUNK = 2**15
_MAX_VALUES = 2**26  # samples × columns that may be held at once: 512 MB in float64


@lenient
def identify(
    u: ArrayLike,
    d: ArrayLike,
    taps: int = TAPS,
    *,
    algorithm: str | Filter = ALGORITHM,
    demean: bool = False,
    holdout: float = HOLDOUT,
    rate: float | None = None,
    step_size: float | None = None,
    forgetting: float | None = None,
    regularization: float | None = None,
) -> Identified:
    """Fit an impulse response from ``u`` to ``d``, and test it on data that the fit has not seen.

    This is ``jaxasp identify`` for arrays. It computes in float64 whatever JAX's mode, and cannot
    be traced. The filter runs twice: over all the data for the weights, and with learning stopped
    before the end for the held-out fit, which takes no mean or setting from the samples that it
    tests on. If the filter diverges, the result says so, and so does a warning.

    Inputs whose levels differ by more than a factor of two are brought to one level for the fit,
    and the weights are reported in the original units. A setting that is in those units, such as
    ``regularization``, or a filter object, leaves the inputs as they are, with a warning.

    ``"rls"`` gets a small ``regularization``, at most 1e-3 of the input's power. A warning says if
    that, and not the data, decides part of the weights, as with a tone or low-passed input.
    ``"qr-rls:regularization=0"`` is plain least squares.

    The weights, which are taps times inputs, may number 2**20 for a frequency-domain filter, 2**17
    for one of linear cost such as NLMS, 2048 for one of quadratic cost such as RLS, and 256 for
    ``"reduced-rank-rls"``. In a named algorithm, ``order`` may be up to 256 and ``block_size`` up
    to 2**16. The signals may hold 2**26 values in all.

    Args:
        u: The input, ``(T,)`` or ``(T, inputs)``, real or complex. Integers are not rescaled.
            Samples are matched by position, and not by a pandas index.
        d: The desired signal, ``(T,)``. NaN marks a missing sample. If the lengths differ, the
            longer signal is trimmed, with a warning.
        taps: The length of the response, for each input.
        algorithm: A name with any settings, such as ``"nlms:step_size=0.2"``: the other settings
            come from the size of the signals. Or a filter, such as ``asp.NLMS(0.2)``, which is
            used as it is.
        demean: Remove the mean of each signal first.
        holdout: The share of the data, at its end, to test on.
        rate: The sample rate in Hz, for the axes of plots.
        step_size, forgetting, regularization: Set wherever a named algorithm has them.

    >>> u = np.random.default_rng(0).normal(size=400)
    >>> result = asp.identify(u, np.convolve(u, [1, 0.5, -0.25])[:400], taps=3)
    >>> print(result.weights.round(3), result.held_out_db > 90)
    [ 1.    0.5  -0.25] True
    """
    check_size("taps", taps)
    check_one_number("holdout", holdout)
    shortcuts = checked_shortcuts(
        algorithm, step_size=step_size, forgetting=forgetting, regularization=regularization
    )
    reporter = Reporter(Words())
    pair = from_arrays(u, d, rate, reporter.words)
    if pair.desired.width > 1:
        raise ValueError(
            f"d must have shape (T,), got {np.shape(d)}. The order is u, then d. For several "
            "desired signals, call identify on each."
        )
    chosen = ChosenFilter(algorithm or ALGORITHM, int(taps), shortcuts)
    result = identify_pair(pair, chosen, bool(demean), float(holdout), reporter)
    return dataclasses.replace(result, notes=tuple(reporter.notes))


def check_settings(chosen: ChosenFilter, holdout: float, words: Words, inputs: int = 1) -> None:
    """The checks that need no samples."""
    if not 0 <= holdout < 1:
        raise ValueError(f"{words.holdout} must be at least 0 and below 1, got {holdout:g}.")
    limits.check_taps(chosen.algorithm, chosen.taps, words, inputs)


def identify_pair(
    pair: Pair, chosen: ChosenFilter, demean: bool, holdout: float, reporter: Reporter
) -> Identified:
    """The work of both the function and the command, on a pair with one desired signal."""
    taps, words = chosen.taps, reporter.words
    check_settings(chosen, holdout, words, pair.inputs.width)
    u, d = _load(pair, reporter)
    split = len(d) - int(holdout * len(d))
    size, known = taps * u.shape[1], int(np.sum(~np.isnan(d[:split])))
    if known < size:
        reporter.warn(f"{known} samples to learn from are too few to fix {size} weights")
    limits.mention_if_slow(chosen.algorithm, size, 2 * len(d), reporter)

    with jax.enable_x64(True), reporter.progress(len(d) * (1 + (split < len(d)))) as advance:
        inputs, desired = _centred(u, d, len(d)) if demean else (u, d)
        factors = balance(chosen, inputs, reporter)
        balanced = inputs * factors
        algorithm = chosen.build(balanced, desired, words)
        for warning in unstable_steps({chosen.label: algorithm}, [balanced], taps):
            reporter.warn(warning)
        fit, prediction = _run(algorithm, balanced, desired, taps, advance)
        # While rows are as few as weights, a sound least-squares fit may predict wildly.
        settled = (desired - prediction)[min(2 * size, len(d) // 2) :]
        failure = divergence(fit, energy(desired), energy(settled), words)

        # The test takes nothing from the held-out samples: neither a mean nor a setting.
        early, target = _centred(u * factors, d, split) if demean else (balanced, d)
        is_tested = split < len(d) and known and not failure
        if is_tested:
            tester = chosen.build(early[:split], target[:split], words)
            hidden = np.where(np.arange(len(d)) < split, target, np.nan)  # so weights stand still
            prediction = _run(tester, early, hidden, taps, advance)[1]
        weights = unbalanced(algorithm, np.array(fit.weights), factors, taps)

    weights = weights[:, 0] if weights.shape[1:] == (1,) else weights
    is_response = weights.size == size and not (failure or isinstance(algorithm, KernelFilter))
    result = Identified(
        weights=None if failure else weights,
        algorithm=chosen.label,
        taps=taps,
        inputs=tuple(pair.input_names),
        desired=pair.desired_names[0],
        rate=pair.rate,
        samples=len(d),
        missing=int(np.isnan(d).sum()),
        held_out_samples=len(d) - split,
        held_out_db=_fit_db(target[split:], prediction[split:]) if is_tested else None,
        fit_db=_overall_fit_db(weights, inputs, desired, taps) if is_response else None,
        diverged=bool(failure),
        target=target.copy(),  # it may be the user's own array
        prediction=prediction,
        filter=algorithm,
    )
    reporter.show(result)
    if failure:
        reporter.fail(f"{chosen.label} {failure}")
        return result
    if fit.unresolved or _is_bent_by_our_ridge(fit, algorithm, chosen):
        reporter.warn(
            "the input does not decide all of the weights, as a tone or like columns would not. "
            f"They predict such input, but may not be the system's. Try fewer {words.taps}"
        )
    _advise(result, u, demean, reporter)
    return result


def _is_bent_by_our_ridge(fit: Fit, algorithm: Filter, chosen: ChosenFilter) -> bool:
    """Whether our default ridge decides some weights, which ``fit.unresolved`` does not flag."""
    is_ours = algorithm is not chosen.algorithm and specs.is_unit_free(
        chosen.label, chosen.shortcuts
    )
    if not (is_ours and isinstance(algorithm, RLS | QRRLS)):
        return False
    with jax.enable_x64(True):
        ridge = np.asarray(algorithm.regularization) * algorithm.forgetting ** int(fit.state.steps)
        return bool(floor.is_bent(ridge, fit.state.memory.variances()))


def _load(pair: Pair, reporter: Reporter) -> tuple[np.ndarray, np.ndarray]:
    length = min(pair.inputs.length, pair.desired.length)
    if pair.inputs.length != pair.desired.length:
        reporter.note(
            f"the input has {pair.inputs.length} samples and the desired signal "
            f"{pair.desired.length}; trimmed to the shorter",
            urgent=True,
        )
    if length * (columns := pair.inputs.width + 1) > _MAX_VALUES:
        raise ValueError(
            f"{length:,} samples in {columns} columns pass the limit of {_MAX_VALUES:,} values. "
            f"Use a part of the recording; only {reporter.words.cancel} takes any length."
        )
    u, d = pair.inputs.read(0, length), pair.desired.read(0, length)[:, 0]
    mention_missing(int(np.isnan(d).sum()), length, reporter)
    return u, d


def _centred(u: np.ndarray, d: np.ndarray, known: int) -> tuple[np.ndarray, np.ndarray]:
    """The signals, less the means of their first ``known`` samples."""
    if np.isnan(d[:known]).all():
        return u, d
    return u - u[:known].mean(axis=0), d - np.nanmean(d[:known])


def _run(
    algorithm: Filter, u: np.ndarray, d: np.ndarray, taps: int, advance: Advance
) -> tuple[Fit, np.ndarray]:
    """The last chunk's fit, and the whole a priori output."""
    state, outputs = None, []
    for start in range(0, len(d), _CHUNK):
        part = slice(start, start + _CHUNK)
        fit = adapt(algorithm, u[part], d[part], taps, state=state)
        state = fit.state
        outputs.append(np.asarray(fit.output))
        advance(len(fit.output))
    return fit, np.concatenate(outputs)


def _fit_db(desired: np.ndarray, output: np.ndarray) -> float | None:
    return ratio_db(energy(desired), energy(desired - output))


def _overall_fit_db(weights: np.ndarray, u: np.ndarray, d: np.ndarray, taps: int) -> float | None:
    """The fit of final weights that are an impulse response."""
    from scipy.signal import oaconvolve

    return _fit_db(d, oaconvolve(u, weights.reshape(taps, -1), axes=0)[: len(u)].sum(axis=1))


def _advise(result: Identified, u: np.ndarray, demean: bool, reporter: Reporter) -> None:
    words = reporter.words
    if result.held_out_db is not None and result.held_out_db < 1:
        reporter.warn(
            "the fit explains next to nothing. "
            f"Check the {words.signals}, their order and {words.taps}"
        )
    if not demean and (abs(u.mean(axis=0)) > u.std(axis=0)).any():
        reporter.note(
            f"the input's mean outweighs its variation; {words.demean} may give a truer response"
        )
