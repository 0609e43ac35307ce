"""What the theory knows of each problem, and what it refuses. No other file reads a problem."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxasp._core.checks import check_instance
from jaxasp._studies.problems import colour
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.problems.cancellation import NoiseCancellation
from jaxasp._studies.problems.drawing import drawn_by
from jaxasp._studies.problems.equalization import ChannelEqualization
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.prediction import LinearPrediction
from jaxasp.theory import _textbook
from jaxasp.theory._results import NoTheory


class NoiseLaw(NamedTuple):
    """The distribution of a white noise that is independent of the rows."""

    distribution: str
    dof: float | None
    variance: float  # impulses aside
    impulse_rate: float
    impulse_gain: float  # in power; 1 if there are none


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """A problem in the theory's terms. They are true only as far as the refusals allow."""

    taps: int
    dtype: np.dtype
    autocorrelation: Callable[[int], np.ndarray]  # so many lags of the first column of R
    independent: bool = False  # rows
    recording: np.ndarray | None = None

    plants: tuple[np.ndarray | None, ...]  # at first and after each switch; None is a random one
    plant_taps: int
    switches: tuple[int, ...] = ()
    nonzero: int | None = None
    drift: float = 0.0

    noise_power: float
    noise_law: NoiseLaw | None = None  # None if the noise is the error of the Wiener filter
    noise_by_mode: Callable[[np.ndarray], np.ndarray] | None = None  # from the basis, if uneven
    biases: tuple[Literal["NLMS", "projection", "least squares"], ...] = ()  # as that error does

    # Each names a case, and says whether this problem is one.
    input_refusals: Mapping[str, bool] = dataclasses.field(default_factory=dict)  # for any theory
    other_refusals: Mapping[str, bool]  # for all but the bounds on a step


def _identification(problem: SystemIdentification) -> Statistics:
    source, plant, noise = problem._input, problem._plant, problem._noise
    rate = problem.impulse_rate or 0
    gain = 10 ** (problem.impulse_db / 10) if rate else 1
    return Statistics(
        taps=problem.taps,
        dtype=problem._dtype,
        autocorrelation=problem._autocorrelation,
        independent=problem.regressors == "independent",
        recording=problem.recording,
        plants=(problem._response, *problem._later_plants()),
        plant_taps=problem._plant_size,
        switches=problem._switches,
        nonzero=problem.nonzero,
        drift=float(problem.drift or 0),
        noise_power=problem._noise_power,
        noise_law=NoiseLaw(noise.distribution, noise.dof, problem.noise_var, rate, gain),
        input_refusals={
            "an input that is not Gaussian": source.distribution != "gaussian",
            "a non-circular input": bool(source.noncircularity),
            "several channels": source.channels > 1,
            "noise on the input": bool(source.noise_var),
            "a rectified input": bool(source.rectifier),
        },
        other_refusals={
            "given initial weights": problem.starting_weights() is not None,
            "noise in bursts": bool(noise.burst_rate),
            "switches at random times": plant.switch_rate is not None,
            "coloured noise": not noise._is_white,
            "noise of infinite variance": not noise._has_variance,
            "a delay line that starts empty": source.starts_empty,
            "a recording, which need be neither stationary nor Gaussian": problem.recording
            is not None,
            "a decaying random plant": plant.decay is not None,
            "a Markov plant": plant.markov is not None,
            "a nonlinear plant": plant.nonlinearity is not None,
            "several switches": len(problem._switches) > 1,
            "a switch that alters the present plant": plant._switches_itself,
        },
    )


def _wiener(
    problem: ChannelEqualization | LinearPrediction | NoiseCancellation,
    autocorrelation: Callable[[int], np.ndarray],
) -> Statistics:
    """The Wiener filter stands for the plant, and its error for the noise."""
    return Statistics(
        taps=problem.taps,
        dtype=problem._dtype,
        autocorrelation=autocorrelation,
        plants=(problem.optimum,),
        plant_taps=problem.taps,
        noise_power=problem.minimum_mse,
        other_refusals={"given initial weights": problem.starting_weights() is not None},
    )


def _equalization(problem: ChannelEqualization) -> Statistics:
    noise, derived = problem._noise, problem._derived
    link = _textbook.Link(problem.channel, derived["noise_std"] ** 2, noise.ar, noise.ma)
    delay = problem.taps + len(problem.channel) - 2 - derived["first"]
    return dataclasses.replace(
        _wiener(problem, link.autocorrelation),
        noise_by_mode=functools.partial(
            _textbook.equalizer_noise, link, delay, problem.optimum, problem._dtype.kind == "c"
        ),
        biases=("NLMS", "projection"),
        input_refusals={
            "a fractionally spaced equaliser": problem._rate > 1,
            "a channel that drifts": problem._given("drift") is not None,
            "noise of infinite variance": not noise._has_variance,
            "noise in bursts": bool(noise.burst_rate),
        },
    )


def _prediction(problem: LinearPrediction) -> Statistics:
    ar, is_complex = problem.ar, problem._dtype.kind == "c"
    return dataclasses.replace(
        _wiener(problem, lambda lags: colour.ar_autocorrelation(ar, lags)[0]),
        noise_by_mode=functools.partial(
            _textbook.predictor_noise, ar, problem.horizon, problem.optimum, is_complex
        ),
        biases=("projection", "least squares"),
        input_refusals={"prediction with an Input or a Noise": not problem._is_plain},
    )


def _cancellation(problem: NoiseCancellation) -> Statistics:
    return dataclasses.replace(
        _wiener(problem, lambda lags: np.eye(1, lags)[0]),
        input_refusals={"noise cancellation with an Input or a Noise": not problem._is_plain},
    )


KINDS: dict[type[Problem], Callable[[Any], Statistics]] = {
    ChannelEqualization: _equalization,
    LinearPrediction: _prediction,
    NoiseCancellation: _cancellation,
    SystemIdentification: _identification,
}


def statistics(problem: Problem) -> Statistics:
    """By the class that draws the data, so a subclass has them until it draws its own."""
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    if (read := KINDS.get(drawn_by(problem))) is None:
        *others, last = (kind.__name__ for kind in KINDS)
        raise NoTheory(
            f"There is theory for {', '.join(others)} and {last}, not {type(problem).__name__}."
        )
    return read(problem)


def refuse_any(cases: Mapping[str, bool]) -> None:
    for case, holds in cases.items():
        if holds:
            raise NoTheory(f"There is no theory for {case}. Simulate it.")
