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
`help(asp.NAME)` gives the recursion, the arguments and an example. What you call comes first, then
the [results](#results) that you read, and last what you need [to extend jaxasp](#extension-points).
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
RESULTS += ("Cost", "Matched", "Interval", "Difference", "Prediction")
EXTENSIONS = {"Filter", "FilterState", "Block", "Setup", "Wrapper", "static", "vector", "Cues"}
EXTENSIONS |= {"Problem", "Trial", "DataFacts", "ClosedLoop", "Sample", "Step", "Stationary"}
EXTENSIONS |= {"SystemMatrix", "as_in_trial", "check_filter"}
EXTENSIONS |= {f"theory.{name}" for name in ("Theory", "GainTheory", "Setting", "declare")}
ROLES = "What you call", "Results", "Extension points"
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


def is_read_only(name, value):
    return isinstance(value, type) and name.endswith(RESULTS) and not issubclass(value, asp.Problem)


def role(name, value):
    """For a name such as ``theory.predict``."""
    if name in EXTENSIONS or name.startswith("parts."):
        return ROLES[2]
    is_a_code = isinstance(value, type) and issubclass(value, enum.Enum | BaseException)
    return ROLES[is_a_code or (is_read_only(name, value) and name != "StackedKalman")]


def entry(name, value):
    summary = summary_of(value).replace("``", "`").rstrip(".") + "."
    if not isinstance(value, type):
        details = f"`{signature(value)}`"
    elif issubclass(value, enum.Enum):
        details = " " + ", ".join(f"`{member.name}`" for member in value)
    elif issubclass(value, BaseException):
        details = f" *a* `{value.__base__.__name__}`"
    elif is_read_only(name, value):
        fields = READABLE[name] if name in READABLE else inspect.signature(value).parameters
        names = (f"`{field}`" for field in fields if not field.startswith("_"))
        listed = ", ".join([*names, *members(value)])
        details = listed and f" {listed}"
    else:
        details = ", ".join([f"`{signature(value)}`", *members(value)])
    return f"- **`{name}`**{details}" + f"  \n  {summary}" * (role(name, value) == ROLES[0])


def flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    configure(command, parser)
    return ", ".join(f"`{' '.join(a.option_strings) or a.metavar}`" for a in parser._actions)


def _package(name):
    home = getattr(getattr(asp, name), "__module__", "jaxasp.").split(".")[1]
    return "_filters" if name in ("static", "vector") else home


def sections():
    """The public names, with their values, under each title."""
    modules = "metrics", "theory", "gallery", "plot", "parts"
    own = [name for name in asp.__all__ if name not in (*modules, "__version__")]
    assert {*map(_package, own)} <= SECTIONS.keys()
    for package, title in SECTIONS.items():
        yield title, {name: getattr(asp, name) for name in own if _package(name) == package}
    for name in modules:
        module = getattr(asp, name)
        names = sorted({*module.__all__} - {*own})
        yield f"`asp.{name}`", {f"{name}.{x}": getattr(module, x) for x in names}


def page():
    groups = {}
    for title, names in sections():
        for name, value in names.items():
            heading = title if (kind := role(name, value)) == ROLES[0] else kind
            groups.setdefault(heading, []).append(entry(name, value))
    groups["Results"].insert(0, "These are for reading, and may gain fields.\n")
    parts = [INTRODUCTION]
    for heading in sorted(groups, key=lambda x: ROLES.index(x) if x in ROLES else 0):
        parts += [f"## {heading}\n", *groups[heading], ""]
    parts.append("## Command line\n")
    parts += [f"- **`jaxasp {name}`** {flags(name)}" for name in COMMANDS]
    parts.append(f"- Algorithms: {', '.join(f'`{name}`' for name in catalogue.offered())}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
