"""Time derivatives beside the value alone, and beside the same derivatives in plain JAX.

Each call is inside ``jax.jit``, in float32. The memory is what XLA sets aside for a gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import options, race

import jaxasp as asp

FILTERS = [
    (asp.NLMS, 5),
    (asp.NLMS, 32),
    (asp.NLMS, 256),
    (asp.RLS, 5),
    (asp.RLS, 16),
    (asp.RLS, 32),
]


def filtering(kind, taps, steps):
    def loss(setting, weights, u, d):
        return jnp.mean(asp.adapt(kind(setting), u, d, taps, weights=weights).error ** 2)

    u, d = jax.random.normal(jax.random.key(0), (2, steps))
    wanted = {"setting": 0, "weights": 1, "signals": (2, 3)}
    return loss, (jnp.float32(0.99), jnp.zeros(taps), u, d), wanted


def likelihood(states, outputs, steps):
    random = np.random.default_rng(0)
    F, H = (
        0.9 * np.linalg.qr(random.normal(size=(states, states)))[0],
        random.normal(size=(outputs, states)),
    )

    def loss(variance, F, y):
        noises = variance * jnp.eye(states), jnp.eye(outputs)
        model = asp.LinearGaussian(F, H, *noises, jnp.zeros(states), jnp.eye(states))
        return asp.kalman_filter(model, y).log_likelihood

    y = jax.random.normal(jax.random.key(0), (steps, outputs))
    return loss, (jnp.float32(0.5), jnp.float32(F), y), {"setting": 0, "weights": 1, "signals": 2}


def study(kind, taps, steps):
    def loss(setting):
        problem = asp.SystemIdentification(taps)
        return asp.study_loss(kind(setting), problem, jax.random.key(0), 32, steps // 32)

    return loss, (jnp.float32(0.99),), {"setting": 0}


def row(name, loss, arguments, wanted):
    def tangent(first, *rest):
        return jax.jvp(lambda x: loss(x, *rest), [first], [jnp.ones_like(first)])

    def compiled(function):
        return jax.jit(function).lower(*arguments).compile()

    programs = {"value": compiled(loss), "jvp": compiled(tangent)}
    programs |= {part: compiled(jax.grad(loss, places)) for part, places in wanted.items()}
    with asp.fast_forms(False):
        programs["plain"] = compiled(jax.grad(loss))
    best, _ = race({part: lambda f=f: f(*arguments) for part, f in programs.items()})
    parts = "jvp", "setting", "weights", "signals", "plain"
    ratios = (f"{best[part] / best['value']:8.1f}" if part in best else " " * 8 for part in parts)
    memory = programs["setting"].memory_analysis().temp_size_in_bytes / 1e6
    print(f"{name:16}{1e3 * best['value']:9.2f}{''.join(ratios)}{memory:9.1f}", flush=True)


if __name__ == "__main__":
    quick = options(__doc__).quick
    steps = 320 if quick else 100_000
    print("A gradient is for one setting, for the initial weights (or the transition), or for the")
    print(f"signals. Times are over the value's, for {steps} samples, on JAX {jax.__version__}.")
    print(f"{'':16} value ms     jvp setting weights signals   plain       MB")
    for kind, taps in FILTERS[: quick or None]:
        row(f"{kind.__name__} {taps}", *filtering(kind, taps, steps))
    if not quick:
        for states, outputs in (2, 1), (4, 2), (8, 4):
            row(f"Kalman {states} × {outputs}", *likelihood(states, outputs, steps))
        for kind, taps in (asp.NLMS, 32), (asp.RLS, 5):
            row(f"Study, {kind.__name__} {taps}", *study(kind, taps, steps))
