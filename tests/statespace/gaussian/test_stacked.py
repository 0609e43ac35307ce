"""The paper's stacked filter against a dense solve of Eq. 35 and the usual filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import normal

import jaxasp as asp


def problem(rng, dtype=float, count=3):
    """For each state of size 2: one row about it, and the change that follows it."""
    shapes = [(count, 1, 2), (count, 1), (count, 2, 2), (count, 2)]
    return [normal(rng, *shape, dtype=dtype) for shape in shapes]


def run(A, b, F, c, keep=True):
    system = asp.StackedKalman.init(2).update(A[0], b[0])
    for t in range(1, len(A)):
        system = system.predict(F[t - 1], c[t - 1], keep=keep).update(A[t], b[t])
    return system


def equation_35(A, b, F, c):
    place = np.eye(2 * len(A)).reshape(len(A), 2, -1)
    changes = [place[t + 1] - F[t] @ place[t] for t in range(len(A) - 1)]
    return np.vstack([*changes, *(A @ place)]), np.concatenate([*c[:-1], *b])


def test_equals_dense_least_squares(rng):
    A, b, F, c = problem(rng)
    rows, values = equation_35(A, b, F, c)
    system = run(A, b, F, c)
    assert_allclose(system.states.ravel(), np.linalg.lstsq(rows, values)[0])
    assert_allclose(system.cov, np.linalg.inv(rows.T @ rows))


def test_prediction_and_gain(rng):
    A, b, F, c = problem(rng)
    before = run(A[:2], b[:2], F, c)
    predicted = before.predict(F[1], c[1])
    rows, values = equation_35(A, b, F, c)
    assert_allclose(predicted.states.ravel(), np.linalg.lstsq(rows[:-1], values[:-1])[0])  # Eq. 34
    assert_allclose(predicted.states[:2], before.states)
    assert_allclose(predicted.gain(A[2])[:, 0], np.linalg.solve(rows.T @ rows, rows[-1]))  # Eq. 37
    assert_allclose(predicted.update(A[2], [np.nan]).states, predicted.states)


@pytest.mark.slow
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_dropping_old_states_loses_nothing(rng, dtype, singular):
    A, b, F, c = problem(rng, dtype, 5)
    if singular:  # the first state's second entry is never determined
        A[0, :, 1] = F[0, :, 1] = 0
    system, tolerance = run(A, b, F, c, keep=False), 1000 * np.finfo(dtype).eps
    rows, values = equation_35(A, b, F, c)
    assert system.states.shape == (1, 2)
    assert system.states.dtype == dtype
    assert_allclose(system.mean, np.linalg.lstsq(rows, values)[0][-2:], tolerance)
    assert_allclose(system.cov, np.linalg.pinv(rows.conj().T @ rows)[-2:, -2:], tolerance)


def test_is_the_usual_filter_and_smoother_with_a_diffuse_prior(rng):
    A, b, F, c = problem(rng)
    identity, varying = np.eye(2), ("transition", "observation")
    model = asp.LinearGaussian(
        F, A, identity, 1, [0, 0], 1e14 * identity, identity, time_varying=varying
    )
    post = asp.kalman_smoother(model, b, inputs=c)
    kept, dropped = run(A, b, F, c), run(A, b, F, c, keep=False)
    assert_allclose(kept.states, post.mean, rtol=1e-6)
    assert_allclose(np.einsum("titj->tij", kept.cov.reshape(3, 2, 3, 2)), post.cov, rtol=1e-6)
    assert_allclose(dropped.predict(F[2], c[2], keep=False).mean, post.state.mean, rtol=1e-6)
    assert_allclose(dropped.predict(F[2], c[2], keep=False).cov, post.state.cov, rtol=1e-6)


def test_says_when_unknowns_are_undetermined(rng):
    empty = asp.StackedKalman.init(2).predict(normal(rng, 2, 2), keep=False)
    assert not empty.determined
    assert np.isnan(empty.cov).all()
    repeated = empty.update([1, 1], 2).update([1, 1], 4)
    assert not repeated.determined
    assert_allclose(repeated.update([1, -1], 1).mean, [2, 1])


def test_gradient_through_a_scan_from_no_rows(rng):
    A, b, F, c = problem(rng)
    A[0, 0, 0], direction = 0, normal(rng, 3, 1, 2)

    def last(size):
        def advance(system, now):
            system = system.update(*now[:2])
            return system.predict(*now[2:], keep=False), system.mean

        start = asp.StackedKalman.init(2)
        return jnp.sum(jax.lax.scan(advance, start, (A + size * direction, b, F, c))[1][-1])

    low, high = (
        np.linalg.lstsq(*equation_35(A + h * direction, b, F, c))[0] for h in (-1e-6, 1e-6)
    )
    assert_allclose(jax.jit(jax.grad(last))(0.0), (high - low)[-2:].sum() / 2e-6, rtol=1e-6)
