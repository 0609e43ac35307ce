"""Tune filters on a drifting plant, against the optimum from theory; and fit the Nile series."""

import resource
import sys

import numpy as np
import optax
from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp

PROBLEM = asp.SystemIdentification(taps=8, snr_db=20, drift=1e-6)
STARTS = {  # the first two diverge
    "LMS": asp.LMS(1.0),
    "NLMS": asp.NLMS(4.0),
    "RLS": asp.RLS(0.9),
    "Adam": asp.OptaxFilter(optax.adam, 0.1),
}
SPEED = "step size, or 1 − forgetting"


def speed(algorithm):
    return 1 - algorithm.forgetting if isinstance(algorithm, asp.RLS) else algorithm.step_size


def excess_db(mse):
    return 10 * np.log10(mse - PROBLEM.noise_var)


def tracking(ax, starts, trials, steps):
    print(f"The {SPEED}, and the MSE on fresh trials over the noise")
    for name, start in starts.items():
        tuned = asp.tune(start, PROBLEM, trials, steps)
        found, error = speed(tuned.algorithm), 1.96 * tuned.mse_stderr
        [dot] = ax.plot(found, excess_db(tuned.mse), "o", label=f"{name}, tuned")
        ax.vlines(found, *excess_db(tuned.mse + np.array([-error, error])), color=dot.get_color())
        line = (
            f"  {name:5}{speed(start):5.2g} -> {found:.5f} in {tuned.iterations} iterations, "
            f"{tuned.initial_mse / PROBLEM.noise_var:5.2f} -> {tuned.mse / PROBLEM.noise_var:.3f}"
        )
        try:
            best = speed(asp.theory.optimal_tracking(start, PROBLEM).algorithm)
        except asp.theory.NoTheory:
            print(f"{line}; no theory")
            continue
        print(f"{line}; theory {best:.5f} ({found / best - 1:+.1%})")
        near = best * np.geomspace(0.2, 5)
        sweep = asp.RLS(1 - near) if name == "RLS" else start.replace(step_size=near)
        predicted = excess_db(asp.theory.steady_state(sweep, PROBLEM).mse)
        ax.plot(near, predicted, color=dot.get_color(), linewidth=1, label=f"{name}, theory")
    floor = excess_db(asp.theory.tracking_bound(PROBLEM).mse)
    ax.axhline(floor, color="0.3", linestyle=":", label="Riccati bound")
    ax.set(xscale="log", xlabel=SPEED.capitalize(), ylabel="Excess MSE (dB)")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def long_gradient():
    tuned = asp.tune(asp.LMS(0.1), PROBLEM, steps=100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else KiB
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"64 trials of 100,000 steps: step {speed(tuned.algorithm):.5f}, peak {megabytes:.0f} MB")


def nile():
    from statsmodels.datasets import nile

    start = asp.LinearGaussian(1, 1, 1, 1, initial_mean=0, initial_cov=1e7)
    fit = asp.maximum_likelihood(start, nile.load().data.volume.astype("float32"))
    noise, level = fit.model.observation_cov.item(), fit.model.process_cov.item()
    print(f"Nile: variances {noise:.1f} and {level:.1f}; published 15099 and 1469.1")


if __name__ == "__main__":
    chosen = options(__doc__)
    figure = Figure((9, 4.8), layout="constrained")
    if chosen.quick:
        tracking(figure.subplots(), {"LMS": STARTS["LMS"]}, trials=16, steps=1000)
    else:
        long_gradient()  # first, so that the peak is its own
        tracking(figure.subplots(), STARTS, trials=256, steps=4000)
        nile()
    save(figure, chosen.output, "tune_by_gradient")
