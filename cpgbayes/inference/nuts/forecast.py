"""How long a run of NUTS will take, for a caller that wants to say so before it starts."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from cpgbayes.inference.nuts.chains import Density

# Gradients for each draw. Paths are short where the posterior is small and nearly Gaussian.
_STEPS = 7
_STEPS_IF_LARGE = 15
_LARGE = 1000
_TIMED_GRADIENTS = 5


class Forecast(NamedTuple):
    """The seconds that a run should take, and at most if its chains need more draws."""

    expected: float
    longest: float


_listener: ContextVar[Callable[[Forecast], None] | None] = ContextVar("forecast", default=None)


@contextmanager
def forecasts_to(listener: Callable[[Forecast], None]) -> Iterator[None]:
    """Within this, each fit by NUTS calls `listener` just before it starts to sample."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(density: Density, draws: int, most_draws: int, chains: int, cores: int) -> None:
    """Time the gradient and tell any listener. The draws are a chain's in all, tuning included."""
    listener = _listener.get()
    if listener is None:
        return
    centre = np.zeros(density.size)
    seconds = []
    for _ in range(_TIMED_GRADIENTS):
        started = time.perf_counter()
        density(centre)
        seconds.append(time.perf_counter() - started)
    steps = _STEPS_IF_LARGE if density.size >= _LARGE else _STEPS
    # The first call may compile, so the median is taken.
    each_draw = float(np.median(seconds)) * steps * math.ceil(chains / cores)
    listener(Forecast(each_draw * draws, each_draw * most_draws))
