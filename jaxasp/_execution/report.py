"""Tell users which form a call took, and why."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

FAILED = "the fast form failed"
NO_BATCH = "on a GPU, only a batch of trials has a kernel"


class Unsupported(Exception):
    """No kernel holds this. The message goes on from "because"."""


@dataclasses.dataclass(frozen=True)
class Form:
    """How one part of a call was run.

    Attributes:
        work: The part, such as ``"filtering with NLMS"``.
        form: ``"kernel"``: its loops were compiled whole, which is the fastest. ``"plain"``:
            they ran as ordinary JAX.
        reason: Why it was no kernel; None if it was.
    """

    work: str
    form: str
    reason: str | None

    def __str__(self) -> str:
        return f"{self.work}: {self.form}" + (f", because {self.reason}" if self.reason else "")


class Forms(tuple[Form, ...]):
    """A tuple with the ``Form`` of each part of a call. It prints as a line for each."""

    @property
    def fast(self) -> bool:
        """Whether there were parts with a fast form, and each ran as a kernel."""
        return bool(self) and all(part.form == "kernel" for part in self)

    def __repr__(self) -> str:
        return "\n".join(map(str, self)) or "no part of this call has a fast form"


# For each program that was called, a function that gives its forms.
_heard: contextvars.ContextVar[dict[Hashable, Callable[[], Iterable[Form]]] | None]
_heard = contextvars.ContextVar("forms", default=None)


def explain(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Forms:
    """Call a function, and return which form each filter, study or estimator in it took.

    Give it the function without its ``jit``: one that is already compiled has nothing to report.
    JAX learns some things only after the call has been traced. So it may say ``kernel`` where the
    plain form is then taken: for a second derivative, on several devices, and in ``jax.export``.

    >>> class Spectral(asp.Filter):
    ...     def gain(self, state, row, error):
    ...         return 0.1 * jnp.fft.fft(row).real, ()
    >>> with jax.default_device("cpu"):
    ...     print(asp.explain(asp.adapt, asp.LMS(), [1, 2], [2, 4], taps=2))
    ...     print(asp.explain(asp.adapt, Spectral(), [1, 2], [2, 4], taps=2))
    filtering with LMS: kernel
    filtering with Spectral: plain, because it uses fft
    """
    if not callable(function):
        raise TypeError(
            "explain takes the function and then its arguments, as in "
            f"asp.explain(asp.adapt, algorithm, u, d, taps=4). Got a {type(function).__name__}."
        )
    with listening() as taken:
        function(*args, **kwargs)
    return Forms(taken)


@contextlib.contextmanager
def listening() -> Iterator[dict[Form, None]]:
    """Once the block has ended, the keys of this dict are the forms that were taken within it.

    Only then are they known: a call inside a user's ``jit`` is compiled after it has returned.
    """
    heard: dict[Hashable, Callable[[], Iterable[Form]]] = {}
    taken: dict[Form, None] = {}
    token = _heard.set(heard)
    try:
        yield taken
    finally:
        _heard.reset(token)
    taken.update(dict.fromkeys(form for forms in heard.values() for form in forms()))


def record(forms: Callable[..., Iterable[Form]], *arguments: str | type | None) -> None:
    """If ``explain`` is listening, it will call this function."""
    if (heard := _heard.get()) is not None:
        heard[forms, arguments] = functools.partial(forms, *arguments)


def failure(error: Exception) -> str:
    """The reason for a plain form, where an error came from the fast one."""
    if isinstance(error, Unsupported):
        return str(error)
    return f"{FAILED} ({type(error).__name__}: {error!s:.200})"


_unwarned = threading.Lock()  # whoever takes it gives the warning, and keeps it


def warn_once(reason: str) -> None:
    if _unwarned.acquire(blocking=False):
        advice = "The results are right, but slower. Run `jaxasp check` to test this device."
        warnings.warn(f"Going on in plain JAX, because {reason}. {advice}", RuntimeWarning, 2)
