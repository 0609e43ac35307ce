"""A study as an xarray ``Dataset``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp._studies.results.curves import Curves

if TYPE_CHECKING:
    from jaxasp._studies.results.study import Study


def as_dataset(study: "Study") -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray. Run: pip install xarray") from error

    each = [
        xarray.Dataset(*_parts(x)).expand_dims(algorithm=[str(name)]) for name, x in study.items()
    ]
    aligned = xarray.align(*each, join="outer", exclude=["algorithm"])
    whole = xarray.concat(aligned, "algorithm", data_vars="all", coords="all", join="outer")
    axes = dict.fromkeys(name for x in study.values() for name in axes_of(x))
    return whole.transpose("algorithm", *axes, "step", ...).assign_attrs(
        trials=study.trials, seed=study.seed
    )


def axes_of(curves: Curves) -> list[str]:
    """For each axis of a grid, the first setting that runs along it alone."""
    shape, names = np.shape(curves.diverged), []
    for axis in range(len(shape)):
        wanted = {axis} if shape[axis] > 1 else set()
        along = (
            name for name, values in curves.settings.items() if _varies_along(values) == wanted
        )
        names.append(next((name for name in along if name not in names), f"axis_{axis}"))
    return names


def _varies_along(values: np.ndarray) -> set[int]:
    return {axis for axis in range(values.ndim) if (values != values.take([0], axis)).any()}


def _parts(curves: Curves) -> tuple[dict[str, Any], dict[str, Any]]:
    axes, variables = axes_of(curves), {}
    places: dict[str, Any] = {"step": curves.step}
    for name, values in curves.settings.items():
        line = tuple(slice(None) if axis == name else 0 for axis in axes)
        places[name] = values[line] if name in axes else (axes, values)

    def add(name: str, values: Any, *inner: str) -> None:
        while name in variables or name in (*places, "algorithm"):  # a metric may have any name
            name += "_"
        variables[name] = [*axes, *inner], values

    add("diverged", curves.diverged)
    add("steps_to_converge", curves.steps_to_converge)
    if curves.excess_mse is not None:
        add("misadjustment", curves.misadjustment)
    if count := curves._switches.shape[-1]:
        places["switch"] = np.arange(count)
        add("steps_to_recover", curves.steps_to_recover, "switch")
    for name in map(str, curves._series):
        mean, stderr = curves._average(name)
        sizes = mean.shape[len(axes) + 1 :]
        inner = [f"{name}_{i}" for i in range(len(sizes))] if name != "mean_weights" else ["tap"]
        places |= dict(zip(inner, map(np.arange, sizes), strict=True))
        add(name, mean, "step", *inner)
        add(f"{name}_stderr", stderr, "step", *inner)
        if name in curves._keys:
            add(f"steady_{name}", curves._steady(name))
    return variables, places
