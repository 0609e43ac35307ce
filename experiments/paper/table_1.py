"""Table 1 of Anjum (2015): how the cost of a step grows with the number of taps.

Prints the multiplications that ``asp.cost`` counts and the measured time, each with the exponent
fitted to the two largest sizes. A step of Kaczmarz's method is one of NLMS.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
from common import options, race, save

import jaxasp as asp

settings = options(__doc__)
sizes = [32, 64] if settings.quick else [64, 128, 256, 512]
algorithms = {
    "LMS": asp.LMS(1e-4),
    "NLMS": asp.NLMS(),
    "AP, order 4": asp.AffineProjection(4),
    "RLS": asp.RLS(),
}
signal = np.random.default_rng(0).standard_normal(100 if settings.quick else 10_000, np.float32)


def row(values):
    exponent = np.log2(values[-1] / values[-2])
    return "".join(f"{value:10.0f}" for value in values) + f"   n^{exponent:.1f}"


figure, ax = plt.subplots(layout="constrained")
print(f"{'taps':28}" + "".join(f"{taps:10}" for taps in sizes))
for name, algorithm in algorithms.items():
    best, _ = race({n: functools.partial(asp.adapt, algorithm, signal, signal, n) for n in sizes})
    times = [1e9 * best[taps] / len(signal) for taps in sizes]
    counts = [asp.cost(algorithm, taps).multiplications for taps in sizes]
    print(f"{name:12}{'multiplications':16}{row(counts)}")
    print(f"{'':12}{'ns':16}{row(times)}")
    ax.loglog(sizes, times, "o-", label=name)
ax.set(xlabel="Taps", ylabel="Nanoseconds a step")
ax.set_xticks(sizes, sizes)
ax.set_xticks([], minor=True)
ax.legend()
save(figure, settings.output, "table_1")
