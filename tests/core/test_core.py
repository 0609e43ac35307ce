import jax
import numpy as np
import pytest

from jaxasp._core.arrays import as_floats, divide, hypot, sqrt
from jaxasp._core.checks import check_choice, check_finite, check_number
from jaxasp._core.equation import correct, residual


def test_every_form_of_gain_gives_the_same_correction(rng):
    x, A, b = rng.normal(size=3), rng.normal(size=(3, 3)), rng.normal(size=3)
    for gain in (0.5, 0.5 * np.eye(3), lambda r: r / 2):
        np.testing.assert_allclose(correct(x, gain, residual(x, A, b)), x + (b - A @ x) / 2)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (np.ones(2, "f4"), [1.0, 2.0], "f4"),
        (np.ones(2, "f4"), np.ones(2, "i8"), "f4"),
        (np.ones(2, "f4"), [1j, 2], "c8"),
        (np.ones(2, "c8"), np.ones(2, "f8"), "c16"),
        (np.ones(2, "i2"), [1, 2], "f8"),
    ],
)
def test_dtype_follows_the_data(first, second, expected):
    assert {x.dtype for x in as_floats(a=first, b=second)} == {np.dtype(expected)}


def test_lost_precision_is_announced():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert as_floats(u=np.ones(2))[0].dtype == np.float32


def test_guards_have_finite_gradients():
    assert jax.grad(lambda x: divide(1.0, x) + sqrt(x) + hypot(x, x))(0.0) == 0


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="rate must be a finite number above 0, got -1"):
        check_number("rate", [1, -1], above=0)
    with pytest.raises(ValueError, match="Did you mean 'nlms'"):
        check_choice("algorithm", "NMLS", ["nlms", "kalman"])
    with pytest.raises(ValueError, match=r"u\[1, 0\] is inf"):
        check_finite("u", np.array([[np.nan], [np.inf]]), missing=True)
