"""What a study will run for one problem, and in which sizes. It allocates nothing."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.pytree import cast
from jaxasp._core.user_code import traces
from jaxasp._execution.builder import can_be_a_kernel
from jaxasp._execution.program import Limit, allowed
from jaxasp._execution.scheduling import hosts, memory, sizing
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.ring import worked_on
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.contract.start import zeros_for_a_step
from jaxasp._studies import streams
from jaxasp._studies.engine import filtering, loop, records, trial, vetting
from jaxasp._studies.engine.batch import Layout
from jaxasp._studies.engine.metrics import Metrics
from jaxasp._studies.engine.records import Measures, Series
from jaxasp._studies.engine.stacks import alike
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import DataFacts, Problem, Trial, moves, taps_of
from jaxasp._studies.problems.closed_loop import ClosedLoop
from jaxasp._studies.problems.seeds import any_key
from jaxasp._studies.sums.tile import Kept

_BYTES_A_TAP = 36  # at the least: weights, plant and delay line, three times over


class Request(NamedTuple):
    """What the user asked for, apart from the filters and the problem."""

    trials: int
    steps: int
    record: Sequence[str] | None = None
    metrics: Metrics | None = None
    kept: Kept = Kept()
    problems: int = 1  # how many the study has
    diverge_db: float | None = None


class Kind(NamedTuple):
    """Filters that differ only in their numbers."""

    algorithm: Filter
    number: int  # of them
    state: FilterState  # its shapes
    series: Series  # the shapes, at one step, of its metrics and of any mean weights

    @property
    def vectors(self) -> list[jax.Array]:
        return [x for x in self.series.values() if x.ndim]


class Plan(NamedTuple):
    request: Request
    problem: Problem  # prepared
    facts: DataFacts
    sketch: Trial  # the shapes of one step's data
    setup: Setup
    weights: np.ndarray | None  # that the filters start from
    filters: list[Filter]  # as given, in the data's precision
    kinds: list[Kind]
    series: list[Series]  # those of each filter's kind
    measures: Measures

    devices: tuple[jax.Device, ...]
    limit: Limit
    footprint: sizing.Footprint
    block: int  # steps, of which a chunk is a multiple
    layout: Layout
    groups: int  # in a batch on one device
    threads: int  # how many batches may run at once
    shares_data: bool  # it is drawn apart from the filters, once for all
    draw_ahead: bool
    stacks: bool  # filters of one kind run as one
    backlog: int  # bytes of summaries that may wait to be fetched

    @property
    def stated_steps(self) -> int | None:
        """The length of a trial, where the programs must be compiled for it."""
        return self.request.steps if drawing.is_drawn_whole(self.problem) else None

    @property
    def is_random(self) -> bool:
        """Whether a filter has random numbers of its own, and so a start for each trial."""
        return any(streams.keys_in(x.algorithm, self.setup, self.measures.gaps) for x in self.kinds)

    @property
    def span(self) -> int:
        """The trials of a batch."""
        return len(self.devices) * min(self.groups, self.layout.groups) * self.layout.width

    def halved(self) -> "Plan | None":
        """With half a call's tiles, or else half a tile's trials, or else its steps; or None."""
        width, chunk, groups, tiles, alone, _ = layout = self.layout
        shorter = -(-chunk // (2 * self.block)) * self.block
        if tiles > 1:
            layout = layout._replace(groups=-(-groups // 2), tiles=-(-tiles // 2))
        elif width > 1:
            layout = layout._replace(width=-(-width // 2))
        elif not alone and chunk * self.footprint.per_step > self.footprint.held / 8:
            layout = layout._replace(chunk=shorter)
        return None if layout == self.layout else self._replace(layout=layout)


def plan(
    filters: Sequence[tuple[Filter, int]],
    problem: Problem,
    request: Request,
    devices: tuple[jax.Device, ...],
) -> Plan:
    """Each of the ``filters`` comes with the number that it stands for. It goes by shapes alone,
    so the devices need only be described."""
    for algorithm, _ in filters:
        problem.check_algorithm(algorithm)
    facts, weights = drawing.facts_of(problem), problem.starting_weights()
    problem, steps = drawing.prepared(problem, request.steps), request.steps
    memory.check_taps(taps_of(problem), _BYTES_A_TAP * taps_of(problem))  # tracing makes arrays
    alone = vetting.vet_problem(problem, steps, many=request.trials > 1)

    stated = steps if drawing.is_drawn_whole(problem) else 1
    sketch = traces.remembered(loop.sketch, problem, steps=stated)
    setup, record = filtering.setup_of(sketch), records.resolve(request.record, sketch)
    noise = "excess_mse" in record and facts.noise_power is None
    metrics = request.metrics and request.metrics.replace(problem=problem)
    measures = Measures(record, facts.has_gaps, noise, metrics, request.diverge_db)
    algorithms = [cast(algorithm, setup.dtype) for algorithm, _ in filters]
    for algorithm in algorithms:
        loop.check_latency(problem, algorithm)
        alone |= vetting.vet_filter(algorithm, measures, sketch)
    weights = None if weights is None else np.asarray(weights)
    devices, limit = devices[: alone or None], allowed(devices[0])
    stacks = sizing.accelerator_memory(devices[0]) is not None and not alone
    kinds, each = [], dict[int, Series]()
    for places in alike(algorithms, stacks):
        state = _first_state(algorithms[places[0]], weights, setup, facts.has_gaps)
        series = {"mean_weights": state.weights} if "mean_weights" in record else {}
        if metrics is not None:
            series |= traces.shapes(vetting.first_metrics, algorithms[places[0]], measures, sketch)
        kinds.append(Kind(algorithms[places[0]], sum(filters[i][1] for i in places), state, series))
        each |= dict.fromkeys(places, series)

    source = traces.shapes(_first_source, problem, steps=stated)
    turn = _turn(kinds, problem, measures, source) if limit.form == "threads" and stacks else 0
    block = math.lcm(turn or 1, *(block_length(algorithm) or 1 for algorithm in algorithms))
    each_draws = bool(turn) or isinstance(problem, ClosedLoop)
    footprint = _footprint(kinds, source, sketch, record, request.problems, each_draws)
    in_kernels = limit.form == "kernel" and all(
        traces.remembered(_steps_in_a_kernel, x.algorithm, x.state, setup=setup, gaps=measures.gaps)
        for x in kinds
    )
    share = -(-request.trials // hosts.count())
    sizes = sizing.choose(footprint, share, steps, block, devices, in_kernels)
    if alone:  # with no padding, so that each effect happens once, and in order
        sizes = sizing.Sizes(width=1, chunk=steps + -steps % block, threads=1)
    turn *= sizing.suits_threads(footprint.hot, sizes.width * footprint.points)
    layout = Layout(sizes.width, sizes.chunk, sizes.most_groups, sizes.tiles, alone, turn)
    is_lone = sum(x.number for x in kinds) == 1 and sizes.tiles > 1 and not sizes.draw_ahead
    shares_data = not (is_lone or turn or isinstance(problem, ClosedLoop))
    return Plan(
        request=request,
        problem=problem,
        facts=facts,
        sketch=sketch,
        setup=setup,
        weights=weights,
        filters=algorithms,
        kinds=kinds,
        series=[each[place] for place in range(len(algorithms))],
        measures=measures,
        devices=devices,
        limit=limit,
        footprint=footprint,
        block=block,
        layout=layout,
        groups=sizes.groups,
        threads=sizes.threads,
        shares_data=shares_data,
        draw_ahead=sizes.draw_ahead,
        stacks=stacks,
        backlog=sizes.backlog,
    )


def _first_source(problem: Problem, *, steps: int) -> drawing.Source | loop.Loop:
    return trial.begin_problem(problem, any_key(), steps, 1)


def _first_state(
    algorithm: Filter, weights: np.ndarray | None, setup: Setup, gaps: bool
) -> FilterState:
    try:
        return traces.shapes(_begun, algorithm, weights, setup=setup, gaps=gaps)
    except (TypeError, ValueError) as error:
        if weights is None:
            raise
        raise type(error)(f"With the problem's initial_weights: {error}") from error


def _begun(
    algorithm: Filter, weights: jax.Array | None, *, setup: Setup, gaps: bool
) -> FilterState:
    return trial.begin_filter(algorithm, weights, any_key(), setup, gaps)[0]


def _steps_in_a_kernel(algorithm: Filter, state: FilterState, *, setup: Setup, gaps: bool) -> bool:
    def step(algorithm: Filter, state: FilterState) -> tuple[FilterState, jax.Array]:
        algorithm = filtering.for_all_outputs(algorithm, setup, gaps)
        return algorithm.step(state, *zeros_for_a_step(algorithm, setup))

    return can_be_a_kernel(step, algorithm, state)


def _turn(
    kinds: list[Kind], problem: Problem, measures: Measures, source: drawing.Source | loop.Loop
) -> int:
    """The steps that a GPU's thread takes through all the stages at once; 0 if it cannot."""
    fits = (traces.remembered(_runs_in_a_kernel, x.algorithm, problem, measures) for x in kinds)
    if drawing.is_drawn_whole(problem) or not all(fits):
        return 0
    arrays = worked_on([source, [kind.state for kind in kinds]])
    return 1 if all(sizing.fits_a_thread(x.shape) for x in arrays) else sizing.LONG_TURN


def _runs_in_a_kernel(algorithm: Filter, problem: Problem, measures: Measures) -> bool:
    span = filtering.Span(jnp.int32(0), jnp.int32(1), block_length(algorithm) or 1)
    begin = functools.partial(trial.begin, steps=1, chunk=span.length)
    carry = jax.eval_shape(begin, algorithm, problem, measures, any_key())
    advance = functools.partial(trial.advance, span=span)
    return can_be_a_kernel(advance, algorithm, problem, measures, carry)


def _footprint(
    kinds: list[Kind],
    source: drawing.Source | loop.Loop,
    sketch: Trial,
    record: tuple[str, ...],
    problems: int,
    each_draws: bool,
) -> sizing.Footprint:
    states, filters = [kind.state for kind in kinds], sum(kind.number for kind in kinds)
    of_filters = sum(kind.number * sizing.size_of(kind.state) for kind in kinds)
    carried, is_loop = sizing.size_of(source), isinstance(source, loop.Loop)
    is_stored = moves(sketch.plant) and (not is_loop or "nmsd" in record)
    per_step = 2 * sizing.size_of(
        sketch.replace(past=None, plant=sketch.plant if is_stored else None)
    )
    per_step += max(sizing.size_of(kind.vectors) for kind in kinds)
    return sizing.Footprint(
        hot=max(map(sizing.size_of, worked_on(states))),
        held=of_filters + carried * (filters if each_draws else 1),
        per_step=per_step,
        carried=max(carried, 1),
        state=max(map(sizing.size_of, states)) + carried * is_loop,
        moved=4 * problems * (of_filters + per_step * filters),
        points=max(kind.number for kind in kinds),
    )
