"""What the theory of a filter is, and how a filter is given one."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import scipy
from jax.typing import ArrayLike

from jaxasp._core.checks import check_instance
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import check_single
from jaxasp.theory._answers import Curves, Steady, checked_bounds, checked_steady
from jaxasp.theory._results import NoTheory, Prediction, Stability, SteadyState
from jaxasp.theory._setting import CASES, Rows, Setting

F = TypeVar("F", bound=Filter, covariant=True)

_HARMLESS = "suited_to", "_declared_name", "_declared_cost"  # which do not change what it computes
_MOST_OCTAVES = 100  # that the search for the best step moves from the given one


class Theory(Generic[F]):
    """The base class of a filter's theory. Define the methods that you have formulas for.

    One is made for each point of a grid, so ``self.algorithm`` holds single numbers, and
    ``self.setting`` is the ``Setting`` of one problem. Any method may raise ``NoTheory``.

    A plain formula would be wrong on the problems below. Each is refused unless the class lists its
    case, as in ``covers = ("switch",)``.

    - ``"switch"``: the plant is replaced during the run.
    - ``"long plant"``: it has more taps than the filter.
    - ``"non-Gaussian noise"``: the noise has impulses, or another distribution.
    - ``"dependent noise"``: the noise is the Wiener filter's error, as in every problem but
      ``SystemIdentification``.

    >>> class Slow(asp.LMS): ...
    >>> @asp.theory.declare(Slow)
    ... class SmallStep(asp.theory.Theory):
    ...     def steady_state(self):
    ...         error = self.algorithm.step_size * self.setting.noise_power / 2  # in each mode
    ...         return error * self.setting.eigenvalues.sum(), error * self.setting.taps
    >>> print(asp.theory.steady_state(Slow(0.01), asp.SystemIdentification(8)).misadjustment)
    0.04
    """

    covers: tuple[str, ...] = ()

    def __init__(self, algorithm: F, setting: Setting) -> None:
        self.algorithm, self.setting = algorithm, setting

    def curves(self, step: np.ndarray) -> Curves:
        """The excess MSE and the MSD before each of these steps, which rise from 0.

        A third value, if given, is a function that returns the mean weights, ``(steps, taps)``.
        """
        raise self._lacks("learning curves", "curves(step)")

    def steady_state(self) -> Steady:
        """The excess MSE and the MSD in the end: infinite if unstable, and NaN if not known.

        A third value, if given, is the part of the excess MSE that the plant's drift causes.
        """
        raise self._lacks("steady state", "steady_state()")

    def bounds(self) -> tuple[float, float]:
        """The largest ``step_size`` that is stable in the mean, and in the mean square.

        Here the setting has only ``taps``, ``complex``, ``independent`` and ``eigenvalues``.
        ``stability`` reports these two, with NaN for ``safe_bound`` and ``time_constants``.
        """
        raise NoTheory(
            f"There is no theory of the modes of {self._name}, only of LMS, NLMS, SteepestDescent, "
            "and a filter whose Theory defines bounds()."
        )

    def best_tracking(self) -> Filter:
        """The filter with the least steady error on a plant that drifts.

        By default this searches ``steady_state`` for the best ``step_size``.
        """
        self.steady_state()  # a refusal is heard here, since the search takes it as instability
        size, excess = self._step_size(), functools.cache(self._excess_at)
        for _ in range(_MOST_OCTAVES):  # downhill, since past its pole a formula means nothing
            if excess(size / 2) <= excess(size):
                size /= 2
            elif excess(2 * size) < excess(size):
                size *= 2
            else:  # the reciprocal is finite where the filter is unstable
                found = scipy.optimize.minimize_scalar(
                    lambda x: -1 / excess(x), bounds=(size / 2, 2 * size), options={"xatol": 0}
                )
                return self.algorithm.replace(step_size=float(found.x))
        raise NoTheory(
            f"The steady state of {self._name} has no least value over step_size. Its formula may "
            "leave out setting.mode_drift, or the noise."
        )

    def assumptions(self) -> tuple[str, ...]:
        """Sentences for the results to list. By default, those on the rows and the noise."""
        return self.setting._assumptions

    def is_exact(self) -> bool:
        """Whether this problem meets them all, as it may if ``self.setting.independent``."""
        return False

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        """Why a result that is not exact may be over 1 dB off, or None if it is in range."""
        return f"the theory of {self._name} states no range in which it holds"

    @property
    def _name(self) -> str:
        return type(self.algorithm).__name__

    def _lacks(self, what: str, method: str) -> NoTheory:
        return NoTheory(f"The theory of {self._name} gives no {what}. Define its {method}.")

    @property
    def _given_step(self) -> ArrayLike | None:
        return getattr(self.algorithm, "step_size", None)

    def _step_size(self) -> float:
        if (size := self._given_step) is None:
            raise NoTheory(f"{self._name} has no step_size, which this part of its theory needs.")
        return number(size)

    def _check_adapts(self) -> None:
        if self._given_step == 0:
            raise NoTheory("With step_size=0 the filter never adapts, so it has no steady state.")

    def _excess_at(self, step_size: float) -> float:
        """The steady excess MSE at another step. Infinite where there is none."""
        try:
            moved = self.algorithm.replace(step_size=step_size)
        except ValueError:  # the filter's own check refuses it
            return np.inf
        try:
            with np.errstate(all="ignore"):
                found = theory_of(moved, self.setting).steady_state()
            excess = checked_steady(found, self.setting)[0]
        except (NoTheory, ArithmeticError):
            return np.inf
        return excess if excess > 0 else np.inf

    def _best_share(self, changes: Callable[[float], dict[str, float]]) -> float:
        """The share of a known top speed, at which ``changes`` of the settings track best."""

        def log_excess(log_share: float) -> float:
            moved = self.algorithm.replace(**changes(float(np.exp(log_share))))
            return np.log(theory_of(moved, self.setting).steady_state()[0])

        options = {"xatol": 1e-4}
        found = scipy.optimize.minimize_scalar(log_excess, bounds=(-25, -1e-3), options=options)
        return float(np.exp(found.x))

    def _stability(self, rows: Rows) -> Stability:
        """What ``bounds`` does not tell is NaN."""
        (mean, limit), values = checked_bounds(self.bounds()), rows.eigenvalues
        stable = self._step_size() < limit * (1 - 1e-12)  # not by rounding, at the bound
        with np.errstate(divide="ignore"):
            spread, times = values[-1] / values[0], np.full(len(values), np.nan)
        stated = self.is_exact(), rows._assumptions
        return Stability(mean, limit, stable, spread, values, times, *stated, np.nan)


class _Alike(Theory[Filter]):
    """Another filter's curves. Nothing says how alike the two are, so it claims no accuracy."""

    def __init__(self, algorithm: Filter, other: Theory[Filter]) -> None:
        super().__init__(algorithm, other.setting)
        self._other, self.covers = other, other.covers

    def curves(self, step: np.ndarray) -> Curves:
        return self._other.curves(step)

    def steady_state(self) -> Steady:
        return self._other.steady_state()

    def assumptions(self) -> tuple[str, ...]:
        return *self._other.assumptions(), f"{self._name} behaves as {self._other._name} does."


Maker = TypeVar("Maker", bound=Callable[..., Theory[Filter] | Filter])
_DECLARED: dict[type, Callable[..., Theory[Filter] | Filter]] = {}


def declare(kind: type[Filter]) -> Callable[[Maker], Maker]:
    """A decorator that gives a class of filter its theory, in place of any that it had.

    It goes on a subclass of ``Theory``, or on a function of ``(algorithm, setting)``. That returns
    a ``Theory``, or else a filter that behaves alike, whose curves and steady state are then used.
    Those cover the cases that the other filter's do, but are never called exact or in range. A
    subclass of ``kind`` has the theory too, until it overrides a method.

    >>> class Halved(asp.NLMS):
    ...     def gain(self, state, row, error):
    ...         return super().gain(state, row, error)[0] / 2, ()
    >>> @asp.theory.declare(Halved)
    ... def as_nlms(algorithm, setting):
    ...     return asp.NLMS(algorithm.step_size / 2, algorithm.regularization)
    >>> problem = asp.SystemIdentification(taps=5, regressors="independent")
    >>> print(f"{asp.theory.steady_state(Halved(2, 0), problem).misadjustment:.4f}")
    1.6667
    """
    if not (isinstance(kind, type) and issubclass(kind, Filter)):
        raise TypeError(f"declare takes a filter's class, as in @declare(MyFilter), got {kind!r}.")

    def register(maker: Maker) -> Maker:
        if not (issubclass(maker, Theory) if isinstance(maker, type) else callable(maker)):
            raise TypeError(
                "declare goes on a subclass of asp.theory.Theory, or on a function of "
                f"(algorithm, setting), got {maker!r}."
            )
        _DECLARED[kind] = maker
        return maker

    return register


def theory_of(algorithm: Filter, setting: Setting) -> Theory[Filter]:
    owner = _owner(type(algorithm))
    found = _DECLARED[owner](algorithm, setting)
    what = f"What the theory of {owner.__name__} returns"
    check_instance(what, found, (Theory, Filter), "MyTheory(algorithm, setting), or a filter")
    if isinstance(found, Theory):
        return found
    if _owner(type(found)) is owner:
        raise TypeError(f"{what} has that same theory. Return a filter of another class.")
    check_single(found)
    return _Alike(algorithm, theory_of(found, setting))


def covering(algorithm: Filter, setting: Setting) -> Theory[Filter]:
    """Its theory, if that covers all that is unusual in the setting."""
    theory = theory_of(algorithm, setting)
    if not CASES.keys() >= set(theory.covers):
        raise ValueError(f"covers must be a tuple of some of {[*CASES]}, got {theory.covers!r}.")
    for case, holds in CASES.items():
        if case not in theory.covers and holds(setting):
            raise NoTheory(
                f"The theory of {theory._name} does not cover this problem's {case}. If its "
                f"formulas allow for that, list {case!r} in its covers."
            )
    return theory


def standing(theory: Theory[Filter]) -> tuple[bool, tuple[str, ...]]:
    """Whether it is exact, and what it assumes."""
    if not isinstance(stated := theory.assumptions(), tuple | list):
        raise TypeError(f"A theory's assumptions() must return a tuple, got {stated!r}.")
    return bool(theory.is_exact()), tuple(stated)


def _owner(kind: type[Filter]) -> type:
    """The nearest class with a theory, if this one computes the same. Otherwise ``Filter``."""
    base = next(x for x in kind.__mro__ if x in _DECLARED)
    ignored, lookup = (
        {*_HARMLESS, *(x.name for x in dataclasses.fields(base))},
        inspect.getattr_static,
    )
    methods = (x for x in dir(base) if not x.startswith("__") and x not in ignored)
    return base if all(lookup(kind, x) is lookup(base, x) for x in methods) else Filter


def number(setting: ArrayLike) -> float:
    """A filter's setting at one point of a grid."""
    return float(np.asarray(setting))
