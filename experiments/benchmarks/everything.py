"""Time every filter, problem and estimator, at a small and a large size, to compare two versions.

Figures are nanoseconds for one step of one trial, the best of three rounds after compilation.
"""

import functools
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import options, race

import jaxasp as asp
from jaxasp._filters.catalogue import cost_of, offered
from jaxasp._filters.contract.scale import of_white_noise

# For each cost: the taps, the trials and the steps of a study, at each size.
SIZES = {
    "block": [(8, 256, 2048), (512, 64, 4096)],
    "linear": [(8, 1024, 2000), (256, 128, 2000)],
    "quadratic": [(6, 256, 2000), (48, 64, 1000)],
    "cubic": [(4, 32, 300), (16, 16, 200)],
}
PROBLEMS = {
    "identification": asp.SystemIdentification,
    "coloured": functools.partial(asp.SystemIdentification, ar=[0.5, 0.2], impulse_rate=0.01),
    "moving": functools.partial(asp.SystemIdentification, drift=1e-6, switch_at=500),
    "sparse": functools.partial(asp.SystemIdentification, nonzero=3, noise="laplacian"),
    "stable": functools.partial(asp.SystemIdentification, noise=asp.Noise("stable", alpha=1.5)),
    "independent": functools.partial(asp.SystemIdentification, regressors="independent", ar=0.5),
    "complex": functools.partial(asp.SystemIdentification, dtype="complex64"),
    "outputs": lambda taps: asp.SeveralOutputs(asp.SystemIdentification(taps), 3),
    "equalisation": asp.ChannelEqualization,
    "prediction": asp.LinearPrediction,
    "cancellation": asp.NoiseCancellation,
    "series": asp.SeriesPrediction,
    "beamforming": functools.partial(asp.Beamforming, pilot=True),
}


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, "float32")


def study(algorithm, problem, trials, steps):
    return lambda: asp.monte_carlo(algorithm, problem, trials, steps) and None, trials * steps


def filters():
    for name, kind in offered().items():
        for taps, trials, steps in SIZES[cost_of(kind.suited_to(of_white_noise(taps=4)))]:
            algorithm = kind.suited_to(of_white_noise(taps=taps))
            problem = asp.SystemIdentification(taps)
            yield f"study {name} {taps}", *study(algorithm, problem, trials, steps)
            u, d = noise(2, length := trials * steps // 16)
            yield (
                f"adapt {name} {taps}",
                functools.partial(asp.adapt, algorithm, u, d, taps),
                length,
            )


def problems():
    for name, make in PROBLEMS.items():
        for taps, trials in (8, 1024), (128, 128):
            yield f"problem {name} {taps}", *study(asp.NLMS(), make(taps), trials, 1000)
    for nodes in 4, 20:
        algorithm = asp.Diffusion(asp.LMS(0.01), np.full((nodes, nodes), 1 / nodes))
        problem = asp.SensorNetwork(asp.SystemIdentification(8), nodes)
        yield f"problem network {nodes}", *study(algorithm, problem, 128, 1000)
    sweep = asp.NLMS(np.linspace(0.1, 1, 30))
    yield "problem grid 8", *study(sweep, asp.SystemIdentification(8), 256, 1000)


def estimators():
    for states, outputs, steps in (2, 1, 50_000), (4, 2, 20_000), (9, 3, 5000), (24, 8, 1000):
        F, H, y = 0.9 * np.eye(states), noise(outputs, states), noise(steps, outputs)
        rest = np.eye(states), np.eye(outputs), np.zeros(states), np.eye(states)
        linear = asp.LinearGaussian(F, H, *rest)
        bent = asp.NonlinearGaussian(jnp.tanh, functools.partial(jnp.matmul, H), *rest)
        many = y.reshape(50, -1, outputs)
        gappy = np.where(noise(*many.shape[::-1]).T > 1.5, np.nan, many)
        calls = {
            "filter": (asp.kalman_filter, linear, y),
            "smoother": (asp.kalman_smoother, linear, y),
            "batch": (asp.kalman_filter, linear, many),
            "batch with gaps": (asp.kalman_filter, linear, gappy),
            "extended": (asp.extended_kalman_filter, bent, y),
            "unscented": (asp.unscented_kalman_filter, bent, y),
        }
        for name, call in calls.items():
            yield f"kalman {name} {states}", functools.partial(*call), steps


settings = options(
    __doc__,
    only={"default": "", "help": "a regular expression for the names of the rows to time"},
    save={"type": Path, "help": "write the times to this JSON file"},
    against={"type": Path, "help": "the file of another version, to print the speed over its"},
)
before = json.loads(settings.against.read_text()) if settings.against else {}
times = {}
for name, call, updates in (case for kind in (filters, problems, estimators) for case in kind()):
    if not re.search("adapt nlms 8" if settings.quick else settings.only, name):
        continue
    best, compiling = race({name: call}, repeats=3)
    times[name] = 1e9 * best[name] / updates
    gain = f"{before[name] / times[name]:6.2f}x" if name in before else ""
    forms = "/".join(sorted({part.form for part in asp.explain(call)}))
    print(f"{name:30} {times[name]:9.1f} {gain} | {compiling[name]:4.1f} s | {forms}", flush=True)
    jax.clear_caches()
    if settings.save:
        settings.save.write_text(json.dumps(times))
