"""Other people's readers: loaded when they are needed, and kept to clear errors."""

import contextlib
import importlib
from collections.abc import Iterator
from types import ModuleType

from jaxasp._files.reading.recording import FileTooLarge


def extra(path: str, module: str, name: str) -> ModuleType:
    """The module that the extra of this ``name`` installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"{path} needs {module}. Run `pip install {module}`, or install jaxasp[{name}]."
        ) from None


@contextlib.contextmanager
def parsing(path: str, remedy: str = "") -> Iterator[None]:
    """A damaged file makes a library fail in many ways."""
    try:
        yield
    except FileTooLarge:
        raise
    except Exception as error:
        if "pickle" in str(error):
            raise ValueError(
                f"{path} holds pickled objects, which could run code. Save plain numeric arrays."
            ) from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(
            f"{path} is damaged or cut short ({cause}). Save it again{remedy}."
        ) from None
