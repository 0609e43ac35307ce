import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import jaxasp as asp

PLANT, RATE = [1, 0.5, -0.25], 100


@pytest.fixture(scope="module")
def result():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    return asp.identify(u, signal.lfilter(PLANT, 1, u) + 1e-3 * noise, 3, rate=RATE)


def test_the_responses_are_those_of_the_plant(result):
    (line,) = asp.plot.impulse_response(result, ax=Figure().subplots()).lines
    assert_allclose(line.get_ydata(), PLANT, atol=1e-3)
    (line,) = asp.plot.frequency_response(result, ax=Figure().subplots()).lines
    gain = signal.freqz(PLANT, worN=line.get_xdata(), fs=RATE)[1]
    assert_allclose(10 ** (line.get_ydata() / 20), abs(gain), atol=1e-3)


def test_other_weights_do_not_pass_for_a_response(result):
    other = dataclasses.replace(result, weights=np.ones(4))
    assert asp.plot.impulse_response(other, ax=Figure().subplots()).get_title() == "Weights"
    assert not asp.plot.frequency_response(other, ax=Figure().subplots()).lines


def test_the_error_falls_to_the_noise_and_the_held_out_seconds_are_shaded(result):
    ax = asp.plot.prediction_error(result, ax=Figure().subplots())
    power = np.mean(10 ** (ax.lines[1].get_ydata()[50:] / 10))
    assert_allclose(power, 1e-6, rtol=4 * np.sqrt(2 / 300))
    assert_allclose([ax.patches[0].get_x(), ax.patches[0].get_width()], [3, 1])


@pytest.mark.parametrize("draw", [asp.plot.impulse_response, asp.plot.frequency_response])
def test_names_stay_text_and_only_weights_are_drawn(result, draw):
    names, ax = ("_u", "$v^$"), Figure().subplots()
    draw(dataclasses.replace(result, weights=np.ones((3, 2)), inputs=names), ax=ax)
    shown = [(text.get_text(), text.get_parse_math()) for text in ax.get_legend().get_texts()]
    assert shown == [(name, False) for name in names]
    with pytest.raises(ValueError, match="diverged"):
        draw(dataclasses.replace(result, weights=None, diverged=True))
    with pytest.raises(TypeError, match=r"asp\.identify"):
        draw(result.weights)
