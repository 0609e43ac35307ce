"""A traced function as one JAX operation, which becomes a kernel when it is compiled.

Only then is it known whether it is differentiated or batched, and where it runs. A first
derivative is more such work. A mesh or an export gets the plain form, and so does anything that
the compiler refuses. Such operations may nest: the outermost that can be a kernel is one.
"""

import copy
import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import ClosedJaxpr, Shaped
from jaxasp._core.unstable import is_literal, two_form_primitive
from jaxasp._execution import derivatives, recomputing, report
from jaxasp._execution.derivatives import Tangents


class Work:
    """Two jaxprs of the same inputs and results. ``plain`` can be differentiated.

    Unless it ``is_a_trial``, a ``vmap`` passes through it to the operations within. A batch of it
    may be meant for a GPU's ``threads``.
    """

    def __init__(
        self, fast: jaxprs.Body, plain: jaxprs.Body, *, is_a_trial: bool, threads: bool = False
    ) -> None:
        self.fast, self.plain, self.is_a_trial, self.threads = fast, plain, is_a_trial, threads
        self.is_a_derivative = False
        self.smooth: set[int] = set()  # the operands in which ``fast`` has good derivatives too
        self.x64 = jax.config.read("jax_enable_x64")  # which may change before it is compiled
        self.outcome = Outcome(weakref.ref(self))

    def keep_only(self, results: Sequence[bool]) -> None:
        self.fast, self.plain = (
            body._replace(outvars=[*itertools.compress(body.outvars, results)])
            for body in (self.fast, self.plain)
        )

    def __repr__(self) -> str:
        return "..."


@dataclasses.dataclass
class Outcome:
    """What became of some work. JAX's caches keep this long after the work itself may go."""

    work: Callable[[], Work | None]
    is_compiled: bool = False
    failure: str | None = None
    derived: list["Outcome"] = dataclasses.field(default_factory=list)  # its derivatives'

    def obstacle(self) -> str | None:
        """Why it is no kernel. If it has not been compiled, that is tried as far as is quick."""
        if not self.is_compiled and self.failure is None and (work := self.work()):
            try:
                from jaxasp._execution import compiler

                with jax.enable_x64(work.x64):
                    compiler.check(work.fast)
            except Exception as error:
                self.failure = report.failure(error)
        return self.failure or next(filter(None, (x.failure for x in self.derived)), None)


class Batch(NamedTuple):
    """Some operands and all results have an axis of trials, which is the first or the last."""

    size: int
    mapped: tuple[bool, ...]
    is_last: bool = False
    is_counted: bool = False  # one more operand says how many trials are needed

    @property
    def axes(self) -> list[int | None]:
        return [-self.is_last if flag else None for flag in self.mapped]


def call(work: Work, operands: Sequence[Array], batch: Batch | None = None) -> list[Array]:
    return _operation()(*operands, work=work, batch=batch)


def call_for_changes(
    work: Work, operands: Sequence[Array], batch: Batch | None = None
) -> list[Array]:
    """``call``. What comes back unchanged is the same array, so that nobody need store it again."""
    own = batch.mapped if batch else [True] * len(operands)
    given = {x: y for x, y, flag in zip(work.plain.invars, operands, own, strict=False) if flag}
    same = [None if is_literal(x) else given.get(x) for x in work.plain.outvars]
    work.keep_only([old is None for old in same])
    results = iter(call(work, operands, batch))
    return [next(results) if old is None else old for old in same]


@functools.cache
def _operation() -> Callable[..., list[Array]]:
    derived = _jvp, _transposed, _narrowed
    return two_form_primitive("jaxasp_kernel", _types, _plain, _on_one_device, _vmapped, *derived)


def _types(*operands: Shaped, work: Work, batch: Batch | None) -> list[Shaped]:
    def stacked(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (
            (*shape, batch.size)
            if batch and batch.is_last
            else (batch.size, *shape)
            if batch
            else shape
        )

    likes = (variable.aval for variable in work.plain.outvars)
    return [x.update(shape=stacked(x.shape), sharding=None) if batch else x for x in likes]


def _narrowed(used: Sequence[bool], *, work: Work, batch: Batch | None) -> dict[str, object]:
    (work := copy.copy(work)).keep_only(used)
    return {"work": work, "batch": batch}


def _plain(*operands: Array, work: Work, batch: Batch | None) -> list[Array]:
    run = functools.partial(jaxprs.run, work.plain)
    with jax.enable_x64(work.x64):
        if batch is None:
            return run(*operands)
        return jax.vmap(run, batch.axes, -batch.is_last)(*operands[: len(batch.axes)])


def _on_one_device(*operands: Array, platform: str, work: Work, batch: Batch | None) -> list[Array]:
    try:
        with jax.enable_x64(work.x64):
            form = _on_threads if work.threads or platform != "cpu" else _on_a_cpu
            results = form(operands, platform, work, batch)
    except Exception as error:  # whatever it is, it must cost nothing but speed
        work.outcome.failure = report.failure(error)
        if work.threads and not isinstance(error, report.Unsupported):
            report.warn_once(work.outcome.failure)
        return _plain(*operands, work=work, batch=batch)
    work.outcome.is_compiled, work.outcome.failure = True, None
    return results


def _on_a_cpu(operands: Sequence[Array], _: str, work: Work, batch: Batch | None) -> list[Array]:
    from jaxasp._execution import compiler

    whole = jax.make_jaxpr(lambda *xs: call(work, xs, batch))(*operands)
    return compiler.call_as_kernel(whole, operands)


def _on_threads(
    operands: Sequence[Array], platform: str, work: Work, batch: Batch | None
) -> list[Array]:
    from jaxasp._execution.gpu import kernel, rehearsal

    if batch is None or not batch.size or not work.is_a_trial:
        raise report.Unsupported(report.NO_BATCH)
    threads, axis = kernel.Kernel(work.fast, batch.mapped, batch.size), -batch.is_last
    rehearsal.rehearse(threads, platform)
    pairs = zip(operands, batch.mapped, strict=False)
    given = [jnp.moveaxis(x, axis, -1) if flag else x for x, flag in pairs]
    return [jnp.moveaxis(x, -1, axis) for x in threads(platform, batch.size, given)]


def _trials_first(*operands: Array, work: Work, batch: Batch) -> list[Array]:
    pairs = zip(operands, batch.mapped, strict=False)
    given = [jnp.moveaxis(x, -1, 0) if flag else x for x, flag in pairs]
    return [jnp.moveaxis(x, 0, -1) for x in call(work, given, Batch(batch.size, batch.mapped))]


def _vmapped(
    operands: Sequence[Array], axes: Sequence[int | None], *, work: Work, batch: Batch | None
) -> list[Array]:
    """A batch of batches becomes one."""
    if not work.is_a_trial or (batch and batch.is_last):
        each: Callable[..., list[Array]] = _trials_first if work.threads else _plain
        return jax.vmap(functools.partial(each, work=work, batch=batch), tuple(axes))(*operands)
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    outer = tuple(axis is not None for axis in axes)
    size = len(moved[outer.index(True)])
    if batch is None:
        return call(work, moved, Batch(size, outer))
    sizes = size, batch.size

    def flat(x: Array, *has: bool) -> Array:
        rest = x.shape[sum(has) :]
        x = jnp.expand_dims(x, [axis for axis in (0, 1) if not has[axis]])
        return jnp.broadcast_to(x, (*sizes, *rest)).reshape(math.prod(sizes), *rest)

    triples = list(zip(moved, outer, batch.mapped, strict=True))
    joined = [flat(*triple) if any(triple[1:]) else triple[0] for triple in triples]
    results = call(work, joined, Batch(math.prod(sizes), tuple(any(x[1:]) for x in triples)))
    return [x.reshape(*sizes, *x.shape[1:]) for x in results]


def _jvp(
    primals: Sequence[Array], tangents: Tangents, *, work: Work, batch: Batch | None
) -> tuple[list[Array], Tangents]:
    def in_kernels(primals: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        body = work.fast if tangents.keys() <= work.smooth else work.plain
        return derivatives.jvp(body, functools.partial(_derived, work), primals, tangents)

    def in_jax(primals: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        def of_those(values: Tangents) -> list[Array]:
            run = jaxprs.run if work.is_a_derivative else recomputing.run
            return run(work.plain, *(dict(enumerate(primals)) | values).values())

        results, slopes = jax.jvp(of_those, [{i: primals[i] for i in tangents}], [tangents])
        return results, {i: x for i, x in enumerate(slopes) if x.dtype != jax.float0}

    is_fast = work.is_a_trial and not work.is_a_derivative and not work.outcome.obstacle()
    one = in_kernels if is_fast else in_jax
    with jax.enable_x64(work.x64):
        if batch is None:
            return one(primals, tangents)
        axes = batch.axes
        mapped = jax.vmap(one, (axes, {i: axes[i] for i in tangents}), -batch.is_last)
        return mapped(list(primals[: len(axes)]), tangents)


def _transposed(
    known: Tangents,
    likes: dict[int, Shaped],
    cotangents: Tangents,
    *,
    work: Work,
    batch: Batch | None,
) -> Tangents:
    def one(known: Tangents, cotangents: Tangents) -> Tangents:
        own = {i: work.plain.invars[i].aval for i in likes}
        call = functools.partial(_derived, work)
        return derivatives.transposed(work.plain, call, known, own, cotangents)

    if not cotangents:
        return {}
    with jax.enable_x64(work.x64):
        if batch is None:
            return one(known, cotangents)
        each = jax.vmap(one, ({i: batch.axes[i] for i in known}, 0))(known, cotangents)
    return {i: x if batch.mapped[i] else x.sum(axis=0) for i, x in each.items()}


def _derived(
    origin: Work, fast: ClosedJaxpr, plain: ClosedJaxpr, operands: Sequence[Array]
) -> list[Array]:
    *bodies, constants = jaxprs.with_the_same_inputs(fast, plain)
    work = Work(*bodies, is_a_trial=True, threads=origin.threads)
    work.is_a_derivative = True
    origin.outcome.derived.append(work.outcome)
    return call_for_changes(work, [*constants, *operands])
