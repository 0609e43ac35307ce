"""What every plot needs: axes, decibels, and a legend in which a user's text stays text."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def db(values: np.ndarray) -> np.ndarray:
    """Decibels, with NaN for what cannot be drawn."""
    return 10 * np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))


def escaped(label: str) -> str:
    """A label that any legend shows as it is: no formula in dollars, nor hidden by a ``_``."""
    label = label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") or not label else label


def add_legend(ax: Any, names: Mapping[str, str]) -> None:
    """``names`` holds the user's labels, by their escaped forms."""
    for text in ax.legend(loc="upper right").get_texts():
        if text.get_text() in names:
            text.set(text=names[text.get_text()], parse_math=False)
