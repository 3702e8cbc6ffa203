"""Threads of our own, and keeping BLAS's and the garbage collector out of the fits' way."""

import atexit
import functools
import gc
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from itertools import islice

from threadpoolctl import LibController, ThreadpoolController

POLL_SECONDS = 0.2
# Tasks queued for each thread, so that one slow task does not leave the others idle.
_AHEAD = 4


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
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_order[Item, Outcome](
    task: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """Yield the task's outcome for each item in turn, working on several threads.

    Only a few items are taken ahead, so memory stays bounded. Each task sees the caller's context,
    such as NumPy's handling of errors and any held warnings.
    """
    if threads == 1:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(copy_context().run, task, item) for item in items)
    try:
        running = deque(islice(futures, _AHEAD * threads))
        while running:
            # On Windows, Ctrl-C cannot end a wait that has no time limit.
            if wait([running[0]], POLL_SECONDS).done:
                running.extend(islice(futures, 1))
                yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
