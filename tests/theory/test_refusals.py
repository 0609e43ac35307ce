"""Where there is no theory, a call says so."""

import jax
import numpy as np
import pytest
from catalogue import FILTERS

import jaxasp as asp
from jaxasp.theory import NoTheory, optimal_tracking, predict, riccati, stability, steady_state

PROBLEM = asp.SystemIdentification(8)
DRIFTING = PROBLEM.replace(drift=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_has_a_theory_or_is_refused(name):
    """A plot asks for the theory of whatever it draws, and expects no other error."""
    try:
        predicted = predict(FILTERS[name].algorithm, asp.SystemIdentification(4), 5)
    except NoTheory as refusal:
        assert "theory" in str(refusal)
    else:
        assert predicted.mse[0] == pytest.approx(1, abs=0.01)


class Modified(asp.LMS):
    def gain(self, state, row, error):
        return super().gain(state, row**3, error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function, algorithm, problem, words",
    [
        (predict, asp.SignData(), PROBLEM, "SignData"),
        (predict, asp.SignError(), asp.LinearPrediction(), "distribution"),
        (predict, asp.LMS(), asp.ChannelEqualization(drift=1e-6), "drifts"),
        (stability, asp.LMS(leakage=0.01), PROBLEM, "leakage"),
        (predict, Modified(), PROBLEM, "Modified"),
        (predict, asp.LMS(), PROBLEM.replace(recording=np.ones(99)), "recording"),
        (predict, asp.LMS(), asp.Problem(), "not Problem"),
        (predict, asp.LMS(), DRIFTING.replace(plant_taps=9), "longer than the filter"),
        (predict, asp.NLMS(1, 0), PROBLEM.replace(taps=2), "infinite"),
        (predict, asp.SteepestDescent(), DRIFTING, "never forget"),
        (steady_state, asp.ReducedRankRLS(), PROBLEM, "ReducedRankRLS"),
        (steady_state, asp.LMS(0), PROBLEM, "never adapts"),
        (steady_state, asp.RLS(0.5), PROBLEM, "shorter than the filter"),
        (steady_state, asp.RLS(), PROBLEM.replace(switch_at=5), "after a switch"),
        (steady_state, asp.AffineProjection(6), PROBLEM, "from 9 taps"),
        (steady_state, asp.AffineProjection(2, 1.5), PROBLEM, "up to step_size=1"),
        (steady_state, asp.Kalman(transition=0.9), PROBLEM, "transition=1"),
        (stability, asp.AffineProjection(), PROBLEM, "from 0 to 2"),
        (optimal_tracking, asp.RLS(), PROBLEM.replace(drift=1.0), "drifts so fast"),
    ],
)
def test_no_theory(function, algorithm, problem, words):
    with pytest.raises(NoTheory, match=words):
        function(algorithm, problem)


def test_a_state_that_grows_unseen_has_no_riccati_limit():
    with pytest.raises(NoTheory, match="observable"):
        riccati(asp.LinearGaussian(2, 0, 1, 1, 0, 1))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: predict(PROBLEM, asp.LMS()), "algorithm must be"),
        (lambda: predict(asp.LMS(), PROBLEM, 0), "steps must be"),
        (lambda: jax.jit(lambda mu: predict(asp.LMS(mu), PROBLEM))(0.1), "traced"),
        (lambda: optimal_tracking(asp.LMS(), PROBLEM), "does not drift"),
        (lambda: stability(asp.LMS(), [1, 2, 3]), "taps"),
        (lambda: stability(asp.LMS(), [], taps=2), "empty"),
        (lambda: stability(asp.LMS(), [0, 0], taps=2), "all zeros"),
        (lambda: stability(asp.LMS(), [1, np.nan], taps=2), r"\[1\] is nan"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        call()
    assert not isinstance(caught.value, NoTheory)
