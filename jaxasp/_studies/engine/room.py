"""Fit a study's batches to the memory, or refuse the study before it takes any."""

import math
from typing import Any

from jaxasp._execution import memory, sizing
from jaxasp._execution.threads import workers
from jaxasp._studies.engine.batch import Layout
from jaxasp._studies.engine.plan import Plan, too_large

_SURELY_FREE = 256 * sizing.MIB
# These two are measured.
_CURVE_POINT = 112  # bytes for a value's count, mean and scatter, in all their copies
_GRID_POINT = 12_000  # bytes for a filter and the arrays that hold its state and its results


def fitted(plan: Plan) -> tuple[Layout, int, bool]:
    """A layout that fits, how many batches may run at once, and whether that took compiling."""
    on_the_host = _check_curves(plan)
    layout, footprint = plan.layout, plan.footprint
    room: float = sizing.accelerator_memory(plan.devices[0]) or 0
    if not room:
        guess = layout.width * (footprint.held + layout.chunk * footprint.per_step)
        if guess < _SURELY_FREE / 8:  # then drawing need not wait for every program to compile
            return layout, plan.threads, False
        room = (memory.of_host() - on_the_host) / len(plan.devices)
    if (least := 3 * footprint.held + plan.block * footprint.per_step) > room:
        raise plan.one_trial_is_too_large(least, room)
    while (needed := _needed(plan, layout)) > room / 2:
        if (smaller := plan.halved(layout)) is None:
            if needed > room:
                raise plan.one_trial_is_too_large(needed, room)
            break
        # Memory goes with the width, so widths that cannot fit need not be compiled.
        while smaller.width > 1 and math.inf > needed * smaller.width / layout.width > room / 2:
            smaller = smaller._replace(width=-(-smaller.width // 2))
        layout = smaller
    return layout, int(max(1, min(plan.threads, room / 2 / max(needed, 1)))), True


def compiled(plan: Plan, layout: Layout) -> list[tuple[Any, int]]:
    """Each program of a batch, and how often a chunk calls it. They compile side by side."""
    with workers(sizing.cores(), "compiling") as start:
        jobs = [(start(lowered.compile), calls) for lowered, calls in plan.programs(layout)]
        return [(wait(), calls) for wait, calls in jobs]


def _needed(plan: Plan, layout: Layout) -> float:
    """The bytes of a batch on one device, by the compiler's own account."""
    try:
        return memory.at_the_peak(*zip(*compiled(plan, layout), strict=True))
    except Exception as error:  # any other fault comes again, with its context, from the study
        return math.inf if memory.is_exhausted(error) else 0


def _check_curves(plan: Plan) -> int:
    """The bytes that the results take on the host."""
    points, filters = -(-plan.steps // plan.layout.every), sum(plan.counts)
    values = filters * (len(plan.record) + plan.layout.noise)
    if "mean_weights" in plan.record:
        weights = (start.state.weights for start in plan.starts)
        reals = (x.size * (2 if x.dtype.kind == "c" else 1) - 1 for x in weights)
        values += sum(map(math.prod, zip(plan.counts, reals, strict=True)))
    needed = _CURVE_POINT * points * values + _GRID_POINT * filters
    if needed < _SURELY_FREE or needed <= (room := memory.of_host()):
        return needed
    remedies = []
    if (affordable := (room / 2 - _GRID_POINT * filters) // (_CURVE_POINT * values)) >= 1:
        every = 10 ** math.ceil(math.log10(plan.steps / affordable))
        remedies.append(f"keep fewer steps, with every={every}")
    if len(plan.record) > 1:
        remedies.append('record less, with record=["mse"]')
    if filters > 1:
        remedies.append("take fewer grid points or filters")
    sizes = (
        f"filters × values a step × steps kept = {filters:,} × {values // filters:,} × {points:,}"
    )
    raise too_large(f"The curves ({sizes}) need", needed, room, remedies)
