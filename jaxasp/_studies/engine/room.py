"""Fit a study's batches to the memory, or refuse the study before it takes any."""

import math
from typing import Any, NamedTuple

from jaxasp._execution.scheduling import memory, sizing
from jaxasp._execution.scheduling.threads import workers
from jaxasp._filters.catalogue import cost_of
from jaxasp._studies.engine.batch import Layout
from jaxasp._studies.engine.plan import Plan

# These are measured, in bytes.
_VALUE, _VALUE_A_THREAD = 100, 44  # a count, a mean and a scatter, in all their copies
_GRID_POINT = 50_000  # a filter, and the arrays that hold its state and its results
_TRIAL = 32  # one trial's own value
_HISTOGRAM = 100  # values, whose bytes a typical one takes

# On a CPU, a batch and a state that are both smaller surely fit, with any likely temporaries.
_SMALL_BATCH, _SMALL_STATE = 32 * sizing.MIB, 2**15
_FEWER_POINTS = "take fewer grid points or filters"


class Fit(NamedTuple):
    layout: Layout
    threads: int  # how many batches may run at once


def fitted(plan: Plan) -> Fit:
    layout, footprint, (on_the_host, threads) = plan.layout, plan.footprint, _for_curves(plan)
    room: float = sizing.accelerator_memory(plan.devices[0]) or 0
    if not room:
        data = (1 if plan.is_fused else layout.tiles) * layout.chunk * footprint.per_step
        guess = layout.width * (layout.groups * footprint.held + data)
        if guess < _SMALL_BATCH and footprint.hot < _SMALL_STATE:
            return Fit(layout, threads)
        room = (memory.of_host() - on_the_host) / len(plan.devices)
    if (least := 3 * footprint.held + plan.block * footprint.per_step) > room:
        raise _refusal_of_a_trial(plan, least, room)
    while (needed := _for_a_batch(plan, layout)) > room / 2:
        if (smaller := plan.halved(layout)) is None:
            if math.inf > needed > room:
                raise _refusal_of_a_trial(plan, needed, room)
            break
        # Memory goes with the width, so widths that cannot fit need not be compiled.
        while (
            smaller.tiles == 1 < smaller.width
            and math.inf > needed * smaller.width / layout.width > room / 2
        ):
            smaller = smaller._replace(width=-(-smaller.width // 2))
        layout = smaller
    return Fit(layout, int(max(1, min(threads, room / 2 / max(needed, 1)))))


def compiled(plan: Plan, layout: Layout) -> list[tuple[Any, int]]:
    """Each program of a batch, and how often a chunk calls it. They compile side by side."""
    with workers(sizing.cores(), "compiling") as start:
        jobs = [(start(lowered.compile), calls) for lowered, calls in plan.programs(layout)]
        return [(wait(), calls) for wait, calls in jobs]


def _for_a_batch(plan: Plan, layout: Layout) -> float:
    """Its bytes on one device, by the compiler's own account."""
    try:
        return memory.at_the_peak(*zip(*compiled(plan, layout), strict=True))
    except Exception as error:  # any other fault comes again, with its context, from the study
        return math.inf if memory.is_exhausted(error) else 0


def _refusal_of_a_trial(plan: Plan, needed: float, room: float) -> memory.TooLarge:
    remedies = ["make the filter or the plant smaller, in its taps, order or block size"]
    if plan.stated_steps or plan.layout.alone:
        remedies.insert(0, "take fewer steps, since each trial of this study is drawn whole")
    if any(cost_of(kind) in ("quadratic", "cubic") for kind in plan.kinds):
        remedies.append("take a filter that keeps no matrix, such as NLMS")
    sizes = f"{plan.taps:,} taps and {plan.steps:,} steps"
    if (filters := sum(plan.counts)) > 1:
        sizes, remedies = f"{sizes}, for {filters:,} filters,", [*remedies, _FEWER_POINTS]
    return memory.too_large(f"One trial of {sizes} needs", needed, room, remedies)


def _for_curves(plan: Plan) -> tuple[int, int]:
    """The bytes that the results take on the host, and how many threads may each hold theirs."""
    layout, filters = plan.layout, sum(plan.counts) * plan.problems
    points = -(-plan.steps // layout.every)
    curves = len(plan.record) + (len(plan.metrics.named) if plan.metrics else 0)
    values = filters * (curves + layout.noise)
    if "mean_weights" in plan.record:
        weights = (start.state.weights for start in plan.starts)
        others = (x.size * (2 if x.dtype.kind == "c" else 1) - 1 for x in weights)
        values += plan.problems * sum(map(math.prod, zip(plan.counts, others, strict=True)))
    units = values + _HISTOGRAM * filters * curves * layout.quantiles
    fixed = filters * (_GRID_POINT + _TRIAL * plan.trials * curves * layout.per_trial)
    needed = _VALUE * points * units + fixed
    each = _VALUE_A_THREAD * points * units + _GRID_POINT * filters // 2
    if needed + each * plan.threads < memory.SURELY_FREE:
        return needed, plan.threads
    if needed <= (room := memory.of_host()):
        return needed, int(min(plan.threads, 1 + (room - needed) / 2 / each))

    # Only what would be enough by itself is offered.
    remedies, kept = [], (needed - fixed) / points
    if fixed < room / 2 and (affordable := (room / 2 - fixed) // kept) >= 1:
        every = 10 ** math.ceil(math.log10(plan.steps / affordable))
        remedies.append(f"keep fewer steps, with every={every}")
    if filters * (_GRID_POINT + _VALUE * points) < room:
        extras = [
            f"no {name}" for name in ("metrics", "quantiles", "per_trial") if getattr(layout, name)
        ]
        remedies.append(" and ".join(['record less, with record=["mse"]', *extras]))
    remedies += [_FEWER_POINTS] * (filters > 1)
    subject = "The curves (filters × values a step × steps kept = "
    subject += f"{filters:,} × {values // filters:,} × {points:,}) need"
    if fixed > needed / 2:
        subject = (
            f"The results of {filters:,} filters or grid points, over {plan.trials:,} trials, need"
        )
    raise memory.too_large(subject, needed, room, remedies)
