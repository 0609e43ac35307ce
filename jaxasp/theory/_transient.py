"""``predict``: learning curves."""

import functools

import numpy as np

from jaxasp._core.checks import check_size
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.grid import Grid
from jaxasp._studies.problems.base import Problem
from jaxasp.theory._answers import checked_curves
from jaxasp.theory._range import judged
from jaxasp.theory._results import Prediction, gather
from jaxasp.theory._setting import Setting
from jaxasp.theory._theory import covering, standing


def predict(
    algorithm: Filter | Grid, problem: Problem | Grid, steps: int = 1000, *, every: int = 1
) -> Prediction:
    """The learning curves that ``monte_carlo`` would give with infinitely many trials.

    They are exact for LMS and NLMS on independent rows, white or coloured, real or complex, and
    for steepest descent with a given ``R`` and ``p`` (Anjum 2015, §9). They are approximate on a
    delay line, and for affine projection, RLS, QRRLS, Kalman and any filter with a nonlinear error.
    The plant may drift, switch, or differ in length from the filter. ``declare`` adds a filter.

    >>> problem = asp.SystemIdentification(taps=5, snr_db=30, regressors="independent")
    >>> curves = asp.theory.predict(asp.LMS(0.1), problem, steps=3)
    >>> print(curves.mse.round(3), curves.exact)
    [1.001 0.871 0.758] True
    """
    check_size("steps", steps)
    check_size("every", every)
    step = np.arange(0, steps, every)

    def at(one: Filter, setting: Setting) -> Prediction:
        theory = covering(one, setting)
        curves = checked_curves(theory.curves(step.copy()), step, setting)
        return judged(setting._curves(step, *curves, *standing(theory)), theory)

    return gather(algorithm, problem, lambda one: functools.partial(at, setting=Setting(one)))
