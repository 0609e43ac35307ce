"""``cost``, against counts by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import FILTERS, each

import jaxasp as asp


def counts(algorithm, taps, **options):
    found = asp.cost(algorithm, taps, **options)
    return np.array([found.multiplications, found.additions, found.divisions, found.memory])


@pytest.mark.parametrize(
    "algorithm, options, for_each_tap",
    [
        (asp.LMS(), {}, [2, 2, 0, 2]),
        (asp.NLMS(), {}, [3, 3, 0, 2]),
        (asp.LMS(leakage=0.1), {}, [3, 2, 0, 2]),
        (asp.LMS(), {"dtype": complex}, [8, 8, 0, 4]),
        (asp.LMS(), {"channels": 3}, [6, 6, 0, 6]),
        (asp.NLMS(), {"outputs": 2}, [5, 5, 0, 3]),  # the row's energy is shared
    ],
)
def test_the_textbooks_counts(algorithm, options, for_each_tap):
    small, large = (counts(algorithm, taps, **options) for taps in (100, 1100))
    assert ((large - small) / 1000).tolist() == for_each_tap
    assert np.abs(small - 100 * np.array(for_each_tap)).max() <= 4


def with_gain(function):
    class Own(asp.Filter):
        def gain(self, state, row, error):
            return function(row, error), ()

    return Own()


def transformed(row, error):
    return jnp.fft.irfft(jnp.fft.rfft(row))


def thrice(row, error):
    return jax.lax.scan(lambda x, _: (x * row, None), row, length=3)[0]


def selective(row, error):
    return jax.lax.cond(error > 1, lambda: row * row, lambda: row)


@pytest.mark.parametrize(
    "function, more",
    [
        (lambda row, error: 2 * (error * row) / 3, [3, 0, 0]),
        (lambda row, error: row / error, [1, 0, 1]),
        (lambda row, error: jnp.outer(row, row) @ row, [2 * 16**2, 16 * 15, 0]),
        (transformed, [2 * 16 * 4, 3 * 16 * 4, 0]),
        (thrice, [48, 0, 0]),
        (selective, [16, 0, 0]),
    ],
)
def test_what_a_users_gain_adds(function, more):
    plain = counts(with_gain(lambda row, error: row), 16)
    assert (counts(with_gain(function), 16) - plain)[:3].tolist() == more


def test_a_block_is_spread_over_its_samples():
    """FDAF takes from five to ten transforms of 2n points for n samples."""
    assert 10 * 10 < asp.cost(asp.FDAF(512), 512).multiplications < 20 * 10
    assert abs(asp.cost(asp.BlockLMS(50), 100).multiplications - 200) <= 2


def test_it_names_what_it_did_not_count():
    found = asp.cost(with_gain(lambda a, _: jnp.tanh(jnp.linalg.eigvalsh(jnp.diag(a)))), 5)
    assert (found.functions, found.uncounted) == ({"tanh": 5}, ("eigh",))
    assert "now and then" in asp.cost(asp.RLS(), 5).uncounted[0]


@pytest.mark.parametrize("name", each(FILTERS))
def test_all_of_a_built_in_filter_is_counted(name):
    found = asp.cost(FILTERS[name].algorithm, 4)
    assert found.multiplications > 8 <= found.memory
    assert all(x in ("eigh", "qr") or "safeguard" in x for x in found.uncounted)
