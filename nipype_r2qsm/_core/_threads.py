"""Sharing work out among threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from ._limits import available_cpus

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_count: ContextVar[int] = ContextVar("threads", default=0)
_default_count = cache(available_cpus)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run the numerics inside this block on a number of threads. Outside one they use every allowed core.

    The work is divided into fixed pieces and BLAS is held to one thread in each, so the count changes no result.

    Args:
        count: the number of threads.

    Returns:
        A context manager.
    """
    import scipy.linalg  # noqa: F401  (threadpoolctl binds only the libraries that are loaded)

    token = _count.set(max(1, count))
    try:
        with threadpool_limits(1):
            yield
    finally:
        _count.reset(token)


def thread_count() -> int:
    return _count.get() or _default_count()


def each(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Return ``function`` of every item, in order, computed across the threads."""
    work = list(items)
    count = min(thread_count(), len(work))
    if count <= 1:
        return [function(item) for item in work]

    results: dict[int, _Result] = {}
    errors: dict[int, BaseException] = {}
    waiting = iter(range(len(work)))

    def take_items() -> None:
        for index in waiting:
            try:
                results[index] = function(work[index])
            except BaseException as error:
                errors[index] = error
            if errors:
                return

    # This thread works too. Were it to wait for each item, it would wake each time and take a core from the others.
    pool = _pool(thread_count(), os.getpid())
    helpers = [pool.submit(take_items) for _ in range(count - 1)]
    token = _count.set(1)
    try:
        take_items()
    finally:
        _count.reset(token)
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)  # so that nothing still runs when one of them raises

    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(work))]


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of tasks that do not depend on each other. Each runs on one thread."""
    return each(lambda task: task(), tasks)


def in_background(function: Callable[[_Item], _Result], item: _Item) -> Future[_Result]:
    """Start a task on one of the threads that help ``each``. If the caller only waits, no more threads are at work."""
    return _pool(thread_count(), os.getpid()).submit(function, item)


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept between calls, but a forked process inherits none and needs its own."""
    return ThreadPoolExecutor(count, initializer=_count.set, initargs=(1,))


def in_pieces(function: Callable[[int, int], _Result], length: int, pieces: int = 16) -> list[_Result]:
    """Return ``function(start, stop)`` for consecutive pieces of ``range(length)``, computed across the threads."""
    step = max(1, -(-length // pieces))
    return each(lambda start: function(start, min(start + step, length)), range(0, length, step))


class Spares(Generic[_Item]):
    """Room to work in, which each thread borrows and gives back, so that it is not made anew for every piece."""

    def __init__(self, make: Callable[[], _Item]) -> None:
        self._make = make
        self._free: list[_Item] = []

    @contextmanager
    def borrowed(self) -> Iterator[_Item]:
        try:
            spare = self._free.pop()
        except IndexError:
            spare = self._make()
        yield spare
        self._free.append(spare)
