"""Theory for a user's own filter, and for a user's subclass of a problem."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxasp as asp
from jaxasp.theory import (
    GainTheory,
    NoTheory,
    Setting,
    Theory,
    declare,
    optimal_tracking,
    predict,
    stability,
    steady_state,
)

PROBLEM = asp.SystemIdentification(4, 20, regressors="independent")
DRIFTING = PROBLEM.replace(drift=1e-6)


class Gated(asp.Filter):
    """LMS that skips loud rows."""

    step_size: float = 0.1
    limit: float = 5.0

    def gain(self, state, row, error):
        return self.step_size * (jnp.vdot(row, row) < self.limit) * row, ()


@declare(Gated)
class OnWhiteRows(GainTheory):
    def moments(self):
        n, limit = self.setting.taps, self.algorithm.limit
        second = np.full(n, chi2.cdf(limit, n + 2))
        return second, second, chi2.cdf(limit, n + 4) * (1 + 2 * np.eye(n))

    def is_exact(self):
        return self.setting.independent


class SmallStep(Theory):
    def steady_state(self):
        size, setting = self.algorithm.step_size, self.setting
        errors = (size * setting.noise_power + setting.mode_drift / size) / 2
        return errors.sum(), errors.sum()


def having(maker=SmallStep, **members):
    """A new class of filter, with this theory or a subclass of it."""

    class Mine(asp.LMS): ...

    declare(Mine)(type("Changed", (maker,), members) if members else maker)
    return Mine


def test_three_moments_give_the_curves_of_a_simulation_and_their_overlay():
    problem = DRIFTING.replace(switch_at=40)
    study = asp.monte_carlo(Gated(), problem, trials=2000, steps=80, every=4)
    found, [curves] = predict(Gated(), problem, 80, every=4), study.values()
    assert found.exact and found.in_range
    assert np.all(np.abs(found.mse - curves.mse) < 4.5 * curves.mse_stderr)
    assert np.all(np.abs(found.msd - curves.msd)[1:] < 4.5 * curves.msd_stderr[1:])
    ax = asp.plot.learning_curves(study, "msd", ax=Figure().subplots())
    assert_allclose(10 ** (ax.lines[-1].get_ydata() / 10), found.msd)


def test_three_moments_give_the_bounds_and_the_best_step():
    bounds = stability(Gated(), PROBLEM)
    assert_allclose(bounds.mean_square_bound, 2 * chi2.cdf(5, 6) / (6 * chi2.cdf(5, 8)))
    assert bounds.stable and np.isnan(bounds.safe_bound)
    best = optimal_tracking(Gated(), DRIFTING).algorithm.step_size
    assert steady_state(Gated(best * np.array([0.98, 1, 1.02])), DRIFTING).mse.argmin() == 1


def test_a_steady_state_alone_gives_grids_and_the_best_step_and_claims_nothing():
    Mine = having()
    found = steady_state(Mine([0.01, 0.02]), asp.grid(PROBLEM, taps=[4, 8]))
    assert_allclose(found.misadjustment, [[0.02, 0.04], [0.04, 0.08]])
    assert not found.exact and not found.in_range.any() and "no range" in found.assumptions[-1]
    for start in 1e-9, 1.0:
        best = optimal_tracking(Mine(start), DRIFTING)
        assert type(best.algorithm) is Mine and np.isnan(best.steady_state.tracking_error)
        assert_allclose(best.algorithm.step_size, (1e-6 / 0.01) ** 0.5, 1e-4)
    for function, words in (predict, r"curves\(step\)"), (stability, r"bounds\(\)"):
        with pytest.raises(NoTheory, match=words):
            function(Mine(), PROBLEM)


def test_a_formula_past_its_pole_is_out_of_range_and_the_search_comes_back():
    def formula(self):
        size = self.algorithm.step_size
        return [(size + 1e-4 / size) / (1 - 3 * size)] * 2

    Mine = having(steady_state=formula, out_of_range=lambda self, result: None)
    assert steady_state(Mine([0.1, 1]), PROBLEM).in_range.tolist() == [True, False]
    best = optimal_tracking(Mine(1), DRIFTING).algorithm.step_size
    assert_allclose(best, np.roots([1, 6e-4, -1e-4]).max(), 1e-4)
    with pytest.raises(NoTheory, match="no least value"):
        optimal_tracking(having(steady_state=lambda self: (1, 1))(), DRIFTING)


def test_a_filter_that_behaves_alike_lends_its_curves_but_not_its_claims():
    Mine = having(lambda algorithm, setting: asp.LMS(algorithm.step_size / setting.taps))
    found, wanted = predict(Mine(0.2), DRIFTING, 9), predict(asp.LMS(0.05), DRIFTING, 9)
    assert_allclose(found.msd, wanted.msd)
    assert wanted.exact and not found.exact and not found.in_range
    mine, plain = (optimal_tracking(x(), DRIFTING).algorithm.step_size for x in (Mine, asp.LMS))
    assert_allclose(mine, 4 * plain, 1e-3)


def test_declaring_again_replaces_and_a_subclass_inherits_until_it_changes_a_method():
    Mine = having()
    declare(Mine)(type("Other", (Theory,), {"steady_state": lambda self: (3, 4)}))

    class Same(Mine):
        step_size = 0.5

    class Changed(Mine):
        def init_memory(self, weights):
            return weights

    assert steady_state(Same(), PROBLEM).msd == 4
    with pytest.raises(NoTheory, match="no theory for Changed"):
        steady_state(Changed(), PROBLEM)


@pytest.mark.parametrize(
    "case, problem",
    [
        ("switch", PROBLEM.replace(switch_at=5)),
        ("long plant", PROBLEM.replace(plant_taps=5)),
        ("non-Gaussian noise", PROBLEM.replace(impulse_rate=0.1)),
        ("non-Gaussian noise", PROBLEM.replace(noise="uniform")),
        ("dependent noise", asp.LinearPrediction()),
    ],
)
def test_a_formula_is_refused_what_it_does_not_cover(case, problem):
    with pytest.raises(NoTheory, match=case):
        steady_state(having()(), problem)
    assert steady_state(having(covers=(case,))(), problem).msd > 0


@pytest.mark.parametrize(
    "function, kind, words",
    [
        (steady_state, having(steady_state=lambda self: 1.0), r"return \(excess_mse, msd\)"),
        (steady_state, having(steady_state=lambda self: (np.ones(4), 1)), r"of shape \(4,\)"),
        (predict, having(curves=lambda self, step: (step, 1j * step)), "msd .* must be real"),
        (predict, having(GainTheory, moments=lambda self: [np.ones(4)] * 3), r"B .* \(4, 4\)"),
        (stability, having(bounds=lambda self: (self.setting.noise_power, 1)), "rows alone"),
        (steady_state, having(out_of_range=lambda self, result: False), "a reason or None"),
        (steady_state, having(assumptions=lambda self: "Slow."), "a tuple"),
        (steady_state, having(covers="switch"), "covers must be"),
        (steady_state, having(lambda algorithm, setting: None), "got None"),
        (steady_state, having(lambda algorithm, setting: algorithm), "same theory"),
    ],
)
def test_a_mistake_in_a_theory_is_named(function, kind, words):
    with pytest.raises((TypeError, ValueError), match=words):
        function(kind(), PROBLEM)


def test_declare_takes_a_class_of_filter_and_goes_on_a_theory():
    with pytest.raises(TypeError, match="a filter's class"):
        declare(SmallStep)
    with pytest.raises(TypeError, match="goes on a subclass"):
        declare(Gated)(Gated)


def test_a_setting_cannot_be_changed():
    setting = Setting(PROBLEM.replace(ar=0.5))
    with pytest.raises(AttributeError):
        setting.taps = 3
    for values in setting.eigenvalues, setting.mode_power, setting.mode_noise:
        with pytest.raises(ValueError, match="read-only"):
            values *= 2


@pytest.mark.parametrize(
    "kind",
    [
        asp.SystemIdentification,
        asp.ChannelEqualization,
        asp.LinearPrediction,
        asp.NoiseCancellation,
    ],
)
def test_a_subclass_of_a_problem_has_its_theory_until_it_draws_its_own_data(kind):
    class Same(kind):
        initial_weights: float = 2.0  # a field of its own, and not the option

    class Changed(kind):
        def draw(self, key, steps):
            return super().draw(key, steps)

    assert_allclose(
        predict(asp.LMS(), Same(taps=6), 9).mse, predict(asp.LMS(), kind(taps=6), 9).mse
    )
    assert (
        stability(asp.LMS(), Same(taps=6)).safe_bound
        == stability(asp.LMS(), kind(taps=6)).safe_bound
    )
    with pytest.raises(NoTheory, match="not Changed"):
        predict(asp.LMS(), Changed(taps=6), 9)
