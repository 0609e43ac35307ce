"""What a driver calls to run a pure function: once, or over a batch of trials."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.pytree import PyTree
from jaxasp._execution import primitive
from jaxasp._execution.primitive import Batch, Outcome, Work
from jaxasp._execution.report import Form

SIDE_EFFECT = "it prints or has another side effect"
Result = TypeVar("Result")


def can_be_a_kernel(function: Callable[..., Any], *args: Any) -> bool:
    traced = jax.make_jaxpr(function)(*args)
    work = Work(*[jaxprs.Body.of(traced)] * 2, is_a_trial=True)
    return not traced.effects and work.outcome.obstacle() is None


class Builder:
    """A driver is given one while it is traced. It remembers its loops, to report on them.

    ``limit`` is the fastest form allowed: ``"plain"``; on a CPU ``"kernel"``, or ``"nested"``
    under a user's transformation; and on a GPU ``"threads"``, which is a kernel for each batch.
    """

    def __init__(self, limit: str = "plain") -> None:
        self.limit, self.may_be_transformed = limit, limit in ("nested", "threads")
        self._whole: Outcome | None = None
        self._loops: list[Outcome] = []
        self._declined: str | None = None
        self._others: list[tuple[str, type, Builder]] = []

    def decline(self, reason: str) -> None:
        """Note that some work is plain. The first reason stands."""
        if self.limit != "plain":
            self._declined = self._declined or reason

    def for_other_work(self, work: str, subject: Any) -> "Builder":
        """A builder whose loops have a line of their own in ``explain``."""
        self._others.append((work, type(subject), Builder(self.limit)))
        return self._others[-1][2]

    def forms(self, work: str, subject: type, reason: str | None) -> Iterator[Form]:
        """The form that each piece of work took. The ``reason`` is that for the limit."""
        is_one_kernel = self._whole is not None and self._whole.is_compiled
        for own_work, own_subject, builder in [*self._others, (work, subject, self)]:
            obstacles = (loop.obstacle() for loop in builder._loops if not is_one_kernel)
            obstacle = builder._declined or next(filter(None, obstacles), None)
            form = "plain" if obstacle or self.limit == "plain" else "kernel"
            yield Form(f"{own_work} {own_subject.__name__}", form, obstacle or reason)

    def program(self, function: Callable[..., Any], *args: Any) -> Any:
        """A whole driver. If it can be one kernel, XLA has nothing else to compile."""
        if self.limit in ("plain", "threads"):
            return function(*args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        body, operands = jaxprs.Body.of(traced), [*traced.consts, *jax.tree.leaves(args)]
        if traced.effects or self._declined:
            return _like(shapes, jaxprs.run(body, *operands))
        work = Work(body, body, is_a_trial=False)
        self._whole = work.outcome
        return _like(shapes, primitive.call(work, operands))

    def loop(
        self, fast: Callable[..., Any], plain: Callable[..., Any], *args: Any, smooth: PyTree = ()
    ) -> Any:
        """One of two functions that give the same: the first for a kernel, and the second for
        whatever JAX may yet do with it, such as a derivative.

        The first serves for derivatives too, in those of the arguments' arrays that are ``smooth``.
        """
        if self.limit == "plain":
            return plain(*args)
        traced, shapes = jax.make_jaxpr(fast, return_shape=True)(*args)
        if traced.effects:
            self.decline(SIDE_EFFECT)
            return plain(*args)
        has_two = self.may_be_transformed and plain is not fast
        other = jax.make_jaxpr(plain)(*args) if has_two else traced
        *bodies, constants = jaxprs.with_the_same_inputs(traced, other)
        operands = [*constants, *jax.tree.leaves(args)]
        work, chosen = self._loop(*bodies), set(map(id, jax.tree.leaves(smooth)))
        work.smooth = {place for place, x in enumerate(operands) if id(x) in chosen}
        return _like(shapes, primitive.call(work, operands))

    def over_trials(
        self,
        function: Callable[..., Result],
        *batch: PyTree,
        needed: Array | None = None,
        same: Collection[int] = (),
        alone: bool = False,
    ) -> Result:
        """Map a function over the last axis of its arguments and results.

        The results of the trials from ``needed`` on are arbitrary. The leaves whose places are in
        ``same`` are equal in every trial. A trial that is ``alone`` is run with no ``vmap``.
        """
        if alone:
            self.decline(f"{SIDE_EFFECT}, or something else in the study has")
            first = jax.tree.map(lambda x: x[..., 0], batch)
            return jax.tree.map(lambda x: x[..., None], function(*first))
        if same:
            function = _with_one_copy(function, batch, same)
        if self.limit == "plain":
            return jax.vmap(function, -1, -1)(*batch)
        leaves = jax.tree.leaves(batch)
        single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        if traced.effects:
            self.decline(SIDE_EFFECT)
            return jax.vmap(function, -1, -1)(*batch)
        names = (equation.primitive.name for equation in jaxprs.equations(traced))
        if self.limit == "threads" and {"scan", "while"}.isdisjoint(names):
            self.decline("it has no loop, so XLA does as well")
            return jax.vmap(function, -1, -1)(*batch)

        body, mapped = jaxprs.Body.of(traced), (False,) * len(traced.consts) + (True,) * len(leaves)
        operands = [*traced.consts, *leaves, *([] if needed is None else [needed])]
        trials = Batch(leaves[0].shape[-1], mapped, is_last=True, is_counted=needed is not None)
        return _like(shapes, primitive.call_for_changes(self._loop(body, body), operands, trials))

    def _loop(self, fast: jaxprs.Body, plain: jaxprs.Body) -> Work:
        work = Work(fast, plain, is_a_trial=True, threads=self.limit == "threads")
        self._loops.append(work.outcome)
        return work


def _with_one_copy(
    function: Callable[..., Result], batch: PyTree, places: Collection[int]
) -> Callable[..., Result]:
    """The function, with the first trial's leaves in these places."""
    leaves, structure = jax.tree.flatten(batch)
    shared = {i: leaves[i][..., 0] for i in places}

    def merged(*own: PyTree) -> Result:
        leaves = dict(enumerate(jax.tree.leaves(own))) | shared
        return function(*jax.tree.unflatten(structure, leaves.values()))

    return merged


def _like(shapes: Any, leaves: Sequence[Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
