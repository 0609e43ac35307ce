"""What the methods of a ``Theory`` return, and the checks that a user's own meet."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxasp.theory._results import NoTheory
from jaxasp.theory._setting import Setting

MeanWeights = Callable[[], np.ndarray]
Curves = tuple[np.ndarray, np.ndarray] | tuple[np.ndarray, np.ndarray, MeanWeights]
Steady = tuple[float, float] | tuple[float, float, float]


def checked(
    method: str, values: Sequence[ArrayLike], shapes: Mapping[str, tuple[int, ...]]
) -> list[np.ndarray]:
    """Real arrays in double precision, one for each name."""
    if not isinstance(values, tuple | list) or len(values) != len(shapes):
        raise TypeError(f"A theory's {method} must return ({', '.join(shapes)}), got {values!r}.")
    arrays = [np.asarray(value) for value in values]
    for array, (name, shape) in zip(arrays, shapes.items(), strict=True):
        if array.shape != shape or array.dtype.kind not in "fiu":
            raise TypeError(
                f"The {name} from a theory's {method} must be real and of shape {shape}, got "
                f"{array.dtype} of shape {array.shape}."
            )
    return [array.astype(float) for array in arrays]


def checked_curves(
    values: Curves, step: np.ndarray, setting: Setting
) -> tuple[np.ndarray, np.ndarray, MeanWeights]:
    given: MeanWeights | None = None
    if isinstance(values, tuple) and len(values) == 3 and callable(last := values[-1]):
        values, given = (values[0], values[1]), last

    def mean_weights() -> np.ndarray:
        if given is None:
            raise NoTheory("This theory's curves(step) gives no mean weights.")
        weights, shape = np.asarray(given()), (len(step), setting.taps)
        if weights.shape != shape:
            raise TypeError(
                f"A theory's mean weights must have shape {shape}, not {weights.shape}."
            )
        return weights

    excess, msd = checked("curves(step)", values, dict.fromkeys(["excess_mse", "msd"], step.shape))
    return excess, msd, mean_weights


def checked_steady(values: Steady, setting: Setting) -> tuple[float, float, float]:
    names = ["excess_mse", "msd"]
    names += ["tracking_error"] * (isinstance(values, tuple) and len(values) == 3)
    found = checked("steady_state()", values, dict.fromkeys(names, ()))
    excess, msd, *given = (np.float64(value.item()) for value in found)
    return excess, msd, given[0] if given else np.nan if setting._drift else 0.0


def checked_bounds(values: tuple[float, float]) -> tuple[float, float]:
    mean, square = checked("bounds()", values, {"mean_bound": (), "mean_square_bound": ()})
    return float(mean), float(square)
