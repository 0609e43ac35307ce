"""Chunks, single steps and batches all give the whole series' answer."""

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statespace.oracles import STEPS, assert_same, dense_filter, normal, random_model, with_gaps

import jaxasp as asp


def series(post, index):
    return jax.tree.map(lambda field: np.asarray(field)[index], post)


def test_chunks_continue_from_a_saved_state(rng, tmp_path):
    model, y = random_model(rng), with_gaps(rng)
    first = asp.kalman_filter(model, y[:4], state=asp.kalman_filter(model, []).state)
    np.savez(tmp_path / "state.npz", **first.state._asdict())
    state = type(first.state)(**np.load(tmp_path / "state.npz"))
    second, whole = asp.kalman_filter(model, y[4:], state=state), asp.kalman_filter(model, y)
    assert_allclose(np.vstack([first.mean, second.mean]), whole.mean)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    assert_allclose(second.state.cov, whole.state.cov)


def test_argument_that_only_the_compiler_finds_unused():
    @jax.custom_jvp
    def ignore(number, x):
        return x

    ignore.defjvp(lambda primals, tangents: (ignore(*primals), tangents[1]))
    same = jax.tree_util.Partial(ignore, np.ones(1))
    post = asp.extended_kalman_filter(asp.NonlinearGaussian(same, same, 0, 1, 0, 1), [2, 4])
    assert_allclose(post.mean, [[1], [2]])


def test_steps(rng):
    model, y = random_model(rng), with_gaps(rng)
    state, wanted = asp.kalman_init(model), dense_filter(model, y)
    for t, row in enumerate(y):
        state, estimate = asp.kalman_step(model, state, row)
        assert_allclose(estimate.mean, wanted.mean[t])
        assert_allclose(estimate.cov, wanted.cov[t])


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "the same", "different"])
def test_batch_in_two_chunks(rng, gaps):
    model, y = random_model(rng), normal(rng, 3, STEPS, 2)
    y[{"none": slice(0), "the same": slice(None), "different": 1}[gaps], 2, 0] = np.nan
    first = asp.kalman_filter(model, y[:, :4])
    second = asp.kalman_filter(model, y[:, 4:], state=first.state)
    for index in range(3):
        wanted = dense_filter(model, y[index])
        assert_allclose(series(first, index).mean, wanted.mean[:4])
        assert_allclose(series(second, index).mean, wanted.mean[4:])
        assert_allclose(series(second, index).cov, wanted.cov[4:])


@pytest.mark.slow
def test_traced_batch_with_inputs_and_no_retrace(rng):
    run = jax.jit(chex.assert_max_traces(lambda m, y, u: asp.kalman_filter(m, y, inputs=u), 1))
    for gap in (0, np.nan):
        model, y, u = random_model(rng, varying=True), *normal(rng, 2, 3, STEPS, 2)
        y[1, 2, 0] = gap
        post = run(model, y, u)
        for index in range(3):
            assert_same(series(post, index), dense_filter(model, y[index], u[index]))


def test_new_values_do_not_trace_again(rng, monkeypatch):
    asp.kalman_filter(random_model(rng), with_gaps(rng))
    # A trace would now fail.
    monkeypatch.setattr("jaxasp._statespace.gaussian.recursion.condition", None)
    assert not asp.kalman_filter(random_model(rng), with_gaps(rng).tolist()).diverged


def equations_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def test_series_without_gaps_share_one_covariance_recursion(rng):
    model, y = random_model(rng), normal(rng, 13, STEPS, 2)

    def roots_per_series(jaxpr):  # the array to triangularise is 5 × 8
        shapes = (x.aval.shape for equation in equations_in(jaxpr) for x in equation.outvars)
        return any(sorted(shape) == [5, 8, 13] for shape in shapes)

    with asp.fast_forms(False):  # a kernel finds what its trials share from the same arguments
        direct = jax.make_jaxpr(lambda: asp.kalman_filter(model, y))()
        mapped = jax.make_jaxpr(jax.vmap(lambda y: asp.kalman_filter(model, y)))(y)
    assert not roots_per_series(direct.jaxpr)
    choice = next(x for x in equations_in(mapped.jaxpr) if x.primitive.name == "cond")
    assert [roots_per_series(branch.jaxpr) for branch in choice.params["branches"]] == [True, False]
