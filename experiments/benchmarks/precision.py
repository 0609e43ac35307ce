"""How far float32 least squares can be pushed, by a loud first row or by columns in unlike units.

Each figure is the worst, over the draws, of the last weights' error against least squares in
float64, as a share of that answer, with every column scaled to one size.
"""

import numpy as np
from common import options

import jaxasp as asp

FILTERS = {"RLS": asp.RLS(), "QRRLS": asp.QRRLS(), "ReducedRankRLS": asp.ReducedRankRLS()}
ROWS, COLUMNS = 600, 6


def error(algorithm, seed, click=1.0, unit=1.0):
    rng = np.random.default_rng(seed)
    A, units = rng.normal(size=(ROWS, COLUMNS)), np.resize([1, 1 / unit], COLUMNS)
    A[0] *= click
    b = np.float32(A @ rng.normal(size=COLUMNS) + 0.01 * rng.normal(size=ROWS))
    rows = np.float32(A * units)
    exact = np.linalg.lstsq(rows / units, b.astype(float))[0]
    found = np.asarray(asp.run(algorithm, rows, b).weights) * units
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


if __name__ == "__main__":
    quick = options(__doc__).quick
    seeds = range(1 if quick else 20)
    for title, kind, most in [
        ("First row louder by", "click", 7),
        ("Columns apart by", "unit", 14),
    ]:
        print(f"\n{title:20}" + "".join(f"{name:>16}" for name in FILTERS))
        for ratio in np.logspace(1, most, 2 if quick else most):
            worst = [
                np.max([error(f, s, **{kind: ratio}) for s in seeds]) for f in FILTERS.values()
            ]
            print(f"{ratio:<20.0e}" + "".join(f"{x:16.0e}" for x in worst))
