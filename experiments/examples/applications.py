"""Equalise a channel, predict a process, cancel noise, control noise, and model distortion."""

import numpy as np
from common import options, save
from matplotlib.figure import Figure
from scipy.signal import lfilter

import jaxasp as asp


def decibels(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2))


def compare(ax, title, filters, problem, trials, steps):
    study = asp.monte_carlo(filters, problem, trials, steps)
    floor = 10 * np.log10(problem.minimum_mse)
    print(f"\n{title}: the Wiener filter reaches {floor:.2f} dB\n{study}")
    asp.plot.learning_curves(study, ax=ax).set_title(f"{title} (dashed: Wiener)")
    ax.axhline(floor, color="black", linestyle="--", linewidth=1)


def equalisation(ax, trials):
    filters = {"LMS": asp.LMS(0.03), "RLS": asp.RLS(1, 0.01), "CMA (blind)": asp.CMA(0.005)}
    compare(ax, "Equalising QPSK", filters, asp.ChannelEqualization(symbols="qpsk"), trials, 1500)


def prediction(ax, trials):
    filters = {"LMS": asp.LMS(0.02), "RLS": asp.RLS(1, 1), "LatticeRLS": asp.LatticeRLS(1, 1)}
    compare(ax, "Predicting an AR(2) process", filters, asp.LinearPrediction(), trials, 300)


def cancellation(ax, trials):
    problem = asp.NoiseCancellation(snr_db=-10)
    study = asp.monte_carlo({"RLS": asp.RLS(1, 0.1), "LMS": asp.LMS(0.005)}, problem, trials, 1500)
    print("\nCancelling noise that is 10 dB above a tone")
    for name, curves in study.items():
        left = curves.excess_mse[-300:].mean()
        print(f"{name}: the tone ends {10 * np.log10(problem.minimum_mse / left):.1f} dB above it")
    data = asp.replay(problem, 0, steps=700)
    fit = asp.adapt(asp.LMS(0.005), data.input, data.desired, problem.taps, past=data.past)
    traces(ax, "Cancelling noise from a tone", {"noisy": data.desired, "cleaned by LMS": fit.error})


def noise_control(ax, trials):
    """The loudspeaker is late, so an update with no model of it diverges."""
    rng, speaker = np.random.default_rng(0), [0, 0, 0, 0.9, 0.4]
    u = rng.normal(size=4000)
    d = lfilter([0, 0, 0, 0, 0, 0.5, 0.7, -0.3], 1, u) + 0.01 * rng.normal(size=4000)
    u, d = u.astype("float32"), d.astype("float32")
    filtered = asp.adapt(asp.FxLMS(speaker, 0.005), u, d, taps=16)
    plain = asp.adapt(asp.FxLMS(speaker, 0.005, path_model=[1]), u, d, taps=16)
    print("\nActive noise control: the noise at the microphone changes by")
    for name, fit in {"with the path's model": filtered, "with no model": plain}.items():
        print(f"{decibels(fit.error[-500:]) - decibels(d):+.1f} dB {name}")
    traces(ax, "Active noise control", {"control off": d, "FxLMS": filtered.error})


def distortion(ax, trials):
    rng = np.random.default_rng(0)
    u = rng.normal(size=1500)
    clean = lfilter([1, -0.5, 0.2], 1, u)
    d = clean + 0.2 * clean**2 + 0.01 * rng.normal(size=1500)
    filters = {"NLMS": asp.NLMS(0.3), "Volterra(NLMS)": asp.Volterra(asp.NLMS(0.3))}
    u, d = u.astype("float32"), d.astype("float32")
    errors = {name: asp.adapt(f, u, d, taps=3).error for name, f in filters.items()}
    print("\nA plant that distorts, with noise at -40 dB")
    for name, error in errors.items():
        print(f"{name}: {decibels(error[-500:]):.1f} dB")
    traces(ax, "Errors on a plant that distorts", errors)


def traces(ax, title, signals):
    for name, signal in signals.items():
        ax.plot(signal, linewidth=0.7, label=name)
    ax.set(title=title, xlabel="Step", ylabel="Amplitude")
    ax.legend(loc="upper right")


def constellation(ax, trials):
    problem = asp.ChannelEqualization(15, channel=[0.25j, 1, 0.3 - 0.2j], symbols="qpsk")
    data = asp.replay(problem, 0, steps=4000)
    blind = np.full(4000, np.nan, "float32")
    output = asp.adapt(asp.CMA(0.002), data.input, blind, problem.taps, past=data.past).output
    for name, points in {"received": data.input[-500:], "after CMA": output[-500:]}.items():
        ax.plot(points.real, points.imag, ".", markersize=3, label=name)
    ax.set(title="Blind equalisation", xlabel="In phase", ylabel="Quadrature", aspect="equal")
    ax.legend(loc="upper right")


if __name__ == "__main__":
    given = options(__doc__)
    figure = Figure(figsize=(16, 9), layout="constrained")
    jobs = [equalisation, prediction, cancellation, constellation, noise_control, distortion]
    for job, ax in zip(jobs, figure.subplots(2, 3).flat, strict=True):
        if not given.quick or job in (cancellation, noise_control):
            job(ax, 8 if given.quick else 1024)
    save(figure, given.output, "jobs")
