"""Time whole studies (draw, filter, average) beside hand-written Numba.

Figures are nanoseconds for one step of one trial, the best of five rounds after compilation.
"""

import functools

import jax
import jax.numpy as jnp
import numba_baseline
import numpy as np
import padasip
from common import options, race

import jaxasp as asp

settings = options(
    __doc__,
    dtype={"default": "float32", "choices": ["float32", "float64"]},
    peers={"action": "store_true", "help": "four sizes, with plain vmap(scan) and padasip too"},
    neighbours={"action": "store_true", "help": "many small sizes"},
)
jax.config.update("jax_enable_x64", settings.dtype == "float64")
SETTINGS = {"NLMS": (0.5, 1e-6), "RLS": (0.999, 1e-2)}


def ours(name, taps, trials, steps):
    algorithm, problem = getattr(asp, name)(*SETTINGS[name]), asp.SystemIdentification(taps)
    return asp.monte_carlo(algorithm, problem, trials, steps, record=["mse"])[name].mse


def numba(name, taps, trials, steps):
    stream, dtype = getattr(numba_baseline, name.lower()), getattr(np, settings.dtype)
    sizes = {"taps": taps, "trials": trials, "steps": steps}
    return numba_baseline.study(stream, SETTINGS[name], dtype=dtype, **sizes)


@functools.partial(jax.jit, static_argnums=range(4))
def plain_jax(name, taps, trials, steps, key=None):
    """The first thing one writes in JAX: the textbook recursion over a stored matrix."""
    first, second = SETTINGS[name]

    def nlms(w, item):
        a, d = item
        error = d - a @ w
        return w + first * error * a / (second + a @ a), error

    def rls(state, item):
        (w, P), (a, d) = state, item
        error, direction = d - a @ w, P @ a
        gain = direction / (first + a @ direction)
        return (w + gain * error, (P - jnp.outer(gain, direction)) / first), error

    def trial(key):
        keys = jax.random.split(key, 3)
        u, plant = jax.random.normal(keys[0], (steps + taps,)), jax.random.normal(keys[1], (taps,))
        A = u[jnp.arange(steps)[:, None] + jnp.arange(taps)]
        d = A @ plant / jnp.linalg.norm(plant) + 10**-1.5 * jax.random.normal(keys[2], (steps,))
        w = jnp.zeros(taps)
        step, state = (nlms, w) if name == "NLMS" else (rls, (w, jnp.eye(taps) / second))
        return jax.lax.scan(step, state, (A, d))[1] ** 2

    return jax.vmap(trial)(jax.random.split(key, trials)).mean(axis=0)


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


def usual(name, *sizes):
    return [(name, taps, *((8192, 1000) if taps <= 8 else (1024, 2000))) for taps in sizes]


# The filter, its taps, the trials and the steps.
cases = [
    *usual("NLMS", 5, 32, 64),
    *(("NLMS", taps, 512, 2000) for taps in (100, 128, 180)),
    *(("NLMS", taps, 256, 2000) for taps in (256, 512)),
    ("NLMS", 1024, 128, 2000),
    ("NLMS", 16, 20, 50_000),
    *usual("RLS", 5, 16),
    ("RLS", 32, 512, 2000),
    ("RLS", 64, 128, 2000),
]
if settings.peers:
    cases = usual("NLMS", 5, 32) + usual("RLS", 5, 32)
if settings.neighbours:
    cases = usual("NLMS", 3, 4, 6, 8, 16, 24, 31, 33, 40, 48, 64, 128)
    cases += usual("RLS", 3, 4, 6, 7, 8, 16, 24, 31, 33, 40)
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {settings.dtype}")
ratios = []
for name, taps, trials, steps in [("NLMS", 5, 64, 200)] if settings.quick else cases:
    runs = {"jaxasp": (ours, trials), "Numba": (numba, trials)}
    if settings.peers or settings.quick:  # these are slow, so they take fewer trials
        with_key = functools.partial(plain_jax, key=jax.random.key(0))
        runs |= {"vmap(scan)": (with_key, trials // 4), "padasip": (peer, 4)}
    calls = {who: functools.partial(f, name, taps, n, steps) for who, (f, n) in runs.items()}
    best, compiling = race(calls)
    ns = {who: 1e9 * best[who] / (n * steps) for who, (_, n) in runs.items()}
    floors = [10 * np.log10(calls[who]()[-100:].mean()) for who in ("jaxasp", "Numba")]
    ratios.append(ns["Numba"] / ns["jaxasp"])
    print(
        f"{name:4} {taps:4} taps, {trials:4} x {steps:5}:",
        ", ".join(f"{who} {t:.1f}" for who, t in ns.items()),
        f"| {ratios[-1]:.2f}x Numba | compiling {compiling['jaxasp']:.1f} s",
        f"| final MSE {floors[0]:.2f} dB, Numba's {floors[1]:.2f}",
        flush=True,
    )
print(f"Geometric mean: {np.exp(np.log(ratios).mean()):.2f}x Numba")
