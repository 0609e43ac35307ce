"""A state of every filter, as it was first saved, goes on as a fresh one does."""

from pathlib import Path

import numpy as np
import pytest
from catalogue import ADDED, RELEASED, each
from numpy.testing import assert_allclose

import jaxasp as asp

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", each(RELEASED | ADDED))
def test_a_stored_state_continues(name):
    algorithm = (RELEASED | ADDED)[name].algorithm
    data = asp.replay(asp.SystemIdentification(taps=4), 0, steps=256)
    fit = asp.adapt(algorithm, data.input, data.desired, 4, past=data.past, history=True)
    state = asp.load(max(FIXTURES.glob(f"states-v*/{name}.npz")))  # that fit's
    assert type(state.algorithm) is (
        type(None) if name in ("optax", "controlled") else type(algorithm)
    )
    loaded = asp.adapt(state.algorithm or algorithm, data.input, data.desired, 4, state=state)
    direct = asp.adapt(algorithm, data.input, data.desired, 4, state=fit.state)
    assert_allclose(loaded.output, direct.output, atol=1e-8)


@pytest.mark.slow
def test_an_echo_canceller_of_version_1_goes_on_from_the_path_that_it_had():
    """It learns otherwise than it did, so a fresh run is no guide."""
    stored = np.load(FIXTURES / "states-v1/echo.npz")
    state = asp.load(FIXTURES / "states-v1/echo.npz")
    for i in range(7):
        assert_allclose(state.memory[i], stored[f"memory/{i}"], rtol=0)
    data = asp.replay(asp.SystemIdentification(taps=4), 0, steps=256)
    fit = asp.adapt(state.algorithm, data.input, data.desired, 4, state=state)
    rows = asp.delay_rows(np.r_[data.input[-3:], data.input], 4)[3:]
    assert_allclose(fit.output[:4], rows[:4] @ stored["weights"], atol=1e-12)
    assert np.std(fit.error[4:]) < 0.1 * np.std(data.desired)
