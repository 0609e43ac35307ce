"""What a study will run, and in which sizes. It goes by shapes alone, and allocates nothing."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasp._core.pytree import cast
from jaxasp._core.user_code import traces
from jaxasp._execution.builder import can_be_a_kernel
from jaxasp._execution.program import allowed
from jaxasp._execution.scheduling import hosts, memory, sizing
from jaxasp._execution.scheduling.sharding import described, on_devices
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.guards import block_length
from jaxasp._filters.contract.ring import worked_on
from jaxasp._filters.contract.start import zeros_for_a_step
from jaxasp._studies.engine import batch, records, vetting
from jaxasp._studies.problems.base import Problem, Trial

_BYTES_A_TAP = 36  # at the least: weights, plant and delay line, three times over

BEGIN = on_devices("drawing", batch.begin, "steps", "layout", shared=3)
DRAW = on_devices("drawing", batch.draw, "layout", shared=2)
DRAW_WHOLE = on_devices("drawing", batch.draw_whole, "steps", "layout", shared=3)
ADVANCE = on_devices("filtering with", batch.advance, "layout", shared=3)
DRAW_AND_ADVANCE = on_devices("filtering with", batch.draw_and_advance, "layout", shared=4)


def _sketch(problem: Problem, steps: int) -> tuple[Any, Trial]:
    carry = problem._begin(jax.random.key(0, impl="threefry2x32"), steps, steps)
    return problem._next(carry, jnp.int32(0), 1)


def _steps_in_a_kernel(algorithm: Filter, state: Any, trial: Trial, *, gaps: bool) -> bool:
    setup = batch.setup_of(trial)

    def step(algorithm: Filter, state: Any) -> Any:
        algorithm = batch.for_all_outputs(algorithm, setup, gaps)
        return algorithm.step(state, *zeros_for_a_step(algorithm, setup))

    return can_be_a_kernel(step, algorithm, state)


class Plan:
    """The first choice of ``layout`` for a study's batches. The devices need only be described.

    Each of the ``kinds`` is a filter, with the number that it stands for, which differ only in
    their values. The study has so many ``problems``, of which this is one.
    """

    def __init__(
        self,
        kinds: Sequence[tuple[Filter, int]],
        problem: Problem,
        devices: tuple[Any, ...],
        *,
        trials: int,
        steps: int,
        record: Sequence[str] | None = None,
        every: int = 1,
        metrics: records.Metrics | None = None,
        quantiles: bool = False,
        per_trial: bool = False,
        problems: int = 1,
    ) -> None:
        for kind, _ in kinds:
            problem._check_filter(kind)
        self.floor, problem = problem._floor(), problem._for_steps(steps)
        self.problem, self.trials, self.steps, self.problems = problem, trials, steps, problems
        self.counts, self.taps = [count for _, count in kinds], problem.taps  # type: ignore[attr-defined]
        memory.check_taps(self.taps, _BYTES_A_TAP * self.taps)  # since tracing makes some arrays
        alone = traces.remembered(vetting.vet_problem, problem, steps=steps, many=trials > 1)
        self.stated_steps = steps if type(problem)._begin is Problem._begin else None
        carry, trial = traces.shapes(_sketch, problem, steps=self.stated_steps or 1)
        self.kinds = [cast(kind, trial.desired.dtype) for kind, _ in kinds]
        self.sketch, self.dtype = trial, trial.desired.dtype.name
        self.record = records.resolve(record, trial)
        vetted = [traces.remembered(vetting.vet_filter, kind, trial) for kind in self.kinds]
        self.metrics = metrics and metrics.replace(problem=problem)
        if self.metrics is not None:
            vetted += [vetting.vet_metrics(kind, self.metrics, trial) for kind in self.kinds]
        alone = alone or any(vetted)
        self.devices, self.limit = devices[: alone or None], allowed("lanes", devices[0])

        self.setup, self.weights = batch.setup_of(trial), problem._initial_weights()
        gaps, given = problem._has_gaps(), (trial, self.weights)
        try:
            self.starts = [traces.shapes(batch.initial, x, *given, gaps=gaps) for x in self.kinds]
        except (TypeError, ValueError) as error:
            if self.weights is None:
                raise
            raise type(error)(f"With the problem's initial_weights: {error}") from error
        self.block = math.lcm(*(block_length(kind) or 1 for kind in self.kinds))
        self.footprint, share = self._footprint(carry), -(-trials // hosts.count())
        pairs = zip(self.kinds, self.starts, strict=True)
        in_kernels = self.limit.form == "kernel" and all(
            traces.remembered(_steps_in_a_kernel, kind, start.state, trial, gaps=gaps)
            for kind, start in pairs
        )
        sizes = sizing.choose(self.footprint, share, steps, self.block, self.devices, in_kernels)
        if alone:  # with no padding, so that each effect happens once, and in order
            sizes = sizing.Sizes(width=1, chunk=steps + -steps % self.block, threads=1)
        self.threads, self.draw_ahead, self.groups = sizes.threads, sizes.draw_ahead, sizes.groups
        self.is_fused = sizes.tiles > 1 and sum(self.counts) == 1 and not sizes.draw_ahead
        noise = "excess_mse" in self.record and self.floor is None
        extras: Any = metrics is not None, quantiles, per_trial, sizes.most_groups, sizes.tiles
        self.layout = batch.Layout(*sizes[:2], every, self.record, gaps, alone, noise, *extras)

    def _footprint(self, carry: Any) -> sizing.Footprint:
        states, trial = [start.state for start in self.starts], self.sketch
        of_filters = sum(n * sizing.size_of(x) for n, x in zip(self.counts, states, strict=True))
        weights = max(sizing.size_of(state.weights) for state in states)
        moving = trial.plant if np.ndim(trial.plant) == 2 else None
        per_step = 2 * sizing.size_of(trial.replace(past=None, plant=moving))
        per_step += weights * ("mean_weights" in self.record)
        return sizing.Footprint(
            hot=max(map(sizing.size_of, worked_on(states))),
            held=of_filters + sizing.size_of(carry),
            per_step=per_step,
            carried=max(sizing.size_of(carry), 1),
            state=max(map(sizing.size_of, states)),
            moved=4 * self.problems * (of_filters + per_step * sum(self.counts)),
        )

    def halved(self, layout: batch.Layout) -> batch.Layout | None:
        """Half a call's tiles, or else half a tile's trials, or else its steps; or else None."""
        if layout.tiles > 1:
            return layout._replace(groups=-(-layout.groups // 2), tiles=-(-layout.tiles // 2))
        if layout.width > 1:
            return layout._replace(width=-(-layout.width // 2))
        chunk = -(-layout.chunk // (2 * self.block)) * self.block
        data = layout.chunk * self.footprint.per_step
        helps = chunk < layout.chunk and not layout.alone and data > self.footprint.held / 8
        return layout._replace(chunk=chunk) if helps else None

    def programs(self, layout: batch.Layout) -> Iterator[tuple[Any, int]]:
        """Each program of a batch, lowered, and how often a chunk calls it. Drawing is first."""
        devices, statics = self.devices, {"steps": self.stated_steps}

        def lowered(program: Any, shared: Any, own: Any, **statics: Any) -> Any:
            arguments = *described(shared, devices), *described(own, devices, split=True)
            return program.lower(self.limit, *arguments, layout=layout, devices=devices, **statics)

        def spread(x: Any) -> Any:
            return jax.ShapeDtypeStruct(
                (len(devices), layout.groups, *x.shape, layout.width), x.dtype
            )

        extent, is_whole = np.zeros(4, np.int32), self.is_one_tile(layout)
        seeded = (self.problem, np.uint32(0), extent), [spread(np.uint32(0))]
        yield (
            (drawing := lowered(DRAW_WHOLE if is_whole else BEGIN, *seeded, **statics)),
            int(is_whole),
        )
        drawn, counted = drawing.out_info[0], spread(np.True_)
        starts = [jax.tree.map(spread, start) for start in self.starts]
        if self.is_fused and not is_whole:
            shared = self.kinds[0], extent, self.metrics, self.problem
            yield lowered(DRAW_AND_ADVANCE, shared, [(drawn, starts[0]), counted]), 1
            return
        if not is_whole:
            yield (drawing := lowered(DRAW, (self.problem, extent), [drawn])), 1
            drawn = drawing.out_info[0][1]
        for kind, start, count in zip(self.kinds, starts, self.counts, strict=True):
            yield lowered(ADVANCE, (kind, extent, self.metrics), (start, drawn, counted)), count

    def is_one_tile(self, layout: batch.Layout) -> bool:
        return layout.tiles == 1 and layout.chunk >= self.steps
