"""Run batches of one problem's trials through every filter, on this host's devices."""

import collections
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.pytree import cast
from jaxasp._execution import Builder, Program
from jaxasp._execution.scheduling import memory
from jaxasp._execution.scheduling.sharding import place
from jaxasp._execution.scheduling.threads import ahead
from jaxasp._filters.contract.base import Filter
from jaxasp._studies import streams
from jaxasp._studies.engine import batch, tiles
from jaxasp._studies.engine.collect import Collector
from jaxasp._studies.engine.plan import ADVANCE, BEGIN, DRAW, DRAW_AND_ADVANCE, DRAW_WHOLE, Plan
from jaxasp._studies.engine.records import Summary
from jaxasp._studies.engine.room import Fit
from jaxasp._studies.engine.totals import Totals, add
from jaxasp._studies.problems.base import Trial, trial_key

Report = Callable[[float], Any]  # takes the trials' worth of work that has just been done


def _initial(
    algorithm: Filter,
    trial: Trial,
    weights: Any,
    *,
    layout: batch.Layout,
    devices: int,
    build: Builder,
) -> batch.Running:
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., None], (devices, layout.groups, *x.shape, layout.width)),
        batch.initial(algorithm, trial, weights, layout.gaps),
    )


def _with_own_streams(
    running: batch.Running, seed: Any, indices: Any, *, keys: tuple[int, ...], build: Builder
) -> batch.Running:
    def one(state: Any, index: Any) -> Any:
        return streams.folded(state, keys, trial_key(seed, index))

    state = jax.vmap(jax.vmap(jax.vmap(one, -1, -1)))(running.state, indices)
    return running._replace(state=state)


_INITIAL = Program("", _initial, "layout", "devices")
_WITH_OWN_STREAMS = Program("", _with_own_streams, "keys")


class Shared:
    """The filters and their first states on the devices, which like problems have in common."""

    def __init__(self, grids: Sequence[Sequence[Filter]]) -> None:
        self._grids, self.lock = grids, threading.RLock()
        self._filters: dict[Any, list[Filter]] = {}
        self.starts: dict[Any, list[batch.Running]] = {}

    def filters(self, plan: Plan) -> list[Filter]:
        if (key := (plan.dtype, plan.devices)) not in self._filters:
            filters = (cast(x, plan.dtype) for points in self._grids for x in points)
            self._filters[key] = [place(algorithm, plan.devices) for algorithm in filters]
        return self._filters[key]

    def start(self, plan: Plan, layout: batch.Layout) -> list[batch.Running]:
        devices = plan.devices
        sizes = batch.Layout(layout.width, 0, 0, (), layout.gaps, groups=layout.groups)
        key = plan.setup, devices, sizes, plan.weights is None or plan.weights.tobytes()
        with self.lock:
            if key not in self.starts:
                trial = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), plan.sketch)
                given = {"layout": sizes, "devices": len(devices)}
                starts = [_INITIAL(x, trial, plan.weights, **given) for x in self.filters(plan)]
                if len(devices) > 1:
                    starts = place(starts, devices, split=True)
                self.starts[key] = starts
            return self.starts[key]


class Engine:
    """The constants of one problem, on its devices, and the ``layout`` that now fits them."""

    def __init__(
        self, plan: Plan, fit: Fit, seed: int, shared: Shared, cancelled: threading.Event
    ) -> None:
        self.plan, self.shared, self.cancelled = plan, shared, cancelled
        self.layout, self.threads = fit
        self.span, self.filters = self._span(self.layout), shared.filters(plan)
        self.keys = [streams.keys_in(x, plan.setup, plan.layout.gaps) for x in self.filters]
        constants = plan.problem, plan.metrics, np.uint32(seed)
        self.problem, self.metrics, self.seed = place(constants, plan.devices)
        self._kept: set[Any] = set()  # so that nothing compiles twice, however large a grid is

    def _span(self, layout: batch.Layout) -> int:
        """The trials of a batch."""
        return len(self.plan.devices) * min(self.plan.groups, layout.groups) * layout.width

    def run(self, first: int, end: int, report: Report) -> list[Totals]:
        """The totals of each filter for a range of trials, which may be empty."""
        reported = 0.0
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
            first += self._span(layout)
        return totals

    def _give_way(self, layout: batch.Layout, error: Exception) -> None:
        """Halve a layout that has run out of memory, unless another thread has just done so."""
        if (smaller := self.plan.halved(layout)) is None:
            raise memory.TooLarge(
                f"The memory ran out with one trial at a time ({error!s:.200}). Make the filter "
                "smaller, take fewer grid points, or free the device of other work."
            ) from error
        with self.shared.lock:
            if self.layout == layout:
                self.layout, self.shared.starts = smaller, {}
                logging.getLogger("jaxasp").warning(
                    f"The memory ran out, so the study goes on in smaller batches "
                    f"(trials × steps = {smaller.width} × {smaller.tiles * smaller.chunk})."
                )

    def _batch(self, first: int, end: int, layout: batch.Layout, report: Report) -> list[Totals]:
        """One batch, from the trial of index ``first``. Those from ``end`` on are padding."""
        plan, count = self.plan, min(end - first, self._span(layout))
        groups = max(-(-count // (len(plan.devices) * layout.width)), 1)
        places = np.full((len(plan.devices), layout.groups, layout.width), count)
        live = places[:, :groups]
        live[:] = np.arange(live.size).reshape(live.shape)
        counted = places < count
        extents = tiles.extents(groups, plan.steps, layout.chunk, layout.tiles)
        work = counted.sum() / (len(extents) * len(self.filters))
        collectors = [Collector(counted[:, :groups], layout) for _ in self.filters]
        pending: collections.deque[tuple[int, Any, Any]] = collections.deque()
        for call in self._calls((first + places).astype(np.uint32), counted, extents, layout):
            pending.append(call)
            if len(pending) > len(self.filters):  # wait, or queued calls could fill the memory
                i, *earlier = pending.popleft()
                collectors[i].take(*earlier)
            if self.cancelled.is_set():
                return []
            report(work)
        for i, *earlier in pending:
            collectors[i].take(*earlier)
        return [collector.totals() for collector in collectors]

    def _calls(
        self, indices: np.ndarray, counted: np.ndarray, extents: list[Any], layout: batch.Layout
    ) -> Iterator[tuple[int, Summary, np.ndarray]]:
        """For each call: which filter it is of, the summary of its tiles, and its extent."""
        plan = self.plan

        def call(program: Program, *args: Any, **statics: Any) -> Any:
            self._kept.add(program.jit_for(*args))
            return program.within(plan.limit, *args, layout=layout, devices=plan.devices, **statics)

        is_whole, seeded = plan.is_one_tile(layout), (self.problem, self.seed, extents[0], indices)
        drawn = call(DRAW_WHOLE if is_whole else BEGIN, *seeded, steps=plan.stated_steps)
        running = [
            _WITH_OWN_STREAMS(start, self.seed, indices, keys=keys) if keys else start
            for start, keys in zip(self.shared.start(plan, layout), self.keys, strict=True)
        ]
        if plan.is_fused and not is_whole:
            carries = drawn, running[0]
            for extent in extents:
                shared = self.filters[0], extent, self.metrics, self.problem
                changes, summary = call(DRAW_AND_ADVANCE, *shared, carries, counted)
                carries = tiles.updated(carries, changes)
                yield 0, summary, extent
            return

        def chunks(carry: Any) -> Iterator[Trial]:
            for extent in extents:
                changes, trials = call(DRAW, self.problem, extent, carry)
                carry = tiles.updated(carry, changes)
                yield trials

        data = iter([drawn]) if is_whole else chunks(drawn)
        data = ahead(data) if plan.draw_ahead and len(extents) > 1 else data
        for extent, trials in zip(extents, data, strict=True):
            for i, algorithm in enumerate(self.filters):
                own = running[i], trials, counted
                changes, summary = call(ADVANCE, algorithm, extent, self.metrics, *own)
                running[i] = tiles.updated(running[i], changes)
                yield i, summary, extent
