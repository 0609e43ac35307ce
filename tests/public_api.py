"""Write docs/api.md from the package: ``python tests/public_api.py``."""

import argparse
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jaxasp as asp
from jaxasp._cli import COMMANDS, configure
from jaxasp._filters import catalogue

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
INTRODUCTION = """# API reference

Everything on this page is public, and keeps working in later releases. Anything else is private.
`help(asp.NAME)` gives the recursion, the arguments and an example. Results, marked *fields*, are
for reading: they may gain fields. This page is written by `python tests/public_api.py`.
"""
SECTIONS = {
    "_filters": "Filters",
    "_testing": "Checking a filter",
    "_recordings": "Recordings",
    "_studies": "Studies",
    "_statespace": "State space",
    "_solvers": "Solvers",
    "_tuning": "Tuning and training",
    "_files": "Files",
    "_execution": "Fast forms",
}
RESULTS = ("Fit", "Stream", "Curves", "Study", "Scores", "Estimate", "Posterior", "Forecast")
RESULTS += ("State", "Solution", "Tuned", "FittedModel", "Signals", "Optimum", "Riccati")
RESULTS += ("Stability", "StackedKalman", "Form", "Forms", "Identified", "Cancelled", "Report")
RESULTS += ("Average", "Step", "Grid", "Paths", "SystemMatrix", "Trained", "Cues")
RESULTS += ("Cost", "Matched", "Interval", "Difference")
# The other fields of these are their inner layout.
READABLE = {"Stream": ["algorithm", "weights", "steps"], "KalmanState": ["mean"], "Forms": []}
READABLE |= {"FilterReport": [], "SystemMatrix": ["dtype"]}


class Shown(str):
    __repr__ = str.__str__


def signature(function):
    def plain(parameter):
        default = parameter.default
        if default is dataclasses.MISSING:
            default = Shown("...")
        elif default is not parameter.empty and callable(default):
            default = Shown(default.__name__)
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters if p.name != "self"]))


def members(kind):
    """Public methods and properties, but for those that a base class lists for all of its kind."""
    bases = asp.Filter, asp.Problem, asp.ClosedLoop, asp.Stationary
    inherited = {n for x in bases if x is not kind and issubclass(kind, x) for n in dir(x)}
    if not issubclass(kind, asp.Filter | asp.ClosedLoop):
        inherited -= {"init", "step", "draw"}
    inherited |= set() if kind is asp.Filter else {"replace"}
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    own = {n for base in kind.__mro__ if "jaxasp" in base.__module__ for n in vars(base)}
    for name in sorted(own - inherited - fields - set(getattr(kind, "_fields", ()))):
        if not name.startswith("_"):
            value = getattr(kind, name)
            yield f"`.{name}{signature(value) if callable(value) else ''}`"


def summary_of(value):
    """The first paragraph of its docstring, less a sentence that leads to a recursion."""
    first = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
    first = re.sub(r":(?:class|func):`(\w+)`", r"``\1``", first)
    return re.sub(r"(\. [^.]* is)?::$", ".", first)


def command_name(value):
    return next((name for name, kind in catalogue.offered().items() if kind is value), None)


def entry(prefix, name, value):
    summary = summary_of(value).replace("``", "`").rstrip(".") + "."
    if command := command_name(value):
        summary += f" On the command line: `{command}`."
    if not isinstance(value, type):
        return f"- **`{prefix}{name}`**`{signature(value)}`  \n  {summary}"
    if issubclass(value, enum.Enum):
        details = " " + ", ".join(f"`{member.name}`" for member in value)
    elif issubclass(value, BaseException):
        details = f" *a* `{value.__base__.__name__}`"
    elif name.endswith(RESULTS) or name == "Prediction":
        fields = READABLE[name] if name in READABLE else inspect.signature(value).parameters
        names = (f"`{field}`" for field in fields if not field.startswith("_"))
        listed = ", ".join([*names, *members(value)])
        details = listed and f" *fields* {listed}"
    else:
        details = ", ".join([f"`{signature(value)}`", *members(value)])
    return f"- **`{prefix}{name}`**{details}  \n  {summary}"


def flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    configure(command, parser)
    return ", ".join(f"`{' '.join(a.option_strings) or a.metavar}`" for a in parser._actions)


def _package(name):
    home = getattr(getattr(asp, name), "__module__", "jaxasp.").split(".")[1]
    return "_filters" if name in ("static", "vector") else home


def page():
    parts, listed = [INTRODUCTION], {"gallery", "metrics", "parts", "plot", "theory", "__version__"}
    for package, title in SECTIONS.items():
        names = [n for n in asp.__all__ if _package(n) == package]
        listed.update(names)
        parts += [f"## {title}\n", *(entry("", n, getattr(asp, n)) for n in names), ""]
    assert listed == set(asp.__all__)
    for name in ("parts", "metrics", "theory", "gallery", "plot"):
        module = getattr(asp, name)
        entries = (
            entry(f"{name}.", n, getattr(module, n)) for n in sorted({*module.__all__} - listed)
        )
        parts += [f"## `asp.{name}`\n", *entries, ""]
    parts.append("## Command line\n")
    parts += [f"- **`jaxasp {name}`** {flags(name)}" for name in COMMANDS]
    parts.append(f"- Algorithms: {', '.join(f'`{name}`' for name in catalogue.offered())}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
