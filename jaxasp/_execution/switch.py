"""The switch that turns the fast forms off, and the other reasons for a call to go without."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

_VARIABLE = "JAXASP_FAST_FORMS"
_SPELLINGS: dict[str, bool] = dict.fromkeys(["", "force", "1", "on", "true", "yes"], True)
_SPELLINGS |= dict.fromkeys(["0", "off", "false", "no"], False)

_chosen: bool | None = None  # by `fast_forms`; until then the environment decides


def fast_forms(enabled: bool | str) -> contextlib.AbstractContextManager[None]:
    """Turn every fast form on or off, for the whole process or within a ``with`` block.

    With ``False``, filters, studies and estimators run as plain ``jit``, ``vmap`` and ``scan``.
    ``True`` is the default, and ``"force"`` means the same. The environment variable
    ``JAXASP_FAST_FORMS`` (``0``, ``1`` or ``force``) gives the first value.

    A kernel may add the terms of a sum in another order, and round a product and a sum as one. Its
    functions are within a few units in the last place. NaN, overflow, subnormal numbers and indices
    out of range mean what they mean in JAX. Where a value is already infinite or NaN, a complex
    function, a padded ``convolve``, ``cholesky`` and ``det`` may give NaN where JAX does not, or
    the reverse.

    >>> with asp.fast_forms(False):
    ...     print(asp.explain(asp.adapt, asp.LMS(), [1, 2], [2, 4], taps=1))
    filtering with LMS: plain, because fast forms are turned off
    """
    global _chosen
    if not isinstance(enabled, bool) and enabled != "force":
        raise ValueError(f"fast_forms takes True, False or 'force', got {enabled!r}.")
    previous, _chosen = _chosen, bool(enabled)
    return _restoring(previous)


@contextlib.contextmanager
def _restoring(previous: bool | None) -> Iterator[None]:
    global _chosen
    try:
        yield
    finally:
        _chosen = previous


def _setting() -> bool:
    if _chosen is not None:
        return _chosen
    text = os.environ.get(_VARIABLE, "")
    if text.strip().lower() not in _SPELLINGS:
        raise ValueError(f"{_VARIABLE} must be 0, 1 or force, got {text!r}.")
    return _SPELLINGS[text.strip().lower()]


def why_plain() -> str | None:
    """Why no fast form may be used now, whatever the work is; None if they may."""
    if not _setting():
        return "fast forms are turned off"
    config: Any = jax.config
    for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"):
        if getattr(config, name):
            return f"{name.replace('_', '.', 1)} is on"
    return None
