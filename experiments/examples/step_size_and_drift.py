"""Steady error against step size on a drifting plant: too small lags, and too large is noisy."""

import numpy as np
from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp

settings = options(__doc__)
problems = asp.grid(asp.SystemIdentification(taps=8, snr_db=20), drift=[1e-7, 1e-6, 1e-5])
trials, steps = 16 if settings.quick else 200, 10_000
lms = asp.LMS(np.geomspace(1e-3, 5e-2, 10))
study = asp.monte_carlo(lms, problems, trials, steps, every=10, per_trial=True)

print(study)
with asp.plot.for_print():
    figure = Figure()
    asp.plot.sweep(study, "step_size", "excess_mse", ax=figure.subplots())
    save(figure, settings.output, "step_size_and_drift")
