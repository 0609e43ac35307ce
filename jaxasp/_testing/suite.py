"""``check_filter``: run every check of the contract, and report them together."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import jax

from jaxasp._core.checks import check_choice, check_instance, check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp._testing import data_checks, driver_checks
from jaxasp._testing.subject import Broken, Refused, Subject

_DTYPES = ("float64", "float32", "complex128", "complex64")
CHECKS: dict[str, Callable[[Subject], str | None]] = {
    **{name: functools.partial(data_checks.dtype, name=name) for name in _DTYPES},
    "causality": data_checks.causality,
    "missing": data_checks.missing,
    "silence": data_checks.silence,
    "tone": data_checks.tone,
    "rows": data_checks.rows,
    "channels": data_checks.channels,
    "outputs": data_checks.outputs,
    "initial_weights": driver_checks.initial_weights,
    "chunks": driver_checks.chunks,
    "storage": driver_checks.storage,
    "study": driver_checks.study,
    "new_values": driver_checks.new_values,
    "transformations": driver_checks.transformations,
}


class FilterReport(Mapping[str, str]):
    """The outcome of each check by its name: ``"passed"`` or ``"refused"``, and any remark."""

    def __init__(self, outcomes: Mapping[str, str]) -> None:
        self._outcomes = dict(outcomes)

    def __getitem__(self, name: str) -> str:
        return self._outcomes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:{width}}  {outcome}" for name, outcome in self.items())


def check_filter(
    algorithm: Filter,
    taps: int = 4,
    *,
    channels: int = 1,
    only: Collection[str] | None = None,
    skip: Collection[str] = (),
    outputs: int = 1,
) -> FilterReport:
    """Test a filter against the contract that the built-in filters keep.

    The data is white noise of unit power through a random plant, so give the filter settings that
    suit that. A filter may refuse a dtype, rows, more channels or initial weights by raising from
    ``init_for`` or ``init_memory``; the report then says so. The checks are:

    - ``float64``, ``float32``, ``complex128``, ``complex64``: it is stable, and its results have
      the dtype of the data. If it learns from real data, it learns from complex data too.
    - ``causality``: an output depends on no later input, and not on its own desired sample.
    - ``missing``, ``silence``, ``tone``: it stays finite through gaps, zeros and a sine.
    - ``rows``, ``channels``: it is stable in ``run``, and on one channel more.
    - ``outputs``: several desired signals give what a run for each gives.
    - ``initial_weights``: it starts from the weights that it is given.
    - ``chunks``, ``storage``, ``study``: a stream, a saved state and a study agree with ``adapt``.
      A random filter draws its own numbers in each trial.
    - ``new_values``: a new value of a setting needs no new compilation.
    - ``transformations``: ``jit`` and ``vmap`` change nothing, and ``grad`` agrees with finite
      differences.

    It compiles a dozen programs, and uses JAX's 64-bit mode for the time of the call.

    Args:
        algorithm: A filter with one value for each setting.
        taps: The length of the filter, for each channel.
        channels: The number of input signals.
        only: The names of the checks to run; by default, all.
        skip: The names of checks to leave out.
        outputs: The number of desired signals, for a filter that joins several.

    Raises:
        AssertionError: If any check fails. The message lists each failure and its likely cause.

    >>> asp.check_filter(asp.LatticeRLS(), only=["new_values", "channels"])
    channels    refused: LatticeRLS takes one input channel, got 2. Use RLS.
    new_values  passed
    """
    check_instance("algorithm", algorithm, Filter, "asp.NLMS(step_size=0.5)")
    check_single(algorithm)
    check_size("taps", taps)
    check_size("channels", channels)
    check_size("outputs", outputs)
    chosen, left_out = _names("only", CHECKS if only is None else only), _names("skip", skip)
    outcomes, errors = {}, []
    with jax.enable_x64(True):
        subject = Subject(algorithm, taps, channels, outputs).on_data_that_it_takes()
        for name in (name for name in CHECKS if name in chosen - left_out):
            try:
                remark = CHECKS[name](subject)
                outcomes[name] = f"passed, but {remark}" if remark else "passed"
            except Refused as refusal:
                outcomes[name] = f"refused: {refusal}"
            except Exception as error:
                outcomes[name] = f"FAILED: {_in_words(error)}"
                errors.append(error)
    if errors:
        count = f"{len(errors)} of {len(outcomes)} checks"
        raised = next((error for error in errors if not isinstance(error, Broken)), None)
        message = f"{type(algorithm).__name__} fails {count}.\n{FilterReport(outcomes)}"
        raise AssertionError(message) from raised
    return FilterReport(outcomes)


def _names(argument: str, names: Collection[str]) -> set[str]:
    chosen = {names} if isinstance(names, str) else set(names)
    for name in chosen:
        check_choice(f"each name in {argument}", name, CHECKS)
    return chosen


def _in_words(error: Exception) -> str:
    if isinstance(error, Broken):
        return str(error)
    first_line = str(error).partition("\n")[0]
    notes = (note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note)
    return " ".join([f"{type(error).__name__}: {first_line}", *notes])
