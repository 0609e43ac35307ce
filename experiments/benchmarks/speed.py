"""The whole table of speeds: studies beside Numba, then calls under jit, streams and start-up.

Each time is the best of five rounds after compilation, in which the contenders take turns.
"""

import calls
import study
from common import options

settings = options(__doc__)
study.table(settings.quick)

print("\nTimes, where less is better")
if settings.quick:
    calls.default_records("NLMS", 5, 64, 200)
    calls.jit_of_adapt("NLMS", 5, 200)
    calls.jit_of_vmap("NLMS", 5, 64, 200)
    calls.streaming("NLMS", 5, 3)
    calls.many_lengths(5)
else:
    for case in [("NLMS", 5, 8192, 1000), ("NLMS", 32, 1024, 2000), ("NLMS", 256, 256, 2000)]:
        calls.default_records(*case)
    calls.default_records("RLS", 16, 1024, 2000)
    for case in [("NLMS", 5, 2048, 1000), ("NLMS", 32, 1024, 1000), ("RLS", 16, 512, 1000)]:
        calls.quantiles(*case)
        calls.plain_form(*case)
    for name in ("NLMS", "RLS"):
        for taps in (5, 32, 64):
            calls.jit_of_adapt(name, taps, 50_000)
        calls.jit_of_run(name, 32, 50_000)
    calls.jit_of_kalman(4, 50_000)
    for name, taps in [("NLMS", 5), ("NLMS", 32), ("RLS", 5), ("RLS", 16)]:
        calls.jit_of_vmap(name, taps, 1000, 1000)
    calls.streaming("NLMS", 32, 500)
    calls.streaming("RLS", 8, 500)
    calls.many_lengths(1000)
    calls.first_study("NLMS")
    calls.first_study("RLS")
    calls.start_up()
