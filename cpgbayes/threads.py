"""Keeping BLAS threads out of the way: our matrices are small, and chains need the cores."""

import functools
import os
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> AbstractContextManager:
    """Return a context in which BLAS and LAPACK run on one thread."""
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
