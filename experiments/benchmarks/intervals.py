"""How often the 95% intervals of a study's figures hold the value from a far larger study."""

import numpy as np
from common import options

import jaxasp as asp

FILTERS = {"LMS": asp.LMS(0.02), "NLMS": asp.NLMS(0.3), "RLS": asp.RLS(0.97)}
PROBLEMS = {
    "white": asp.SystemIdentification(8, 30, switch_at=1000),
    "coloured, noisy": asp.SystemIdentification(4, 10, ar=0.5, switch_at=1000),
    "impulses": asp.SystemIdentification(8, 30, switch_at=1000, impulse_rate=0.01, impulse_db=20),
}
FIGURES = "mse", "msd", "steps_to_converge", "steps_to_recover"


def intervals(study, figure):
    """Those of each filter, and of its paired differences from the next."""
    curves = list(study.values())
    pairs = zip(curves, curves[1:] + curves[:1], strict=True)
    gaps = [first.difference(second, figure).interval() for first, second in pairs]
    return np.reshape([[x.interval(figure) for x in curves], gaps], (2, len(curves), 3))


def coverage(problem, trials, repeats, truth):
    studies = [
        asp.monte_carlo(FILTERS, problem, trials, 2000, seed, per_trial=True)
        for seed in range(1, repeats + 1)
    ]
    for figure in FIGURES:
        _, low, high = np.moveaxis([intervals(study, figure) for study in studies], -1, 0)
        true = intervals(truth, figure)[..., 0]
        shares = ((low <= true) & (true <= high)).sum(0) / np.maximum(np.isfinite(low).sum(0), 1)
        yield " and ".join(f"{100 * x.min():3.0f}-{100 * x.max():3.0f}" for x in shares)


if __name__ == "__main__":
    quick = options(__doc__).quick
    print("Per cent, from the worst filter to the best: of the figures, and of their differences")
    print(f"{'':16}trials", *(f"{figure:>20}" for figure in FIGURES))
    for name, problem in list(PROBLEMS.items())[: quick or None]:
        truth = asp.monte_carlo(FILTERS, problem, 2000 if quick else 200_000, 2000, per_trial=True)
        for trials in (50,) if quick else (50, 500):
            found = coverage(problem, trials, 4 if quick else 400, truth)
            print(f"{name:16}{trials:6}", *(f"{x:>20}" for x in found), flush=True)
