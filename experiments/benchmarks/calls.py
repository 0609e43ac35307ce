"""Rows of the speed table that compare one way of calling jaxasp with another."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from common import race, seconds

import jaxasp as asp

FILTERS = {"NLMS": asp.NLMS(0.5, 1e-6), "RLS": asp.RLS(0.999, 1e-2)}


def compare(work, ours, other, yardstick, scale=1.0, unit="s"):
    best, _ = race({"ours": ours, "other": other})
    report(work, scale * best["ours"], scale * best["other"], yardstick, unit)


def report(work, ours, other, yardstick, unit="s"):
    times = f"{ours:.3g} against {other:.3g} {unit}"
    print(f"{work:38} {times:26} {ours / other:.2f}x {yardstick}", flush=True)


def noise(*shape):
    return jax.device_put(np.random.default_rng(0).standard_normal(shape, "float32"))


def study(name, taps, trials, steps, record):
    asp.monte_carlo(FILTERS[name], asp.SystemIdentification(taps), trials, steps, record=record)


def default_records(name, taps, trials, steps):
    calls = (functools.partial(study, name, taps, trials, steps, x) for x in (None, ["mse"]))
    work = f"Default records, {name} {taps}"
    compare(work, *calls, "the MSE alone", 1e9 / (trials * steps), "ns")


def quantiles(name, taps, trials, steps):
    run = functools.partial(asp.monte_carlo, FILTERS[name], asp.SystemIdentification(taps))
    calls = (functools.partial(run, trials, steps, quantiles=x) for x in (True, False))
    compare(f"Quantiles, {name} {taps}", *calls, "without", 1e9 / (trials * steps), "ns")


def plain_form(name, taps, trials, steps):
    fast = functools.partial(study, name, taps, trials, steps, ["mse"])

    def plain():
        with asp.fast_forms(False):
            fast()

    compare(f"Plain form, {name} {taps}", plain, fast, "the fast one", 1e9 / (trials * steps), "ns")


def under_jit(work, function, *arguments):
    calls = (functools.partial(f, *arguments) for f in (jax.jit(function), function))
    compare(work, *calls, "the direct call", 1e9 / len(arguments[-1]), "ns")


def jit_of_adapt(name, taps, steps):
    adapt = functools.partial(asp.adapt, taps=taps)
    under_jit(f"jit(adapt), {name} {taps}", adapt, FILTERS[name], *noise(2, steps))


def jit_of_run(name, taps, steps):
    under_jit(f"jit(run), {name} {taps}", asp.run, FILTERS[name], noise(steps, taps), noise(steps))


def jit_of_kalman(states, steps):
    identity = np.eye(states)
    model = asp.LinearGaussian(
        0.9 * identity, noise(2, states), identity, np.eye(2), np.zeros(states), identity
    )
    under_jit(f"jit(kalman_filter), {states} states", asp.kalman_filter, model, noise(steps, 2))


@contextlib.contextmanager
def one_core():
    """Keep every thread to one core, where the system allows it."""

    def confine(cores):
        for thread in os.listdir("/proc/self/task") if sys.platform == "linux" else ():
            os.sched_setaffinity(int(thread), cores)

    allowed = os.sched_getaffinity(0) if sys.platform == "linux" else {0}
    confine({min(allowed)})
    try:
        yield
    finally:
        confine(allowed)


def jit_of_vmap(name, taps, signals, steps):
    batched = jax.jit(jax.vmap(lambda u, d: asp.adapt(FILTERS[name], u, d, taps)))
    ours = functools.partial(batched, *noise(2, signals, steps))
    other = functools.partial(study, name, taps, signals, steps, ["mse"])
    with one_core():
        work = f"jit(vmap(adapt)), {name} {taps}"
        compare(work, ours, other, "a study on one core", 1e9 / signals / steps, "ns")


def streaming(name, taps, calls):
    (u, d), difference = np.asarray(noise(2, 160)), jax.jit(lambda u, d: d - u)

    def ours():
        state = None
        for _ in range(calls):
            fit = asp.adapt(FILTERS[name], u, d, taps, state=state)
            state, _ = fit.state, np.asarray(fit.error)

    def trivial():
        for _ in range(calls):
            np.asarray(difference(u, d))

    work = f"A call on 160 samples, {name} {taps}"
    compare(work, ours, trivial, "a trivial call", 1e6 / calls, "µs")


def many_lengths(count):
    u, state, compiled = np.asarray(noise(count)), None, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for length in np.random.default_rng(0).permutation(count) + 1:
        state = asp.adapt(FILTERS["NLMS"], u[:length], u[:length], 24, state=state).state
    print(f"{f'Chunks of {count} lengths':38} {sum(compiled)} compilations", flush=True)


FIRST_STUDY = """
import sys, time, jaxasp as asp
algorithm, problem = getattr(asp, sys.argv[1])(), asp.SystemIdentification(16)
start = time.perf_counter()
asp.monte_carlo(algorithm, problem, 256, 1000)
print(time.perf_counter() - start)
"""


def first_study(name):
    def python(*arguments):
        return subprocess.check_output([sys.executable, "-c", *arguments])

    rounds = [
        (float(python(FIRST_STUDY, name)), seconds(lambda: python("import jax"))) for _ in range(3)
    ]
    report(f"A first study of {name}", *np.min(rounds, axis=0), "importing JAX")


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        settings = {"cwd": folder, "env": os.environ | {"JAXASP_CACHE": folder}, "check": True}

        def python(*arguments):
            subprocess.run([sys.executable, *arguments], capture_output=True, **settings)

        importing = functools.partial(python, "-c", "import jax")
        for command in ("compare", "--help"):
            ours = functools.partial(python, "-m", "jaxasp", command)
            compare(f"jaxasp {command}, not the first time", ours, importing, "importing JAX")
