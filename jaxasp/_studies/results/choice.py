"""The best point of a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._studies.results import subjects
from jaxasp._studies.results.datasets import axes_of

if TYPE_CHECKING:
    from jaxasp._studies.results.study import Study


def best(study: "Study", name: str, by: str, highest: bool) -> Any:
    curves, points = study[name], subjects.filters(study, name)
    if points is None:
        raise ValueError(
            f"{name} has code of your own, which a stored study lacks. Resume the study, as in "
            "monte_carlo(..., resume=study), and ask the result."
        )
    values, outer = curves._one_figure(by), study._problem_axes
    found = np.empty(values.shape[:outer], object)
    for problem in np.ndindex(found.shape):
        if np.isnan(own := values[problem]).all():
            names = axes_of(curves)[:outer]
            where = "".join(f" at {x}={curves.settings[x][problem].flat[0]}" for x in names)
            raise ValueError(f"Every point of {name}{where} diverged, or has no {by}.")
        found[problem] = points[place := int(np.nanargmin(-own if highest else own))]
        index = (*problem, *np.unravel_index(place, own.shape))
        for axis, setting in list(enumerate(axes_of(curves)))[outer:]:
            if (swept := curves.settings.get(setting)) is not None and swept.dtype.kind in "iuf":
                line = swept[(*index[:axis], slice(None), *index[axis + 1 :])]
                if len(line) > 1 and swept[index] in (line.min(), line.max()):
                    warn(
                        f"The best {setting} of {name}, {swept[index]:g}, is at the edge of its "
                        "grid, so a better one may lie beyond. Widen the grid."
                    )
    return found[()]
