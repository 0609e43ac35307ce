"""Run a study's trials, a batch at a time, on every core, device and host."""

import collections
import contextlib
import functools
import itertools
import logging
import threading
from collections.abc import Callable, Generator, Iterator, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxasp._core.pytree import PyTree, cast
from jaxasp._execution import Program
from jaxasp._execution.scheduling import hosts, memory, sizing
from jaxasp._execution.scheduling.sharding import place
from jaxasp._execution.scheduling.threads import ahead, in_order
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import batch, tiles
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.stacks import Stack, alike, stacked
from jaxasp._studies.engine.trial import Carry
from jaxasp._studies.problems.base import Trial
from jaxasp._studies.problems.drawing import Source
from jaxasp._studies.sums.fetch import Stretch, by_point, fetch, joined
from jaxasp._studies.sums.tile import Summary
from jaxasp._studies.sums.totals import Totals, add

Report = Callable[[float], object]  # takes the trials' worth of work that has just been done


class Runner:
    """It has a plan for each problem. Totals are listed by problem, and then by filter."""

    def __init__(self, plans: Sequence[Plan], filters: Sequence[Filter], seed: int) -> None:
        self.plans = [_placed(plan) for plan in plans]
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self._seed = np.uint32(seed)
        self._count = len(filters)
        self._stacks = {key: _stacks(filters, *key) for key in set(map(_placing, plans))}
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
        layout, stacks = plan.layout, self._stacks[_placing(plan)]
        count = min(end - first, plan.span)
        groups = max(-(-count // (len(plan.devices) * layout.width)), 1)
        places = np.full((len(plan.devices), layout.groups, layout.width), count)
        live = places[:, :groups]
        live[:] = np.arange(live.size).reshape(live.shape)
        indices, counted = (first + places).astype(np.uint32), places < count
        extents = tiles.extents(groups, plan.request.steps, layout.chunk, layout.tiles)

        stretches: list[list[Stretch]] = [[] for _ in range(self._count)]
        pending: collections.deque[tuple[Stack, Summary, np.ndarray]] = collections.deque()
        work, waiting = counted.sum() / (len(extents) * self._count), 0

        def wait() -> int:
            stack, summary, extent = pending.popleft()
            parts = by_point(summary, stack.points) if stack.points else [summary]
            for i, part in zip(stack.places, parts, strict=True):
                stretches[i].append(fetch(part, extent, layout.chunk, plan.request.kept.every))
            report(work * len(stack.places))
            return sizing.size_of(summary)

        for call in self._calls(plan, stacks, indices, counted, extents):
            pending.append(call)
            waiting += sizing.size_of(call[1])
            if len(pending) > len(stacks) and waiting > plan.backlog:
                waiting -= wait()
            if self.cancelled.is_set():
                return []
        while pending:
            wait()
        return [joined(own, counted[:, :groups], first) for own in stretches]

    def _calls(
        self,
        plan: Plan,
        stacks: list[Stack],
        indices: np.ndarray,
        counted: np.ndarray,
        extents: list[np.ndarray],
    ) -> Iterator[tuple[Stack, Summary, np.ndarray]]:
        """For each call: which filters it is of, the summary of its tiles, and its extent."""
        problem, measures, layout, setup = plan.problem, plan.measures, plan.layout, plan.setup
        call = functools.partial(self._call, plan)

        def chunks(source: Source) -> Iterator[Trial]:
            for extent in extents:
                given = problem, extent, source
                changes, data = call(batch.DRAW, *given, unused=measures.unused, layout=layout)
                source = tiles.updated(source, changes)
                yield data

        @functools.cache
        def begun(points: int | None) -> Source:
            given = problem, self._seed, extents[0], indices
            return call(batch.BEGIN, *given, steps=plan.stated_steps, points=points, layout=layout)

        carries = list(self._first_carries(plan, stacks, indices))
        drawn: Iterator[Trial | None] = itertools.repeat(None, len(extents))
        if plan.shares_data:
            drawn = chunks(begun(None))
            drawn = ahead(drawn) if plan.draw_ahead and len(extents) > 1 else drawn
        else:
            pairs = zip(carries, stacks, strict=True)
            carries = [carry._replace(source=begun(stack.points)) for carry, stack in pairs]
        begun.cache_clear()
        shared = None if plan.shares_data else problem, measures
        statics = {"setup": setup, "kept": plan.request.kept, "layout": layout}
        for extent, data in zip(extents, drawn, strict=True):
            for i, stack in enumerate(stacks):
                given = stack.algorithm, extent, *shared, carries[i], data, counted
                changes, summary = call(batch.ADVANCE, *given, points=stack.points, **statics)
                carries[i] = tiles.updated(carries[i], changes)
                yield stack, summary, extent

    def _first_carries(self, plan: Plan, stacks: list[Stack], indices: np.ndarray) -> list[Carry]:
        """Unless a filter is random, they serve for every batch and for like problems."""
        weights, statics = plan.weights, {"setup": plan.setup, "gaps": plan.measures.gaps}
        start = functools.partial(self._call, plan, batch.START_FILTER, **statics)
        given = weights, self._seed, indices
        carries = (start(x.algorithm, *given, points=x.points) for x in stacks)
        if plan.is_random:
            return list(carries)
        key = *statics.values(), _placing(plan), indices.shape, weights is None or weights.tobytes()
        with self._lock:
            if key not in self._starts:
                self._starts[key] = list(carries)
            return self._starts[key]

    def _call(self, plan: Plan, program: Program, *args: PyTree, **statics: object) -> PyTree:
        self._compiled.add(program.jit_for(*args))
        return program.within(plan.limit, *args, devices=plan.devices, **statics)


def _placing(plan: Plan) -> tuple[DTypeLike, tuple[jax.Device, ...], bool]:
    return plan.setup.dtype, plan.devices, plan.stacks


def _stacks(
    filters: Sequence[Filter], dtype: DTypeLike, devices: tuple[jax.Device, ...], together: bool
) -> list[Stack]:
    filters = [cast(algorithm, dtype) for algorithm in filters]
    stacks = (stacked(filters, places) for places in alike(filters, together))
    return [x._replace(algorithm=place(x.algorithm, devices)) for x in stacks]


def _placed(plan: Plan) -> Plan:
    """With its constants on its devices."""
    problem, measures = place((plan.problem, plan.measures), plan.devices)
    return plan._replace(problem=problem, measures=measures)
