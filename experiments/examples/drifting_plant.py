"""The Kalman filter, told the true drift, tracks ahead of the best-tuned RLS and NLMS.

The input is coloured. On white input all three would come close to the same floor.
"""

import numpy as np
from common import options, save

import jaxasp as asp

settings = options(__doc__)
trials, steps = (200, 1500) if settings.quick else (4000, 2000)
taps, drift = 8, 1e-6
problem = asp.SystemIdentification(taps, snr_db=30, ar=0.9, drift=drift)
rivals = {
    "NLMS": asp.NLMS(step_size=np.geomspace(0.05, 1, 15)),
    "RLS": asp.RLS(forgetting=1 - np.geomspace(0.003, 0.1, 15), regularization=0.01),
}
sweep = asp.monte_carlo(rivals, problem, trials, steps, record=["excess_mse"])

best = {"Kalman": asp.Kalman(drift, observation_var=problem.noise_var, initial_var=1 / taps)}
for name, curves in sweep.items():
    ((setting, value),) = curves[np.argmin(curves.misadjustment)].settings.items()
    best[f"{name}, {setting} {value:.3f}"] = rivals[name].replace(**{setting: value})

study = asp.monte_carlo(best, problem, trials, steps, seed=1)  # fresh trials
print(study)
ax = asp.plot.learning_curves(study, "excess_mse")
ax.set_ylim(top=-20)
save(ax.figure, settings.output, "drifting_plant")
