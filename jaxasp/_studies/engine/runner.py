"""Run batches of trials and add them up, on every core, device and host."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.checks import check_choice
from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import cast
from jaxasp._core.user_code import traces
from jaxasp._execution import hosts, sizing
from jaxasp._execution.devices import local_devices
from jaxasp._execution.program import allowed
from jaxasp._execution.report import listening
from jaxasp._execution.sharding import on_devices, place
from jaxasp._execution.threads import ahead, workers
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._studies.engine import batch, vetting
from jaxasp._studies.engine.moments import Moments, absolute, merge
from jaxasp._studies.problems.base import Problem, Trial

RECORDS = ("mse", "excess_mse", "msd", "mean_weights")

_begin = on_devices("drawing", batch.begin, "steps", "layout", shared=2)
_draw = on_devices("drawing", batch.draw, "layout", shared=2, spent=2)
_draw_whole = on_devices("drawing", batch.draw_whole, "steps", "layout", shared=2)
_advance = on_devices("filtering with", batch.advance, "layout", shared=3)


class Totals(NamedTuple):
    """What some trials of one filter add up to."""

    moments: dict[str, Moments]
    diverged: Any


def add(first: Sequence[Totals], second: Sequence[Totals]) -> list[Totals]:
    """An older checkpoint may lack a series that is measured now, which is then dropped."""
    return [
        Totals(
            {name: merge(a.moments[name], b.moments[name]) for name in a.moments},
            np.int64(a.diverged) + b.diverged,
        )
        for a, b in zip(first, second, strict=True)
    ]


def _sketch(problem: Problem, steps: int) -> tuple[Any, Trial]:
    carry = problem._begin(jax.random.key(0, impl="threefry2x32"), steps, steps)
    return problem._next(carry, jnp.int32(0), 1)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _initial(algorithm: Filter, trial: Trial, devices: int, width: int) -> batch.Running:
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., None], (devices, *x.shape, width)),
        batch.initial(algorithm, trial),
    )


@functools.lru_cache(256)
def _met(structure: Any, data: Any) -> threading.Event:
    return threading.Event()


class Engine:
    """The programs and constants of one study."""

    def __init__(
        self,
        filters: Sequence[Filter],
        problem: Problem,
        *,
        trials: int,
        steps: int,
        seed: int,
        record: Sequence[str] | None,
        every: int,
    ) -> None:
        stated, problem = problem._floor() is not None, problem._for_steps(steps)
        alone = traces.remembered(vetting.vet_problem, problem, steps=steps, many=trials > 1)
        carry, trial = traces.shapes(_sketch, problem, steps=steps)
        trial = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), trial)
        filters = [cast(algorithm, trial.desired.dtype) for algorithm in filters]
        self.record, self.dtype = _resolve(record, trial), trial.desired.dtype.name
        vetted = [traces.remembered(vetting.vet_filter, algorithm, trial) for algorithm in filters]
        alone = alone or any(vetted)
        self.trials, self.steps, self.devices = trials, steps, local_devices()[: alone or None]

        states = [traces.shapes(batch.initial, algorithm, trial).state for algorithm in filters]
        weights = max(sizing.size_of(state.weights) for state in states)
        moving = trial.plant if np.ndim(trial.plant) == 2 else None
        footprint = sizing.Footprint(
            hot=max(map(sizing.size_of, jax.tree.leaves(states))),
            held=sizing.size_of((states, carry)),
            per_step=2 * sizing.size_of(trial.replace(past=None, plant=moving))
            + weights * ("mean_weights" in self.record),
        )
        block = math.lcm(*(block_length(algorithm) or 1 for algorithm in filters))
        share = -(-trials // hosts.count())
        sizes = sizing.choose(footprint, share, steps, block, self.devices)
        if alone:  # with no padding, so that each effect happens once, and in order
            sizes = sizing.Sizes(width=1, chunk=steps + -steps % block, threads=1)
        self.threads, self.span = sizes.threads, sizes.width * len(self.devices)
        self.draw_ahead = sizes.draw_ahead and sizes.chunk < steps
        cpu = sizing.accelerator_memory(self.devices[0]) is None
        gaps, noise = problem._has_gaps(), "excess_mse" in self.record and not stated
        self.layout = batch.Layout(*sizes[:2], every, self.record, gaps, cpu, alone, noise)

        shape = len(self.devices), sizes.width
        self.initial = [
            place(_initial(f, trial, *shape), self.devices, split=True) for f in filters
        ]
        self.filters = [place(algorithm, self.devices) for algorithm in filters]
        constants = problem, np.uint32(seed), np.int32(steps)
        self.problem, self.seed, self.last = place(constants, self.devices)
        self.sketch = trial
        self.limit, self.cancelled = allowed("lanes"), threading.Event()

    def simulate(self, first: int, report: Callable[[float], Any]) -> list[Totals]:
        """One batch, from the trial of index ``first``."""
        devices, layout, limit = self.devices, self.layout, self.limit
        indices = first + np.arange(self.span).reshape(len(devices), -1)
        counted, starts = indices < self.trials, range(0, self.steps, layout.chunk)
        statics = {"layout": layout, "devices": devices}
        trials = self.problem, self.seed, indices.astype(np.uint32)

        def drawn() -> Iterator[tuple[np.int32, Trial]]:
            if len(starts) == 1:
                yield np.int32(0), _draw_whole.within(limit, *trials, steps=self.steps, **statics)
                return
            carry = _begin.within(limit, *trials, steps=self.steps, **statics)
            for start in map(np.int32, starts):
                carry, trial = _draw.within(limit, self.problem, start, carry, **statics)
                yield start, trial

        running, chunks = list(self.initial), []
        for start, trial in ahead(drawn()) if self.draw_ahead else drawn():
            results = []
            for i, algorithm in enumerate(self.filters):
                arguments = algorithm, start, self.last, running[i], trial, counted
                running[i], *result = _advance.within(limit, *arguments, **statics)
                results.append(result)
            chunks.append(results)
            if len(chunks) > 1:  # wait for the one before, or queued chunks could fill the memory
                chunks[-2] = jax.tree.map(np.asarray, chunks[-2])
            if self.cancelled.is_set():
                return []
            report(counted.sum() / len(starts))
        return self._collect(chunks)

    def _compile(self, i: int) -> None:
        """Run one filter on zeros. Any error will come again from the study itself."""
        shape = len(self.devices), self.layout.width
        blank = batch.blank(self.sketch, self.layout, shape[0])
        blank = place(blank, self.devices, split=True) if shape[0] > 1 else blank
        arguments = self.filters[i], np.int32(0), self.last, self.initial[i], blank
        statics = {"layout": self.layout, "devices": self.devices}
        with listening():  # so that `explain` lists the parts in their own order
            _advance.within(self.limit, *arguments, np.zeros(shape, bool), **statics)

    def _not_yet_compiled(self) -> Iterator[int]:
        """One of each kind of filter that is new. A user's own may not expect zeros."""
        if self.layout.alone or self.limit.form == "plain":
            return
        data = self.layout, self.dtype, *map(np.shape, vars(self.sketch).values())
        for i, algorithm in enumerate(self.filters):
            met = _met(jax.tree.structure(algorithm), data)
            if not met.is_set() and is_ours(algorithm):
                met.set()
                yield i

    def _collect(self, chunks: list[Any]) -> list[Totals]:
        """Join the chunks, less their padding, and add up the devices."""
        chunk, every = self.layout.chunk, self.layout.every
        kept = [
            len(range(start + -start % every, min(start + chunk, self.steps), every))
            for start in range(0, self.steps, chunk)
        ]

        def joined(name: str, parts: list[Moments], device: int) -> Moments:
            whole = Moments._make(
                np.concatenate([np.asarray(x)[device, :n] for x, n in zip(xs, kept, strict=True)])
                for xs in zip(*parts, strict=True)
            )
            return absolute(whole) if name in batch.SQUARES else whole

        def totals(results: Any, device: int) -> Totals:
            names, diverged = results[-1]
            series = {name: joined(name, [x[name] for x, _ in results], device) for name in names}
            return Totals(series, np.asarray(diverged)[device])

        by_filter, devices = list(zip(*chunks, strict=True)), range(len(self.devices))
        return functools.reduce(add, ([totals(x, i) for x in by_filter] for i in devices))

    def rounds(self, done: int, report: Callable[[float], Any]) -> Generator[tuple[int, Any]]:
        """The trials done so far, and what the latest added. The order is always the same."""
        stride, offset = self.span * hosts.count(), self.span * hosts.index()

        def finish(first: int, wait: Callable[[], list[Totals]]) -> tuple[int, Any]:
            totals = functools.reduce(add, hosts.from_all(wait()))
            return min(first + stride, self.trials), totals

        queue: collections.deque[Any] = collections.deque()
        with workers(self.threads) as start, workers(sizing.cores(), "compiling") as meanwhile:
            try:
                for i in self._not_yet_compiled():  # side by side with the first drawing
                    meanwhile(functools.partial(self._compile, i))
                for first in range(done, self.trials, stride):
                    job = functools.partial(self.simulate, first + offset, report)
                    queue.append((first, start(job)))
                    if len(queue) > 2 * self.threads:
                        yield finish(*queue.popleft())
                while queue:
                    yield finish(*queue.popleft())
            finally:
                self.cancelled.set()


def _resolve(record: Sequence[str] | None, trial: Trial) -> tuple[str, ...]:
    """The curves to record. The MSE is always one."""
    lacking = {name: part for name, part in batch.NEEDS.items() if getattr(trial, part) is None}
    if record is None:
        return tuple(name for name in RECORDS[:3] if name not in lacking)
    record = [record] if isinstance(record, str) else record
    for name in record:
        check_choice("record", name, RECORDS)
        if name in lacking:
            raise ValueError(f"Recording {name} needs a problem that gives Trial.{lacking[name]}.")
    return tuple(name for name in RECORDS if name == "mse" or name in record)
