"""Chains on one log-density: where they start, how they are tuned, and running them on threads.

Each chain has its own stream of random numbers, and chains meet only between runs. So the number of
threads changes no draw.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from cpgbayes import native
from cpgbayes.inference.nuts.paths import STATISTICS, Dynamics, run_chain

_POLL_SECONDS = 0.1
_FIRST_STEP = 0.5
# The shares of tuning after which the scales are learnt anew. The rest is for the step alone.
_WINDOW_ENDS = (0.1, 0.2, 0.4, 0.8)
# The scales before a window count as this many of its draws.
_WEIGHT_OF_OLD_SCALES = 3
# A run holds its draws, so it has at most this many numbers for each chain.
_MOST_NUMBERS_IN_A_RUN = 2_000_000
# A path holds three vectors for each of its points. It may be doubled as often as this many
# numbers allow, within these limits.
_MOST_NUMBERS_IN_A_PATH = 25_000_000
_DOUBLINGS = (6, 10)


class Density(Protocol):
    """A log-density of `size` values that are roughly standard normal, over `rows` of data.

    It may have two more attributes. ``routine`` is the density as a `native.Routine`, which runs
    without Python's lock. ``positions`` says which elements of a state it gives, if not all.
    """

    size: int
    rows: int

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient. Chains call it from several threads."""

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state for each row of `z`."""


def is_compiled(density: Density) -> bool:
    """Say whether a density runs without Python's lock."""
    return hasattr(density, "routine")


def _routine_of(density: Density) -> native.Routine:
    def fill(z: np.ndarray, gradient: np.ndarray) -> float:
        value, gradient[:] = density(z)
        return value

    return getattr(density, "routine", None) or native.Callback(fill, density.size)


class Run(NamedTuple):
    """Consecutive draws of one chain; `gradients` has no rows unless it was being tuned."""

    draws: np.ndarray
    gradients: np.ndarray
    statistics: np.ndarray


class _Moments:
    """The means and variances of draws and their gradients, gathered run by run."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self._sums = np.zeros((2, size))
        self._squares = np.zeros((2, size))

    def add(self, draws: np.ndarray, gradients: np.ndarray) -> None:
        self.count += len(draws)
        for k, rows in enumerate((draws, gradients)):
            self._sums[k] += rows.sum(axis=0)
            self._squares[k] += np.einsum("ij,ij->j", rows, rows)

    @property
    def means(self) -> np.ndarray:
        return self._sums / self.count

    @property
    def variances(self) -> np.ndarray:
        return np.maximum(self._squares / self.count - self.means**2, 0)


class Chains:
    """Several chains on one density, which share what tuning learns.

    Parameters
    ----------
    density : Density
    generators : sequence of numpy.random.Generator
        One for each chain.
    target_accept, longest_path : float
        See `paths.run_chain` and `paths.Dynamics`.
    """

    def __init__(
        self,
        density: Density,
        generators: Sequence[np.random.Generator],
        target_accept: float,
        longest_path: float,
    ) -> None:
        self.density = density
        self.routine = _routine_of(density)
        self.count = len(generators)
        self.stop = np.zeros(1, dtype=np.int64)
        self.done = np.zeros((self.count, 1), dtype=np.int64)
        self._generators = generators
        self._target_accept = target_accept
        addresses = (self.routine.entry, self.routine.data)
        scaling = (np.zeros(density.size), np.ones(density.size))
        affordable = int(math.log2(_MOST_NUMBERS_IN_A_PATH / (3 * density.size)))
        path_limits = (float(longest_path), min(max(affordable, _DOUBLINGS[0]), _DOUBLINGS[1]))
        self._dynamics = Dynamics(addresses, *scaling, *path_limits, self.stop)
        self._positions = [self._start(rng) for rng in generators]
        self._steps = np.full(self.count, _FIRST_STEP)
        self._moments = _Moments(density.size)

    @property
    def longest_run(self) -> int:
        """The most draws that one call of `run` should be asked for."""
        return max(_MOST_NUMBERS_IN_A_RUN // self.density.size, 10)

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        """Start wider than the approximation, so that R-hat can tell; nearer if that is absurd."""
        size = self.density.size
        lowest = self.density(np.zeros(size))[0] - 10 * size - 20
        z = rng.uniform(-2, 2, size)
        for _ in range(30):
            if self.density(z)[0] > lowest:
                break
            z /= 2
        return z

    def run(self, chain: int, tuning_rates: np.ndarray) -> Run:
        """Make a draw for each of the rates, going on from where the chain last stopped."""
        shape = (len(tuning_rates), self.density.size)
        gradients = np.zeros(shape if tuning_rates.any() else (0, shape[1]))
        run = Run(np.zeros(shape), gradients, np.zeros((shape[0], len(STATISTICS))))
        self._steps[chain] = run_chain(
            self._dynamics,
            self._positions[chain],
            self._steps[chain],
            self._generators[chain],
            tuning_rates,
            self._target_accept,
            *run,
            self.done[chain],
        )
        self._positions[chain] = run.draws[-1].copy()
        return run

    def learn_from(self, run: Run) -> None:
        """Count a run towards the next scales."""
        self._moments.add(run.draws, run.gradients)

    def rescale(self) -> None:
        """Take the centre and scales under which the draws so far look most like a standard normal.

        They minimise the Fisher divergence, as nutpie's do: a scale is the fourth root of the
        draws' variance over the gradients'. For a normal density that is exact with any draws.
        """
        moments = self._moments
        old = self._dynamics
        weight = _WEIGHT_OF_OLD_SCALES / moments.count
        of_draws = moments.variances[0] + weight * old.scale**2
        of_gradients = moments.variances[1] + weight / old.scale**2
        variance = np.sqrt(of_draws / of_gradients)
        centre = moments.means[0] + variance * moments.means[1]
        self._dynamics = old._replace(centre=centre, scale=np.sqrt(variance))
        self._moments = _Moments(self.density.size)

    def share_step(self) -> None:
        """Give all the chains the geometric mean of their steps."""
        self._steps[:] = np.exp(np.log(self._steps).mean())


class Runner:
    """Runs the chains of one or more densities side by side.

    Attributes
    ----------
    groups : sequence of Chains
    advance : callable
        It is told from time to time how many more draws have been made.
    """

    def __init__(self, groups: Sequence[Chains], threads: int) -> None:
        self.groups = groups
        self.advance: Callable[[int], None] = lambda amount: None
        self._threads = threads
        self._reported = 0

    @property
    def longest_run(self) -> int:
        """The most draws that one call of `each_chain` should make."""
        return min(group.longest_run for group in self.groups)

    def each_chain[Outcome](self, task: Callable[[Chains, int], Outcome]) -> list[list[Outcome]]:
        """Return the task's outcome for each group and chain.

        After Ctrl-C or an error, every chain is stopped within a step, and that is raised.
        """
        pool = ThreadPoolExecutor(self._threads)
        try:
            futures = [
                [pool.submit(copy_context().run, task, group, k) for k in range(group.count)]
                for group in self.groups
            ]
            waiting = {future for of_group in futures for future in of_group}
            while waiting:
                finished, waiting = wait(waiting, _POLL_SECONDS, FIRST_EXCEPTION)
                for error in (x for group in self.groups for x in group.routine.errors):
                    raise error
                for future in finished:
                    future.result()
                self._report()
            return [[future.result() for future in of_group] for of_group in futures]
        except BaseException:
            for group in self.groups:
                group.stop[0] = 1
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def _report(self) -> None:
        done = sum(int(group.done.sum()) for group in self.groups)
        self.advance(done - self._reported)
        self._reported = done

    def tune(self, draws: int) -> None:
        """Learn the scales and the step, from this many draws of each chain."""
        ends = [round(share * draws) for share in _WINDOW_ENDS]
        for start, end in zip([0, *ends], [*ends, draws], strict=True):
            is_last = end == draws
            # The step can move fast after each change of scales, and then settles.
            rates = (0.5 if is_last else 1.0) / np.arange(1.0, end - start + 1) ** 0.6
            for first in range(0, len(rates), self.longest_run):
                some_rates = rates[first : first + self.longest_run]
                runs = self.each_chain(partial(Chains.run, tuning_rates=some_rates))
                for group, of_group in zip(self.groups, runs, strict=True):
                    for run in of_group:
                        group.learn_from(run)
            for group in self.groups:
                group.share_step()
                if not is_last:
                    group.rescale()
