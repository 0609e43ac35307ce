"""Plots of studies and of identified systems. Matplotlib is loaded only when one is drawn."""

from jaxasp.plot._curves import learning_curves
from jaxasp.plot._identified import frequency_response, impulse_response, prediction_error
from jaxasp.plot._maps import heat_map
from jaxasp.plot._print import for_print
from jaxasp.plot._summaries import mean_weights, percentiles, sweep

__all__ = [
    "for_print",
    "frequency_response",
    "heat_map",
    "impulse_response",
    "learning_curves",
    "mean_weights",
    "percentiles",
    "prediction_error",
    "sweep",
]
