"""Haykin's adaptive equaliser, on four raised-cosine channels of growing eigenvalue spread."""

import numpy as np
from common import options, save
from matplotlib.figure import Figure
from scipy.linalg import convolution_matrix

import jaxasp as asp

settings = options(__doc__)
widths = np.array([2.9, 3.1, 3.3, 3.5])
channels = (1 + np.cos(2 * np.pi * np.array([-1, 0, 1]) / widths[:, None])) / 2
problem = asp.ChannelEqualization(taps=11, delay=6, noise=asp.Noise(variance=0.001))
trials, steps = 100 if settings.quick else 2000, 2500
metrics = {"SER": asp.metrics.symbol_error_rate, "ISI": asp.metrics.residual_isi}
sweep = asp.grid(problem, channel=channels)
study = asp.monte_carlo(asp.LMS(0.025), sweep, trials, steps, metrics=metrics)

print(study)
for width, channel in zip(widths, channels, strict=True):
    H = convolution_matrix(channel, 11)
    print(f"W = {width}: eigenvalue spread {np.linalg.cond(H.T @ H + 0.001 * np.eye(11)):.2f}")
figure = Figure(layout="constrained")
asp.plot.learning_curves(study, ax=figure.subplots())
save(figure, settings.output, "equaliser_channels")
