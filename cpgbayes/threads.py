"""Keeping BLAS threads and the garbage collector out of the way of the fits."""

import atexit
import functools
import gc
import os
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> AbstractContextManager:
    """Return a context with BLAS on one thread: our matrices are small, and chains need cores."""
    return _controller().limit(limits=1, user_api="blas")


def collect_rarely() -> None:
    """Spare a process of our own the collector's walks over the libraries' million objects."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
