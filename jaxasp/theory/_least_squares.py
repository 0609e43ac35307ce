"""RLS, QRRLS and the Kalman filter: what each believes, and the range of that regression."""

import abc

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.least_squares.floor import RELATIVE_RIDGE
from jaxasp._filters.least_squares.kalman import Kalman
from jaxasp._filters.least_squares.qr_rls import QRRLS
from jaxasp._filters.least_squares.rls import RLS
from jaxasp._filters.numerics.linalg import ROUNDING
from jaxasp.theory import _range, _regression
from jaxasp.theory._answers import Curves, Steady
from jaxasp.theory._regression import Model
from jaxasp.theory._results import NoTheory, Prediction, SteadyState
from jaxasp.theory._setting import CASES
from jaxasp.theory._theory import F, Theory, declare, number

_MEMORY = "The memory is longer than the filter, and three times as many steps as taps are past."
# The most that the fastest mode may lose in the input's correlation time.
_AFTER_A_SWITCH, _IN_A_FIT = 0.1, 2.5


class _LeastSquares(Theory[F], abc.ABC):
    covers = tuple(CASES)
    _never_settles: str  # the refusal for a filter that stops adapting

    @abc.abstractmethod
    def _model(self) -> Model: ...

    def curves(self, step: np.ndarray) -> Curves:
        return _regression.curves(self._model(), self.setting, step)

    def steady_state(self) -> Steady:
        model = self._model()
        if not (model.rate or model.process_var) and (
            self.setting.switches or not model.initial_var
        ):
            raise NoTheory(self._never_settles)
        return _regression.steady(model, self.setting)

    def assumptions(self) -> tuple[str, ...]:
        return *super().assumptions(), _MEMORY

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        setting, shares = self.setting, self._shares()
        switches = setting.switches if isinstance(result, Prediction) else ()
        if switches:  # no memory is longer than the past
            shares = np.maximum(shares, 2 / max(switches))
        lost = _range.lost_while_alike(shares, setting)
        if setting.taps < _range.FEWEST_TAPS:
            return _range.TOO_SHORT
        if "least squares" in setting._statistics.biases:
            return _range.BIASED
        if lost > (_AFTER_A_SWITCH if switches else _IN_A_FIT):
            return _range.TOO_FAST
        if (switches or setting._noise_law is None) and shares.sum() > 1:
            return "the memory is under twice the filter's length"
        is_misfit = setting._drift or setting._targets[-1].unmodelled
        if lost and is_misfit and np.ravel(result.excess_mse)[-1] > setting.noise_power:
            return (
                "the filter lags or misses the plant by more than the noise, and that is coloured"
            )
        return None

    def _shares(self) -> np.ndarray:
        """Once the gain has settled."""
        model, eigenvalues = self._model(), self.setting.eigenvalues
        return 2 * (model.rate + np.sqrt(model.process_var * model.weight * eigenvalues))


@declare(RLS)
@declare(QRRLS)
class Forgetting(_LeastSquares[RLS | QRRLS]):
    _never_settles = "With forgetting=1, RLS has no steady state after a switch. Lower it."

    def _model(self) -> Model:
        setting, given = self.setting, self.algorithm.regularization
        if (forgetting := number(self.algorithm.forgetting)) < self._least_forgetting:
            raise NoTheory(
                "There is no theory for RLS with a memory shorter than the filter. With "
                f"{setting.taps} taps, forgetting must be at least {self._least_forgetting:.4g}."
            )
        ridge = RELATIVE_RIDGE * setting.eigenvalues.sum() if given is None else number(given)
        return Model(1.0, -np.log(forgetting), 1 / max(ridge, 1e-9 * setting.eigenvalues[0]), 0.0)

    def best_tracking(self) -> Filter:
        fastest = 1 - self._least_forgetting
        share = self._best_share(lambda share: {"forgetting": 1 - fastest * share})
        if np.log(share) > -1e-2:
            raise NoTheory(
                "The plant drifts so fast that the best memory for RLS is shorter than the filter, "
                "where there is no theory. Use asp.tune."
            )
        return self.algorithm.replace(forgetting=1 - fastest * share)

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        reason = super().out_of_range(result)
        if not reason and isinstance(result, Prediction) and self._is_biased_by_its_first_row():
            return "the noise is so faint that the default regularization, which is random, matters"
        return reason

    @property
    def _least_forgetting(self) -> float:
        return 1 - 1 / (self.setting.taps + 1)

    def _is_biased_by_its_first_row(self) -> bool:
        """Whether the default ridge leaves a tenth of the weakest mode's error at step ``3n``."""
        setting = self.setting
        ridge, rows = RELATIVE_RIDGE * setting.eigenvalues.sum(), 3 * setting.taps
        bias = ridge**2 * setting.mode_power[0] / (rows * setting.eigenvalues[0])
        return self.algorithm.regularization is None and bias > 0.1 * setting.noise_power


@declare(Kalman)
class RandomWalk(_LeastSquares[Kalman]):
    _never_settles = "With process_var=0, Kalman stops adapting. Give it some."

    def _model(self) -> Model:
        kalman = self.algorithm
        if kalman.transition != 1:
            raise NoTheory("There is theory for Kalman with transition=1, as the plant has.")
        variances = number(kalman.initial_var), number(kalman.process_var)
        return Model(1 / number(kalman.observation_var), 0.0, *variances)

    def best_tracking(self) -> Filter:
        drift, noise = self.setting._drift, self.setting.noise_power
        if not noise:
            raise NoTheory("Without noise, a smaller observation_var is always better.")
        return self.algorithm.replace(transition=1.0, process_var=drift, observation_var=noise)

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        setting, model, dtype = self.setting, self._model(), self.setting._statistics.dtype
        reach = model.initial_var * model.weight * setting.taps * setting.eigenvalues.sum()
        if isinstance(result, Prediction) and reach * ROUNDING * np.finfo(dtype).eps > 1:
            return f"initial_var is so far above observation_var that {dtype} slows the start"
        if np.mean(self._shares() ** 2) * setting.taps**2 > 4:
            return "process_var makes the memory shorter than the filter"
        return super().out_of_range(result)
