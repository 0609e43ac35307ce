"""Approximate learning curves, each within its stated gap of a simulation, less sampling error."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp


def independent(taps, **settings):
    return asp.SystemIdentification(taps, 20, regressors="independent", **settings)


class Huber(asp.Filter):
    def gain(self, state, row, error):
        return 0.01 * row.conj() / jnp.maximum(1, abs(error) / 0.2), ()


CASES = {  # the filters, the problem, the steps, and the gap in dB
    "least squares": (
        [asp.RLS(), asp.RLS(0.97, 1), asp.Kalman(1e-5, 0.01)],
        independent(6, ar=0.8, drift=1e-5),
        200,
        0.6,
    ),
    "projection": ([asp.AffineProjection(4, [0.05, 1])], asp.SystemIdentification(16), 400, 1.5),
    "equalisation": ([asp.LMS(0.005)], asp.ChannelEqualization(7, 15, symbols="qpsk"), 1000, 1),
    "prediction": ([asp.LMS(0.003)], asp.LinearPrediction(4, ar=0.9, horizon=4), 1000, 1),
    "cancellation": ([asp.LMS(0.004)], asp.NoiseCancellation(), 1000, 1),
    "nonlinear": (
        [asp.SignError(0.004), asp.MCC(0.01), Huber()],
        independent(4, impulse_rate=0.02, impulse_db=20),
        800,
        1,
    ),
    "leakage": (
        [asp.LMS(0.02, leakage=0.1), asp.NLMS(leakage=0.01)],
        independent(4, ar=0.5, switch_at=99),
        200,
        0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_whole_curve(case):
    filters, problem, steps, gap = CASES[case]
    study = asp.monte_carlo(
        {str(i): x for i, x in enumerate(filters)}, problem, 1024, steps, every=4
    )
    for algorithm, curves in zip(filters, study.values(), strict=True):
        predicted = asp.theory.predict(algorithm, problem, steps, every=4)
        assert predicted.exact == (gap == 0) and np.all(predicted.in_range)
        for name in ("excess_mse", "msd"):
            found, margin = getattr(curves, name), 5 * getattr(curves, f"{name}_stderr")
            wanted, factor = getattr(predicted, name), 10 ** (gap / 10)
            is_near = (found - margin <= wanted * factor) & (found + margin >= wanted / factor)
            assert is_near[..., curves.step >= 2 * problem.taps].all(), (algorithm, name)


@pytest.mark.parametrize(("dtype", "spare"), [("float64", 1), ("complex128", 0)])
def test_least_squares_has_its_exact_mean(dtype, spare):
    predicted = asp.theory.predict(asp.QRRLS(), independent(6, ar=0.7, dtype=dtype), 300)
    assert_allclose(predicted.excess_mse[12:], 0.06 / (np.arange(12, 300) - 6 - spare), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "laplacian"])
def test_a_linear_error_function_of_ones_own_gives_lms(noise):
    class Mine(asp.LMS):
        def gain(self, state, row, error):
            return self.step_size * row, ()

    problem = independent(4, ar=0.6, noise=noise, drift=1e-6)
    found, wanted = (asp.theory.steady_state(kind(0.02), problem) for kind in (Mine, asp.LMS))
    assert_allclose([found.msd, found.tracking_error], [wanted.msd, wanted.tracking_error], 2e-3)


class MMax(asp.Filter):
    kept: int = asp.static(default=4)

    def gain(self, state, row, error):
        least = jnp.sort(abs(row))[-min(self.kept, len(row))]
        return 0.01 * jnp.where(abs(row) >= least, row, 0), ()


@pytest.mark.slow
def test_a_filters_form_is_judged_at_the_problems_size():
    class Shared(asp.Filter):
        def gain(self, state, row, error):
            return 0.32 / len(row) * row, ()

    with pytest.raises(asp.theory.NoTheory, match="MMax"):
        asp.theory.predict(MMax(), independent(32), 10)
    wanted = asp.theory.steady_state(asp.LMS(0.01), independent(32)).msd
    for same in MMax(32), Shared():
        assert_allclose(asp.theory.steady_state(same, independent(32)).msd, wanted, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [asp.NLMS, asp.RLS, asp.AffineProjection])
def test_a_subclass_has_its_parents_theory_until_it_changes_a_method(kind):
    class Same(kind):
        note: str = asp.static(default="mine")

    class Changed(kind):
        def update(self, state, row, desired):
            return super().update(state, 2 * row, desired)

    problem = independent(8, drift=1e-6)
    found, wanted = (asp.theory.predict(x(), problem, 50).msd for x in (Same, kind))
    assert_allclose(found, wanted)
    assert type(asp.theory.optimal_tracking(Same(), problem).algorithm) is Same
    with pytest.raises(asp.theory.NoTheory, match="Changed"):
        asp.theory.predict(Changed(), problem, 50)


def test_grids_of_problems_come_first_and_nmsd_divides_by_the_plant():
    problems = asp.grid(asp.SystemIdentification(plant=[3, 4]), snr_db=[10, 20, 30])
    predicted = asp.theory.predict(asp.LMS([0.01, 0.02]), problems, 5)
    assert predicted.mse.shape == (3, 2, 5)
    assert_allclose(
        predicted.nmsd[2, 1], asp.theory.predict(asp.LMS(0.02), problems[2], 5).msd / 25
    )


def test_fast_nlms_on_a_coloured_delay_line_is_out_of_range():
    predicted = asp.theory.predict(asp.NLMS([0.01, 0.8]), asp.SystemIdentification(8, ar=0.95), 5)
    assert list(predicted.in_range) == [True, False] and "outside" in predicted.assumptions[-1]


def test_nmsd_divides_by_the_harmonic_mean_of_a_drifting_plant(rng):
    predicted = asp.theory.predict(asp.LMS(0.02), independent(8, drift=1e-3), 501, every=500)
    inverses = 1 / np.sum((np.eye(8)[0] + 0.5**0.5 * rng.normal(size=(10_000, 8))) ** 2, axis=1)
    assert abs(predicted.nmsd[1] / predicted.msd[1] - inverses.mean()) < 4 * inverses.std() / 100


def test_an_error_function_with_no_slope_at_small_errors_settles_where_its_curve_does():
    pair = asp.SignError(0.005), independent(8, noise="binary")
    end = asp.theory.predict(*pair, 20_000, every=1000).msd[-1]
    assert_allclose(asp.theory.steady_state(*pair).msd, end, 0.1)
