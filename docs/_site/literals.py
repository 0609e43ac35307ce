"""Text in backticks: a public name links to its entry, and a formula is set apart from code."""

import re

import reference_pages
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_NAME = re.compile(r"(?:asp\.|jaxasp\.)?([\w.]+)(?:\(.*\))?")
_SYMBOLS = re.compile(r"(?!.*([A-Za-z_]{2}|[\"']))[(\[]?[A-Za-z].*")  # single letters, as in q = 0
_LONGEST_UNBROKEN = 34  # characters that fit a phone's line
_LEFT_ALONE = (nodes.title, nodes.reference, addnodes.pending_xref, addnodes.desc_signature)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _mark_up)


def _mark_up(app: Sphinx, tree: nodes.document) -> None:
    public = reference_pages.public_names()
    is_docstring = app.env.docname.startswith(f"{reference_pages.FOLDER}/")
    for literal in list(tree.findall(nodes.literal)):
        if isinstance(literal.parent, _LEFT_ALONE):
            continue
        text = literal.astext()
        if (named := _NAME.fullmatch(text)) and (target := f"jaxasp.{named[1]}") in public:
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            literal.parent.replace(literal, link)
            link += literal
        elif not text.isascii() or (is_docstring and _SYMBOLS.fullmatch(text)):
            literal["classes"].append("formula")
            if len(text) <= _LONGEST_UNBROKEN:
                literal["classes"].append("unbroken")
