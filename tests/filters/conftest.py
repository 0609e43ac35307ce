import pytest
from catalogue import gaussian
from filters.oracles import STEPS, TAPS
from scipy.signal import lfilter


@pytest.fixture
def signals(rng):
    """Complex data, on which a wrong conjugate shows. The input is coloured."""
    u = lfilter([0.8], [1, -0.6], gaussian(rng, STEPS, complex))
    plant = gaussian(rng, TAPS, complex) / 3
    return u, lfilter(plant, 1, u) + 0.05 * gaussian(rng, STEPS, complex)
