"""Derivatives against finite differences of the dense answer, at singular covariances too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import dense_smoother, normal, random_model, with_gaps

import jaxasp as asp


def summary(post):
    return (post.log_likelihood + (post.mean**2).sum() + (post.cov**2).sum()).real


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "ranks"), [(float, (2, 1, 0)), (complex, (1, 0))])
def test_smoother_in_every_field(rng, dtype, ranks):
    y = with_gaps(rng, dtype=dtype)
    gradient = jax.jit(jax.grad(lambda model, y: summary(asp.kalman_smoother(model, y)), (0, 1)))
    for rank in ranks:
        point = random_model(rng, ranks[0], rank=rank, dtype=dtype), y
        direction = random_model(rng, ranks[0], dtype=dtype), normal(rng, *y.shape, dtype=dtype)

        def moved(size, point=point, direction=direction):
            return summary(
                dense_smoother(*jax.tree.map(lambda p, d: p + size * d, point, direction))
            )

        slopes = jax.tree.map(
            lambda g, d: np.sum(np.asarray(g) * d).real, gradient(*point), direction
        )
        assert_allclose(sum(jax.tree.leaves(slopes)), (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-6)


@pytest.mark.slow
def test_plain_and_mixed_derivatives_at_zero_variance():
    def log_likelihood(q, mean=0):  # −½ log(1 + q) − ½ (2 − mean)² / (1 + q), plus a constant
        model = asp.LinearGaussian(1, 1, [[q]], 1, mean, 0)
        return asp.kalman_filter(model, [[np.nan], [2]]).log_likelihood

    def along_q(q):
        return jax.value_and_grad(log_likelihood, 1)(q, 0.0)

    assert_allclose(jax.jit(jax.jacfwd(along_q))(0.0), [1.5, -2])


@pytest.mark.slow
def test_derivatives_cross_chunks_and_curve_correctly(rng):
    model, direction, y = random_model(rng, 1, rank=0), random_model(rng, 1), with_gaps(rng)

    def moved(size):
        return jax.tree.map(lambda p, d: p + size * d, model, direction)

    def chunked(size):
        def advance(state, chunk):
            post = asp.kalman_filter(moved(size), chunk, state=state)
            return post.state, post.log_likelihood

        return jnp.sum(jax.lax.scan(advance, asp.kalman_init(moved(size)), y.reshape(2, 4, 2))[1])

    low, middle, high = (dense_smoother(moved(h), y).log_likelihood for h in (-1e-4, 0, 1e-4))
    wanted = (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8
    assert_allclose(
        jax.jit(lambda size: jax.jvp(jax.grad(chunked), (size,), (1.0,)))(0.0), wanted, 1e-4
    )
