"""A Python function as plain data: its instructions, its syntax and the names that it uses."""

import ast
import dis
import functools
import inspect
import textwrap
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

# These differ with the layout of the lines, and between a script and a notebook.
_INCIDENTAL = {"EXTENDED_ARG", "NOP", "NOT_TAKEN", "PUSH_NULL"}


class Uses(NamedTuple):
    """What a function does with the names around it."""

    names: frozenset[str]
    loaded: frozenset[str]  # the globals
    stored: frozenset[str]  # globals, enclosing variables and attributes
    imported: frozenset[str]
    changes_items: bool

    def writes(self, name: str, value: Any) -> bool:
        """Whether this may be a log or a count of calls, which is no part of the code's meaning."""
        if isinstance(value, list | dict):
            return self.changes_items or name in self.stored
        attributes = () if callable(value) else getattr(value, "__dict__", ())
        return name in self.stored or not self.stored.isdisjoint(attributes)


@functools.lru_cache(1024)
def uses(code: types.CodeType) -> Uses:
    steps = [step for inner in _with_inner(code) for step in dis.get_instructions(inner)]

    def named_by(*operations: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in operations)

    names = frozenset(step.argval for step in steps if isinstance(step.argval, str))
    changes_items = "append" in names or bool(named_by("STORE_SUBSCR"))
    stored = named_by("STORE_GLOBAL", "STORE_ATTR") | named_by("STORE_DEREF") & {*code.co_freevars}
    return Uses(names, named_by("LOAD_GLOBAL"), stored, named_by("IMPORT_NAME"), changes_items)


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


@functools.lru_cache(1024)
def instructions(code: types.CodeType) -> list[Any]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _INCIDENTAL]
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> Any:
        if isinstance(step.argval, types.CodeType):
            return instructions(step.argval)
        if step.opcode in dis.hasjrel:
            return sum(offset < step.argval for offset in offsets)
        if step.opname == "KW_NAMES":
            return code.co_consts[step.arg or 0]
        return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval

    listed = [(step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument(step)) for step in steps]
    return [code.co_varnames[: code.co_argcount], *listed]


@functools.lru_cache(1024)
def syntax(code: types.CodeType, file: str) -> Any:
    """A function's source as plain data, or None if it has none."""
    if file == "<string>":  # from `exec`, for which `inspect` may find other text
        return None
    try:
        return _plain(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, SyntaxError, TypeError):
        return None


def _plain(node: Any) -> Any:
    """A syntax tree less its docstrings, and the empty fields that each Python adds."""
    if isinstance(node, list):
        return [_plain(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    parts = [(name, _plain(part)) for name, part in ast.iter_fields(node) if part not in (None, [])]
    return type(node).__name__, parts


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
