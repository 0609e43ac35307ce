"""Plots of studies and of identified systems. Matplotlib is loaded only when one is drawn."""

from jaxasp.plot._curves import learning_curves
from jaxasp.plot._identified import frequency_response, impulse_response, prediction_error

__all__ = ["frequency_response", "impulse_response", "learning_curves", "prediction_error"]
