"""Time `adapt` on one long stream beside a Numba loop.

Figures are nanoseconds a sample, the best of five rounds after compilation.
"""

import functools

import jax
import numba_baseline
import numpy as np
from common import options, race

import jaxasp as asp

settings = options(
    __doc__,
    dtype={"default": "float32", "choices": ["float32", "float64"]},
    neighbours={"action": "store_true", "help": "more sizes"},
)
jax.config.update("jax_enable_x64", settings.dtype == "float64")
dtype, rng = getattr(np, settings.dtype), np.random.default_rng(0)
SETTINGS = {"NLMS": (0.5, 1e-6), "RLS": (0.9999, 1e-2)}


def numba(name, u, d, taps):
    stream, errors = getattr(numba_baseline, name.lower()), np.empty_like(d)
    stream(np.pad(u, (taps - 1, 0)), d, np.zeros(taps, dtype), errors, *map(dtype, SETTINGS[name]))
    return errors


cases = [("NLMS", n) for n in (8, 32, 256, 1024)] + [("RLS", n) for n in (4, 8, 32, 128)]
if settings.neighbours:
    cases = [("NLMS", n) for n in (200, 255, 257, 300, 512, 1000, 1100)]
    cases += [("RLS", n) for n in (64, 100, 127, 129, 160)]
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {settings.dtype}")
for name, taps in cases[:1] if settings.quick else cases:
    length = 1000 if settings.quick else 400_000 if name == "NLMS" or taps <= 8 else 20_000
    u, noise = rng.standard_normal((2, length), dtype)
    d = np.convolve(u, rng.standard_normal(taps, dtype))[:length] + noise
    calls = {
        "jaxasp": functools.partial(asp.adapt, getattr(asp, name)(*SETTINGS[name]), u, d, taps),
        "Numba": functools.partial(numba, name, u, d, taps),
    }
    best, compiling = race(calls)
    gap = np.std(calls["jaxasp"]().error - calls["Numba"]()) / np.std(d)
    print(
        f"{name:4} {taps:4} taps:",
        ", ".join(f"{who} {1e9 * time / length:.0f}" for who, time in best.items()),
        f"| {best['Numba'] / best['jaxasp']:.2f}x Numba | compiling {compiling['jaxasp']:.1f} s",
        f"| errors differ by {gap:.0e}",
        flush=True,
    )
