"""Proportionate NLMS on sparse echo paths, which shift by 12 taps at half time."""

from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp

settings = options(__doc__)
taps, trials, steps = 256, 16 if settings.quick else 128, 12_000
path = asp.Plant(decay=taps / 4, shift=12)
problem = asp.SystemIdentification(taps, plant=path, nonzero=8, switch_at=steps // 2, ar=0.5)
filters = {"NLMS": asp.NLMS(0.5), "IPNLMS": asp.IPNLMS(0.5)}
metrics = {"ERLE": asp.metrics.echo_return_loss_enhancement}
study = asp.monte_carlo(filters, problem, trials, steps, record="nmsd", metrics=metrics, every=20)

print(study)
figure = Figure((10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
asp.plot.learning_curves(study, "nmsd", ax=left)
asp.plot.learning_curves(study, "ERLE", ax=right)
save(figure, settings.output, "shifting_echo_path")
