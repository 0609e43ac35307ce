import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._core.checks import check_number
from jaxasp._execution.program import allowed
from jaxasp._tuning import ranges
from jaxasp._tuning.losses import prepared
from jaxasp._tuning.minimize import evaluate, minimize
from jaxasp._tuning.trials import errors_and_slopes

DRIFTING = asp.SystemIdentification(4, snr_db=20, drift=1e-5)
SIZES = {"trials": 32, "steps": 2500}  # two chunks and part of a third


@pytest.fixture(autouse=True)
def _default_precision():
    """Float32 is the harder case, and it shares a compilation with the doctest."""
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("start", [1e-7, 0.1, 0.35, 1000])
def test_finds_the_optimal_step_from_any_start(start):
    tuned = asp.tune(asp.LMS(start), DRIFTING, **SIZES)
    best = asp.theory.optimal_tracking(asp.LMS(), DRIFTING)
    assert_allclose(tuned.algorithm.step_size, best.algorithm.step_size, rtol=0.1)
    assert abs(tuned.mse - best.steady_state.mse) < 4 * tuned.mse_stderr
    assert tuned.converged and not tuned.diverged and tuned.mse < tuned.initial_mse
    assert np.isinf(tuned.initial_mse) == (start == 1000)


@pytest.mark.slow
def test_the_score_is_that_of_a_study_on_other_trials():
    tuned = asp.tune(asp.LMS(0.1), DRIFTING, **SIZES, seed=3, burn_in=0.2)
    both = asp.LMS([0.1, tuned.algorithm.step_size])
    study = asp.monte_carlo(both, DRIFTING, **SIZES, seed=3, record="mse")
    assert_allclose([tuned.initial_mse, tuned.mse], study["LMS"].mse[:, 500:].mean(1), rtol=1e-5)


@pytest.mark.slow
def test_stays_in_a_given_range_and_within_its_iterations():
    tuned = asp.tune(asp.LMS(0.5), DRIFTING, **SIZES, settings={"step_size": (0.1, 0.2)})
    assert 0.1 < tuned.algorithm.step_size < 0.101
    stopped = asp.tune(asp.LMS(1e-7), DRIFTING, **SIZES, iterations=1)
    assert stopped.iterations == 1 and not stopped.converged
    with pytest.raises(ValueError, match="diverges"):
        asp.tune(asp.LMS(20), DRIFTING, **SIZES, settings={"step_size": (10, 30)})


@pytest.mark.slow
def test_finds_the_optimal_forgetting_on_rows_from_the_edge():
    problem = DRIFTING.replace(regressors="independent")
    tuned = asp.tune(asp.RLS(), problem, 32, 500, settings="forgetting").algorithm
    best = asp.theory.optimal_tracking(asp.RLS(), problem).algorithm
    assert_allclose(1 - tuned.forgetting, 1 - best.forgetting, rtol=0.1)


def test_a_recording_is_tuned_on_its_start_and_scored_on_its_end(rng):
    u = rng.normal(size=(3000, 2))
    d = np.sum(u * np.cumsum(0.01 * rng.normal(size=u.shape), 0), 1) + 0.1 * rng.normal(size=3000)
    d[::7] = np.nan
    u, d = u.astype("float32"), d.astype("float32")

    def mse(algorithm, part):
        return np.nanmean(asp.adapt(algorithm, u, d, 2).error[part] ** 2)

    tuned = asp.tune_recording(asp.NLMS(3, 0), u, d, 2)
    best, step = tuned.algorithm, tuned.algorithm.step_size
    assert best.regularization == 0 and np.isnan(tuned.mse_stderr)
    assert_allclose(tuned.mse, mse(best, slice(2250, None)), rtol=1e-5)
    near = [mse(asp.NLMS(step * factor, 0), slice(1125, 2250)) for factor in (0.98, 1, 1.02)]
    assert np.argmin(near) == 1
    d[2250:] = 5
    assert asp.tune_recording(asp.NLMS(3, 0), u, d, 2).algorithm == best


def test_gradients_through_100000_steps_need_little_memory():
    problem = asp.SystemIdentification(64)
    task = prepared(asp.LMS(), problem, 100_000, None)
    data = np.uint32(0), np.arange(64, dtype=np.uint32), np.int32([0, 100_000])
    arguments = *task, np.ones(1), np.ones(1), *data
    sizes = {"names": ("step_size",), "steps": 100_000, "of_the_loss": False}
    program = errors_and_slopes.lower(allowed(), *arguments, **sizes).compile()
    assert 0 < program.memory_analysis().temp_size_in_bytes < 100e6


class Custom(asp.Filter):
    bounded: float = 3.0
    unchecked: float = 0.1
    negative: float = -2.0
    zero: float = 0.0
    edge: float = 1.0
    inner: asp.Filter = asp.RLS(0.9)
    table: np.ndarray = asp.vector(default=(1, 2))

    def check(self):
        check_number("bounded", self.bounded, above=2.5, at_most=7)
        check_number("edge", self.edge, at_most=1)


def test_ranges_come_from_the_filters_own_checks_and_edges_are_left_alone():
    found = {name: span for name, (span, _) in ranges.choose(Custom(), None).items()}
    assert found == {
        "bounded": (2.5, 7),
        "unchecked": (0, np.inf),
        "negative": (-np.inf, 0),
        "inner.forgetting": (0, 1),
    }
    for span, value in ranges.choose(Custom(), [*found, "zero"]).values():
        back, slope = span.value(x := span.coordinate(value))
        assert_allclose([back, slope], [value, (span.value(x + 1e-7)[0] - back) / 1e-7], rtol=1e-5)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: asp.tune(DRIFTING, asp.LMS()), "problem must be"),
        (lambda: asp.tune(asp.RLS(), DRIFTING), "settings='forgetting'"),
        (lambda: asp.tune(asp.RLS(), DRIFTING, settings="regularization"), "is None"),
        (lambda: asp.tune(asp.LMS(), DRIFTING, settings="stepsize"), "Did you mean 'step_size'"),
        (lambda: asp.tune(asp.LMS(), DRIFTING, settings={"step_size": 1}), "a pair"),
        (lambda: asp.tune(asp.RLS(), DRIFTING, settings={"forgetting": (1, 2)}), "0 and 1"),
        (lambda: asp.tune(asp.LMS([0.1, 0.2]), DRIFTING), "one number"),
        (lambda: asp.tune(asp.LMS(), DRIFTING, burn_in=1), "burn_in"),
        (lambda: jax.jit(lambda mu: asp.tune(asp.LMS(mu), DRIFTING))(0.1), "outside jit"),
        (lambda: asp.tune_recording(asp.LMS(), [], [], 2), "longer recording"),
        (lambda: asp.tune_recording(asp.LMS(), [1, 2], [1], 2), "one length"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_recording_is_tuned_alike_in_any_units(rng):
    u, noise = rng.normal(size=(2, 4000)).astype("float32")
    d = u * np.linspace(1, 2, 4000, dtype="float32") + 0.1 * noise
    steps = []
    for unit in 1, 1e-3, 1e4, 1e10:
        tuned = asp.tune_recording(asp.LMS(0.001), unit * u, unit * d, taps=1)
        assert tuned.converged
        steps.append(tuned.algorithm.step_size * unit**2)
    assert_allclose(steps, steps[0], rtol=0.05)


def test_a_cliff_is_no_minimum():
    def objective(x):
        return (-x[0] if x[0] < 1 else np.inf), -np.ones(1)

    start = evaluate(objective, np.zeros(1))
    found = minimize(objective, start, iterations=50, tolerance=1e-4, noise=lambda value: 0)
    assert found.point.value < -0.99 and not found.converged
