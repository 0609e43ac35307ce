"""The command line's names, and defaults that suit any scale."""

import numpy as np
import pytest
from catalogue import FILTERS, each, recording
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxasp as asp
from jaxasp._filters.contract.scale import Scale, measure
from jaxasp._recordings import specs

TAPS, STEPS = 16, 4000
UNIT = Scale(TAPS, 1, 1.0, 1.0, 48.0)
SCALES = [(1, 1), (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e-6, 1e6), (1e6, 1e-6), (1e-6, 1e-6)]


def build(spec, scale=UNIT, **shortcuts):
    (algorithm,) = specs.build([spec], scale, shortcuts).values()
    return algorithm


def identify(name, u, d):
    return asp.adapt(build(name, measure(u[:, None], d, TAPS)), u, d, TAPS)


def test_every_filter_has_a_name():
    named = {type(build(name)) for name in specs.names()}
    needs_code = {asp.OptaxFilter, asp.Frost, asp.Diffusion, asp.MultichannelFxLMS}
    needs_code |= {asp.Controlled}
    assert named | needs_code == {type(entry.algorithm) for entry in FILTERS.values()}


@pytest.mark.parametrize("name", each(name for name in specs.names() if FILTERS[name].identifies))
def test_identifies_a_plant_at_any_scale(name):
    seeds = 1 if specs.cost_class(name) == "cubic" else 4
    for seed in range(seeds):
        u, d, plant = recording(np.random.default_rng(seed), STEPS, TAPS, noise=0.01)
        for input_scale, desired_scale in SCALES:
            fit = identify(name, u * input_scale, d * desired_scale)
            found = np.ravel(fit.weights)[:TAPS]
            if hasattr(iir := fit.state.algorithm, "poles"):  # spare poles are cancelled by zeros
                found = lfilter(*iir.transfer_function(fit.weights), np.eye(TAPS)[0])
            found = found * input_scale / desired_scale
            assert not fit.diverged
            assert np.linalg.norm(found - plant) < 0.035, (seed, input_scale, desired_scale)


@pytest.mark.parametrize("name", each(["kernel-lms", "kernel-rls", "widely-linear"]))
def test_other_defaults_give_one_result_at_any_scale(rng, name):
    u, d, _ = recording(rng, STEPS, TAPS, noise=0.01)
    usual = identify(name, u, d).output
    for scale in (1e-6, 1e6):
        assert_allclose(identify(name, u * scale, d * scale).output / scale, usual, atol=1e-8)


def test_a_setting_may_be_a_word():
    assert len(build("decision-directed:symbols=16-qam:training=100").symbols) == 16
    assert_array_equal(build("decision-directed:symbols=-2,2e0").symbols, [-2, 2])


def test_cma_equalises_at_any_scale(rng):
    u = np.convolve(rng.choice([-1.0, 1.0], 30_000), [1, 0.4], "valid")
    for scale in (1e-6, 1, 1e6):
        modulus = np.abs(identify("cma", u * scale, u).output[-500:])
        assert modulus.std() < 0.02 * modulus.mean()


def test_a_spec_chooses_inner_filters_and_reaches_their_settings():
    both = build("combination:first=rls:second=fdaf:second.block_size=4", forgetting=0.9)
    assert (type(both.first), type(both.second)) == (asp.RLS, asp.FDAF)
    assert (both.first.forgetting, both.second.block_size) == (0.9, 4)
    assert build("volterra", step_size=0.125).inner.step_size == 0.125
    assert build("lms:leakage=0.5").leakage == 0.5
    with pytest.raises(ValueError, match="Did you mean 'rls'"):
        build("volterra:inner=rsl")


def test_commas_make_a_grid_except_in_a_path():
    swept = build("fxlms:secondary_path=0,1,0.5:step_size=0.1,0.2:regularization=1,2,3")
    assert_array_equal(swept.secondary_path, [0, 1, 0.5])
    assert_allclose(swept.step_size, [[0.1], [0.2]])
    assert_array_equal(swept.regularization, [1, 2, 3])


@pytest.mark.parametrize(
    ("spec", "cost"),
    [
        ("fdaf", "block"),
        ("Lattice_RLS", "linear"),
        ("rls:forgetting=0.9", "quadratic"),
        ("volterra", "quadratic"),
        ("reduced-rank-rls", "cubic"),
        ("combination:second=kalman", "quadratic"),
        ("combination:first=fdaf:second=fd-kalman", "block"),
        ("volterra:inner=rls", "cubic"),
    ],
)
def test_cost_class(spec, cost):
    assert specs.cost_class(spec) == cost
