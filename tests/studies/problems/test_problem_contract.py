"""A user's problem has the contract that ours have: whole or in chunks, and as a subclass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution.scheduling import memory, sizing
from jaxasp._studies.engine import trial
from jaxasp._studies.engine.filtering import Span
from jaxasp._studies.engine.records import Measures
from jaxasp._studies.problems.seeds import trial_key


class Chunked(asp.Problem):
    """It leaves its delay line to the study, and has a coloured input and a running sum."""

    taps: int = asp.static(default=3)
    source: asp.Input = asp.Input(ar=0.7)

    def begin_trial(self, key, steps):
        return key, self.source.begin_trial(key), 0

    def draw_chunk(self, state, start, count):
        key, source, total = state
        source, u = self.source.draw_chunk(source, start, count)
        noise, walk = 0.1 * asp.parts.normal(key, start, (count, 2)).T
        sums = total + jnp.cumsum(walk)
        return (key, source, sums[-1]), asp.Trial(u * sums + noise, u, noise=noise)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [asp.NLMS(), asp.BlockLMS(4, 0.05)], ids=["rows", "blocks"])
def test_a_study_in_chunks_is_the_whole_trials_and_the_plain_definition(monkeypatch, algorithm):
    sizes = sizing.Sizes(width=2, chunk=8, threads=1, tiles=2)
    monkeypatch.setattr(sizing, "choose", lambda *_: sizes)
    (curves,) = asp.monte_carlo(algorithm, Chunked(), 3, 36).values()
    keys = [trial_key(np.uint32(0), np.uint32(i)) for i in range(3)]
    whole = [Chunked().draw(key, 36) for key in keys]
    errors = [asp.adapt(algorithm, x.input, x.desired, 3).error for x in whole]
    assert_allclose(curves.mse, np.mean(np.square(errors), axis=0))
    assert_allclose(asp.replay(Chunked(), 2, steps=36).desired, whole[2].desired)

    def one(key):
        def advance(carry, start):
            carry, _, measured = trial.advance(*given, carry, Span(start, 36, 12))
            return carry, measured.series["mse"]

        given = algorithm, Chunked(), Measures()
        return jax.lax.scan(advance, trial.begin(*given, key, 36, 12), jnp.int32([0, 12, 24]))[1]

    assert_allclose(curves.mse, jax.vmap(one)(jnp.stack(keys)).mean(axis=0).ravel())


def test_chunks_take_no_memory_that_grows_with_the_steps(monkeypatch):
    class Whole(Chunked):
        def draw(self, key, steps):
            return super().draw(key, steps)

    monkeypatch.setattr(memory, "of_host", lambda: 2**26)
    forms = asp.explain(asp.monte_carlo, asp.NLMS(), Chunked(), 1, 10**7, every=10**5)
    assert forms.fast
    with pytest.raises(MemoryError, match="drawn whole"):
        asp.monte_carlo(asp.NLMS(), Whole(), 1, 10**7, every=10**5)


class Repeating(asp.Problem):
    taps: int = asp.static(default=2)

    def draw_chunk(self, key, start, count):
        return key, asp.Trial(*jax.random.normal(jax.random.fold_in(key, start), (2, count)))


class Forgetful(Repeating):
    def draw_chunk(self, key, start, count):
        return key, asp.Trial(*asp.parts.normal(key, start, (count, 2)).T, past=jnp.ones(1))


@pytest.mark.parametrize(("problem", "part"), [(Repeating(), "desired"), (Forgetful(), "past")])
def test_data_that_depends_on_the_cuts_is_refused(problem, part):
    with pytest.raises(ValueError, match=f"another Trial.{part}.*parts.normal"):
        asp.monte_carlo(asp.NLMS(), problem, 2, 50)


def test_a_problem_with_no_way_to_draw_is_told_both():
    class Empty(asp.Problem):
        taps: int = asp.static(default=2)

    with pytest.raises(NotImplementedError, match=r"draw\(key, steps\), or else begin_trial"):
        asp.monte_carlo(asp.NLMS(), Empty(), 2, 9)


class Stating(Chunked):
    def data_facts(self):
        return asp.DataFacts(has_gaps=False, noise_power=0.04, noise_is_independent=True)

    def starting_weights(self):
        return [1, 2, 3]

    def check_algorithm(self, algorithm):
        if isinstance(algorithm, asp.RLS):
            raise ValueError("Not RLS.")

    def prepared_for(self, steps):
        if steps > 99:
            raise ValueError("Too long.")
        return self


def test_a_problem_of_ones_own_may_state_what_ours_do():
    curves = asp.monte_carlo(asp.LMS(0), Stating(), 4, 50, record=["excess_mse", "mean_weights"])
    assert_allclose(curves["LMS"].mean_weights[-1], [1, 2, 3])
    assert_allclose(curves["LMS"].misadjustment, curves["LMS"].excess_mse[40:].mean() / 0.04)
    for algorithm, steps, words in (asp.RLS(), 50, "Not RLS"), (asp.LMS(), 100, "Too long"):
        for function in asp.monte_carlo, asp.tune:
            with pytest.raises(ValueError, match=words):
                function(algorithm, Stating(), 4, steps)


class Named(asp.SystemIdentification):
    label: str = asp.static(default="mine")


class Louder(Named):
    """It has twice the noise, and a gap, so its base's facts are false of it."""

    def draw_chunk(self, state, start, count):
        state, data = super().draw_chunk(state, start, count)
        desired = jnp.where(start + jnp.arange(count) == 5, jnp.nan, data.desired + data.noise)
        return state, data.replace(desired=desired, noise=2 * data.noise)


@pytest.mark.slow
def test_a_subclass_loses_only_what_it_overrides():
    settings = {"taps": 2, "snr_db": 20, "initial_weights": [1, 1]}
    kinds = asp.SystemIdentification, Named, Louder
    ours, named, louder = (
        asp.monte_carlo(asp.LMS(0.05), x(**settings), 64, 900)["LMS"] for x in kinds
    )
    assert_allclose([*named.mse, named.misadjustment], [*ours.mse, ours.misadjustment])
    assert_allclose(louder.msd[:1], ours.msd[:1])
    assert np.isnan(louder.mse[5]) and not louder.diverged
    assert_allclose(louder.misadjustment, ours.misadjustment, rtol=0.05)

    class Receiver(asp.ChannelEqualization):
        pass

    with pytest.raises(ValueError, match="symbols='qpsk'"):
        asp.monte_carlo(asp.DecisionDirected(asp.NLMS(), "bpsk"), Receiver(symbols="qpsk"))
