"""How long a run of NUTS will take, for a caller that wants to say so before it starts."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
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


def announce(
    densities: Sequence[Density], draws: int, most_draws: int, chains: int, threads: int
) -> None:
    """Time the gradients and tell any listener. The draws are a chain's in all, tuning included."""
    listener = _listener.get()
    if listener is None:
        return
    steps = _STEPS_IF_LARGE if sum(density.size for density in densities) >= _LARGE else _STEPS
    each_draw = sum(map(_gradient_seconds, densities)) * steps * math.ceil(chains / threads)
    listener(Forecast(each_draw * draws, each_draw * most_draws))


def _gradient_seconds(density: Density) -> float:
    centre = np.zeros(density.size)
    seconds = []
    for _ in range(_TIMED_GRADIENTS):
        started = time.perf_counter()
        density(centre)
        seconds.append(time.perf_counter() - started)
    # The first call may compile, so the median is taken.
    return float(np.median(seconds))
