"""Fit a study's batches to the memory, or refuse the study before it takes any."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxasp._core.pytree import PyTree
from jaxasp._execution import Program
from jaxasp._execution.scheduling import memory, sizing
from jaxasp._execution.scheduling.sharding import described
from jaxasp._execution.scheduling.threads import workers
from jaxasp._filters.catalogue import cost_of
from jaxasp._studies.engine import batch
from jaxasp._studies.engine.plan import Plan
from jaxasp._studies.engine.stacks import stacked
from jaxasp._studies.problems.base import taps_of

# These are measured, in bytes.
_VALUE, _VALUE_A_THREAD = 100, 44  # a count, a mean and a scatter, in all their copies
_GRID_POINT = 50_000  # a filter, and the arrays that hold its state and its results
_TRIAL = 32  # one trial's own value
_HISTOGRAM, _COHORTS = 100, 16  # values, whose bytes a typical one takes; and those of a filter

# On a CPU, a batch and a state that are both smaller surely fit, with any likely temporaries.
_SMALL_BATCH, _SMALL_STATE = 32 * sizing.MIB, 2**15
_FEWER_POINTS = "take fewer grid points or filters"


def fitted(plan: Plan) -> Plan:
    """With batches that fit, and as many threads as may each hold one."""
    layout, footprint, (on_the_host, threads) = plan.layout, plan.footprint, _for_curves(plan)
    room: float = sizing.accelerator_memory(plan.devices[0]) or 0
    if not room:
        data = (layout.tiles if plan.shares_data else 1) * layout.chunk * footprint.per_step
        guess = layout.width * (layout.groups * footprint.held + data)
        if guess < _SMALL_BATCH and footprint.hot < _SMALL_STATE:
            return plan._replace(threads=threads)
        room = (memory.of_host() - on_the_host) / len(plan.devices)
    if (least := 3 * footprint.held + plan.block * footprint.per_step) > room:
        raise _refusal_of_a_trial(plan, least, room)
    while (needed := _for_a_batch(plan)) > room / 2:
        if (smaller := plan.halved()) is None:
            if math.inf > needed > room:
                raise _refusal_of_a_trial(plan, needed, room)
            break
        # Memory goes with the width, so widths that cannot fit need not be compiled.
        each, width = needed / plan.layout.width, smaller.layout.width
        while smaller.layout.tiles == 1 < width and math.inf > each * width > room / 2:
            width = -(-width // 2)
        plan = smaller._replace(layout=smaller.layout._replace(width=width))
    return plan._replace(threads=int(max(1, min(threads, room / 2 / max(needed, 1)))))


def lowered(plan: Plan) -> Iterator[tuple[Lowered, int]]:
    """Each program of a batch, as the runner will call it, and how often it does in a chunk."""
    devices, layout, measures = plan.devices, plan.layout, plan.measures

    def lower(program: Program, shared: PyTree, own: PyTree, **statics: object) -> Lowered:
        arguments = *described(shared, devices), *described(own, devices, split=True)
        return program.lower(plan.limit, *arguments, devices=devices, **statics)

    seed, extent = np.uint32(0), np.zeros(4, np.int32)
    shape = len(devices), layout.groups, layout.width
    indices, counted = (jax.ShapeDtypeStruct(shape, dtype) for dtype in (np.uint32, np.bool_))

    @functools.cache
    def begun(points: int | None) -> Lowered:
        statics = {"steps": plan.stated_steps, "points": points, "layout": layout}
        return lower(batch.BEGIN, (plan.problem, seed, extent), [indices], **statics)

    problem, data = None if plan.shares_data else plan.problem, None
    if plan.shares_data:
        given = (plan.problem, extent), [begun(None).out_info[0]]
        yield begun(None), 0
        yield (program := lower(batch.DRAW, *given, unused=measures.unused, layout=layout)), 1
        data = program.out_info[0][1]
    for algorithm, number, *_ in plan.kinds:
        stack = stacked([algorithm], [0] * (number if plan.stacks else 1))
        statics: dict[str, object] = {"setup": plan.setup, "points": stack.points}
        start = (stack.algorithm, plan.weights, seed), [indices]
        carry = lower(batch.START_FILTER, *start, gaps=measures.gaps, **statics).out_info[0]
        if not plan.shares_data:
            yield begun(stack.points), 0
            carry = carry._replace(source=begun(stack.points).out_info[0])
        common, own = (stack.algorithm, extent, problem, measures), [carry, data, counted]
        statics |= {"kept": plan.request.kept, "layout": layout}
        program = lower(batch.ADVANCE, common, own, **statics)
        yield program, number // len(stack.places)


def compiled(plan: Plan) -> list[tuple[Compiled, int]]:
    """The same, compiled side by side."""
    with workers(sizing.cores(), "compiling") as start:
        jobs = [(start(program.compile), calls) for program, calls in lowered(plan)]
        return [(wait(), calls) for wait, calls in jobs]


def _for_a_batch(plan: Plan) -> float:
    """Its bytes on one device, by the compiler's own account."""
    try:
        return memory.at_the_peak(*zip(*compiled(plan), strict=True))
    except Exception as error:  # any other fault comes again, with its context, from the study
        return math.inf if memory.is_exhausted(error) else 0


def _refusal_of_a_trial(plan: Plan, needed: float, room: float) -> memory.TooLarge:
    remedies = ["make the filter or the plant smaller, in its taps, order or block size"]
    if plan.stated_steps or plan.layout.alone:
        remedies.insert(0, "take fewer steps, since each trial of this study is drawn whole")
    if any(cost_of(kind.algorithm) in ("quadratic", "cubic") for kind in plan.kinds):
        remedies.append("take a filter that keeps no matrix, such as NLMS")
    sizes = f"{taps_of(plan.problem):,} taps and {plan.request.steps:,} steps"
    if (filters := sum(kind.number for kind in plan.kinds)) > 1:
        sizes, remedies = f"{sizes}, for {filters:,} filters,", [*remedies, _FEWER_POINTS]
    return memory.too_large(f"One trial of {sizes} needs", needed, room, remedies)


def _for_curves(plan: Plan) -> tuple[int, int]:
    """The bytes that the results take on the host, and how many threads may each hold theirs."""
    (trials, steps, _, metrics, kept, problems, _), record = plan.request, plan.measures.record
    filters, points = problems * sum(kind.number for kind in plan.kinds), -(-steps // kept.every)
    curves = len(record) + (len(metrics.named) if metrics else 0)
    values = filters * (curves + plan.measures.noise)
    for kind in plan.kinds:
        parts = (x.size * (2 if x.dtype.kind == "c" else 1) for x in kind.vectors)
        values += problems * kind.number * sum(count - 1 for count in parts)
    units = values + filters * (_HISTOGRAM * curves * kept.quantiles + _COHORTS * kept.per_trial)
    fixed = filters * (_GRID_POINT + _TRIAL * trials * curves * kept.per_trial)
    needed = _VALUE * points * units + fixed
    each = _VALUE_A_THREAD * points * units + _GRID_POINT * filters // 2
    if needed + each * plan.threads < memory.SURELY_FREE:
        return needed, plan.threads
    if needed <= (room := memory.of_host()):
        return needed, int(min(plan.threads, 1 + (room - needed) / 2 / each))

    # Only what would be enough by itself is offered.
    remedies, a_point = [], (needed - fixed) / points
    if fixed < room / 2 and (affordable := (room / 2 - fixed) // a_point) >= 1:
        every = 10 ** math.ceil(math.log10(steps / affordable))
        remedies.append(f"keep fewer steps, with every={every}")
    if filters * (_GRID_POINT + _VALUE * points) < room:
        asked = {"metrics": metrics, "quantiles": kept.quantiles, "per_trial": kept.per_trial}
        extras = [f"no {name}" for name, value in asked.items() if value]
        remedies.append(" and ".join(['record less, with record=["mse"]', *extras]))
    remedies += [_FEWER_POINTS] * (filters > 1)
    subject = "The curves (filters × values a step × steps kept = "
    subject += f"{filters:,} × {values // filters:,} × {points:,}) need"
    if fixed > needed / 2:
        subject = f"The results of {filters:,} filters or grid points, over {trials:,} trials, need"
    raise memory.too_large(subject, needed, room, remedies)
