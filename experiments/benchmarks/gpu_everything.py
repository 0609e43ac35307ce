"""Compile every filter, estimator and solver for an A100, in float32, complex64 and float64.

A program fails if it does not compile, calls back to the host, or lets a product use TF32. So does
a kernel that ``ptxas`` refuses, or that differs from plain JAX when it is rehearsed on the CPU.
"""

import functools
import os
import re
import sys

import a100
import gpu_text
import gpu_threads
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import options

import jaxasp as asp
from jaxasp._core.equation import matmul
from jaxasp._execution import program, report
from jaxasp._execution.gpu import rehearsal
from jaxasp._execution.scheduling import sharding
from jaxasp._execution.scheduling.threads import workers
from jaxasp._filters.catalogue import offered
from jaxasp._filters.contract.scale import of_white_noise
from jaxasp._solvers.driver import batches
from jaxasp._studies.engine import memory_fit
from jaxasp._studies.engine.plan import Request, plan
from jaxasp._studies.sums.names import RECORDS
from jaxasp._studies.sums.tile import Kept

DTYPES = "float32", "complex64", "float64"
TAPS, STEPS = 8, 512
QUICK = "study with nlms", "adapt with nlms", "CG"
NO_PLANT = "receiver", "control", "series"
REAL_ONLY = "echo", "extended_kalman", "unscented", "particle"


def filters():
    scale = of_white_noise(TAPS)
    named = {name: kind.suited_to(scale) for name, kind in offered().items()}
    named["frost"] = asp.Frost(np.ones(TAPS))
    named["diffusion"] = asp.Diffusion(asp.LMS(), [[1]])
    named["multichannel-fxlms"] = asp.MultichannelFxLMS(np.ones((2, 2, 1)))
    return named | {"rls as it comes": asp.RLS(), "optax": asp.OptaxFilter(optax.adam, 0.01)}


def problems(dtype):
    system = functools.partial(asp.SystemIdentification, TAPS, dtype=dtype)
    return {
        "white": system(),
        "moving": system(ar=[0.5, 0.2], nonzero=2, drift=1e-6, switch_at=9, impulse_rate=0.1),
        "rows": system(ar=0.5, regressors="independent"),
        "recording": system(recording=np.sin(np.arange(4 * STEPS) ** 2.0)),
        "long": system(plant_taps=500),
        "scenarios": system(
            noise=asp.Noise("stable", alpha=1.5, ar=0.5, ma=[1, 0.5]),
            input=asp.Input("uniform", channels=2, noise_var=0.1),
            plant=asp.Plant(decay=4, markov=0.999, shift=2, nonlinearity=jnp.tanh),
            switch_at=[9, 99],
        ),
        "equalization": asp.ChannelEqualization(symbols="qpsk" if dtype == "complex64" else "bpsk"),
        "prediction": asp.LinearPrediction(),
        "cancellation": asp.NoiseCancellation(),
        "receiver": asp.ChannelEqualization(oversampling=2, drift=1e-6),
        "outputs": asp.SeveralOutputs(system()),
        "network": asp.SensorNetwork(system(), 3),
        "array": asp.Beamforming(),
        "control": asp.NoiseControl(),
        "iir": asp.IIRIdentification(),
        "series": asp.SeriesPrediction(),
        "stereo": system(
            noise=asp.Noise(burst_rate=0.01, burst_length=9),
            input=asp.Input(channels=2, source_taps=4),
            plant=asp.Plant(switch_rate=0.01),
        ),
        "hearing aid": asp.AcousticFeedback(probe_db=-10),
        "online control": asp.OnlineNoiseControl(switch_at=9),
    }


def filter_for(problem):
    if isinstance(problem, asp.SensorNetwork):
        return asp.Diffusion(asp.NLMS(), np.full((3, 3), 1 / 3))
    if isinstance(problem, asp.NoiseControl):
        return asp.MultichannelFxLMS(problem.secondary_path)
    return asp.OnlineFxLMS() if isinstance(problem, asp.OnlineNoiseControl) else asp.RLS()


def estimators():
    def linear(F, H, prior=None):
        prior = prior or jnp.eye(4)
        return asp.LinearGaussian(F, H, jnp.eye(4), jnp.eye(2), jnp.zeros(4), prior)

    def bent(F, H):
        step, see = (lambda x: jnp.sin(matmul(F, x))), (lambda x: matmul(H, x))
        return asp.NonlinearGaussian(step, see, jnp.eye(4), jnp.eye(2), jnp.zeros(4), jnp.eye(4))

    def stacked(F, H, y):
        return asp.StackedKalman.init(4, dtype=y.dtype).update(H, y[0]).predict(F).mean

    key = functools.partial(jax.random.key, 0)
    return {
        "kalman_filter": lambda F, H, y: asp.kalman_filter(linear(F, H), y),
        "kalman_smoother": lambda F, H, y: asp.kalman_smoother(linear(F, H), y),
        "kalman_smoother, parallel": lambda F, H, y: asp.kalman_smoother(
            linear(F, H), y, parallel=True
        ),
        "kalman_smoother, diffuse": lambda F, H, y: asp.kalman_smoother(linear(F, H, "diffuse"), y),
        "kalman_filter, stationary": lambda F, H, y: asp.kalman_filter(
            linear(F, H, "stationary"), y
        ),
        "sample_posterior": lambda F, H, y: asp.sample_posterior(linear(F, H), y, key=key()),
        "unscented_kalman_smoother": lambda F, H, y: asp.unscented_kalman_smoother(bent(F, H), y),
        "particle_smoother": lambda F, H, y: asp.particle_smoother(
            bent(F, H), y, particles=99, key=key()
        ),
        "extended_kalman_filter": lambda F, H, y: asp.extended_kalman_filter(
            bent(F, H), y, order=2
        ),
        "extended_kalman_smoother": lambda F, H, y: asp.extended_kalman_smoother(bent(F, H), y),
        "particle_filter": lambda F, H, y: asp.particle_filter(
            bent(F, H), y, particles=999, key=key()
        ),
        "forecast": lambda F, H, y: asp.forecast(m := linear(F, H), asp.kalman_init(m), steps=9),
        "simulate": lambda F, H, y: asp.simulate(linear(F, H), steps=9, key=key()),
        "StackedKalman": stacked,
    }


def solvers():
    methods = [asp.Kaczmarz(), asp.Richardson(0.1), asp.Landweber(), asp.Jacobi(), asp.SOR(1.1)]
    methods += [
        asp.GaussSeidel(),
        asp.SSOR(1.1),
        asp.Splitting(np.eye(64, dtype="float32")),
        asp.Multigrid((8, 8)),
    ]
    methods += [asp.CG(), asp.MINRES(), asp.GMRES(8), asp.LSQR()]
    solves = {type(x).__name__: functools.partial(asp.solve, x) for x in methods}
    sparse = asp.gallery.poisson((8, 8))
    return solves | {
        "CG, sparse": lambda A, b: asp.solve(asp.CG(), sparse.astype(b.dtype), b),
        "least_squares": asp.least_squares,
        "wiener": asp.wiener,
    }


def everything(device, dtype):
    """Each piece of work by name, as a function that lowers its programs."""

    def study(algorithm, problem, programs=slice(None), record=RECORDS):
        request = Request(4096, 4 * STEPS - TAPS, record, kept=Kept(2, True, True))
        planned = plan([(algorithm, 1)], problem, request, (device,))
        return [lowered for lowered, _ in memory_fit.lowered(planned)][programs]

    def call(function, *shapes):
        arrays = sharding.described([np.zeros(shape, dtype) for shape in shapes], (device,))
        return [jax.jit(function).lower(*arrays)]

    for name, problem in problems(dtype).items():
        record = ("mse", "mean_weights") if name in NO_PLANT else RECORDS
        yield (
            f"study of {name}",
            functools.partial(study, filter_for(problem), problem, record=record),
        )
    for name, algorithm in filters().items():
        white, stream = problems(dtype)["white"], functools.partial(asp.adapt, algorithm, taps=TAPS)
        yield f"study with {name}", functools.partial(study, algorithm, white, slice(-1, None))
        signals = (99, STEPS), (99, STEPS)
        yield f"adapt with {name}", functools.partial(call, jax.vmap(stream), *signals)
    for name, function in estimators().items():
        batched = jax.vmap(function, (None, None, 0))
        yield name, functools.partial(call, batched, (4, 4), (2, 4), (3, STEPS, 2))
    for name, function in solvers().items():
        yield name, functools.partial(call, function, (64, 64), 64)


def fault(programs):
    """What is wrong with these lowered programs, or None."""
    for lowered in programs:
        products = re.findall(r"stablehlo\.(?:dot|convolution).*f32.*", lowered.as_text())
        if any(product.count("HIGHEST") != 2 for product in products):
            return "a product may use TF32"
        text = lowered.compile().as_text()
        for ptx in gpu_text.kernels(text):
            gpu_threads.assembled(ptx, "A100")
        if found := re.search(
            r'custom_call_target="([^"]*(callback|lapack|host)[^"]*)"', text, re.I
        ):
            return f"it calls the host, by {found[1]}"
        products = re.findall(
            r"= \(?(?:f32|c64).*(?: dot\(| convolution\(|__cublas.(?:gemm|lt)|__cudnn).*", text
        )
        if any(len(re.findall("highest", product, re.I)) < 2 for product in products):
            return "a compiled product may use TF32"
    return None


def refuse(reason):
    raise RuntimeError(reason)


def main():
    chosen = options(
        __doc__,
        only={"default": "", "metavar": "TEXT", "help": 'a part of the names, as in "with rls"'},
        target=a100.TARGET,
    )
    if jax.__version__.startswith("0.10."):  # whose newer generator fails on one rehearsal
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    rehearse, device, failures = rehearsal.rehearse, a100.described(chosen.target), 0
    rehearsal.rehearse, report.warn_once = lambda kernel, _: rehearse(kernel, "cpu"), refuse
    for module in (program, batches):  # so that each takes the path that it takes on a GPU
        module.on_cpu = lambda: False
    program.local_devices = lambda: (device,)
    for dtype in DTYPES[: chosen.quick or None]:
        with jax.enable_x64(dtype == "float64"), workers(2) as start:
            jobs = {}
            for name, lower in everything(device, dtype):
                is_defined = dtype != "complex64" or not any(word in name for word in REAL_ONLY)
                if is_defined and (name in QUICK if chosen.quick else chosen.only in name):
                    jobs[name] = start(lambda lower=lower: fault(lower()))
            if not jobs and dtype == DTYPES[0]:
                sys.exit(f"No name holds {chosen.only!r}. Try rls, kalman_filter or CG.")
            for name, wait in jobs.items():
                try:
                    found = wait()
                except Exception as error:
                    found = f"{type(error).__name__}: {error!s:.300}"
                failures += bool(found)
                print(f"{dtype:10} {name:32} {f'FAIL: {found}' if found else 'ok'}", flush=True)
        jax.clear_caches()
    sys.exit(f"{failures} failed." if failures else 0)


if __name__ == "__main__":
    main()
