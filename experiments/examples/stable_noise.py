"""Robust filters under α-stable noise, which has no variance, and so is judged by medians."""

from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp

settings = options(__doc__)
problem = asp.SystemIdentification(taps=16, noise=asp.Noise("stable", alpha=1.4, dispersion=0.02))
filters = {"LMS": asp.LMS(0.01), "Sign error": asp.SignError(0.003), "MCC": asp.MCC(0.01, 1.0)}
trials, steps = 64 if settings.quick else 1000, 3000
study = asp.monte_carlo(filters, problem, trials, steps, record="nmsd", quantiles=True, every=5)

for name, curves in study.items():
    print(f"{name}: median misalignment at the end {curves.quantile('nmsd', 0.5)[-1]:.2g}")
figure = Figure(layout="constrained")
asp.plot.percentiles(study, "nmsd", ax=figure.subplots())
save(figure, settings.output, "stable_noise")
