from pathlib import Path

import numpy as np
import pytest
from catalogue import FILTERS
from numpy.testing import assert_allclose

import jaxasp as asp

PROBLEM = asp.SystemIdentification(taps=4)
STATES = Path(__file__).parents[2] / "fixtures" / "states-v1"


@pytest.mark.parametrize("name", FILTERS)
def test_a_study_of_one_trial_is_adapt_and_a_stored_state_continues(name):
    algorithm, data = FILTERS[name].algorithm, asp.replay(PROBLEM, 0, steps=256)
    fit = asp.adapt(algorithm, data.input, data.desired, 4, past=data.past)
    study = asp.monte_carlo({name: algorithm}, PROBLEM, trials=1, steps=256)
    assert_allclose(study[name].mse, np.abs(fit.error) ** 2, rtol=1e-6, atol=1e-12)

    state = asp.load(STATES / f"{name}.npz")  # fit.state, as the first release saved it
    loaded = asp.adapt(state.algorithm or algorithm, data.input, data.desired, 4, state=state)
    direct = asp.adapt(algorithm, data.input, data.desired, 4, state=fit.state)
    assert_allclose(loaded.output, direct.output, atol=1e-8)
