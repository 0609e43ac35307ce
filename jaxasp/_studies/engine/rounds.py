"""Give a study's trials, a round at a time, to every core and host."""

import contextlib
import functools
import threading
from collections.abc import Generator, Sequence
from typing import Any

from jaxasp._execution.scheduling import hosts
from jaxasp._execution.scheduling.devices import local_devices
from jaxasp._execution.scheduling.threads import in_order
from jaxasp._studies.engine import room
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.runner import Engine, Report, Shared
from jaxasp._studies.engine.totals import Totals, add
from jaxasp._studies.grid import Points


class Rounds:
    """In a round, every problem and filter takes the same trials.

    Totals are listed by problem, then by grid of filters, and then by point.
    """

    def __init__(
        self, grids: Sequence[Points], problems: Points, *, seed: int, **study: Any
    ) -> None:
        kinds, devices = [kind for points in grids for kind in points.kinds()], local_devices()
        shared, self.cancelled = Shared(grids), threading.Event()

        def engine(problem: Any) -> Engine:
            plan = Plan(kinds, problem, devices, problems=len(problems), **study)
            return Engine(plan, room.fitted(plan), seed, shared, self.cancelled)

        self.engines, self.trials = [*map(engine, problems)], study["trials"]

    def after(self, done: int, report: Report) -> Generator[tuple[int, list[Totals]]]:
        """The trials done so far, and what the latest added. The order is always the same."""
        engines, threads = self.engines, min(x.threads for x in self.engines)
        span, stride, offset = hosts.share(max(x.span for x in engines))

        def run(first: int) -> list[Totals]:
            end = min(first + span, self.trials)
            runs = (x.run(first, end, lambda work: report(work / len(engines))) for x in engines)
            return [totals.in_one_piece() for results in runs for totals in results]

        firsts = range(done, self.trials, stride)
        jobs = (functools.partial(run, first + offset) for first in firsts)
        with contextlib.closing(in_order(jobs, threads, self.cancelled.set)) as results:
            for first, latest in zip(firsts, results, strict=True):
                totals = functools.reduce(add, hosts.from_all(latest))
                yield min(first + stride, self.trials), totals
