"""Problems for networks, arrays, several outputs and series, and their studies' forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp

PLAIN = asp.SystemIdentification(3, 20)
RING = asp.Diffusion.metropolis(np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0))
EACH = [
    PLAIN,
    PLAIN.replace(drift=1e-3, switch_at=9, ar=0.5, noise="uniform", impulse_rate=0.1),
    PLAIN.replace(regressors="independent", dtype="complex128"),
    PLAIN.replace(input=asp.Input(channels=2)),
]


def parts(problem, count):
    """The rows, the plant at each step, and the rest of a trial."""
    data = asp.replay(problem, 1, steps=2000)
    A = data.rows
    if A is None:
        A = asp.delay_rows(np.concatenate([data.past, data.input]), 3)[2:]
    plant = np.broadcast_to(data.plant, (2000, data.plant.shape[-1])).reshape(2000, -1, count)
    return np.asarray(A), plant, data


def assert_independent(series):
    off_diagonal = np.corrcoef(np.transpose(series)) - np.eye(series.shape[1])
    assert abs(off_diagonal).max() < 6 / len(series) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("each", EACH)
def test_outputs_share_the_input_alone(each):
    A, plant, data = parts(asp.SeveralOutputs(each, 3), 3)
    assert_allclose(data.desired, np.einsum("ti,tio->to", A, plant) + data.noise, atol=1e-12)
    assert abs(plant[..., 0] - plant[..., 1]).max(axis=1).min() > 0.01
    assert_independent(data.noise)


@pytest.mark.slow
@pytest.mark.parametrize("each", EACH)
def test_nodes_share_the_plant_alone(each):
    A, plant, data = parts(asp.SensorNetwork(each, 4, spread_db=6), 4)
    A = A.reshape(plant.shape)
    assert_allclose(data.desired, np.sum(A * plant, axis=1) + data.noise, atol=1e-12)
    assert_array_equal(plant, plant[..., [0] * 4])
    assert_independent(np.hstack([A[:, 0], data.noise]))


def test_the_noise_of_a_network_rises_along_it():
    noise = parts(asp.SensorNetwork(PLAIN, 3, spread_db=20), 3)[2].noise
    assert_allclose(np.var(noise, axis=0), [1e-3, 1e-2, 1e-1], rtol=4 * (2 / 2000) ** 0.5)


def test_the_mackey_glass_series_is_chaotic_with_its_known_period():
    series = asp.SeriesPrediction.mackey_glass(4096)
    spectrum = abs(np.fft.rfft(series)) ** 2
    assert 80 < 6 * 4096 / spectrum.argmax() < 110 and spectrum.max() < spectrum.sum() / 3


def test_a_series_too_short_for_the_steps_is_refused():
    with pytest.raises(ValueError, match=r"has 9 samples.*need 10"):
        asp.replay(asp.SeriesPrediction(2, series=np.arange(9), horizon=3), 0, steps=6)


STUDIES = {
    "nsaf": (asp.NSAF(), PLAIN),
    "apsa": (asp.APSA(), PLAIN),
    "sliding": (asp.SlidingRLS(8), PLAIN),
    "outputs": (asp.RLS(), asp.SeveralOutputs(EACH[1])),
    "network": (asp.Diffusion(asp.NLMS(), RING), asp.SensorNetwork(PLAIN, 4)),
    "array": (asp.Frost(np.ones(8), step_size=1e-4), asp.Beamforming()),
    "control": (asp.MultichannelFxLMS(asp.NoiseControl().secondary_path), asp.NoiseControl(4)),
    "iir": (asp.OutputError(asp.NLMS(0.1)), asp.IIRIdentification()),
    "kernel-lms": (asp.KernelLMS(10), asp.SeriesPrediction(3, noise_var=0.01)),
    "kernel-rls": (asp.KernelRLS(10), asp.SeriesPrediction(3, noise_var=0.01)),
    "receiver": (
        asp.DecisionDirected(asp.NLMS(), "qpsk", 20, feedback=2),
        asp.ChannelEqualization(5, symbols="qpsk", oversampling=2, drift=1e-5),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_study_is_a_kernel_and_equals_the_plain_form(name, tmp_path):
    studies = []

    def run():
        studies.extend(asp.monte_carlo(*STUDIES[name], 40, 160, checkpoint=path).values())

    path = tmp_path / "fast.npz"
    assert (forms := asp.explain(run)).fast, forms
    run()
    path = None
    with asp.fast_forms(False):
        run()
    assert_array_equal(studies[0].mse, studies[1].mse)
    assert_allclose(studies[0].mse, studies[2].mse, rtol=1e-6)
