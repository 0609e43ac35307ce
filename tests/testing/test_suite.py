"""``check_filter`` finds the mistakes that people make, each by the check that is meant for it."""

import jax
import jax.numpy as jnp
import pytest

import jaxasp as asp


class NoConjugate(asp.LMS):
    def gain(self, state, row, error):
        return 1e-3 * row if jnp.iscomplexobj(row) else self.step_size * row, ()


class Uphill(asp.LMS):
    def gain(self, state, row, error):
        return -self.step_size * row, ()


class APosteriori(asp.LMS):
    def update(self, state, row, desired):
        state, _ = super().update(state, row, desired)
        return state, row @ state.weights


class LooksAhead(asp.BlockLMS):
    def update_block(self, state, block):
        state, outputs = super().update_block(state, block)
        return state, outputs + 1e-3 * block.samples[-1, 0]


class TrustsGaps(asp.BlockLMS):
    def update_block(self, state, block):
        outputs = block.rows @ state.weights
        change = self.step_size * (block.desired - outputs) @ block.rows
        return asp.FilterState(state.weights + change, ()), outputs


class Unguarded(asp.LMS):
    def gain(self, state, row, error):
        return self.step_size * row / (row @ row), ()


class TextbookRLS(asp.Filter):
    def init_memory(self, weights):
        return jnp.eye(weights.size, dtype=weights.dtype)

    def gain(self, state, row, error):
        direction = state.memory @ row
        gain = direction / (0.95 + row @ direction)
        return gain, (state.memory - jnp.outer(gain, direction)) / 0.95


class StartsFromZero(asp.LMS):
    def init_for(self, setup):
        return asp.FilterState(jnp.zeros(setup.columns, setup.dtype), ())


class StaticStep(asp.Filter):
    step_size: float = asp.static(default=0.1)


class NormOfWeights(asp.LMS):
    def gain(self, state, row, error):
        return self.step_size * row * (1 + jnp.linalg.norm(state.weights)), ()


class HiddenStep(asp.LMS):
    def gain(self, state, row, error):
        return jax.lax.stop_gradient(self.step_size) * row, ()


class Branches(asp.LMS):
    def gain(self, state, row, error):
        return row * (0.1 if error > 0 else 0.2), ()


class TapsForColumns(asp.LMS):
    def init_for(self, setup):
        return asp.FilterState(setup.weights() + jnp.zeros(setup.taps), ())


class OnlyComplex(asp.LMS):
    def init_for(self, setup):
        if setup.dtype.kind != "c":
            raise TypeError("No real data.")
        return super().init_for(setup)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "check", "message"),
    [
        (NoConjugate(), "complex128", r"not from complex.*a\.conj\(\)"),
        (Uphill(0.05), "float64", "diverged at step .* on white noise.*sign"),
        (APosteriori(), "causality", "must come before learning"),
        (LooksAhead(5), "causality", "later input"),
        (TrustsGaps(5), "missing", "block.errors"),
        (Unguarded(), "silence", "Guard each division"),
        (TextbookRLS(), "tone", "two directions"),
        (StartsFromZero(), "initial_weights", "setup.weights"),
        (TapsForColumns(), "channels", "incompatible shapes"),
        (StaticStep(), "new_values", "step_size is a static number"),
        (NormOfWeights(), "transformations", "gradient is not finite"),
        (HiddenStep(), "transformations", "finite differences"),
        (Branches(), "float64", "TracerBoolConversionError.*jnp.where"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, asp.Filter) else "",
)
def test_a_mistake_is_found(algorithm, check, message):
    with pytest.raises(AssertionError, match=f"fails 1 of 1 checks.\n{check} +FAILED: .*{message}"):
        asp.check_filter(algorithm, only=[check])


def test_the_report_says_what_was_refused_and_what_learnt_nothing():
    assert dict(asp.check_filter(OnlyComplex(), only=["float64", "missing"])) == {
        "float64": "refused: No real data.",
        "missing": "passed",
    }
    assert "learnt next to nothing" in asp.check_filter(asp.LMS(0), only=["float64"])["float64"]


def test_it_leaves_the_callers_precision_and_skips_what_it_is_told_to():
    with jax.enable_x64(False):
        report = asp.check_filter(
            StaticStep(), only=["new_values", "initial_weights"], skip="new_values"
        )
        assert jnp.ones(1).dtype == "float32"
    assert dict(report) == {"initial_weights": "passed"}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: asp.check_filter(asp.LMS), "Call it"),
        (lambda: asp.check_filter(asp.LMS([0.1, 0.2])), "must be one number"),
        (lambda: asp.check_filter(asp.LMS(), skip=["chunk"]), "Did you mean 'chunks'"),
        (lambda: asp.check_filter(asp.LatticeRLS(), channels=2), "one input channel"),
    ],
)
def test_a_wrong_call_is_refused(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
