"""What every filter promises. Shapes repeat, so that compilations are shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import FILTERS, recording
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp

TAPS, STEPS = 4, 1503


@pytest.fixture(params=FILTERS)
def entry(request):
    return FILTERS[request.param]


def test_every_public_filter_is_in_the_catalogue():
    classes = {c for c in vars(asp).values() if isinstance(c, type) and issubclass(c, asp.Filter)}
    assert classes - {asp.Filter} == {type(entry.algorithm) for entry in FILTERS.values()}


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_finds_the_plant_in_the_dtype_of_the_data(entry, rng, dtype):
    u, d, plant = recording(rng, STEPS, TAPS, dtype)
    if "complex" in dtype and not entry.complex:
        with pytest.raises(TypeError, match="real"):
            asp.adapt(entry.algorithm, u, d, TAPS)
        return
    fit = asp.adapt(entry.algorithm, u, d, TAPS)
    assert fit.weights.dtype == fit.output.dtype == fit.error.dtype == dtype
    assert not fit.diverged
    assert_array_equal(fit.error, d - np.asarray(fit.output))
    if entry.identifies:
        assert_allclose(fit.weights[:TAPS], plant, atol=0.03)


def test_chunks_equal_the_whole(entry, rng):
    u, d, _ = recording(rng, STEPS, TAPS)
    whole, state, outputs = asp.adapt(entry.algorithm, u, d, TAPS), None, []
    for chunk in np.split(np.arange(STEPS), STEPS // 3):
        fit = asp.adapt(entry.algorithm, u[chunk], d[chunk], TAPS, state=state)
        state = fit.state
        outputs.append(fit.output)
    assert_allclose(np.concatenate(outputs), whole.output, atol=1e-9)
    assert_allclose(fit.weights, whole.weights, atol=1e-9)


def test_jit_vmap_and_grad_with_one_trace(entry, rng):
    """One traced function stands for all three transformations, with a missing sample in it."""
    u, d, _ = recording(rng, STEPS, TAPS, noise=0.1)
    gappy = np.where(np.arange(STEPS) % 7 == 3, np.nan, d)
    traces = []

    def loss(algorithm, gain, desired):
        traces.append(1)
        fit = asp.adapt(algorithm, u * gain, desired, TAPS, history=True)
        return jnp.mean((fit.output - d)[50:] ** 2), fit

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True), (None, None, 0)))

    def scaled(factor):
        algorithm = jax.tree.map(lambda leaf: np.float64(leaf * factor), entry.algorithm)
        return batched(algorithm, np.float64(factor), np.stack([d, gappy]))

    (_, fits), gradients = scaled(1.0)
    assert_allclose(fits.output[0], asp.adapt(entry.algorithm, u, d, TAPS).output, atol=1e-9)
    assert_allclose(fits.history[:, -1], fits.weights, rtol=1e-12, atol=1e-14)
    assert_array_equal(np.isnan(fits.error[1]), np.isnan(gappy))
    assert not fits.diverged.any()
    if entry.holds_still:
        assert_array_equal(fits.history[1, 3::7], fits.history[1, 2:-1:7])

    pairs = zip(jax.tree.leaves(gradients), [*jax.tree.leaves(entry.algorithm), 1], strict=True)
    slope = sum((g * leaf).reshape(2, -1).sum(axis=1) for g, leaf in pairs)
    (above, _), (below, _) = scaled(1 + 1e-9)[0], scaled(1 - 1e-9)[0]
    assert_allclose(slope, (above - below) / 2e-9, rtol=1e-3, atol=1e-6)
    assert len(traces) == 1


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
        assert_allclose(fit.weights[:TAPS], plant, atol=0.03)
