"""The file format of a study. A checkpoint is a study with fewer trials than were asked for."""

from typing import Any

import numpy as np

from jaxasp._core import archive
from jaxasp._studies.engine.moments import Moments, Totals
from jaxasp._studies.problems.base import Floor
from jaxasp._studies.problems.cancellation import NoiseCancellation
from jaxasp._studies.problems.equalization import ChannelEqualization
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.prediction import LinearPrediction
from jaxasp._studies.results.study import Curves, Study

FORMAT = {"jaxasp study": 1}
_PROBLEMS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (ChannelEqualization, LinearPrediction, NoiseCancellation, SystemIdentification)
}


def write_study(path: archive.PathLike, study: Study) -> None:
    arrays = {}
    for i, curves in enumerate(study.values()):
        arrays[f"{i}/diverged"] = curves._totals.diverged
        arrays |= {f"{i}/settings/{name}": values for name, values in curves.settings.items()}
        for name, moments in curves._totals.moments.items():
            arrays |= {f"{i}/{name}/{part}": x for part, x in moments._asdict().items()}
    ((name, version),) = FORMAT.items()
    header = {"format": name, "version": version, "names": list(study), "trials": study.trials}
    header |= {"settings": study.settings, "versions": study.versions, "code": study._code}
    floor = next(iter(study.values()))._floor
    archive.write(path, header | {"floor": floor and floor._asdict()}, arrays)


def as_study(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Study:
    settings = header["settings"]
    step, floor = np.arange(0, settings["steps"], settings["every"]), _floor(header)

    def curves(i: int) -> Curves:
        prefix = f"{i}/settings/"
        swept = {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}
        moments = {
            name: Moments(*(arrays[f"{i}/{name}/{part}"] for part in Moments._fields))
            for name in [*settings["record"], "noise"]
            if name != "noise" or f"{i}/noise/mean" in arrays
        }
        return Curves(step, swept, Totals(moments, arrays[f"{i}/diverged"]), floor)

    named = {name: curves(i) for i, name in enumerate(header["names"])}
    return Study(named, header["trials"], settings, header["versions"], _code=header.get("code"))


def _floor(header: dict[str, Any]) -> Floor | None:
    """The stored floor. A file with none may describe a built-in problem, which knows it."""
    if "floor" in header:
        return header["floor"] and Floor(**header["floor"])
    described = dict(header["settings"]["problem"])
    try:
        kind = _PROBLEMS[described.pop("type")]
        return kind(**{name: _array(value) for name, value in described.items()})._floor()
    except (KeyError, TypeError, ValueError):  # a user's class, or an array known by its digest
        return None


def _array(value: Any) -> Any:
    is_complex = isinstance(value, dict)
    return np.array(value["real"]) + 1j * np.array(value["imag"]) if is_complex else value
