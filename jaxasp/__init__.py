"""Adaptive signal processing in JAX: every method is ``x ← x + K (b − A x)``.

The names in ``__all__`` are the public interface. Any name with a leading underscore is private.
"""

import importlib as _importlib
import typing as _typing

from jaxasp._core.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from jaxasp._exports import *  # noqa: F403
else:
    # The names load at the first use of one, so that `jaxasp --help` need not wait for JAX.

    def __getattr__(name: str) -> _typing.Any:
        if name in ("gallery", "metrics", "parts", "plot", "theory"):
            return _importlib.import_module(f"jaxasp.{name}")
        if "__all__" not in globals() and (name == "__all__" or not name.startswith("_")):
            exports = vars(_importlib.import_module("jaxasp._exports"))
            public = {key: value for key, value in exports.items() if not key.startswith("_")}
            globals().update(public, __all__=["__version__", *sorted(public)])
        if name not in globals():
            raise AttributeError(f"module 'jaxasp' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
