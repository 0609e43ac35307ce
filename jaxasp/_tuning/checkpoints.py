"""The file from which a training goes on."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core import archive
from jaxasp._core.describe import difference, versions
from jaxasp._core.fields import key_as_words, words_as_key
from jaxasp._core.user_code.fingerprint import Fingerprint, was_edited
from jaxasp._core.user_code.traces import Watch
from jaxasp._execution import Builder
from jaxasp._tuning.losses import Task
from jaxasp._tuning.parameters import Parameters
from jaxasp._tuning.updates import Learner, Rule

FORMAT = {"jaxasp training": 1}


class Progress(NamedTuple):
    learner: Learner
    earlier: Learner  # before the last update that was made
    losses: tuple[float, ...]


class Checkpoint:
    """With no ``path`` it keeps nothing."""

    def __init__(
        self, path: archive.PathLike | None, settings: Any, rule: Rule, task: Task, first: Learner
    ) -> None:
        self._path, self._settings, self._first = path, settings, Progress(first, first, ())
        if path is not None:
            archive.check_writable(path)
            self._code = Fingerprint([Watch().trace(_first_update, task, first, rule=rule)])

    def read(self, updates: int) -> Progress:
        if self._path is None or not os.path.exists(self._path):
            return self._first
        header, arrays = archive.read(self._path, FORMAT)
        found = difference(header["settings"], self._settings)
        if not found and was_edited(header["code"], self._code):
            found = "its loss, its optimizer, or the code of its filter or problem has changed"
        if not found and len(arrays["losses"]) > updates:
            found = f"it has made {len(arrays['losses'])} updates, so ask for at least those"
        if found:
            raise ValueError(f"{self._path} holds another training: {found}. It was left as it is.")
        likes, structure = jax.tree.flatten(self._first[:2])
        leaves = (words_as_key(jnp.asarray(arrays[f"learner/{i}"]), x) for i, x in enumerate(likes))
        learner, earlier = jax.tree.unflatten(structure, leaves)
        return Progress(learner, earlier, tuple(arrays["losses"].tolist()))

    def write(self, progress: Progress) -> None:
        if self._path is not None:
            ((name, version),) = FORMAT.items()
            header = {"format": name, "version": version, "versions": versions()}
            header |= {"settings": self._settings, "code": dict(self._code)}
            leaves = enumerate(jax.tree.leaves(progress[:2]))
            arrays = {f"learner/{i}": key_as_words(x) for i, x in leaves}
            archive.write(self._path, header, arrays | {"losses": np.array(progress.losses)})


def _first_update(task: Task, learner: Learner, *, rule: Rule) -> tuple[Parameters, Array]:
    """What stands for all the code: the change that one trial makes, and its loss."""
    keys = jax.random.key(0)[None]
    carries = jax.vmap(rule.begin, (None, 0))(task, keys)
    moved, _, loss = rule.update(task, learner, keys, carries, jnp.int32(0), Builder())
    return jax.tree.map(jnp.subtract, moved.parameters, learner.parameters), loss
