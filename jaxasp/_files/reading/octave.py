"""The variables in Octave's own text format, which its ``save`` writes by default."""

import re
from collections.abc import Iterator

import numpy as np

from jaxasp._files.reading.arrays import Variable
from jaxasp._files.reading.recording import check_fits

_NAME = re.compile(r"^[#%] name: *(.*)\n(?=[#%] type: )", re.M)
_FIELD = re.compile(r"^[#%] *(\w+): *(.*)$", re.M)
_NUMERIC = re.compile(r"(?:global )?(?:float |u?int\d+ |bool |complex )*(?:scalar|matrix|bool)")


def is_octave(lines: list[str]) -> bool:
    return bool(_NAME.search("\n".join(lines[:6])))


def variables(path: str, lines: list[str]) -> dict[str, Variable]:
    """A dict with a dict for each struct, and None for whatever is not plain numbers."""
    _, *parts = _NAME.split("\n".join(lines))
    blocks = zip(parts[::2], parts[1::2], strict=True)
    return {name: _value(path, name, block, blocks) for name, block in blocks}


def _value(path: str, name: str, block: str, later: Iterator[tuple[str, str]]) -> Variable:
    """A struct or a cell takes its parts from the ``later`` blocks."""
    fields = dict(_FIELD.findall(block))
    body = " ".join(line for line in block.split("\n") if not line.startswith(("#", "%")))
    kind, words = fields["type"].strip(), body.split()
    try:
        if kind.endswith(("struct", "cell")):
            count = int(fields["length"]) if "struct" in kind else np.prod(_shape(fields, words))
            parts = [(n, _value(path, n, x, later)) for n, x in (next(later) for _ in range(count))]
            return dict(parts) if kind.endswith("scalar struct") else None
        if kind.endswith("range"):
            first, last, step = map(float, words[:3])
            count = int((last - first) / step + 1e-9) + 1
            check_fits(path, 8 * count)
            return first + step * np.arange(count)
        return _numbers(fields, words) if _NUMERIC.fullmatch(kind) else None
    except (ArithmeticError, KeyError, RecursionError, StopIteration, RuntimeError) as error:
        raise _damaged(path, name) from error
    except ValueError as error:
        raise error if str(error).startswith(path) else _damaged(path, name) from None


def _numbers(fields: dict[str, str], words: list[str]) -> np.ndarray:
    shape, cells = _shape(fields, words), " ".join(words[int(fields.get("ndims", 0)) :])
    values = np.array(re.sub("[(,)]", " ", cells).replace("NA", "nan").split(), float)
    if "complex" in fields["type"]:
        values = values.view(complex)
    return values.reshape(shape, order="F" if "ndims" in fields else "C")


def _shape(fields: dict[str, str], words: list[str]) -> list[int]:
    if "ndims" in fields:
        return [int(size) for size in words[: int(fields["ndims"])]]
    return [int(fields[key]) for key in ("rows", "columns") if key in fields]


def _damaged(path: str, name: str) -> ValueError:
    return ValueError(f"{path}: the variable {name[:40]} is damaged or cut short. Save it again.")
