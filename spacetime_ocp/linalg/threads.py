"""Threads for kernels that release the GIL.

Numba's own `prange` is not used: its default threading layer aborts when two user threads solve at once, and its
workers spin while the sequential substitution runs.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import threadpoolctl

_Result = TypeVar("_Result")
_SMALLEST_SHARE = 50_000  # entries; below this, waking a thread costs more than it saves
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="spacetime-ocp")  # type: ignore[attr-defined]


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def own_threads(ranks: int, limit: int | None = None) -> Iterator[None]:
    """Keep BLAS threads from spinning beside ours. Several ranks get one thread each, unless the user chose."""
    token = _limit.set(1 if ranks > 1 and "NUMBA_NUM_THREADS" not in os.environ else limit or _limit.get())
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limit.reset(token)


def in_ranges(task: Callable[[int, int], _Result], count: int, entries: int) -> list[_Result]:
    """Call ``task(start, stop)`` on ranges that cover `count` items, which hold `entries` numbers in all."""
    threads = _limit.get() or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    parts = max(1, min(threads, count, entries // _SMALLEST_SHARE))
    if parts == 1:
        return [task(0, count)]
    cuts = [count * part // parts for part in range(parts + 1)]
    others = [_pool(os.getpid()).submit(task, cuts[part], cuts[part + 1]) for part in range(1, parts)]
    try:
        first = task(0, cuts[1])
    finally:
        wait(others)
    return [first, *(future.result() for future in others)]


def over_rows(kernel: Callable[..., _Result], like: Any, *arguments: Any) -> list[_Result]:
    """Call ``kernel(start, stop, *arguments)`` on ranges that cover the first axis of the array `like`."""
    return in_ranges(lambda start, stop: kernel(start, stop, *arguments), len(like), like.size)
