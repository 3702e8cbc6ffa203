"""Threads of our own, and keeping BLAS's and the garbage collector out of the fits' way."""

import atexit
import functools
import gc
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import islice

from threadpoolctl import LibController, ThreadpoolController

POLL_SECONDS = 0.2
# Tasks queued for each thread, so that one slow task does not leave the others idle.
_AHEAD = 4
# None leaves it to the machine.
_core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)


@functools.cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """The limit of one BLAS thread, which several of our own threads may want at once.

    OpenBLAS as NumPy and SciPy ship it has one setting for the whole process, so it is put back
    only when the last caller leaves. Other libraries may have one for each thread, so each caller
    puts back what it changed itself.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._process_wide: dict[LibController, int] = {}

    def enter(self) -> dict[LibController, int]:
        """Set the limit, and return the earlier settings that this caller must put back."""
        per_thread = {}
        with self._lock:
            for library in _blas_libraries():
                threads = library.get_num_threads()
                if threads is None or threads == 1:
                    continue
                library.set_num_threads(1)
                if getattr(library, "threading_layer", None) == "pthreads":
                    self._process_wide[library] = threads
                else:
                    per_thread[library] = threads
            self._callers += 1
        return per_thread

    def leave(self, per_thread: dict[LibController, int]) -> None:
        """Put back this caller's settings and, if it is the last, the process's."""
        with self._lock:
            self._callers -= 1
            earlier = dict(per_thread)
            if self._callers == 0:
                earlier |= self._process_wide
                self._process_wide = {}
            for library, threads in earlier.items():
                library.set_num_threads(threads)


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread for a while: our matrices are small, and chains need the cores."""
    per_thread = _BLAS_LIMIT.enter()
    try:
        yield
    finally:
        _BLAS_LIMIT.leave(per_thread)


def collect_rarely() -> None:
    """Spare a process of our own the collector's walks over the libraries' million objects."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def available_cores() -> int:
    """Return how many cores the work in hand may use: the process's, unless `using_cores`."""
    limit = _core_limit.get()
    if limit is not None:
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_cores(count: int | None) -> Iterator[None]:
    """Give the work within so many cores; None changes nothing."""
    token = _core_limit.set(_core_limit.get() if count is None else count)
    try:
        yield
    finally:
        _core_limit.reset(token)


def _on_one_core[Item, Outcome](task: Callable[[Item], Outcome], item: Item) -> Outcome:
    """Run one of several tasks that already share out the cores."""
    with using_cores(1):
        return task(item)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the threads of `share_out`. A forked process inherits none, so each has its own."""
    return ThreadPoolExecutor(os.cpu_count(), "cpgbayes")


def share_out[Item, Outcome](
    task: Callable[[Item], Outcome], items: Sequence[Item]
) -> list[Outcome]:
    """Return the task's outcome for each item, using the available cores.

    This is for tasks as short as a millisecond: the threads last, and the caller works too. It
    returns or raises only once no task is running. If the items depend on the problem alone, and
    not on the number of cores, then so do the results, to the last bit.
    """
    threads = min(available_cores(), len(items)) if len(items) > 1 else 1
    if threads <= 1:
        return [task(item) for item in items]
    waiting = deque(enumerate(items))
    outcomes: dict[int, Outcome] = {}

    def work() -> None:
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                outcomes[number] = _on_one_core(task, item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    pool = _helpers(os.getpid())
    futures = [pool.submit(copy_context().run, work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return [outcomes[number] for number in range(len(items))]


def map_in_order[Item, Outcome](
    task: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """Yield the task's outcome for each item in turn, working on several threads.

    Only a few items are taken ahead, so memory stays bounded. Each task sees the caller's context,
    such as NumPy's handling of errors and any held warnings, and has one core.
    """
    if threads == 1:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(copy_context().run, _on_one_core, task, item) for item in items)
    try:
        running = deque(islice(futures, _AHEAD * threads))
        while running:
            # On Windows, Ctrl-C cannot end a wait that has no time limit.
            if wait([running[0]], POLL_SECONDS).done:
                running.extend(islice(futures, 1))
                yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
