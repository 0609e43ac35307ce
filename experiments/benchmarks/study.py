"""Time whole studies (draw, filter, average) beside hand-written Numba.

Figures are nanoseconds for one step of one trial, the best of five rounds after compilation.
"""

import functools

import jax
import numba_baseline
import numpy as np
import padasip
from common import options, race, save
from jax_baseline import SETTINGS, plain_jax
from matplotlib.figure import Figure

import jaxasp as asp

# The filter, its taps, the trials and the steps.
CASES = [
    ("NLMS", 5, 8192, 1000),
    *(("NLMS", taps, 1024, 2000) for taps in (32, 64)),
    *(("NLMS", taps, 512, 2000) for taps in (100, 128, 180)),
    *(("NLMS", taps, 256, 2000) for taps in (256, 512)),
    ("NLMS", 1024, 128, 2000),
    ("NLMS", 16, 20, 50_000),
    ("RLS", 5, 8192, 1000),
    ("RLS", 16, 1024, 2000),
    ("RLS", 32, 512, 2000),
    ("RLS", 64, 128, 2000),
]
RIVALS = [
    *((name, taps, 1024, 2000) for name in ("NSAF", "APSA") for taps in (16, 64)),
    *((name, taps, 256, 2000) for name in ("NSAF", "APSA") for taps in (256, 1024)),
    *(
        ("SlidingRLS", taps, trials, 4000)
        for taps, trials in ((5, 1024), (16, 512), (32, 128), (64, 64))
    ),
]


def ours(name, taps, trials, steps, problem=asp.SystemIdentification, **options):
    order = (4,) if name in ("AffineProjection", "NSAF", "APSA") else ()
    algorithm, problem = getattr(asp, name)(*order, *SETTINGS[name]), problem(taps, **options)
    with jax.enable_x64(options.get("dtype") == "float64"):
        return asp.monte_carlo(algorithm, problem, trials, steps, record=["mse"])[name].mse


def numba(name, taps, trials, steps, run=None, stream=None, **options):
    if run is None:
        stream = stream or getattr(
            numba_baseline, name.lower().replace("slidingrls", "sliding_rls")
        )
        run = functools.partial(numba_baseline.study, stream)
    return run(SETTINGS[name], taps=taps, trials=trials, steps=steps, **options)


# The filter, and the options of each side.
OTHER_WORK = {
    "complex data": (
        "NLMS",
        {"dtype": "complex64"},
        {"stream": numba_baseline.complex_nlms, "dtype": np.complex64},
    ),
    "float64": ("NLMS", {"dtype": "float64"}, {"dtype": np.float64}),
    "a drifting plant": (
        "NLMS",
        {"drift": 1e-6},
        {"run": numba_baseline.moving_study, "drift": 1e-6},
    ),
    "independent rows": (
        "NLMS",
        {"regressors": "independent"},
        {"run": numba_baseline.moving_study, "independent": True},
    ),
    "equalisation": (
        "NLMS",
        {"problem": asp.ChannelEqualization},
        {"run": numba_baseline.equalizing_study},
    ),
    "affine projection": ("AffineProjection", {}, {"stream": numba_baseline.affine_projection}),
}


def peer(name, taps, trials, steps):
    """padasip, which is float64 only."""
    rng, (mu, eps), total = np.random.default_rng(0), SETTINGS[name], 0
    for _ in range(trials):
        A = padasip.input_from_history(rng.standard_normal(steps + taps - 1), taps)
        plant = rng.standard_normal(taps)
        d = A @ plant / np.linalg.norm(plant) + 10**-1.5 * rng.standard_normal(steps)
        peer = getattr(padasip.filters, f"Filter{name}")(taps, mu=mu, eps=eps, w="zeros")
        total += peer.run(d, A)[1] ** 2
    return total / trials


def row(name, taps, trials, steps, *, label=None, sides=({}, {}), peers=False):
    """Print one study's times, and return them."""
    runs = {
        "jaxasp": (functools.partial(ours, **sides[0]), trials),
        "Numba": (functools.partial(numba, **sides[1]), trials),
    }
    if peers:  # these are slow, so they take fewer trials
        with_key = functools.partial(plain_jax, key=jax.random.key(0))
        runs |= {"vmap(scan)": (with_key, trials // 4), "padasip": (peer, 4)}
    calls = {who: functools.partial(f, name, taps, n, steps) for who, (f, n) in runs.items()}
    best, compiling = race(calls)
    ns = {who: 1e9 * best[who] / (n * steps) for who, (_, n) in runs.items()}
    floors = [10 * np.log10(calls[who]()[-100:].mean()) for who in ("jaxasp", "Numba")]
    print(
        f"{label or name:17} {taps:4} taps, {trials:4} x {steps:5}:",
        ", ".join(f"{who} {t:.1f}" for who, t in ns.items()),
        f"| {ns['Numba'] / ns['jaxasp']:.2f}x Numba | compiling {compiling['jaxasp']:.1f} s",
        f"| final MSE {floors[0]:.2f} dB, Numba's {floors[1]:.2f}",
        flush=True,
    )
    return ns


def table(quick):
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    times = [row(*case) for case in ([("NLMS", 5, 64, 200)] if quick else CASES)]
    ratios = [ns["Numba"] / ns["jaxasp"] for ns in times]
    print(f"Geometric mean: {np.exp(np.log(ratios).mean()):.2f}x Numba\n")
    for label, (name, *sides) in list(OTHER_WORK.items())[-1 if quick else 0 :]:
        row(name, 16, *((8, 50) if quick else (1024, 2000)), label=label, sides=sides)


def sweep(folder):
    """Plot the times against the taps and against the trials."""
    lengths = [2, 4, 7, 12, 24, 45, 90, 150, 300, 440, 700, 1400, 2048]
    counts = [1, 3, 8, 14, 40, 100, 1000, 100_000]
    series = {
        "NLMS, 256 trials": ("Taps", lengths, lambda n: ("NLMS", n, 256, 4000)),
        "RLS, 128 trials": ("Taps", [2, 9, 24, 45, 56, 100], lambda n: ("RLS", n, 128, 2000)),
        "NLMS, 16 taps": ("Trials", counts, lambda n: ("NLMS", 16, n, max(500, 2 * 10**6 // n))),
    }
    figure = Figure((12, 3.6), layout="constrained")
    for ax, (title, (axis, sizes, case)) in zip(figure.subplots(1, 3), series.items(), strict=True):
        times = [row(*case(size)) for size in sizes]
        for who in times[0]:
            ax.loglog(sizes, [ns[who] for ns in times], ".-", label=who)
        ax.set(title=title, xlabel=axis, ylabel="Nanoseconds an update")
        ax.grid(alpha=0.3, which="both")
        ax.legend()
    save(figure, folder, "sizes")


if __name__ == "__main__":
    settings = options(
        __doc__,
        peers={"action": "store_true", "help": "four sizes, with plain vmap(scan) and padasip too"},
        rivals={"action": "store_true", "help": "NSAF, APSA and SlidingRLS"},
        sweep={"action": "store_true", "help": "plot the times against the taps and the trials"},
    )
    if settings.quick:
        row("NLMS", 5, 64, 200, peers=True)
    elif settings.peers:
        for name in ("NLMS", "RLS"):
            row(name, 5, 8192, 1000, peers=True)
            row(name, 32, 1024, 2000, peers=True)
    elif settings.rivals:
        for case in sorted(RIVALS):
            row(*case)
    elif settings.sweep:
        sweep(settings.output)
    else:
        table(quick=False)
