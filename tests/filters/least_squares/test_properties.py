"""On seeded hard input, a least-squares filter is near a batch solve in float64, or is flagged."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter

import jaxasp as asp

ROWS, COLUMNS, NOISE = 1500, 6, 1e-2
# Each filter, with the weight that it gives to a row of each age.
FILTERS = {
    "RLS": (asp.RLS(), lambda age: 1.0**age),
    "RLS-0.99": (asp.RLS(0.99), lambda age: 0.99**age),
    "QRRLS-0.99": (asp.QRRLS(0.99), lambda age: 0.99**age),
    "SlidingRLS": (asp.SlidingRLS(200), lambda age: 1.0 * (age < 200)),
    "ReducedRankRLS-0.99": (asp.ReducedRankRLS(forgetting=0.99), lambda age: 0.99**age),
}
TROUBLES = "conditioning", "units", "offset", "rank", "click", "outlier", "late", "fade", "gap"


def troubled(rng, troubles):
    """Rows and their desired values, whose noise-free part has a power near 1."""
    A, x = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=COLUMNS) / COLUMNS**0.5
    if "conditioning" in troubles:
        turn = np.linalg.qr(rng.normal(size=(COLUMNS, COLUMNS)))[0]
        A = A * np.logspace(0, -rng.uniform(1, 9), COLUMNS) @ turn
    if "rank" in troubles:
        A[:, -2:] = A[:, :2] @ rng.normal(size=(2, 2))
    if "late" in troubles:
        A[: rng.integers(5, 500), rng.integers(COLUMNS)] = 0
    if "fade" in troubles:
        A[:300] *= np.logspace(-rng.uniform(2, 8), 0, 300)[:, None]
    if "gap" in troubles:
        A[200:700] = 0
    if "click" in troubles:
        A[rng.choice([0, 1, 20, 400])] *= 10 ** rng.uniform(2, 8)
    b = A @ x + NOISE * rng.normal(size=ROWS)
    if "outlier" in troubles:
        b[300] = 10 ** rng.uniform(1, 3)
    if "offset" in troubles:
        A[:, 0], A[:, 1], b = 1, A[:, 1] + 10 ** rng.uniform(1, 3), b - A[:, 0] * x[0]
    if "units" in troubles:
        A = A * 10 ** rng.uniform(-6, 6, COLUMNS)
    return A * 10 ** rng.uniform(-3, 3), b


def batch(A, b, weights):
    rows, root = np.float64(A), np.sqrt(weights)
    units = np.median(abs(rows[-200:]), axis=0)
    return np.linalg.lstsq(rows / units * root[:, None], b * root, rcond=1e-15)[0] / units, units


def outcome(name, dtype, seed):
    """Whether the fit predicts as the batch solve does, has its weights, and is flagged."""
    rng, (algorithm, weight) = np.random.default_rng(seed), FILTERS[name]
    troubles = rng.choice(TROUBLES, rng.integers(1, 4), replace=False)
    A, b = (x.astype(dtype) for x in troubled(rng, troubles))
    fit = asp.run(algorithm, A, b)
    exact, units = batch(A, b, weight(np.arange(ROWS)[::-1]))
    errors = [np.std(b[-200:] - np.float64(A[-200:]) @ x) for x in (np.float64(fit.weights), exact)]
    apart = abs((fit.weights - exact) * units).max() / abs(exact * units).max()
    return errors[0] < 1.2 * errors[1], apart < 0.02, fit.unresolved | fit.diverged


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FILTERS)
def test_near_the_batch_solve_or_flagged(name, dtype):
    squares_its_rows = "Reduced" in name
    found = [outcome(name, dtype, seed) for seed in range(20 if squares_its_rows else 300)]
    predicts, has_the_weights, is_flagged = np.transpose(found)
    assert np.flatnonzero(~(predicts & has_the_weights | is_flagged)).tolist() == []
    assert squares_its_rows or predicts.mean() > 0.9  # so a flag is no way out


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILTERS, "LatticeRLS"])
def test_only_undecided_weights_are_flagged(rng, name):
    algorithm = asp.LatticeRLS(0.99) if name == "LatticeRLS" else FILTERS[name][0]
    white, tone = np.float32([rng.normal(size=3000), np.sin(0.3 * np.arange(3000))])
    past = np.float32(np.sin(0.3 * np.arange(-3, 0)))
    assert not asp.adapt(algorithm, white, white, 4).unresolved
    assert asp.adapt(algorithm, tone, tone, 4, past=past).unresolved
    assert asp.adapt(algorithm, 0 * white, white, 4).unresolved


@pytest.mark.slow
def test_the_flag_reaches_through_structures_outputs_and_batches(rng):
    u = np.stack([rng.normal(size=400), np.ones(400)])
    both = asp.Combination(asp.NLMS(), asp.Volterra(asp.RLS()))
    fits = jax.vmap(lambda u: asp.adapt(both, u, u[:, None] * np.ones(3), 2))(u)
    assert fits.unresolved.tolist() == [False, True]
    assert not asp.adapt(asp.NLMS(), u[1], u[1], 2).unresolved


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("algorithm", [asp.RLS(0.999), asp.SlidingRLS(1000)], ids=["RLS", "window"])
def test_stereo_echo_from_one_source_has_nearly_the_least_norm(algorithm, dtype):
    for rng in map(np.random.default_rng, range(12)):
        source, plant = rng.normal(size=4000), rng.normal(size=(32, 2)) / 8
        u = np.column_stack([lfilter(rng.normal(size=24), 1, source) for _ in range(2)])
        A = np.reshape(asp.delay_rows(u, 32), (4000, -1))
        d = A @ plant.ravel() + 0.03 * rng.normal(size=4000)
        first, units = (-1000, A.std(axis=0)) if isinstance(algorithm, asp.SlidingRLS) else (0, 1)
        least = (np.linalg.lstsq(A[first:] / units, d[first:], 1e-9)[0] / units).reshape(32, 2)
        found = asp.adapt(algorithm, u.astype(dtype), d.astype(dtype), 32).weights
        assert np.linalg.norm(found - plant) < 1.2 * np.linalg.norm(least - plant)


@pytest.mark.parametrize(
    "algorithm",
    [
        asp.RLS(0.998),
        asp.SlidingRLS(),
        asp.QRRLS(0.998),
        asp.LatticeRLS(0.998),
        pytest.param(asp.ReducedRankRLS(forgetting=0.998), marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.parametrize("lead", [0, 1000], ids=["from rest", "after hiss"])
def test_low_passed_input_in_float32(rng, algorithm, lead):
    u = np.r_[1e-6 * rng.normal(size=lead), lfilter(*butter(8, 0.2), rng.normal(size=8000))]
    d = lfilter([1, 0.5], 1, u) + 1e-3 * rng.normal(size=len(u))
    fit = asp.adapt(algorithm, *np.float32([u, d]), 32)
    may_fail = lead and isinstance(algorithm, asp.ReducedRankRLS)  # it squares a jump of 120 dB
    assert np.std(fit.error[-4000:]) < 1.15e-3 or (may_fail and fit.diverged)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("reading", [9.9e37, 1e10, -999999])
def test_an_outlier_that_has_left_the_window_leaves_no_trace(reading, dtype):
    u = np.cos(np.arange(1500.0) ** 2).astype(dtype)
    d = np.column_stack([2 * u, 2 * u])
    d[300, 1] = reading
    assert_allclose(asp.adapt(asp.SlidingRLS(64), u, d, 1, history=True).history[364:], 2, 1e-6)


@pytest.mark.parametrize(
    ("algorithm", "weights", "start", "rows", "dtype"),
    [
        (asp.SlidingRLS(256), np.arange(3000) >= 3000 - 256, 1.7e9, 3000, "float64"),
        (asp.QRRLS(0.99), 0.99 ** np.arange(3000)[::-1], 1.7e9, 3000, "float64"),
        (asp.RLS(0.99), 0.99 ** np.arange(3000)[::-1], 1.7e9, 3000, "float64"),
        (asp.RLS(), np.ones(3000), 1.7e9, 3000, "float64"),
        (asp.SlidingRLS(10), np.arange(1755) >= 1745, 0, 1755, "float32"),
    ],
)
def test_a_trend_in_time(algorithm, weights, start, rows, dtype):
    k = np.arange(rows)
    A, b = np.c_[k**0, start + k].astype(dtype), np.sin(k / 100).astype(dtype)
    slope = np.polyfit(k, b, 1, w=np.sqrt(1.0 * weights))[0]
    assert_allclose(asp.run(algorithm, A, b).weights[1], slope, rtol=2e-3)


@pytest.mark.filterwarnings("error")
def test_a_wide_fit_is_judged_at_its_own_precision_after_64_bit_mode_ends(rng):
    u = 1e-30 * rng.normal(size=100)
    fit = asp.adapt(asp.RLS(), u, u, 3)
    with jax.enable_x64(False):
        assert not fit.unresolved


def test_columns_too_large_to_square_twice_are_still_judged():
    rows = np.float32(np.c_[np.ones(300), 1.7e9 + np.arange(300)])
    assert asp.run(asp.ReducedRankRLS(), rows, np.arange(300, dtype="float32")).unresolved
