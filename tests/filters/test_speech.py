"""The filters that the manual offers for speech, at their defaults, on speech with noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxasp as asp

soundfile = pytest.importorskip("soundfile")

FOR_SPEECH = asp.NSAF, asp.DCTLMS, asp.AffineProjection, asp.LatticeRLS, asp.FDAF


@pytest.mark.slow
@pytest.mark.parametrize("kind", FOR_SPEECH)
@pytest.mark.parametrize("speaker", ["aew_a0001", "aew_a0002", "axb_a0004"])
def test_as_much_is_removed_as_by_nlms(data, rng, kind, speaker):
    u = soundfile.read(data / "audio" / f"cmu_arctic_us_{speaker}.wav")[0]
    path = 0.2 * rng.normal(size=128) * 0.96 ** np.arange(128)
    u, d = np.float32([u, lfilter(path, 1, u) + 1e-3 * rng.normal(size=len(u))])
    own, nlms = (np.var(asp.adapt(x, u, d, 128).error[30_000:]) for x in (kind(), asp.NLMS()))
    assert 10 * np.log10(own / nlms) < 1


@pytest.mark.parametrize("kind", [asp.NSAF, asp.DCTLMS])
def test_white_input_is_learnt_as_fast_after_a_loud_passage(rng, kind):
    u = rng.normal(size=6000)
    d = np.r_[np.zeros(5000), lfilter([1, 0.5], 1, u)[5000:]]
    loud = u * np.where(np.arange(6000) < 1000, 1e3, 1)
    assert_allclose(*(asp.adapt(kind(), x, d, 32).error[5000:] for x in (u, loud)), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [asp.NSAF, asp.DCTLMS])
def test_a_long_filter_holds_through_digital_silence_at_any_scale(data, rng, kind):
    speech = soundfile.read(data / "audio" / "cmu_arctic_us_aew_a0001.wav")[0]
    u = 32768 * np.r_[speech, np.zeros(24_000), speech]
    echo = lfilter(0.1 * rng.normal(size=512) * 0.99 ** np.arange(512), 1, u)
    noise = 0.03 * echo.std() * rng.normal(size=len(u))
    left = asp.adapt(kind(), *np.float32([u, echo + noise]), 512).error - noise
    assert np.var(left[-len(speech) :]) < 0.1 * np.var(echo)


@pytest.mark.slow
def test_a_long_dct_filter_converges_on_steady_coloured_input(rng):
    u = lfilter([1], [1, -0.9], rng.normal(size=20_000))
    d = lfilter(rng.normal(size=1024), 1, u)
    assert np.var(asp.adapt(asp.DCTLMS(), u, d, 1024).error[-2000:]) < 0.01 * np.var(d)
