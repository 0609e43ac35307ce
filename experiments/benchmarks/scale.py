"""Time and peak memory of large studies, each in a fresh process, compilation included."""

import subprocess
import sys

from common import options

STUDY = """
import resource, sys, time, jaxasp as asp
taps, trials, steps, every = map(int, sys.argv[1:])
start = time.perf_counter()
study = asp.monte_carlo(asp.NLMS(), asp.SystemIdentification(taps), trials, steps, every=every)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
print(f"{time.perf_counter() - start:.1f} s, {peak:.0f} MB, MSE {study['NLMS'].steady_state:.5f}")
"""
cases = [(5, 10**5, 1000, 1), (5, 10**6, 1000, 1), (32, 128, 10**5, 1000), (32, 128, 10**6, 1000)]
settings = options(__doc__)
for case in [(5, 64, 1000, 10)] if settings.quick else cases:
    print("NLMS, {} taps, {} trials of {} steps, every={}:".format(*case), end=" ", flush=True)
    subprocess.run([sys.executable, "-c", STUDY, *map(str, case)], check=True)
