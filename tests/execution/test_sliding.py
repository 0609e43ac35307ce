"""Sums over a row that are made before the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution import sliding


@pytest.mark.parametrize("width", [1, 7, 8, 64, 100, 583])
def test_a_loud_passage_leaves_no_trace_in_later_sums(rng, width):
    terms = np.concatenate([1e20 * rng.random(30), rng.random(700), np.zeros(600)], dtype="float32")
    found = jax.jit(sliding.window_sums, static_argnums=1)(terms, width)
    assert_allclose(found, sliding_window_view(terms, width).sum(axis=1, dtype=float), rtol=1e-6)


def test_only_sums_of_the_row_alone_are_taken_out(rng):
    signal, weights = rng.normal(size=20) + 1j * rng.normal(size=20), rng.normal(size=6)

    def step(row, weights):
        alone = jnp.vdot(row, row), jnp.abs(2 * row).sum()
        return (
            *alone,
            row @ weights,
            row[:3].sum(),
            (row * np.arange(6)).sum(),
            (row * row[0]).sum(),
        )

    shortened, sums = sliding.hoisted(step, jnp.asarray(signal), 6, 2, weights)
    assert len(sums) == 2
    rows = sliding_window_view(signal, 6)[::2, ::-1]
    found = jax.vmap(shortened, (0, 0, None))(sums, rows, weights)
    assert_allclose(found, jax.vmap(step, (0, None))(rows, weights), rtol=1e-13)


def test_nlms_on_two_channels_after_a_loud_passage(rng):
    u = rng.normal(size=(900, 2)) * np.where(np.arange(900) < 200, 1e6, 1e-3)[:, None]
    u, d = u.astype("float32"), (u @ [1, -0.5]).astype("float32")
    with asp.fast_forms(False):
        expected = asp.adapt(asp.NLMS(regularization=0), u, d, 20).weights
    assert_allclose(asp.adapt(asp.NLMS(regularization=0), u, d, 20).weights, expected, atol=1e-5)
