"""Time studies on a GPU beside plain ``vmap(scan)`` and a hand-written CUDA kernel.

It prints a line of JSON for each, with updates a second: the best of three rounds after
compilation. With no GPU it runs the same at a small size on the CPU, and its times mean nothing.
"""

import functools
import json

import cuda_baseline
import jax
import numpy as np
from common import options, race
from jax_baseline import SETTINGS, plain_jax

import jaxasp as asp
from jaxasp._execution import program
from jaxasp._execution.scheduling import sizing

# The filter, its taps, the trials, and the step sizes of a grid.
CASES = [("NLMS", 5, 2**22, 1), ("NLMS", 32, 2**21, 1), ("RLS", 5, 2**21, 1)]
CASES += [("NLMS", 5, 2**10, 1), ("NLMS", 5, 2**10, 100), ("RLS", 32, 2**16, 1)]
_STORED = 2**31  # entries of rows, at most, since `vmap(scan)` stores them all


def row(name, taps, trials, points, steps, on_a_gpu):
    first, second = settings = SETTINGS[name]
    algorithm = getattr(asp, name)(np.linspace(first, 1, points) if points > 1 else first, second)
    problem, fewer = asp.SystemIdentification(taps), min(trials, _STORED // (taps * steps))

    def ours():
        study = asp.monte_carlo(algorithm, problem, trials, steps, record="mse", progress=False)
        return study[name].mse

    by_hand = functools.partial(cuda_baseline.mse, name, taps, trials, steps, settings, on_a_gpu)
    plain = functools.partial(plain_jax, name, taps, fewer, steps, jax.random.key(0))
    runs = {"jaxasp": (ours, trials * points), "vmap(scan)": (plain, fewer)}
    found = {"filter": name, "taps": taps, "trials": trials, "points": points, "steps": steps}
    found["trials of vmap(scan)"] = fewer
    found["device"] = jax.devices()[0].device_kind
    try:
        if points == 1 and (curve := by_hand()) is not None:
            runs["CUDA"] = by_hand, trials
    except Exception as error:  # the other two are still worth having
        found["CUDA failed"] = repr(error)[:500]
    best, compiling = race({who: call for who, (call, _) in runs.items()}, repeats=3)
    found |= {who: count * steps / best[who] for who, (_, count) in runs.items()}
    if "CUDA" in runs:
        found["difference"] = float(np.abs(curve / ours() - 1).max())
    return found | {"compile_seconds": compiling["jaxasp"], "forms": str(asp.explain(ours))}


def main():
    quick, on_a_gpu = options(__doc__).quick, jax.default_backend() != "cpu"
    if not on_a_gpu:
        sizing.accelerator_memory, program.on_cpu = lambda device: 2**32, lambda: False
    for name, taps, trials, points in CASES[: quick or None]:
        sizes = (trials, points, 1000) if on_a_gpu else (128, points, 200)
        print(json.dumps(row(name, taps, *sizes, on_a_gpu)), flush=True)


if __name__ == "__main__":
    main()
