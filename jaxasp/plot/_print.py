"""A style for the page of a journal."""

from contextlib import AbstractContextManager
from typing import Any

from jaxasp._core.checks import check_number

_GREYS = "0", "0.45", "0.2", "0.6"
_MARKERS = "os^vDxP*<>h+"


def for_print(width: float = 3.5) -> AbstractContextManager[None]:
    """A ``with`` block in which new figures are ``width`` inches wide, and read in greyscale.

    The default is one column of two. Lines differ by marker and shade, and type is 8 points. Save
    the figure inside the block, so that a PDF has TrueType fonts, which publishers ask for.

    >>> from matplotlib.figure import Figure
    >>> with asp.plot.for_print():
    ...     float(Figure().get_figwidth())
    3.5
    """
    import matplotlib
    from matplotlib.rcsetup import cycler

    check_number("width", width, above=0)
    places = [(0.025 * (i % 6) + 0.01, 0.15) for i in range(len(_MARKERS))]  # staggered
    style: Any = {
        "axes.prop_cycle": cycler(color=3 * _GREYS, marker=list(_MARKERS), markevery=places),
        "figure.figsize": (width, 0.75 * width),
        "figure.constrained_layout.use": True,
        "font.size": 8,
        "axes.titlesize": 8,
        "legend.fontsize": 7,
        "legend.labelspacing": 0.25,
        "lines.linewidth": 1,
        "lines.markersize": 4,
        "lines.markerfacecolor": "white",
        "image.cmap": "gray",
        "hatch.linewidth": 0.4,
        "savefig.dpi": 300,
        "pdf.fonttype": 42,
        "ps.fonttype": 42,
    }
    return matplotlib.rc_context(style)
