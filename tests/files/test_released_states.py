"""A state of every filter, as the first release saved it, goes on as a fresh one does."""

from pathlib import Path

import pytest
from catalogue import RELEASED, each
from numpy.testing import assert_allclose

import jaxasp as asp

STATES = Path(__file__).parents[1] / "fixtures" / "states-v1"


@pytest.mark.parametrize("name", each(RELEASED))
def test_a_stored_state_continues(name):
    algorithm = RELEASED[name].algorithm
    data = asp.replay(asp.SystemIdentification(taps=4), 0, steps=256)
    fit = asp.adapt(algorithm, data.input, data.desired, 4, past=data.past, history=True)
    state = asp.load(STATES / f"{name}.npz")  # that fit's
    assert type(state.algorithm) is (type(None) if name == "optax" else type(algorithm))
    loaded = asp.adapt(state.algorithm or algorithm, data.input, data.desired, 4, state=state)
    direct = asp.adapt(algorithm, data.input, data.desired, 4, state=fit.state)
    assert_allclose(loaded.output, direct.output, atol=1e-8)
