"""Print and plot the result of ``asp.compare_estimators``."""

import numpy as np


def mean_and_stderr(values):
    values = values[~np.isnan(values)]
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def print_scores(study, states):
    print(f"{'':24}{'RMSE':>16}{'median NEES':>14}{'diverged':>10}")
    for name, scores in study.items():
        mse, stderr = mean_and_stderr(scores.trial_mse)
        rmse = f"{mse**0.5:.2f} ± {stderr / (2 * mse**0.5):.2f}"
        print(f"{name:24}{rmse:>16}{np.nanmedian(scores.trial_nees):14.2f}{scores.diverged:10}")
    print(f"Each trial is averaged over time. Honest covariances give a NEES of about {states}.")


def plot_scores(study, states, rmse_axes, nees_axes):
    for name, scores in study.items():
        steps, band = np.arange(len(scores.rmse)), 2 * scores.rmse_stderr
        rmse_axes.plot(steps, scores.rmse, label=name)
        rmse_axes.fill_between(steps, scores.rmse - band, scores.rmse + band, alpha=0.2)
        nees_axes.plot(steps, scores.nees)
    nees_axes.axhline(states, color="black", linestyle=":", label="honest covariance")
    rmse_axes.set(xlabel="step", ylabel="RMSE, ± 2 standard errors", ylim=(0, None))
    nees_axes.set(xlabel="step", ylabel="mean NEES")
    rmse_axes.legend()
    nees_axes.legend()
