"""What a fit says of each stratum: exact moments where they exist, and intervals from draws."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpgbayes.analysis.prediction.draws import APPROXIMATE_DRAWS, generator
from cpgbayes.analysis.strata.ellipsoids import Refits
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.inference.leaks.survey import (
    Clumps,
    Survey,
    complete_states,
    summed_clumps,
)
from cpgbayes.inference.result import Result, normal_quantile
from cpgbayes.streams import Stream

# Half the 99.99% point of chi-square on four degrees of freedom.
_RULED_OUT = 11.76
_MOST_BATCHES = 10
_STEP = 1e-4
# Terms summed for one posterior moment, over all the draws used.
_MOST_WORK = 20_000_000


class Product(NamedTuple):
    """A power of the clump density, times a polynomial in the clump size."""

    density: int
    size: tuple[float, ...]

    @property
    def order(self) -> int:
        """The highest power of the clump size."""
        return len(self.size) - 1

    def squared(self) -> "Product":
        """Return the square."""
        return Product(2 * self.density, tuple(np.convolve(self.size, self.size)))


DENSITY, SIZE, BIOMASS = Product(1, (1.0,)), Product(0, (0.0, 1.0)), Product(1, (0.0, 1.0))


def exact_means(clumps: Clumps, quantity: Product) -> np.ndarray:
    """Return the mean in each stratum and, last, in one never visited; NaN if there is none."""
    survey, (a, b, c, d) = clumps.survey, clumps.theta
    last = (len(survey.catch), 0.0, 1.0)
    stratum, number, weights = map(np.append, clumps.support(), last)
    effort, catch = (np.append(x, 0.0)[stratum] for x in (survey.effort, survey.catch))
    for k in range(quantity.density):
        weights = weights * (a + number + k) / (b + effort)
    total, moment = np.full(len(number), quantity.size[0]), np.ones(len(number))
    for k, coefficient in enumerate(quantity.size[1:], start=1):
        room = np.where(c + number > k, c + number - k, np.nan)
        moment = moment * (d + catch + (c - k) * survey.discrete) / room
        total += coefficient * moment
    return np.bincount(stratum, weights * total)


class StratumEffects:
    """The strata of one fit. Arrays have one more stratum than the survey: one never visited."""

    def __init__(self, structure: Structure, result: Result, survey: Survey) -> None:
        self.structure, self.result, self.survey = structure, result, survey
        self.refits: dict[tuple[int, int | None], Refits] = {}
        self._known: dict[Product, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    @cached_property
    def drawn(self) -> Result:
        """The result with draws, in which the effects are exact given the parameters."""
        if self.result.draws is not None:
            return self.result
        rng = generator(self.result)
        states = complete_states(self.survey, self._draw_parameters(rng), rng)
        return replace(self.result, draws=states[None])

    @cached_property
    def states(self) -> np.ndarray:
        """The draws of all chains together."""
        assert self.drawn.draws is not None
        return self.drawn.draws.reshape(-1, self.structure.size)

    @property
    def least_c(self) -> float:
        """The value of c that decides which moments exist: the estimate, or the least draw."""
        draws = self.result.draws
        return float(np.exp(self.result.point[2] if draws is None else draws[..., 2].min()))

    def exists(self, order: int) -> np.ndarray:
        """Return in which strata this power of the clump size has a mean."""
        return self.least_c + np.append(self.survey.positives, 0) > order

    def draws(self, quantity: Product) -> np.ndarray:
        """Return draws of a quantity, shaped (draws, strata)."""
        rng, states = generator(self.result, stream=Stream.NEW_LEVELS), self.states
        log_density, mark = (
            np.hstack([states[:, x.effects], x.innovations(states[:, x.parameters], 1, rng)[:, 0]])
            for x in self.structure.terms
        )
        # Clumps of an empty stratum can be too rare and too large for a float, but not in logs.
        log_size = np.logaddexp(0, -mark) if self.survey.discrete else -mark
        inverse = np.exp(-log_size) if len(np.flatnonzero(quantity.size)) > 1 else 0.0
        lower_terms = np.polyval(quantity.size, inverse)
        logs = quantity.density * log_density + quantity.order * log_size
        return np.exp(np.minimum(logs, 600)) * lower_terms

    def describe(
        self, quantity: Product, level: float, weights: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Return the mean, sd, interval and median by stratum, or of the sum with `weights`."""
        normal_quantile(level)

        def gather(values: np.ndarray, power: int = 1) -> np.ndarray:
            if weights is None:
                return values
            return values[..., weights > 0] @ weights[weights > 0, None] ** power

        draws = gather(self.draws(quantity))
        means, variances, errors = self._moments(quantity)
        mean, variance = gather(means), gather(variances, 2) + np.sum(gather(errors) ** 2, axis=0)
        no_mean, no_variance = (gather(1.0 * ~self.exists(k * quantity.order)) > 0 for k in (1, 2))
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        return {
            "estimate": np.where(no_mean, np.nan, mean),
            "se": np.sqrt(np.where(no_variance, np.nan, variance)),
            "lower": lower,
            "upper": upper,
            "median": median,
        }

    def _moments(self, quantity: Product) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean, the variance given the parameters, and a root of what those add.

        Given the parameters both moments are exact, since averaging draws of so heavy a tail
        would be noisy. A quick fit takes them at its estimate, and a sampler at its draws.
        """
        if quantity not in self._known:
            gaussian, point = self.result.gaussian, self.result.point[:4]
            rows = point[None]
            if gaussian is None:
                terms = len(self._clumps(self.states[0, :4]).support()[0])
                count = np.clip(_MOST_WORK // terms, 100, 1000)
                rows = self.states[:: max(1, len(self.states) // count), :4]
            powers = quantity, quantity.squared()
            pairs = [[exact_means(x, of) for of in powers] for x in map(self._clumps, rows)]
            means, squares = np.moveaxis(np.array(pairs), 1, 0)
            mean = means.mean(axis=0)
            errors = (means - mean) / np.sqrt(len(rows))
            if gaussian is not None:
                up, down = (
                    np.array([exact_means(self._clumps(point + step), quantity) for step in steps])
                    for steps in (_STEP * np.eye(4), -_STEP * np.eye(4))
                )
                errors = gaussian.factor[:4, : gaussian.outer].T @ (up - down) / (2 * _STEP)
            self._known[quantity] = mean, np.maximum(squares - means**2, 0).mean(axis=0), errors
        return self._known[quantity]

    def _clumps(self, working: np.ndarray) -> Clumps:
        return summed_clumps(self.survey, np.exp(working))

    def _draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Draw from a quick fit's Gaussian, leaving out what the likelihood itself rules out."""
        result, parameters = self.result, self.structure.parameters
        gaussian = result.gaussian
        assert gaussian is not None
        assert result.loglik is not None
        root = gaussian.factor[:4, : gaussian.outer]
        floor = -np.inf if result.method == "map" else result.loglik - _RULED_OUT
        low, high = np.array([item.working_range(*item.limits) for item in parameters]).T
        low, high = np.minimum(low, result.point[:4]) - 1, np.maximum(high, result.point[:4]) + 1
        kept = []
        for _ in range(_MOST_BATCHES):
            change = rng.standard_normal((APPROXIMATE_DRAWS, gaussian.outer)) @ root.T
            rows = gaussian.bounds.move(result.point[:4], change)
            for row in rows[((rows > low) & (rows < high) & (np.abs(rows) < 300)).all(axis=1)]:
                clumps = self.survey.clumps(np.exp(row))
                if clumps is not None and clumps.loglik > floor:
                    kept.append(row)
                    if len(kept) == APPROXIMATE_DRAWS:
                        return np.array(kept)
        if not kept:
            raise InputError("This fit is too far from Gaussian for intervals. Use fit('nuts').")
        return np.resize(kept, (APPROXIMATE_DRAWS, 4))
