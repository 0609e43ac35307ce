"""What the built-in filters and problems are made of, so that you can write yours as they are.

``jaxasp/_filters/projection/nlms.py`` imports nothing else of the library: copy it to start. The
classes that a filter is written with are here too, and are the same as in ``jaxasp``.
"""

from jaxasp._core.arrays import divide, energy, power
from jaxasp._core.checks import check_number, check_size
from jaxasp._core.equation import apply, correct, matmul, residual
from jaxasp._core.gaussian import normal
from jaxasp._filters.contract.base import Filter, FilterState, corrected
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.numerics.convolution import convolve

__all__ = [
    "Filter",
    "FilterState",
    "Scale",
    "apply",
    "check_number",
    "check_size",
    "convolve",
    "correct",
    "corrected",
    "divide",
    "energy",
    "matmul",
    "normal",
    "power",
    "residual",
]
