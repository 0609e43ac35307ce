"""Write docs/reference/ from the exports: a page for each package, and each family of filters."""

import argparse
import dataclasses
import enum
import functools
import importlib
import inspect
import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import public_api
from public_api import summary_of
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.util.rst import escape

import jaxasp as asp
from jaxasp._cli import COMMANDS, configure

FOLDER = "reference"
_GOOGLE_STYLE = Config(
    napoleon_use_param=False,
    napoleon_use_rtype=False,
    napoleon_custom_sections=[("Attributes", "params_style")],
)
_EQUATIONS = re.compile(r"(?<=::\n\n)(?:    .*\n)+")
_COMMENTED_FIELD = re.compile(r"^    (\w+): .*?  # (?!type:|noqa)(.*)$", re.MULTILINE)


@dataclasses.dataclass
class Page:
    title: str
    introduction: str
    entries: dict[str, Any] = dataclasses.field(default_factory=dict)  # by full public name
    children: list[str] = dataclasses.field(default_factory=list)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)


def top_level() -> list[str]:
    """The pages that the navigation lists."""
    nested = {child for page in _pages().values() for child in page.children}
    return [f"{FOLDER}/{name}" for name in [*_pages(), "command-line"] if name not in nested]


def public_names() -> set[str]:
    return {name for page in _pages().values() for name in page.entries}


def _write(app: Sphinx) -> None:
    folder = Path(app.srcdir, FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    texts = {name: _page(page) for name, page in _pages().items()}
    for name, blocks in (texts | {"command-line": _command_line()}).items():
        (folder / f"{name}.rst").write_text("\n\n".join(blocks) + "\n", "utf-8")


# Which page a name belongs on.


@functools.cache
def _pages() -> dict[str, Page]:
    pages: dict[str, Page] = {}
    exports = {name: getattr(asp, name) for name in asp.__all__ if name != "__version__"}
    modules = {name: value for name, value in exports.items() if isinstance(value, ModuleType)}
    homes = {name: _home(value) for name, value in exports.items() if name not in modules}
    for package in dict.fromkeys([*public_api.SECTIONS, *(home[0] for home in homes.values())]):
        title = public_api.SECTIONS.get(package, _words(package))
        pages[_slug(package)] = Page(
            title, summary_of(importlib.import_module(f"jaxasp.{package}"))
        )
    for name, home in sorted(homes.items(), key=lambda item: (item[1], item[0].lower())):
        if (slug := _slug(*home)) not in pages:
            family = importlib.import_module(".".join(["jaxasp", *home]))
            pages[slug] = Page(_words(home[-1]), summary_of(family))
            pages[_slug(home[0])].children.append(slug)
        pages[slug].entries[f"jaxasp.{name}"] = exports[name]
    for name, module in modules.items():
        entries = {f"jaxasp.{name}.{n}": getattr(module, n) for n in module.__all__}
        pages[name] = Page(f"jaxasp.{name}", _docstring(module), entries)
    return {name: page for name, page in pages.items() if page.entries or page.children}


def _home(value: Any) -> tuple[str, ...]:
    """The package that defines a name, and for a filter its family's folder too."""
    _, package, *rest = value.__module__.split(".")
    if package == "_core":  # the kinds of field that a filter declares
        return "_filters", "contract"
    return (package, rest[0]) if package == "_filters" and len(rest) > 1 else (package,)


def _slug(*folders: str) -> str:
    return "-".join(folder.strip("_").replace("_", "-") for folder in folders)


def _words(folder: str) -> str:
    return folder.strip("_").replace("_", " ").capitalize()


# The text of a page, as blocks of reStructuredText.


def _page(page: Page) -> Iterator[str]:
    yield _heading(page.title, "=")
    yield page.introduction
    roles = {x: public_api.role(x.removeprefix("jaxasp."), v) for x, v in page.entries.items()}
    for role in (role for role in public_api.ROLES if role in roles.values()):
        if len({*roles.values()}) > 1:
            yield f".. rubric:: {role}"
        yield _table({name: x for name, x in page.entries.items() if roles[name] == role})
    for child in map(_pages().__getitem__, page.children):
        yield from (f".. rubric:: {child.title}", child.introduction, _table(child.entries))
    if page.children:
        yield _directive("toctree::", ":hidden:", "\n".join(page.children))
    for name, value in page.entries.items():
        module, _, short = name.rpartition(".")
        yield f".. py:currentmodule:: {module}"
        yield _class(short, value) if isinstance(value, type) else _function(short, value)


def _table(entries: dict[str, Any]) -> str:
    rows = (f"* - :py:obj:`~{name}`\n  - {summary_of(value)}" for name, value in entries.items())
    return _directive("list-table::", ":class: summary", "\n".join(rows))


def _function(name: str, function: Any, kind: str = "function") -> str:
    return _directive(
        f"py:{kind}:: {name}{public_api.signature(function)}", "", _docstring(function)
    )


def _class(name: str, kind: type) -> str:
    body = [_docstring(kind)]
    if issubclass(kind, BaseException):
        return _directive(f"py:exception:: {name}", "", *body, f"A ``{kind.__mro__[1].__name__}``.")
    if issubclass(kind, enum.Enum):
        body += [f".. py:attribute:: {item.name}\n   :value: {item.value!r}" for item in kind]
        return _directive(f"py:class:: {name}", "", *body)
    is_result = public_api.is_read_only(name, kind)
    base = next((b for b in kind.__mro__[1:] if getattr(asp, b.__name__, None) is b), None)
    if command := public_api.command_name(kind):
        body.append(f"On the command line it is ``{command}``.")
    if base:
        body.append(f"It has the methods of :py:class:`~jaxasp.{base.__name__}`.")
    body += [*_fields(name, kind, is_result), *_members(kind, base)]
    signature = "" if is_result else public_api.signature(kind)  # users only read a result
    return _directive(f"py:class:: {name}{signature}", "", *body)


def _fields(name: str, kind: type, is_result: bool) -> Iterator[str]:
    """The fields that the docstring does not list, each with its comment in the source."""
    comments = dict(_COMMENTED_FIELD.findall(inspect.getsource(kind)))
    for field in public_api.READABLE.get(name) or _field_names(kind):
        is_listed = re.search(rf"^ +{field}:", _raw_docstring(kind), re.MULTILINE)
        if not (is_listed or field.startswith("_")) and (is_result or field in comments):
            text = re.sub(r"([*|])", r"\\\1", comments.get(field, ""))
            yield _directive(f"py:attribute:: {field}", "", text)


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _members(kind: type, public_base: type | None) -> Iterator[str]:
    """Public methods and properties, but for those that the entry of a public base class has."""
    own = {n for base in kind.__mro__ if base.__module__.startswith("jaxasp") for n in vars(base)}
    elsewhere = {
        *dir(public_base),
        *_field_names(kind),
        *public_api.READABLE.get(kind.__name__, ()),
    }
    for name in sorted(n for n in own - elsewhere if not n.startswith("_")):
        value = getattr(kind, name)
        if inspect.isroutine(value) and not isinstance(value, functools.cached_property):
            yield _function(name, value, "classmethod" if inspect.ismethod(value) else "method")
        else:
            is_property = isinstance(value, property | functools.cached_property)
            yield _directive(f"py:attribute:: {name}", "", _docstring(value) if is_property else "")


def _command_line() -> Iterator[str]:
    yield _heading("Command line", "=")
    yield "``jaxasp COMMAND --help`` prints the same. ``jaxasp --version`` prints the version."
    for name, summary in COMMANDS.items():
        parser = argparse.ArgumentParser(f"jaxasp {name}", add_help=False)
        configure(name, parser)
        yield from (_heading(parser.prog, "-"), summary, f".. program:: {parser.prog}")
        for group in (group for group in parser._action_groups if group._group_actions):
            yield f".. rubric:: {group.title.capitalize()}"
            yield escape(group.description or "")
            yield from map(_option, group._group_actions)


def _option(action: argparse.Action) -> str:
    formatter = argparse.HelpFormatter("")
    value = formatter._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
    flags = ", ".join(action.option_strings)
    usage = f"{flags} {value}" if flags else action.metavar or action.dest
    text = formatter._expand_help(action) if action.help else ""
    if action.default is not None and action.nargs != 0 and "default" not in text:
        text += f" (default: {action.default})"
    return _directive(f"option:: {usage}", "", escape(text.strip()))


def _raw_docstring(value: Any) -> str:
    return inspect.getdoc(value) or ""


def _docstring(value: Any) -> str:
    """With its Google-style sections as reST. Some examples have a heading; none needs one."""
    text = str(GoogleDocstring(_raw_docstring(value), _GOOGLE_STYLE))
    text = text.replace(".. rubric:: Example\n", "").replace("** -- ", "** – ")
    return _EQUATIONS.sub(_one_a_line, text)


def _one_a_line(block: re.Match[str]) -> str:
    """Equations that share a line of a docstring would overflow the page."""
    lines = block[0].splitlines()
    has_columns = any(re.search(r"[^ ,]   ", line) for line in lines)
    return block[0] if has_columns else re.sub(r",  +", ",\n    ", block[0])


def _heading(title: str, underline: str) -> str:
    return f"{title}\n{underline * len(title)}"


def _directive(head: str, options: str, *body: str) -> str:
    return f".. {head}\n" + textwrap.indent("\n\n".join([options, *body]), "   ")
