"""The home page is the README, and the lists of links in docs/index.md are the navigation."""

import re
from pathlib import Path

import reference_pages
from sphinx.application import Sphinx


def setup(app: Sphinx) -> None:
    app.connect("source-read", _use_readme)


def _use_readme(app: Sphinx, page: str, source: list[str]) -> None:
    if page != app.config.root_doc:
        source[0] = source[0].replace("](../README.md", "](index.md")
        return
    readme = Path(app.srcdir).parent / "README.md"
    app.env.note_dependency(readme)
    parts = [readme.read_text("utf-8").replace("](docs/", "](")]
    parts[0] = parts[0].replace("](CHANGELOG.md", "](changelog.md")
    for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
        caption, links = section.splitlines()[0], re.findall(r"\[(.+)\]\((\S+)\.md\)", section)
        pages = [f"{title} <{target}>" for title, target in links]
        if caption == "Reference":
            pages = [*reference_pages.top_level(), *pages]
        parts.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    source[0] = "\n\n".join(parts)
