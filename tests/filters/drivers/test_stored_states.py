"""States whose memory changed between versions, each stored after the first 20 rows."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasp as asp

FIXTURES = Path(__file__).parents[2] / "fixtures"
A = np.sin(np.arange(1.0, 121).reshape(40, 3) ** 2)
B = A @ [1, 0.5, -1] + 0.1 * np.cos(np.arange(40))
NESTED = asp.Combination(
    asp.Combination(asp.RLS(0.99), asp.QRRLS(0.99, 0.1)),
    asp.Combination(asp.ReducedRankRLS(), asp.SteepestDescent()),
)

WINDOWED = asp.Combination(asp.SlidingRLS(16), asp.Combination(asp.SlidingRLS(9, 0.1), asp.RLS()))


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_state_continues(version, tmp_path):
    asp.save(tmp_path / "copy.npz", asp.load(FIXTURES / f"least-squares-state-v{version}.npz"))
    state = asp.load(tmp_path / "copy.npz")
    assert state.algorithm == NESTED
    first = asp.run(NESTED, A[:20], B[:20])
    loaded, direct = (asp.run(NESTED, A[20:], B[20:], state=s) for s in (state, first.state))
    assert_allclose(loaded.output, direct.output, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_state_of_several_outputs_continues(version):
    both = np.column_stack([B, B[::-1]])
    state = asp.load(FIXTURES / f"windowed-state-v{version}.npz")
    whole = asp.run(WINDOWED, A, both)
    rest = asp.run(state.algorithm, A[20:], both[20:], state=state)
    assert_allclose(rest.output, whole.output[20:], atol=1e-7)
