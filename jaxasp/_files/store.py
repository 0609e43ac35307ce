"""Save and load studies, filters and states, as ``.npz`` files that NumPy alone can read."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from jaxasp._core import archive
from jaxasp._core.arrays import warn
from jaxasp._core.checks import check_instance
from jaxasp._core.describe import describe, difference, versions
from jaxasp._core.fields import key_as_words, words_as_key
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import named_leaves
from jaxasp._filters.catalogue import built_in
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers.old_memory import upgraded
from jaxasp._filters.drivers.stream import Stream
from jaxasp._statespace.gaussian.results import DiffuseKalmanState, KalmanState
from jaxasp._statespace.gaussian.stacked import StackedKalman
from jaxasp._statespace.particle.bootstrap import ParticleState
from jaxasp._studies.results import storage
from jaxasp._studies.results.study import Study

_STREAM, _ESTIMATOR = "jaxasp filter state", "jaxasp estimator state"
_FILTER = "jaxasp filter"
_VERSIONS = {_FILTER: 1, _STREAM: 3, _ESTIMATOR: 1, **storage.FORMAT}
_ESTIMATORS: dict[str, type] = {
    kind.__name__: kind for kind in (KalmanState, DiffuseKalmanState, ParticleState, StackedKalman)
}


def save(path: archive.PathLike, value: Any) -> None:
    """Store a study, a filter, the ``.state`` of any filter, or a ``StackedKalman``.

    >>> import tempfile
    >>> fit = asp.adapt(asp.LMS(step_size=1), [1], [3], taps=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     asp.save(f"{folder}/state.npz", fit.state)
    ...     state = asp.load(f"{folder}/state.npz")
    >>> asp.adapt(state.algorithm, [2], [0], taps=1, state=state).output
    Array([6.], dtype=float32)
    """
    kinds = Study, Filter, Stream, *_ESTIMATORS.values()
    check_instance("value", value, kinds, "a study, fit.state or trained.algorithm, after the path")
    if isinstance(value, Filter):
        entries, arrays = _stored(value)
        return archive.write(path, _header(_FILTER, **entries), arrays)
    if isinstance(value, Study):
        return storage.write_study(path, value)
    if not isinstance(value, Stream):
        parts = {key.name: x for (key,), x in jax.tree.leaves_with_path(value)}
        return archive.write(path, _header(_ESTIMATOR, type=type(value).__name__), parts)
    fields = {name: x for name, x in vars(value).items() if name not in ("algorithm", "memory")}
    (entries, settings), memory = _stored(value.algorithm), _numbered("memory", value.memory)
    return archive.write(path, _header(_STREAM, **entries), fields | memory | settings)


@lenient
def load(path: archive.PathLike, like: Filter | None = None) -> Any:
    """Read what ``save`` or a study's checkpoint stored. No code from the file is ever run.

    A filter with code of your own, such as a network, needs one ``like`` it. That gives the class,
    the functions and the static fields, and the file gives the numbers. A warning names any of
    those that differs from the stored one. Without ``like``, the ``algorithm`` of such a filter's
    state is None.
    """
    header, arrays = archive.read(
        path, _VERSIONS if like is None else {x: _VERSIONS[x] for x in (_FILTER, _STREAM)}
    )
    if header["format"] in storage.FORMAT:
        return storage.as_study(header, arrays)
    if header["format"] == _ESTIMATOR:
        return _ESTIMATORS[header["type"]](**arrays)
    algorithm = (
        header["rebuild"] and _rebuild(header["rebuild"], arrays)
        if like is None
        else _refilled(like, path, header, arrays)
    )
    if header["format"] == _FILTER:
        if algorithm is None:
            raise ValueError(
                f"{path} holds a {header['settings']['type']}, whose code is not in the file. "
                "Build one, with any numbers, and pass it as like=."
            )
        return algorithm
    count = sum(name.startswith("memory/") for name in arrays)
    memory = tuple(arrays[f"memory/{i}"] for i in range(count))  # `adapt` restores its structure
    fields: Any = {name: x for name, x in arrays.items() if "/" not in name}
    stream = Stream(algorithm=algorithm, memory=memory, **fields)
    return _from_version_1(stream) if header["version"] == 1 and algorithm else stream


def _from_version_1(stream: Stream) -> Stream:
    samples, channels = stream.past.shape
    setup = Setup(samples - len(stream.pending) + 1, channels, dtype=stream.weights.dtype)
    fresh = stream.algorithm.init_for(setup)
    leaves = jax.tree.leaves(upgraded(stream.memory, fresh.memory))
    return stream.replace(memory=tuple(map(np.asarray, leaves)))


def _numbered(name: str, tree: Any) -> dict[str, np.ndarray]:
    return {f"{name}/{i}": key_as_words(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


def _header(name: str, **entries: Any) -> dict[str, Any]:
    return {"format": name, "version": _VERSIONS[name], "versions": versions(), **entries}


def _stored(algorithm: Filter) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A filter's entries in a header, and its arrays."""
    arrays = _numbered("algorithm", algorithm)
    entries = {"settings": describe(algorithm), "rebuild": _recipe(algorithm, arrays)}
    return entries | {"leaves": [*named_leaves(algorithm)]}, arrays


def _refilled(
    like: Filter, path: archive.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Filter:
    check_instance("like", like, Filter, "a filter of the stored one's class")
    own = named_leaves(like)
    stored = [arrays[f"algorithm/{i}"] for i in range(sum("algorithm/" in x for x in arrays))]
    shapes = dict(itertools.zip_longest(header.get("leaves", own), map(np.shape, stored)))
    wanted = {name: np.shape(key_as_words(x)) for name, x in own.items()}
    kinds = (header["settings"] or {}).get("type"), describe(like)["type"]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{path} holds a {kinds[0]}, but like is a {kinds[1]}.")
    for name in (name for name in wanted | shapes if wanted.get(name) != shapes.get(name)):
        there, here = (
            "missing" if x.get(name) is None else f"of shape {x[name]}" for x in (shapes, wanted)
        )
        raise ValueError(f"{name} is {there} in {path}, but {here} in like.")

    def restored(name: str) -> Any:
        array, leaf = stored[list(shapes).index(name)], own[name]
        array = array.view(leaf.dtype) if array.dtype.kind == "V" else array  # bfloat16
        if isinstance(leaf, jax.Array):
            return words_as_key(jax.numpy.asarray(array), leaf)
        return array if isinstance(leaf, np.ndarray) else array.item()

    refilled = jax.tree.unflatten(jax.tree.structure(like), map(restored, own))
    if found := difference(header["settings"], describe(refilled)):
        warn(f"like is not the filter that {path} holds, and so may act otherwise: {found}.")
    return refilled


def _recipe(algorithm: Filter, arrays: dict[str, np.ndarray]) -> Any:
    """How to build one of our filters again, from the names of its arrays; None for any other."""
    nodes = jax.tree.unflatten(jax.tree.structure(algorithm), [[name] for name in arrays])

    def recipe(node: Any) -> Any:
        if not dataclasses.is_dataclass(node):
            return node if isinstance(node, list) else describe(node)
        if type(node) not in built_in().values():
            raise LookupError
        fields = {f.name: recipe(getattr(node, f.name)) for f in dataclasses.fields(node) if f.init}
        return {"type": type(node).__name__, "fields": fields}

    try:
        return recipe(nodes)
    except LookupError:
        return None


def _rebuild(recipe: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(recipe, list):
        return arrays[recipe[0]][()]
    if not isinstance(recipe, dict):
        return recipe
    kind = {kind.__name__: kind for kind in built_in().values()}.get(recipe["type"])
    if kind is None:
        raise ValueError(f"This release has no filter named {recipe['type']}. Upgrade jaxasp.")
    return kind(**{name: _rebuild(value, arrays) for name, value in recipe["fields"].items()})
