"""The file format of a study. A checkpoint is a study with fewer trials than were asked for."""

import hashlib
from typing import Any

import numpy as np

from jaxasp._core import archive
from jaxasp._studies.results.curves import Curves, Origin
from jaxasp._studies.results.figures import Floor
from jaxasp._studies.results.labels import Math
from jaxasp._studies.results.study import Study
from jaxasp._studies.results.subjects import rebuilt
from jaxasp._studies.sums.histograms import Histogram
from jaxasp._studies.sums.moments import Moments
from jaxasp._studies.sums.totals import Totals

FORMAT = {"jaxasp study": 3}
_NO_CODE = hashlib.sha256(b"([], [])").hexdigest()[:32]  # in version 2, that of a built-in part
_OF_VERSION_1 = (
    "ChannelEqualization",
    "LinearPrediction",
    "NoiseCancellation",
    "SystemIdentification",
)


def write_study(path: archive.PathLike, study: Study) -> None:
    arrays: dict[str, Any] = {}
    for i, curves in enumerate(study.values()):
        totals, own = curves._totals, {"diverged": curves._totals.diverged}
        own |= {f"settings/{name}": values for name, values in curves.settings.items()}
        own |= {f"{name}/trials": values for name, (values,) in totals.trials.items()}
        own |= {f"cohorts/{name}": x for name, x in totals.cohorts.items()}
        own["switches"] = curves._switches
        groups: Any = *totals.moments.items(), *totals.histograms.items(), ("floor", curves._floor)
        for name, group in groups:
            own |= {f"{name}/{part}": x for part, x in (group._asdict() if group else {}).items()}
        arrays |= {f"{i}/{key}": values for key, values in own.items()}
    code = {part: dict(known) for part, known in (study._code or {}).items()}
    ((name, version),) = FORMAT.items()
    header = {"format": name, "version": version, "names": list(study), "trials": study.trials}
    header |= {"settings": study.settings, "versions": study.versions, "code": code}
    labels = {name: [text, isinstance(text, Math)] for name, text in study._labels.items()}
    archive.write(path, header | {"problem_axes": study._problem_axes, "labels": labels}, arrays)


def as_study(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Study:
    settings = header["settings"]
    origin = Origin(header["trials"], settings)
    groups: dict[str, dict[str, dict[str, Any]]] = {}
    for key, values in arrays.items():
        i, name, part = f"{key}/".split("/", 2)
        groups.setdefault(i, {}).setdefault(name, {})[part[:-1]] = values

    def curves(own: dict[str, dict[str, Any]]) -> Curves:
        swept, diverged = own.pop("settings", {}), own["diverged"][""]
        cohorts, switches = own.pop("cohorts", {}), own.pop("switches", {}).get("")
        if switches is None:  # an older file has them in the settings of a single problem
            stated = np.ravel(settings["problem"].get("switch_at") or [])
            switches = np.broadcast_to(stated, (*diverged.shape, len(stated)))

        def each(kind: Any) -> dict[str, Any]:
            fields = kind._fields
            return {name: kind(*map(x.get, fields)) for name, x in own.items() if fields[0] in x}

        trials: Any = {name: (parts["trials"],) for name, parts in own.items() if "trials" in parts}
        floor = each(Floor).get("floor")
        if header["version"] == 1 and (floor := _floor(header)):
            floor = Floor(*(np.full(diverged.shape, part) for part in floor))
        totals = Totals(each(Moments), diverged, each(Histogram), trials, cohorts)
        return Curves(origin.step, swept, totals, origin, floor, switches)

    named = {name: curves(groups[str(i)]) for i, name in enumerate(header["names"])}
    # Earlier versions knew code by its bytecode, which tells only that a part was the user's.
    code = {k: x for k, x in (header.get("code") or {}).items() if x.get("bytecode") != _NO_CODE}
    labels = {k: Math(x) if flag else x for k, (x, flag) in header.get("labels", {}).items()}
    extras = {"_labels": labels, "_code": code, "_problem_axes": header.get("problem_axes", 0)}
    return Study(named, header["trials"], settings, header["versions"], **extras)


def _floor(header: dict[str, Any]) -> Floor | None:
    """That of version 1. A file with none may describe a built-in problem, which knows it."""
    if "floor" in header:
        return header["floor"] and Floor(**header["floor"])
    described = header["settings"]["problem"]
    try:
        is_ours = described["type"] in _OF_VERSION_1
        return Floor.of(rebuilt(described).data_facts()) if is_ours else None
    except (KeyError, TypeError, ValueError):  # such as an array that is known by its digest
        return None
