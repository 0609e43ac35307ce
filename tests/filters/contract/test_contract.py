"""What every filter promises: the public suite, and what holds beyond it for our own filters.

Shapes are the suite's, so that compilations are shared.
"""

import itertools

import jax
import numpy as np
import pytest
from catalogue import ALIKE, FILTERS, each, recording
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp
from jaxasp._testing.subject import STEPS
from jaxasp._testing.suite import CHECKS

TAPS = 4


@pytest.fixture(params=each(FILTERS))
def entry(request):
    return FILTERS[request.param]


def test_every_public_filter_is_in_the_catalogue():
    exports = (getattr(asp, name) for name in asp.__all__)
    classes = {c for c in exports if isinstance(c, type) and issubclass(c, asp.Filter)}
    tested = {type(entry.algorithm) for entry in FILTERS.values()}
    # OnlineFxLMS takes two channels and no other number, so it has the suite in a test of its own.
    assert classes - {asp.Filter, asp.Wrapper, asp.OnlineFxLMS} == tested


def checks():
    of_the_drivers = "rows", "channels", "outputs", "storage", "study"
    for ((name,), marks, _), check in itertools.product(each(FILTERS), CHECKS):
        if not (name in ALIKE and check in of_the_drivers):
            yield pytest.param(FILTERS[name], check, marks=marks, id=f"{name}-{check}")


@pytest.mark.parametrize("entry, check", list(checks()))
def test_the_suite(entry, check):
    takes = {"rows": entry.rows is not False, "channels": entry.channels}
    takes |= dict.fromkeys(["complex64", "complex128"], entry.complex)
    takes |= dict.fromkeys(entry.refuses, False)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        outcome = asp.check_filter(entry.algorithm, TAPS, only=[check])[check]
    assert outcome.startswith("passed") == takes.get(check, True), outcome


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_finds_the_plant(entry, rng, dtype):
    u, d, plant = recording(rng, STEPS, TAPS, dtype)
    if "complex" in dtype and not entry.complex:
        with pytest.raises(TypeError, match="real"):
            asp.adapt(entry.algorithm, u, d, TAPS)
        return
    fit = asp.adapt(entry.algorithm, u, d, TAPS)
    assert not fit.diverged
    if entry.identifies:
        assert_allclose(fit.weights[:TAPS].ravel(), plant, atol=0.03)


@pytest.mark.parametrize("name", each(name for name in FILTERS if FILTERS[name].holds_still))
def test_a_missing_sample_leaves_the_weights(name, rng):
    u, d, _ = recording(rng, STEPS, TAPS, noise=0.1)
    d[3::7] = np.nan
    history = np.asarray(asp.adapt(FILTERS[name].algorithm, u, d, TAPS, history=True).history)
    assert_array_equal(history[3::7], history[2:-1:7])


def test_a_new_value_of_any_scalar_type_does_not_compile(entry, rng, caplog):
    u, d, _ = recording(rng, STEPS, TAPS)
    asp.adapt(entry.algorithm, u, d, TAPS)
    other = jax.tree.map(lambda leaf: np.float32(leaf * 0.99), entry.algorithm)
    with jax.log_compiles():
        asp.adapt(other, u, d, TAPS)
    assert not caplog.records


def test_run_on_delay_rows_equals_adapt(entry, rng):
    u, d, plant = recording(rng, STEPS, TAPS)
    rows = asp.delay_rows(u, TAPS)
    if entry.rows is None:
        assert_allclose(asp.run(entry.algorithm, rows, d).weights, plant, atol=0.03)
        return
    if not entry.rows:
        with pytest.raises(ValueError, match="adapt"):
            asp.run(entry.algorithm, rows, d)
        return
    expected = asp.adapt(entry.algorithm, u, d, TAPS).output
    assert_allclose(asp.run(entry.algorithm, rows, d).output, expected, atol=1e-9)


def test_silence_leaves_it_finite_and_able_to_learn(entry, rng):
    u, d, plant = recording(rng, STEPS, TAPS, "float32")
    state = None
    for _ in range(10):
        state = asp.adapt(entry.algorithm, 0 * u, 0 * d, TAPS, state=state).state
    fit = asp.adapt(entry.algorithm, u, d, TAPS, state=state)
    assert not fit.diverged
    if entry.identifies and not isinstance(entry.algorithm, asp.SteepestDescent):  # it averages
        assert_allclose(fit.weights[:TAPS].ravel(), plant, atol=0.03)
