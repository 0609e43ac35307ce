"""``run`` and ``adapt``: filter one stream of data, whole or in chunks."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_floats
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.precision import lenient
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import check_rows, check_signal, checked_desired
from jaxasp._filters.contract.settings import check_single
from jaxasp._filters.drivers.launch import launch, resume
from jaxasp._filters.drivers.spacing import spaced
from jaxasp._filters.drivers.stream import Fit, Stream


@lenient
def run(
    algorithm: Filter,
    A: ArrayLike,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    state: Stream | None = None,
    history: bool = False,
) -> Fit:
    """Run a filter down the rows of ``A x = b``.

    Use it for regression, or for any rows that are no delay line. Its conventions, streaming and
    several desired signals are as in ``adapt``. ``LatticeRLS``, ``EchoCanceller`` and every kind of
    ``FxLMS`` need a delay line, and do not work here.

    Args:
        algorithm: A filter, such as ``RLS()``.
        A: ``(T, n)``, one row a step. NaN here is an error.
        b: ``(T,)`` or ``(T, outputs)``. NaN marks a missing value.
        weights: The initial weights; zero by default. For several outputs, one set for all or one
            for each.
        state: ``fit.state`` of an earlier call, to continue it.
        history: Also keep the weights after every step, in ``fit.history``.

    >>> asp.run(asp.NLMS(step_size=1, regularization=0), [[1, 0], [0, 2]], [3, 8]).weights
    Array([3., 4.], dtype=float32)
    """
    if weights is None and (fit := resume(algorithm, state, A, b, None, history)):
        return fit
    rows, desired, initial, _ = _convert(algorithm, state, A=A, b=b, weights=weights, past=None)
    check_rows(rows)
    desired = checked_desired("b", desired, "A", rows)
    return launch(algorithm, state, rows, desired, initial, None, None, history)


@lenient
def adapt(
    algorithm: Filter,
    u: ArrayLike,
    d: ArrayLike,
    taps: int,
    *,
    weights: ArrayLike | None = None,
    past: ArrayLike | None = None,
    state: Stream | None = None,
    history: bool = False,
    oversampling: int = 1,
) -> Fit:
    """Adapt an FIR filter so that ``lfilter(weights, 1, u)`` follows ``d``.

    **Conventions.** The output is ``sum(weights * row)``, newest sample first and with no
    conjugate, so the weights are the impulse response. It is a priori: it comes from the weights
    before the update. The dtype is that of the data: float32, float64, complex64 or complex128.
    Integers become floats without rescaling. Float64 needs
    ``jax.config.update("jax_enable_x64", True)``; without it you get float32 and a warning.
    Divergence raises no exception, but sets ``fit.diverged``.

    **Streaming.** Pass each call's ``fit.state`` to the next, and the result is the same however
    the data is cut. The first three lengths of chunk, and one that keeps coming, compile once each;
    all others share a few programs. A call has a fixed cost, so longer chunks are quicker. A block
    filter too takes any length, and its output has no delay. An unfinished block waits in the state
    and is computed again on the next call, so chunks of many blocks are the fastest.

    **Several desired signals.** The result is that of one run for each column of ``d``, unless the
    filter joins its outputs, as ``Diffusion`` and ``MultichannelFxLMS`` do. What follows from the
    input alone, such as the inverse of ``RLS``, is worked out once, until one column is missing a
    sample that another has. Under ``jit`` the gaps are not known beforehand, so the state holds a
    separate copy for each output. To carry a state through your own ``lax.scan``, start from the
    state of an empty chunk, which has that form too.

    Args:
        algorithm: A filter, such as ``NLMS(0.5)``.
        u: The input, ``(T,)`` or ``(T, channels)``. NaN here is an error. An offset slows all but
            the least-squares filters and ``Kalman``, so remove it if you can.
        d: The desired signal, ``(T,)`` or ``(T, outputs)``; a single column counts as ``(T,)``. NaN
            marks a missing sample. There is still an output there, but the filter learns and
            forgets nothing. (``Kalman`` lets time pass, and ``DecisionDirected`` and ``CMA`` go on
            learning.)
        taps: The length of the filter, for each channel.
        weights: The initial weights; zero by default. For several outputs, one set for all or one
            for each.
        past: The input before ``u[0]``, oldest first, to fill the delay line; zero by default.
        state: ``fit.state`` of an earlier call, to continue it.
        history: Also keep the weights after every step, in ``fit.history``.
        oversampling: ``u`` has so many samples for each of ``d``, and ``taps`` counts samples of
            ``u``, so the taps are fractionally spaced. An output follows the last sample of its
            group: with 2, output ``k`` follows ``u[2k + 1]``. The filter sees a group as so many
            channels, which rules out ``LatticeRLS``. For ``FxLMS`` and ``EchoCanceller``, ``taps``
            must be a multiple of it.

    >>> first = asp.adapt(asp.LMS(0.1), [1, 2], [1, 2.5], taps=2)
    >>> second = asp.adapt(asp.LMS(0.1), [3, 4], [4, 5.5], taps=2, state=first.state)
    >>> print(np.array(second.weights).round(4))
    [0.8068 0.3686]
    """
    is_next_chunk = weights is None and past is None and type(taps) is int and taps > 0
    is_next_chunk = is_next_chunk and type(oversampling) is int and oversampling == 1
    if is_next_chunk and (fit := resume(algorithm, state, u, d, taps, history)):
        return fit
    signal, desired, initial, before = _convert(
        algorithm, state, u=u, d=d, weights=weights, past=past
    )
    check_size("taps", taps)
    check_signal("u", signal)
    check_size("oversampling", oversampling)
    if oversampling > 1 and desired.ndim and len(signal) != oversampling * len(desired):
        raise ValueError(
            f"With oversampling={oversampling}, the {len(desired)} samples of d need "
            f"{oversampling * len(desired)} of u, but it has {len(signal)}."
        )
    desired = checked_desired("d", desired, "u", signal[::oversampling])
    if before is not None:
        check_signal("past", before)
        if before.shape[1:] != signal.shape[1:]:
            raise ValueError(f"past has shape {before.shape}, but u has {signal.shape}.")

    def go(
        algorithm: Filter,
        signal: EitherArray,
        initial: EitherArray | None,
        before: EitherArray | None,
        taps: int,
    ) -> Fit:
        return launch(algorithm, state, signal, desired, initial, before, taps, history)

    given = algorithm, signal, initial, before, int(taps)
    return go(*given) if oversampling == 1 else spaced(go, *given, int(oversampling))


def _convert(algorithm: Filter, state: Stream | None, **data: Any) -> list[Any]:
    """The data in one dtype, which is complex if the state or a setting is."""
    check_instance("algorithm", algorithm, Filter, "asp.NLMS(step_size=0.5)")
    check_single(algorithm)
    for name in list(data)[:2]:
        if data[name] is None:
            raise TypeError(f"{name} must be an array, got None.")
    if state is not None:
        check_instance("state", state, Stream, "fit.state")
        if data["weights"] is not None or data["past"] is not None:
            raise ValueError("state already holds the weights and the past input. Give it alone.")
    complex_setting = any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(algorithm))
    *arrays, _, _ = as_floats(
        **data, state=state and state.weights, algorithm=1j if complex_setting else None
    )
    return arrays
