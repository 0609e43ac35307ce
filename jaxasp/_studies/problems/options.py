"""The options that the built-in problems share: their input, their noise and their start."""

import dataclasses
from typing import Any

import numpy as np

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite, check_instance
from jaxasp._studies.problems.arguments import Numbers
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.noise import Noise

_PLAIN_INPUT, _PLAIN_NOISE = Input(), Noise()


def option(kind: str | None = "vector") -> Any:
    """Declare a keyword that is unset by default. It may be a ``"vector"`` or ``"static"``."""
    metadata = {"option": True} | ({kind: True} if kind else {})
    return dataclasses.field(default=None, kw_only=True, metadata=metadata)


def given(problem: Problem, name: str) -> Any:
    """An option's value. It is None where a user's subclass has a field of its own by that name."""
    field = problem.__dataclass_fields__.get(name)  # type: ignore[attr-defined]
    return getattr(problem, name) if field and "option" in field.metadata else None


class BuiltIn(Problem):
    initial_weights: Numbers = option()

    _given = given

    def _take_options(self) -> None:
        """Check them. The name of a distribution may stand for an ``Input`` or a ``Noise``."""
        for name, kind in {"input": Input, "noise": Noise}.items():
            if (value := self._given(name)) is not None:
                self._set(**{name: kind(value) if isinstance(value, str) else value})
                check_instance(name, getattr(self, name), kind, f"asp.{kind.__name__}('uniform')")
        if self._given("initial_weights") is not None:
            weights = np.asarray(as_array("initial_weights", self.initial_weights))
            check_finite("initial_weights", weights)
            self._set(initial_weights=np.atleast_1d(weights).astype(np.result_type(weights, float)))

    @property
    def _input(self) -> Input:
        return value if isinstance(value := getattr(self, "input", None), Input) else _PLAIN_INPUT

    @property
    def _noise(self) -> Noise:
        return value if isinstance(value := getattr(self, "noise", None), Noise) else _PLAIN_NOISE

    def starting_weights(self) -> np.ndarray | None:
        return self._given("initial_weights")
