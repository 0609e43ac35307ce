import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statespace.oracles import dense_joint, neighbours

import jaxasp as asp

KEYS = jax.random.split(jax.random.key(0), 24)
MODEL = asp.LinearGaussian(0.9, 1, 0.3, 1, 0, 1, control=1)
SAMPLED = asp.SampledModel(
    lambda key: jax.random.normal(key),
    lambda key, x, u: 0.9 * x + u + 0.3**0.5 * jax.random.normal(key),
    lambda y, x, u: jax.scipy.stats.norm.logpdf(y, x),
    log_transition=lambda later, x, u: -((later - 0.9 * x - u) ** 2) / 0.6,
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, SAMPLED], ids=["gaussian", "sampled"])
def test_agrees_with_the_kalman_smoother(model):
    y, u = np.array([[0.5], [np.nan], [2], [0], [1]]), np.array([[1], [0], [-1], [0.5], [0]])

    def run(key):
        post = asp.particle_smoother(model, y, particles=1000, draws=100, key=key, inputs=u)
        errors = post.paths - joint.mean
        return post.mean, post.cov, jnp.mean(errors[:, 1:] * errors[:, :-1], axis=0)[..., None]

    joint = dense_joint(MODEL.replace(feedthrough=0), y, u)
    wanted = joint.mean, np.einsum("titj->tij", joint.cov), neighbours(joint)
    for found, exact in zip(jax.vmap(run)(KEYS), wanted, strict=True):
        assert np.all(abs(found.mean(axis=0) - exact) < 5 * found.std(axis=0) / len(KEYS) ** 0.5)


@pytest.mark.parametrize(
    "model, words",
    [(MODEL.replace(process_cov=0), "singular"), (SAMPLED.replace(log_transition=None), "log_tr")],
)
def test_needs_a_density(model, words):
    with pytest.raises(ValueError, match=words):
        asp.particle_smoother(model, [1], particles=10, key=KEYS[0], inputs=[[1]])


def test_noise_that_is_singular_to_rounding_is_refused():
    for dt in np.linspace(0.01, 1, 100):
        push = np.float32([dt**2 / 2, dt])
        noises = np.outer(push, push), 1
        model = asp.LinearGaussian([[1, dt], [0, 1]], [1, 0], *noises, [0, 0], np.eye(2))
        with jax.enable_x64(False), pytest.raises(ValueError, match="process_cov is singular"):
            asp.particle_smoother(model, np.float32([0]), particles=4, key=jax.random.key(0))
