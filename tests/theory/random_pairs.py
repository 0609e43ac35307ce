"""Seeded filters and problems that the theory covers, and its gap to their simulation."""

import numpy as np

import jaxasp as asp

POINTS = 6  # of each filter's grid, from slow to past the theory's range
CURVES = "mse", "excess_mse", "msd", "nmsd"
_COLOURS = None, None, 0.5, -0.7, 0.9, 0.99, [1.2, -0.8], [1.6, -0.95]


def _one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def _identification(rng, taps, steps):
    options = {"ar": _one_of(rng, *_COLOURS), "dtype": _one_of(rng, *["float32"] * 3, "complex64")}
    options["regressors"] = _one_of(rng, "delay", "delay", "independent")
    options |= _one_of(
        rng,
        {},
        {},
        {"drift": 10 ** rng.uniform(-8, -4)},
        {"switch_at": steps // 2},
        {"plant_taps": taps + 2},
        {"plant": rng.normal(size=taps)},
        {"plant": rng.normal(size=taps), "switch_at": steps // 2},
        {"impulse_rate": 0.02, "impulse_db": 20},
        {"noise": _one_of(rng, "uniform", "laplacian")} if options["dtype"] == "float32" else {},
    )
    return asp.SystemIdentification(taps, rng.uniform(5, 45), **options)


def _problem(rng, kind, steps):
    taps = _one_of(rng, 1, 2, 3, 4, 6, 8, 8, 12, 16, 24)
    taps = max(taps, 6) if kind == "projection" else taps
    match 0 if kind in ("sign", "fourth", "correntropy") else rng.integers(9):
        case 6:
            side, symbols = rng.uniform(0.1, 0.45), _one_of(rng, "bpsk", "qpsk", "4-pam")
            snr = rng.uniform(10, 35)
            return asp.ChannelEqualization(taps, snr, channel=[side, 1, side], symbols=symbols)
        case 7:
            ar = _one_of(rng, *_COLOURS[2:])
            return asp.LinearPrediction(taps, ar=ar, horizon=_one_of(rng, 1, 1, 3))
        case 8:
            return asp.NoiseCancellation(
                taps, rng.uniform(-25, 5), frequency=rng.uniform(0.01, 0.3)
            )
    return _identification(rng, taps, steps)


def _filter(rng, kind, taps):
    speeds = 10 ** (np.linspace(-2.3, -0.3, POINTS) + rng.uniform(0, 0.3))  # up to 1
    forgetting = 1 - speeds / (taps + 1)
    return {
        "lms": lambda: asp.LMS(0.5 * speeds / taps),
        "leaky": lambda: _one_of(rng, asp.LMS(0.5 * speeds / taps), asp.NLMS(speeds)).replace(
            leakage=10 ** rng.uniform(-3, -1)
        ),
        "nlms": lambda: asp.NLMS(speeds, _one_of(rng, 1e-6, 1e-2, 1)),
        "projection": lambda: asp.AffineProjection(_one_of(rng, 2, 3), speeds),
        "descent": lambda: asp.SteepestDescent(speeds / taps),
        "rls": lambda: asp.RLS(forgetting, _one_of(rng, None, 1e-2, 1)),
        "qr": lambda: asp.QRRLS(forgetting),
        "kalman": lambda: asp.Kalman(
            0.01 * (speeds / taps) ** 2, 0.01, _one_of(rng, 0.01, 1 / taps, 10)
        ),
        "sign": lambda: asp.SignError(0.2 * speeds / taps),
        "fourth": lambda: asp.LMF(0.1 * speeds / taps),
        "correntropy": lambda: asp.MCC(speeds / taps),
    }[kind]()


KINDS = ["lms", "nlms", "rls", "kalman", "projection", "sign", "leaky", "correntropy", "fourth"]
KINDS += ["qr", "descent"]


def pair(seed, steps):
    """A grid of filters and a problem, with their prediction. The kinds of filter take turns."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    while True:
        problem = _problem(rng, kind, steps)
        algorithm = _filter(rng, kind, problem.taps)
        try:
            return algorithm, problem, asp.theory.predict(algorithm, problem, steps)
        except asp.theory.NoTheory:
            continue


def gaps_db(predicted, curves, errors=4):
    """By curve, point and step: how far the prediction lies outside so many standard errors."""
    found = []
    for name in CURVES:
        mean, margin = getattr(curves, name), errors * getattr(curves, f"{name}_stderr")
        with np.errstate(all="ignore"):
            wanted = getattr(predicted, name)
            ratio = np.maximum(wanted / (mean + margin), (mean - margin) / wanted)
            found.append(np.where(np.isfinite(mean), 10 * np.log10(np.maximum(ratio, 1)), np.inf))
    return np.array(found)
