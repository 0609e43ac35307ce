"""The instructions for each elementwise operation, on scalars or on vectors.

``contract`` lets LLVM fuse a product with a sum. No other flag of fast mathematics is set.
"""

from collections.abc import Sequence

import numpy as np

from jaxasp._execution.codegen.writer import Register, Writer, suffix_of, type_of
from jaxasp._execution.ir.nodes import BOOL

# For floats, for signed integers, and for unsigned ones and flags.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "subtract": ("fsub contract", "sub", "sub"),
    "multiply": ("fmul contract", "mul", "mul"),
    "divide": ("fdiv", "sdiv", "udiv"),
    "remainder": ("", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right": ("", "ashr", "lshr"),
    "less": ("fcmp olt", "icmp slt", "icmp ult"),
    "less_equal": ("fcmp ole", "icmp sle", "icmp ule"),
    "equal": ("fcmp oeq", "icmp eq", "icmp eq"),
}
_COLUMNS = {"f": 0, "i": 1, "u": 2, "b": 2}
_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "round", "roundeven", "copysign")}
_INTRINSICS |= {"absolute": "fabs"}
LIBRARY = frozenset(  # C's, which takes one entry at a time
    [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "atan2",
        "sinh",
        "cosh",
        "asinh",
        "acosh",
        "atanh",
        "cbrt",
        "erf",
        "erfc",
        "pow",
        "fmod",
    ]
)


def apply(writer: Writer, op: str, operands: Sequence[Register], dtype: np.dtype) -> Register:
    """The result is a vector if any operand is."""
    width = max(x.width for x in operands)
    if op in LIBRARY:
        name, lanes = op + "f" * (dtype == np.float32), range(width)
        calls = ([writer.entry(x, lane) for x in operands] for lane in lanes)
        return writer.vector(
            [writer.pure(writer.call_text(name, type_of(dtype), xs), dtype) for xs in calls]
        )
    xs = [writer.splat(x, width) for x in operands]
    first, kind = xs[0], type_of(dtype, width)
    if op in _BINARY:
        text = f"{_BINARY[op][_COLUMNS[first.dtype.kind]]} {first}, {xs[1].name}"
    elif op in _INTRINSICS:
        text = writer.call_text(f"llvm.{_INTRINSICS[op]}.{suffix_of(dtype, width)}", kind, xs)
    elif op in ("maximum", "minimum"):
        is_first = apply(writer, "less", xs[::-1] if op == "maximum" else xs, BOOL)
        if dtype.kind == "f":  # a NaN second is what a false comparison gives already
            is_nan = writer.pure(f"fcmp uno {first}, {first.name}", BOOL, width)
            is_first = apply(writer, "or", [is_first, is_nan], BOOL)
        text = f"select {is_first}, {first}, {xs[1]}"
    elif op == "select":
        text = f"select {operands[0]}, {xs[1]}, {xs[2]}"
        if dtype.kind == "f" and operands[0].width > 1:
            # Or LLVM makes an update in place a masked store, which AMD's AVX2 runs in microcode.
            name = f"llvm.arithmetic.fence.{suffix_of(dtype, width)}"
            text = writer.call_text(name, kind, [writer.pure(text, dtype, width)])
    elif op == "negative":
        text = f"fneg {first}"
    elif first.type == kind:
        return first._replace(dtype=dtype)
    else:
        text = (
            f"{'bitcast' if op == 'bitcast' else _conversion(first.dtype, dtype)} {first} to {kind}"
        )
    return writer.pure(text, dtype, width)._replace(dtype=dtype)


def _conversion(old: np.dtype, new: np.dtype) -> str:
    grows = old == BOOL or new.itemsize > old.itemsize
    if old.kind == new.kind == "f":
        return "fpext" if grows else "fptrunc"
    if old.kind == "f":
        return "fptosi" if new.kind == "i" else "fptoui"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    return "trunc" if not grows else "sext" if old.kind == "i" else "zext"
