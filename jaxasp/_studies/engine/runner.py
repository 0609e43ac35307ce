"""Run batches of trials and add them up, on every core, device and host."""

import collections
import functools
import logging
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import cast
from jaxasp._execution import hosts, memory, sizing
from jaxasp._execution.devices import local_devices
from jaxasp._execution.report import listening
from jaxasp._execution.sharding import place
from jaxasp._execution.threads import ahead, workers
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import batch, room
from jaxasp._studies.engine.moments import Moments, Totals, absolute, add
from jaxasp._studies.engine.plan import ADVANCE, BEGIN, DRAW, DRAW_WHOLE, Plan
from jaxasp._studies.problems.base import Problem, Trial

Report = Callable[[float], Any]  # takes the trials' worth of work that has just been done


@functools.partial(jax.jit, static_argnums=(2, 3))
def _initial(algorithm: Filter, trial: Trial, devices: int, width: int) -> batch.Running:
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., None], (devices, *x.shape, width)),
        batch.initial(algorithm, trial),
    )


@functools.lru_cache(256)
def _layouts_met(structure: Any) -> set[Any]:
    return set()


class Engine:
    """The constants of one study, on its devices, and the ``layout`` that now fits them."""

    def __init__(
        self, grids: Sequence[Sequence[Filter]], problem: Problem, *, seed: int, **study: Any
    ) -> None:
        self.plan = plan = Plan(grids, problem, local_devices(), **study)
        self.layout, self.threads, self.is_compiled = room.fitted(plan)
        self.span = self.layout.width * len(plan.devices)
        self.filters = [place(cast(x, plan.dtype), plan.devices) for xs in grids for x in xs]
        constants = plan.problem, np.uint32(seed), np.int32(plan.steps)
        self.problem, self.seed, self.last = place(constants, plan.devices)
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self._starts: dict[int, list[batch.Running]] = {}

    def rounds(self, done: int, report: Report) -> Generator[tuple[int, Any]]:
        """The trials done so far, and what the latest added. The order is always the same."""
        stride, offset = self.span * hosts.count(), self.span * hosts.index()

        def finish(first: int, wait: Callable[[], list[Totals]]) -> tuple[int, Any]:
            totals = functools.reduce(add, hosts.from_all(wait()))
            return min(first + stride, self.plan.trials), totals

        queue: collections.deque[Any] = collections.deque()
        with workers(self.threads) as start, workers(sizing.cores(), "compiling") as meanwhile:
            try:
                for i in self._not_yet_compiled():  # side by side with the first drawing
                    meanwhile(functools.partial(self._compile, i, self.layout))
                for first in range(done, self.plan.trials, stride):
                    job = functools.partial(self._span, first + offset, report)
                    queue.append((first, start(job)))
                    if len(queue) > 2 * self.threads:
                        yield finish(*queue.popleft())
                while queue:
                    yield finish(*queue.popleft())
            finally:
                self.cancelled.set()

    def _span(self, first: int, report: Report) -> list[Totals]:
        """The trials of one round: one batch, or several if the memory has run out."""
        end, reported = min(first + self.span, self.plan.trials), 0.0
        totals: list[Totals] = []

        def tally(work: float) -> None:
            nonlocal reported
            reported += work
            report(work)

        while (first < end or not totals) and not self.cancelled.is_set():
            layout, reported = self.layout, 0.0
            try:
                latest = self._batch(first, end, layout, tally)
            except Exception as error:
                if not memory.is_exhausted(error):
                    raise
                report(-reported)
                self._give_way(layout, error)
                continue
            totals = add(totals, latest) if totals and latest else latest
            first += layout.width * len(self.plan.devices)
        return totals

    def _give_way(self, layout: batch.Layout, error: Exception) -> None:
        """Halve a layout that has run out of memory, unless another thread has just done so."""
        if (smaller := self.plan.halved(layout)) is None:
            raise memory.TooLarge(
                f"The memory ran out with one trial at a time ({error!s:.200}). Make the filter "
                "smaller, take fewer grid points, or free the device of other work."
            ) from error
        with self._lock:
            if self.layout == layout:
                self.layout, self._starts = smaller, {}
                logging.getLogger("jaxasp").warning(
                    f"The memory ran out, so the study goes on in smaller batches "
                    f"(trials × steps = {smaller.width} × {smaller.chunk})."
                )

    def _start(self, width: int) -> list[batch.Running]:
        """The states before the first step, which all batches share."""
        with self._lock:
            if width not in self._starts:
                trial = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.plan.sketch)
                devices = self.plan.devices
                starts = (_initial(x, trial, len(devices), width) for x in self.filters)
                self._starts = {width: [place(x, devices, split=True) for x in starts]}
            return self._starts[width]

    def _drawn(self, indices: np.ndarray, layout: batch.Layout) -> Iterator[Trial]:
        limit, steps = self.plan.limit, self.plan.steps
        statics = {"layout": layout, "devices": self.plan.devices}
        trials = self.problem, self.seed, indices.astype(np.uint32)
        if layout.chunk >= steps:
            yield DRAW_WHOLE.within(limit, *trials, steps=steps, **statics)
            return
        carry = BEGIN.within(limit, *trials, steps=steps, **statics)
        for start in map(np.int32, range(0, steps, layout.chunk)):
            carry, trial = DRAW.within(limit, self.problem, start, carry, **statics)
            yield trial

    def _batch(self, first: int, end: int, layout: batch.Layout, report: Report) -> list[Totals]:
        """One batch, from the trial of index ``first``. Those from ``end`` on are padding."""
        plan, statics = self.plan, {"layout": layout, "devices": self.plan.devices}
        indices = first + np.arange(len(plan.devices) * layout.width).reshape(-1, layout.width)
        counted, starts = indices < end, range(0, plan.steps, layout.chunk)
        work = counted.sum() / (len(starts) * len(self.filters))
        drawn = self._drawn(indices, layout)
        drawn = ahead(drawn) if plan.draw_ahead and len(starts) > 1 else drawn
        running: list[batch.Running] = []
        chunks: list[tuple[int, Any]] = []
        for start, trial in zip(starts, drawn, strict=True):
            running, results = running or list(self._start(layout.width)), []
            for i, algorithm in enumerate(self.filters):
                arguments = algorithm, np.int32(start), self.last, running[i], trial, counted
                running[i], *result = ADVANCE.within(plan.limit, *arguments, **statics)
                results.append(result)
                if self.cancelled.is_set():
                    return []
                report(work)
            if chunks:  # wait for the one before, or queued chunks could fill the memory
                kept, before = chunks.pop()
                before = jax.tree.map(np.asarray, before)
                chunks += [(kept, before)] if kept else []
            stop = min(start + layout.chunk, plan.steps)
            chunks.append((len(range(start + -start % layout.every, stop, layout.every)), results))
        return _collected(chunks, len(plan.devices))

    def _compile(self, i: int, layout: batch.Layout) -> None:
        """Run one filter on zeros. Any error will come again from the study itself."""
        devices, shape = self.plan.devices, (len(self.plan.devices), layout.width)
        blank = batch.blank(self.plan.sketch, layout, shape[0])
        blank = place(blank, devices, split=True) if shape[0] > 1 else blank
        arguments = self.filters[i], np.int32(0), self.last, self._start(layout.width)[i], blank
        statics = {"layout": layout, "devices": devices}
        with listening():  # so that `explain` lists the parts in their own order
            ADVANCE.within(self.plan.limit, *arguments, np.zeros(shape, bool), **statics)

    def _not_yet_compiled(self) -> Iterator[int]:
        """One of each kind of filter that is new. A user's own may not expect zeros."""
        if self.is_compiled or self.layout.alone or self.plan.limit.form == "plain":
            return
        data = self.layout, self.plan.dtype, *map(np.shape, vars(self.plan.sketch).values())
        for i, algorithm in enumerate(self.filters):
            met = _layouts_met(jax.tree.structure(algorithm))
            if data not in met and is_ours(algorithm):
                met.add(data)
                yield i


def _collected(chunks: Sequence[tuple[int, Any]], devices: int) -> list[Totals]:
    """Join the chunks, of which so many points each are kept, and add up the devices."""
    kept, results = zip(*chunks, strict=True)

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

    by_filter = list(zip(*results, strict=True))
    return functools.reduce(add, ([totals(x, i) for x in by_filter] for i in range(devices)))
