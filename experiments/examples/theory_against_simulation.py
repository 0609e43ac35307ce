"""Theory beside simulation: where it is exact, where it is close, and where it fails."""

import itertools

import numpy as np
from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp

TAPS = 8


def db(ratio):
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def learning_curves(axes, trials, steps):
    print("Largest gap between the predicted and simulated MSE curves, AR(0.9) input")
    for ax, regressors in zip(axes, ["independent", "delay"], strict=False):
        problem = asp.SystemIdentification(TAPS, snr_db=20, ar=0.9, regressors=regressors)
        filters = {"LMS": asp.LMS(0.01), "NLMS": asp.NLMS(0.8)}
        study = asp.monte_carlo(filters, problem, trials, steps, record="mse")
        asp.plot.learning_curves(study, ax=ax).set_title(f"regressors={regressors!r}")
        for name, algorithm in filters.items():
            curves, predicted = study[name], asp.theory.predict(algorithm, problem, steps).mse
            gap = np.abs(db(predicted / curves.mse)).max()
            score = np.max(np.abs(predicted - curves.mse) / curves.mse_stderr)
            print(f"  {regressors:12}{name:5}{gap:6.2f} dB{score:7.1f} standard errors")


def independent(**settings):
    return asp.SystemIdentification(TAPS, snr_db=20, regressors="independent", **settings)


def small_steps(problem):
    return asp.LMS(
        np.array([0.02, 0.1]) * asp.theory.stability(asp.LMS(), problem).mean_square_bound
    )


def whole_curves(trials, steps):
    print("Largest gap in dB from step 2 × taps on, for each setting: excess MSE / MSD")
    drifting, impulsive = independent(ar=0.9, drift=1e-6), independent(impulse_rate=0.01)
    cases = {
        "RLS": (asp.RLS([1, 0.99, 0.95]), drifting),
        "Kalman": (asp.Kalman([1e-6, 1e-4], 0.01), drifting),
        "AP": (asp.AffineProjection(4, [0.03, 1]), asp.SystemIdentification(32, snr_db=20)),
        "SignError": (asp.SignError([0.001, 0.004]), impulsive),
        "MCC": (asp.MCC([0.004, 0.016]), impulsive),
        "LMF": (asp.LMF([0.0005, 0.002]), independent()),
        "NLMS": (asp.NLMS([0.03, 0.8]), asp.SystemIdentification(TAPS, snr_db=20, ar=0.95)),
    }
    for problem in asp.ChannelEqualization(), asp.LinearPrediction(), asp.NoiseCancellation():
        cases[type(problem).__name__] = small_steps(problem), problem
    for name, (algorithm, problem) in cases.items():
        [curves] = asp.monte_carlo(algorithm, problem, trials, steps).values()
        predicted = asp.theory.predict(algorithm, problem, steps)
        ratios = [getattr(predicted, x) / getattr(curves, x) for x in ("excess_mse", "msd")]
        gaps = np.abs(db(np.array(ratios)))[..., 2 * problem.taps :].max(axis=-1).T
        cells = ("{:.1f} / {:.1f}".format(*row) for row in gaps)
        print(f"  {name:20}{', '.join(cells)}  in range: {predicted.in_range}")


def steady_states(trials, steps):
    print("Steady excess MSE on a drifting plant with a delay line: theory less simulation, in dB")
    for ar in 0, 0.9:
        problem = asp.SystemIdentification(TAPS, snr_db=20, ar=ar, drift=1e-7)
        bound = asp.theory.stability(asp.LMS(), problem).mean_square_bound
        sweeps = {
            "LMS, share of bound": (lambda x, b=bound: asp.LMS(b * x), [0.02, 0.05, 0.1, 0.3]),
            "NLMS, step": (asp.NLMS, [0.03, 0.1, 0.5, 1]),
            "AP of order 4, step": (lambda x: asp.AffineProjection(4, x), [0.01, 0.03, 0.1, 1]),
            "RLS, forgetting": (asp.RLS, [0.999, 0.997, 0.99, 0.95]),
            "Kalman, process_var": (lambda x: asp.Kalman(x, 0.01, 1), [1e-7, 1e-6, 1e-5, 1e-3]),
        }
        filters = {name: make(np.array(values)) for name, (make, values) in sweeps.items()}
        study = asp.monte_carlo(filters, problem, trials, steps, record="excess_mse", every=10)
        for name, (_, values) in sweeps.items():
            simulated = study[name].excess_mse[:, -steps // 30 :].mean(axis=1)
            gaps = db(asp.theory.steady_state(filters[name], problem).excess_mse / simulated)
            cells = "".join(f"{x:>8g}:{gap:+6.2f}" for x, gap in zip(values, gaps, strict=True))
            print(f"  ar={ar:<4}{name:20}{cells}")


def bounds(trials, steps):
    print(f"LMS on a delay line: how many of {trials} trials diverge")
    for taps, ar in itertools.product([4, 16, 64], [0, 0.9, 0.99]):
        problem = asp.SystemIdentification(taps, snr_db=20, ar=ar)
        found = asp.theory.stability(asp.LMS(), problem)
        sizes = np.array([found.safe_bound, 4 * found.safe_bound, found.mean_square_bound / 2])
        [curves] = asp.monte_carlo(asp.LMS(sizes), problem, trials, steps, record="mse").values()
        print(
            f"  {taps:2} taps, ar={ar:<5}safe bound {sizes[0]:.4f}: {{}}, 4 times that: {{}}, "
            "half the mean-square bound: {}".format(*curves.diverged)
        )


if __name__ == "__main__":
    chosen = options(__doc__)
    figure = Figure((11, 4.4), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    if chosen.quick:
        learning_curves(axes[:1], trials=1024, steps=300)
    else:
        learning_curves(axes, trials=4096, steps=1000)
        whole_curves(trials=16384, steps=3000)
        steady_states(trials=64, steps=60_000)
        bounds(trials=1000, steps=5000)
    save(figure, chosen.output, "theory_against_simulation")
