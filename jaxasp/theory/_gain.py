"""The theory of any filter whose gain is ``μ g a*``, from three moments of its rows."""

import functools

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp.theory import _linear
from jaxasp.theory._answers import Curves, Steady, checked
from jaxasp.theory._modes import Modes
from jaxasp.theory._overlap import Decay
from jaxasp.theory._results import Stability
from jaxasp.theory._setting import CASES, Rows
from jaxasp.theory._theory import F, Theory


class GainTheory(Theory[F]):
    """The theory of a filter whose gain is ``step_size * g * row.conj()``. Define ``moments``.

    The number ``g`` may depend on the row's norm, or on chance, but not on the error or the past.
    The curves, the steady state, the bounds and the best step then follow, for any problem that
    LMS has theory for. On independent rows they are as exact as the moments.

    Here ``g`` is 1 with a chance of a half, and otherwise 0:

    >>> class Skipping(asp.LMS): ...  # stands for a filter that skips updates at random
    >>> @asp.theory.declare(Skipping)
    ... class ByChance(asp.theory.GainTheory):
    ...     def moments(self):
    ...         powers = self.setting.eigenvalues
    ...         fourth = np.outer(powers, powers) + 2 * np.diag(powers**2)  # for real rows
    ...         return powers / 2, powers / 2, fourth / 2
    >>> found = asp.theory.steady_state(Skipping(0.01), asp.SystemIdentification(8))
    >>> print(f"{found.misadjustment:.4f}")
    0.0421
    """

    covers = tuple(CASES)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``(α, β, B)``, for a Gaussian row whose entries have ``setting.eigenvalues`` as powers::

            αᵢ = E[g |aᵢ|²],    βᵢ = E[g² |aᵢ|²],    Bᵢⱼ = E[g² |aᵢ|² |aⱼ|²]

        Like ``bounds``, it may read only what the setting says of the rows.
        """
        raise self._lacks("moments", "moments()")

    def curves(self, step: np.ndarray) -> Curves:
        return _linear.curves(self._modes, self._step_size(), self.setting, step, self._overlap)

    def steady_state(self) -> Steady:
        self._check_adapts()
        return _linear.steady(self._modes, self._step_size(), self.setting)

    def bounds(self) -> tuple[float, float]:
        return 2 / self._moments.alpha.max(), self._moments.mean_square_bound()

    def best_tracking(self) -> Filter:
        self._step_size()  # or else say that it has none
        return self._best_step(self._moments.mean_square_bound())

    def _best_step(self, largest: float) -> Filter:
        share = self._best_share(lambda share: {"step_size": largest * share})
        return self.algorithm.replace(step_size=float(largest * share))

    @functools.cached_property
    def _moments(self) -> Modes:
        n = self.setting.taps
        modes = Modes(*checked("moments()", self.moments(), {"α": (n,), "β": (n,), "B": (n, n)}))
        if not np.allclose(modes.B, modes.B.T, atol=1e-9 * np.abs(modes.B).max()):
            raise ValueError("The B from a theory's moments() must be symmetric.")
        return modes

    @property
    def _modes(self) -> Modes:
        """The moments that the recursion takes, on rows that may not be independent."""
        return self._moments

    @property
    def _overlap(self) -> Decay | None:
        """A decay that is sampled on such rows, if there is one."""
        return None

    def _stability(self, rows: Rows) -> Stability:
        found = super()._stability(rows)
        with np.errstate(divide="ignore"):
            rates = -np.log(np.abs(1 - self._step_size() * self._moments.alpha))
            return found.replace(time_constants=np.where(rates > 0, 1 / rates, np.inf))
