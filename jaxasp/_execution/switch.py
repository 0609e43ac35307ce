"""The switch that turns the fast forms off, and the other reasons for a call to go without."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator
from typing import Any

import jax

from jaxasp._execution import unstable

_VARIABLE = "JAXASP_FAST_FORMS"
_SPELLINGS: dict[str, bool | str] = {"": True, "force": "force"}
_SPELLINGS |= dict.fromkeys(["1", "on", "true", "yes"], True)
_SPELLINGS |= dict.fromkeys(["0", "off", "false", "no"], False)

_chosen: bool | str | None = None  # by `fast_forms`; until then the environment decides


def fast_forms(enabled: bool | str) -> contextlib.AbstractContextManager[None]:
    """Turn every fast form on or off, for the whole process or within a ``with`` block.

    With ``False``, filters, studies and estimators run as plain ``jit``, ``vmap`` and ``scan``.
    ``True``, the default, uses fast forms on the versions of JAX that they were tested on, and
    ``"force"`` on any. The environment variable ``JAXASP_FAST_FORMS`` (``0``, ``1`` or ``force``)
    gives the first value.

    >>> with asp.fast_forms(False):
    ...     print(asp.explain(asp.adapt, asp.LMS(), [1, 2], [2, 4], taps=1))
    filtering with LMS: plain, because fast forms are turned off
    """
    global _chosen
    if not isinstance(enabled, bool) and enabled != "force":
        raise ValueError(f"fast_forms takes True, False or 'force', got {enabled!r}.")
    previous, _chosen = _chosen, enabled
    return _restoring(previous)


@contextlib.contextmanager
def _restoring(previous: bool | str | None) -> Iterator[None]:
    global _chosen
    try:
        yield
    finally:
        _chosen = previous


def _setting() -> bool | str:
    if _chosen is not None:
        return _chosen
    text = os.environ.get(_VARIABLE, "")
    if text.strip().lower() not in _SPELLINGS:
        raise ValueError(f"{_VARIABLE} must be 0, 1 or force, got {text!r}.")
    return _SPELLINGS[text.strip().lower()]


def why_plain() -> str | None:
    """Why no fast form may be used now, whatever the work is; None if they may."""
    if not (setting := _setting()):
        return "fast forms are turned off"
    if setting != "force" and (reason := _untested()):
        return reason
    config: Any = jax.config
    for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"):
        if getattr(config, name):
            return f"{name.replace('_', '.', 1)} is on"
    return None


@functools.cache
def _untested() -> str | None:
    if unstable.is_tested():
        return None
    newest = ".".join(map(str, unstable.NEWEST_TESTED))
    reason = f"JAX {jax.__version__} is newer than {newest}, the last one tested"
    # Logged, since a warning can be set to raise, and this must cost nothing but speed.
    logging.getLogger("jaxasp").warning(
        f"jaxasp runs its slower, plain forms, because {reason}. Upgrade jaxasp, install "
        f"jax=={newest}, or set {_VARIABLE}=force to try the fast forms anyway."
    )
    return reason
