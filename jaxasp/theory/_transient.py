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

    The methods are these:

    - **LMS and NLMS:** a linear recursion for the power of the weights' error in each mode. The
      averages that NLMS needs are one-dimensional integrals. With leakage it is run step by step.
    - **Steepest descent:** the weights in closed form. Without ``R`` and ``p``, its running
      averages are taken to have reached them already.
    - **Affine projection:** a row is used for ``order`` steps, so it is treated as NLMS with the
      sum of those steps' gains, averaged over samples. It needs a step of at most 1, and
      ``order + 3`` taps.
    - **NLMS and affine projection on white rows that overlap:** the decay is that of a product of
      projections over four filter lengths, averaged over a fixed sample of inputs with no noise.
    - **RLS, QRRLS and Kalman:** each mode is fitted apart, with the errors in the other modes
      counted as more noise. It holds from step ``3n`` on. RLS needs a memory,
      ``1 / (1 − forgetting)``, that is longer than the filter.
    - **A nonlinear error,** which is a step ``a* f(e)`` with no memory: the recursion of LMS, with
      the mean slope and mean square of ``f`` integrated over the noise. ``f`` is found by trying
      the filter. It needs a ``SystemIdentification``. For ``LMF``, a few trials diverge at any
      step, and the prediction is for the others.

    Even an exact curve can lie above a simulation, if much of the mean comes from trials too rare
    to be drawn. That happens near the largest stable step, and to NLMS with two or three taps and
    almost no regularization.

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
