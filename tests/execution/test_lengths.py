"""Chunks of ever new lengths, which are padded."""

import jax
import numpy as np
import pytest
from catalogue import FILTERS, each, recording
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution.scheduling import lengths


@pytest.fixture(autouse=True)
def _no_lengths_met():
    lengths._seen.cache_clear()


def compilations(caplog):
    return sum(record.getMessage().startswith("Compiling") for record in caplog.records)


def test_a_thousand_lengths_compile_a_few_programs(rng, caplog):
    sizes = rng.permutation(1000) + 1
    u, d, _ = recording(rng, sizes.sum(), 5, noise=0.1)
    state, errors = None, []
    with jax.log_compiles():
        for chunk in np.split(np.arange(len(u)), np.cumsum(sizes)[:-1]):
            fit = asp.adapt(asp.NLMS(), u[chunk], d[chunk], 5, state=state)
            state, errors = fit.state, [*errors, fit.error]
    assert 1 < compilations(caplog) <= 6
    assert isinstance(fit.output, jax.Array) and state.steps == len(u)
    whole = asp.adapt(asp.NLMS(), u, d, 5)
    assert_allclose(np.concatenate(errors), whole.error, atol=1e-12)
    assert_allclose(fit.weights, whole.weights, atol=1e-12)


@pytest.mark.parametrize("name", each(["nlms", "rls", "fdaf", "block-lms", "echo", "combination"]))
def test_padding_changes_no_result(name, rng, monkeypatch):
    algorithm, (u, d, _) = FILTERS[name].algorithm, recording(rng, 300, 4, noise=0.1)
    d[3::7] = np.nan
    whole = asp.adapt(algorithm, u, d, 4, history=True)
    monkeypatch.setattr(lengths, "_FIRST", 0)
    state = None
    for chunk in np.split(np.arange(300), [10, 21, 276]):
        fit = asp.adapt(algorithm, u[chunk], d[chunk], 4, history=True, state=state)
        state = fit.state
        for part in ("output", "error", "history"):
            assert_allclose(getattr(fit, part), np.asarray(getattr(whole, part))[chunk], atol=1e-11)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-8, 1e-10), state, whole.state)


def test_divergence_is_found_at_the_same_step_of_padded_rows(rng, monkeypatch):
    A, b = rng.normal(size=(200, 3)), rng.normal(size=200)
    with asp.fast_forms(False):
        expected = asp.run(asp.LMS(2.0), A, b).diverged_at
    monkeypatch.setattr(lengths, "_FIRST", 0)
    first = asp.run(asp.LMS(2.0), A[:5], b[:5])
    assert not first.diverged
    assert asp.run(asp.LMS(2.0), A[5:], b[5:], state=first.state).diverged_at == expected > 5


def test_a_length_that_keeps_coming_gets_its_own_program():
    rooms = [lengths.padded_length("kind", 1, np.zeros(n)) for n in (1, 2, 3, *[300] * 101, 70_000)]
    assert rooms == [None] * 3 + [1024] * 99 + [None] * 2 + [2**17]


@pytest.mark.parametrize(
    ("u", "d", "taps", "message"),
    [
        ([1, np.nan], [1, 1], 2, r"u\[1\] is nan"),
        ([1, 1], [np.inf, 1], 2, r"d\[0\] is inf"),
        ([1, 1], [1], 2, "2 samples"),
        ([1, 1], [1, 1], 3, "does not fit"),
        ([1, 1], [1, 1], 0, "at least 1"),
    ],
)
def test_a_later_chunk_is_checked_like_the_first(u, d, taps, message):
    state = asp.adapt(asp.LMS(), np.ones(2), np.ones(2), 2).state
    with pytest.raises(ValueError, match=message):
        asp.adapt(asp.LMS(), np.array(u, float), np.array(d, float), taps, state=state)


def test_a_stream_goes_on_after_its_settings_are_freed_from_the_device():
    u, algorithm = np.ones(2), asp.LMS(0.123)
    state = asp.adapt(algorithm, u, u, 2).state
    expected = np.array(asp.adapt(algorithm, u, u, 2, state=state).weights)
    for array in jax.live_arrays():
        if array.shape == () and array.dtype == float and np.asarray(array) == 0.123:
            array.delete()
    assert_allclose(asp.adapt(algorithm, u, u, 2, state=state).weights, expected)
