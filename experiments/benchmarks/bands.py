"""How often the 95% band of the MSE holds the exact curve, and whether the study then trusts it.

The theory of LMS on independent Gaussian rows is exact, for any noise of a known power.
"""

import numpy as np
from common import options

import jaxasp as asp

LMS, STEPS = asp.LMS(0.02), 1000


def row(problem, trials, seeds):
    exact = asp.theory.predict(LMS, problem, STEPS).mse
    runs = [asp.monte_carlo(LMS, problem, trials, STEPS, seed=seed)["LMS"] for seed in range(seeds)]
    held = np.mean([np.abs(run.mse - exact) <= 1.96 * run.mse_stderr for run in runs])
    trusted = sum(bool(run.band_is_reliable()) for run in runs)
    print(
        f"{trials:8} trials: holds at {held:4.0%} of steps; trusted in {trusted} of {seeds} studies"
    )


if __name__ == "__main__":
    quick = options(__doc__).quick
    for title, rate, sizes in [
        ("Gaussian noise", 0, (10, 20, 50, 100, 1000)),
        ("One noise sample in a hundred is 30 dB louder", 0.01, (100, 1000, 2000, 5000, 20_000)),
    ]:
        print(title)
        problem = asp.SystemIdentification(5, regressors="independent", impulse_rate=rate)
        for trials in sizes[:1] if quick else sizes:
            row(problem, trials, seeds=1 if quick else 5)
