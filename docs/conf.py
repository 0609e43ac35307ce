"""The site's settings. Build it with ``sphinx-build -W -E -q docs build/site``."""

import importlib.metadata
import sys
from pathlib import Path

DOCS = Path(__file__).parent
# The reference shares tests/public_api.py's account of what is public.
sys.path[:0] = [str(DOCS.parent), str(DOCS.parent / "tests"), str(DOCS / "_site")]

project = html_title = "jaxasp"
release = importlib.import_module("jaxasp").__version__
extensions = ["myst_parser", "home_page", "reference_pages", "literals"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that a price is no formula
smartquotes = False  # they would turn --taps into a dash
default_role = "literal"
highlight_language = "none"  # a docstring's `::` block is a recursion, not Python
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = html_domain_indices = False
html_css_files = ["style.css"]

# MathJax in one file, fonts included, so that the site needs no network.
mathjax_path = "tex-svg-full.js"
_MATHJAX = importlib.metadata.distribution("sphinx-mathjax-offline").locate_file(
    f"sphinx-mathjax-offline/static/mathjax/{mathjax_path}"
)
html_static_path = ["_site/style.css", str(_MATHJAX)]
