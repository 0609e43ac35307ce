import jax
import numpy as np
import pytest
from catalogue import gaussian
from numpy.testing import assert_allclose

import jaxasp as asp


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("taps", [1, 8, 9, 100, 385])
def test_equals_numpy(rng, taps, dtype):
    response, signal = gaussian(rng, taps, dtype), gaussian(rng, taps + 50, dtype)
    tolerance = 20 * np.finfo(dtype).eps * taps**0.5
    found = jax.jit(asp.parts.convolve)(response, signal)
    assert_allclose(found, np.convolve(signal, response, "valid"), 0, tolerance, strict=True)


@pytest.mark.parametrize("response", [[0.5, 0.25], [1, 2j], [1, 2]])
@pytest.mark.parametrize("signal", [[1, -1, 1, 1], np.float32([0.5, 1, 2, 3])])
def test_no_type_loses_a_part(response, signal):
    assert_allclose(asp.parts.convolve(response, signal), np.convolve(signal, response, "valid"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("taps", "plant_taps", "trials", "steps"),
    [(40, 33, 20, 17_000), (33, 400, 3, 9000), (460, 8, 20, 600)],
    ids=["drawn ahead in chunks", "alone, by FFT", "in turn"],
)
def test_a_study_of_a_long_filter_equals_numpy_on_its_trials(taps, plant_taps, trials, steps):
    problem = asp.SystemIdentification(taps, plant_taps=plant_taps)
    data = [asp.replay(problem, i, steps=steps) for i in range(trials)]
    signals = np.array([np.concatenate([trial.past, trial.input]) for trial in data])
    desired, weights, mse = np.array([t.desired for t in data]), np.zeros((trials, taps)), []
    for k in range(steps):
        rows = signals[:, k : k + taps]
        errors = desired[:, k] - np.sum(rows * weights, axis=1)
        weights += rows * (0.5 * errors / (1e-6 + np.sum(rows**2, axis=1)))[:, None]
        mse.append(np.mean(errors**2))
    assert_allclose(asp.monte_carlo(asp.NLMS(), problem, trials, steps)["NLMS"].mse, mse, 1e-8)
