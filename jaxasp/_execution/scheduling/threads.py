"""Worker threads that run under the caller's JAX settings.

A setting made by ``with``, such as ``jax.default_device``, is local to the thread that made it.
"""

import collections
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import jax

from jaxasp._execution.scheduling.sizing import cores

T = TypeVar("T")
Start = Callable[[Callable[[], T]], Callable[[], T]]


@contextlib.contextmanager
def workers(count: int, purpose: str = "batches") -> Iterator[Start[Any]]:
    """Gives a function that starts a job, and returns a function that waits for its result.

    A job may wait for those of another ``purpose``. On leaving, jobs not yet begun are dropped.
    """
    pool, ours = _pool(count, purpose), _settings()
    unfinished: set[futures.Future[Any]] = set()

    @functools.cache
    def lacking() -> dict[str, Hashable]:
        theirs = _settings()  # of whichever worker asks first
        return {name: ours[name] for name in ours.keys() & theirs if ours[name] != theirs[name]}

    def run(job: Callable[[], T]) -> T:
        local = lacking()
        managers = {name: getattr(jax, name.removeprefix("jax_"), None) for name in local}
        if not all(map(callable, managers.values())):
            raise _CannotPassOn
        with contextlib.ExitStack() as stack:
            for name, value in local.items():
                stack.enter_context(managers[name](value))  # type: ignore[misc]
            return job()

    def start(job: Callable[[], T]) -> Callable[[], T]:
        future = pool.submit(contextvars.copy_context().run, run, job)
        unfinished.add(future)
        future.add_done_callback(unfinished.discard)
        return lambda: job() if isinstance(future.exception(), _CannotPassOn) else future.result()

    try:
        yield start
    finally:
        futures.wait([future for future in unfinished.copy() if not future.cancel()])


class _CannotPassOn(Exception):
    """The caller has a setting that no ``with`` can make, so it must run the job itself."""


@functools.cache
def _pool(count: int, purpose: str) -> futures.ThreadPoolExecutor:
    """Kept, since new threads and their fresh memory would cost a short study a tenth more."""
    return futures.ThreadPoolExecutor(count, f"jaxasp {purpose}")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_order(
    jobs: Iterable[Callable[[], T]], count: int, cancel: Callable[[], Any] = lambda: None
) -> Generator[T]:
    """The results of jobs that run on so many threads. ``cancel`` tells those under way to stop."""
    queue: collections.deque[Callable[[], T]] = collections.deque()
    with workers(count) as start:
        try:
            for job in jobs:
                queue.append(start(job))
                if len(queue) > 2 * count:
                    yield queue.popleft()()
            while queue:
                yield queue.popleft()()
        finally:
            cancel()


def ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, each made in another thread while the one before it is used."""
    end: Any = object()
    with workers(cores(), "ahead") as start:
        waiting = start(lambda: jax.block_until_ready(next(items, end)))
        while (item := waiting()) is not end:
            waiting = start(lambda: jax.block_until_ready(next(items, end)))
            yield item


def _settings() -> dict[str, Hashable]:
    return dict(jax.config.values)
