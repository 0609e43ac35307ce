import jax
import numpy as np
import pytest
from scipy import stats

from jaxasp._core import gaussian
from jaxasp._studies.problems.seeds import trial_key

KEY = np.array([1, 2], np.uint32)


def test_threefry_gives_the_bits_of_jax():
    expected = jax.random.fold_in(jax.random.key(2**31 + 7), 2**31 + 9)
    assert jax.jit(trial_key)(np.uint32(2**31 + 7), np.uint32(2**31 + 9)) == expected


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-4), ("float64", 1e-13)])
def test_the_series_are_the_box_muller_transform(dtype, tolerance):
    first, second = map(np.asarray, jax.jit(lambda: gaussian.words(KEY, 0, 0, (100_000, 1)))())
    radius = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31)) * np.where(first % 2, 1, -1)
    exact = radius * np.exp(1j * np.pi * ((second // 2 + 0.5) / 2**31 - 0.5))
    real, imaginary = jax.jit(lambda: gaussian.normal_pair(KEY, 0, 0, (100_000, 1), dtype))()
    np.testing.assert_allclose(real + 1j * imaginary, exact, atol=tolerance)


def test_samples_are_gaussian_into_the_tails_and_independent():
    def draw(trial):
        key = jax.random.key_data(trial_key(np.uint32(0), trial))
        return gaussian.table(key, 0, 0, (500_000, 4), "float32")

    samples = np.asarray(jax.jit(jax.vmap(draw))(np.arange(2, dtype=np.uint32)), float)
    assert stats.kstest(samples.ravel(), "norm").pvalue > 1e-3
    expected = samples.size * 2 * stats.norm.sf(4)
    assert abs(np.sum(np.abs(samples) > 4) - expected) < 4 * np.sqrt(expected)
    columns = np.hstack([*samples[:, 1:], *samples[:, :-1]])  # across trials, columns and steps
    correlations = np.corrcoef(np.hstack([columns, columns**2]).T) - np.eye(32)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(columns))
