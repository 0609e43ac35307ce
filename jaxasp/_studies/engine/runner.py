"""Run a study's trials, a batch at a time, on every core, device and host."""

import collections
import contextlib
import functools
import itertools
import logging
import threading
from collections.abc import Callable, Generator, Iterator, Sequence

import numpy as np

from jaxasp._core.pytree import PyTree, cast
from jaxasp._execution import Program
from jaxasp._execution.scheduling import hosts, memory
from jaxasp._execution.scheduling.sharding import place
from jaxasp._execution.scheduling.threads import ahead, in_order
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import batch, tiles
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.trial import Carry
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.drawing import Source
from jaxasp._studies.sums.fetch import Stretch, fetch, joined
from jaxasp._studies.sums.tile import Summary
from jaxasp._studies.sums.totals import Totals, add

Report = Callable[[float], object]  # takes the trials' worth of work that has just been done


class Runner:
    """It has a plan for each problem. Totals are listed by problem, and then by filter."""

    def __init__(self, plans: Sequence[Plan], filters: Sequence[Filter], seed: int) -> None:
        self.plans = [_placed(plan) for plan in plans]
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self._seed = np.uint32(seed)
        self._filters = {
            (dtype, devices): [place(cast(algorithm, dtype), devices) for algorithm in filters]
            for dtype, devices in {(plan.setup.dtype, plan.devices) for plan in plans}
        }
        self._starts: dict[tuple[object, ...], list[Carry]] = {}
        self._compiled: set[object] = set()  # so that nothing compiles twice in a large grid

    def rounds(self, done: int, report: Report) -> Generator[tuple[int, list[Totals]]]:
        """The trials done so far, and what the latest added. The order is always the same."""
        trials, count = self.plans[0].request.trials, len(self.plans)
        span, stride, offset = hosts.share(max(plan.span for plan in self.plans))

        def run(first: int) -> list[Totals]:
            trial_range, share = (first, min(first + span, trials)), lambda x: report(x / count)
            runs = (self._run(number, *trial_range, share) for number in range(count))
            return [totals.in_one_piece() for results in runs for totals in results]

        firsts, threads = range(done, trials, stride), min(plan.threads for plan in self.plans)
        jobs = (functools.partial(run, first + offset) for first in firsts)
        with contextlib.closing(in_order(jobs, threads, self.cancelled.set)) as results:
            for first, latest in zip(firsts, results, strict=True):
                yield min(first + stride, trials), functools.reduce(add, hosts.from_all(latest))

    def _run(self, number: int, first: int, end: int, report: Report) -> list[Totals]:
        """One problem's totals for a range of trials, which may be empty."""
        totals: list[Totals] = []
        reported = 0.0

        def tally(work: float) -> None:
            nonlocal reported
            reported += work
            report(work)

        while (first < end or not totals) and not self.cancelled.is_set():
            plan, reported = self.plans[number], 0.0
            try:
                latest = self._batch(plan, first, end, tally)
            except Exception as error:
                if not memory.is_exhausted(error):
                    raise
                report(-reported)
                self._give_way(number, plan, error)
                continue
            totals = add(totals, latest) if totals and latest else latest
            first += plan.span
        return totals

    def _give_way(self, number: int, plan: Plan, error: Exception) -> None:
        """Halve a plan that has run out of memory, unless another thread has just done so."""
        if (smaller := plan.halved()) is None:
            raise memory.TooLarge(
                f"The memory ran out with one trial at a time ({error!s:.200}). Make the filter "
                "smaller, take fewer grid points, or free the device of other work."
            ) from error
        with self._lock:
            if self.plans[number] is plan:
                self.plans[number], self._starts, layout = smaller, {}, smaller.layout
                logging.getLogger("jaxasp").warning(
                    f"The memory ran out, so the study goes on in smaller batches "
                    f"(trials × steps = {layout.width} × {layout.tiles * layout.chunk})."
                )

    def _batch(self, plan: Plan, first: int, end: int, report: Report) -> list[Totals]:
        """One batch, from the trial of index ``first``. Those from ``end`` on are padding."""
        layout, filters = plan.layout, self._filters[plan.setup.dtype, plan.devices]
        count = min(end - first, plan.span)
        groups = max(-(-count // (len(plan.devices) * layout.width)), 1)
        places = np.full((len(plan.devices), layout.groups, layout.width), count)
        live = places[:, :groups]
        live[:] = np.arange(live.size).reshape(live.shape)
        indices, counted = (first + places).astype(np.uint32), places < count
        extents = tiles.extents(groups, plan.request.steps, layout.chunk, layout.tiles)

        stretches: list[list[Stretch]] = [[] for _ in filters]
        pending: collections.deque[tuple[int, Summary, np.ndarray]] = collections.deque()

        def wait() -> None:
            i, summary, extent = pending.popleft()
            stretches[i].append(fetch(summary, extent, layout.chunk, plan.request.kept.every))

        work = counted.sum() / (len(extents) * len(filters))
        for call in self._calls(plan, filters, indices, counted, extents):
            pending.append(call)
            if len(pending) > len(filters):  # or queued calls could fill the memory
                wait()
            if self.cancelled.is_set():
                return []
            report(work)
        while pending:
            wait()
        return [joined(own, counted[:, :groups]) for own in stretches]

    def _calls(
        self,
        plan: Plan,
        filters: list[Filter],
        indices: np.ndarray,
        counted: np.ndarray,
        extents: list[np.ndarray],
    ) -> Iterator[tuple[int, Summary, np.ndarray]]:
        """For each call: which filter it is of, the summary of its tiles, and its extent."""
        problem, measures, layout, setup = plan.problem, plan.measures, plan.layout, plan.setup
        call = functools.partial(self._call, plan)

        def chunks(source: Source) -> Iterator[Trial]:
            for extent in extents:
                given = problem, extent, source
                changes, data = call(batch.DRAW, *given, unused=measures.unused, layout=layout)
                source = tiles.updated(source, changes)
                yield data

        given = problem, self._seed, extents[0], indices
        source = call(batch.BEGIN, *given, steps=plan.stated_steps, layout=layout)
        carries = list(self._first_carries(plan, filters, indices))
        drawn: Iterator[Trial | None] = itertools.repeat(None, len(extents))
        if plan.shares_data:
            drawn = (
                ahead(chunks(source)) if plan.draw_ahead and len(extents) > 1 else chunks(source)
            )
        else:
            carries = [carry._replace(source=source) for carry in carries]
        shared = None if plan.shares_data else problem, measures
        statics = {"setup": setup, "kept": plan.request.kept, "layout": layout}
        for extent, data in zip(extents, drawn, strict=True):
            for i, algorithm in enumerate(filters):
                own = carries[i], data, counted
                changes, summary = call(batch.ADVANCE, algorithm, extent, *shared, *own, **statics)
                carries[i] = tiles.updated(carries[i], changes)
                yield i, summary, extent

    def _first_carries(self, plan: Plan, filters: list[Filter], indices: np.ndarray) -> list[Carry]:
        """Unless a filter is random, they serve for every batch and for like problems."""
        weights, statics = plan.weights, {"setup": plan.setup, "gaps": plan.measures.gaps}
        given = weights, self._seed, indices
        carries = (self._call(plan, batch.START_FILTER, x, *given, **statics) for x in filters)
        if plan.is_random:
            return list(carries)
        key = *statics.values(), plan.devices, indices.shape, weights is None or weights.tobytes()
        with self._lock:
            if key not in self._starts:
                self._starts[key] = list(carries)
            return self._starts[key]

    def _call(self, plan: Plan, program: Program, *args: PyTree, **statics: object) -> PyTree:
        self._compiled.add(program.jit_for(*args))
        return program.within(plan.limit, *args, devices=plan.devices, **statics)


def _placed(plan: Plan) -> Plan:
    """With its constants on its devices."""
    problem, measures = place((plan.problem, plan.measures), plan.devices)
    return plan._replace(problem=problem, measures=measures)
