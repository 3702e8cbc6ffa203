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
from cpgbayes.inference.result import Gaussian, Result, normal_quantile
from cpgbayes.streams import Stream
from cpgbayes.terms.base import Term

# Drawn parameters whose log-likelihood is this far below the maximum are left out. It is
# half the 99.99% point of chi-square on four degrees of freedom.
_RULED_OUT = 11.76
_MOST_BATCHES = 10
# Of a central difference in the log of a parameter.
_STEP = 1e-4
# Terms summed for one posterior moment, over all the draws used.
_MOST_WORK = 20_000_000


class Product(NamedTuple):
    """A power of the clump density, times a polynomial in the clump size.

    Attributes
    ----------
    density : int
        The power of the density.
    size : tuple of float
        The polynomial's coefficients, from the constant up.
    """

    density: int
    size: tuple[float, ...]

    @property
    def order(self) -> int:
        """The highest power of the clump size."""
        return len(self.size) - 1

    def squared(self) -> "Product":
        """Return the square."""
        return Product(2 * self.density, tuple(np.convolve(self.size, self.size)))


DENSITY = Product(density=1, size=(1.0,))
SIZE = Product(density=0, size=(0.0, 1.0))
BIOMASS = Product(density=1, size=(0.0, 1.0))


class QuantityMoments(NamedTuple):
    """A quantity's mean by stratum, and the two sources of its variance.

    Attributes
    ----------
    mean, variance : ndarray of shape (strata,)
        The variance is that given the parameters, which leaves the strata independent.
    parameter_root : ndarray of shape (k, strata)
        A root R of the covariance R'R that the uncertainty of the parameters adds.
    """

    mean: np.ndarray
    variance: np.ndarray
    parameter_root: np.ndarray


def exact_means(clumps: Clumps, quantity: Product) -> np.ndarray:
    """Return the mean in each stratum and, last, in one never visited; NaN if there is none."""
    survey = clumps.survey
    a, b, c, d = clumps.theta
    # The stratum never visited has one term: no clumps, no effort and no catch, for certain.
    stratum, number, weights = clumps.support()
    stratum = np.append(stratum, len(survey.catch))
    number = np.append(number, 0.0)
    weights = np.append(weights, 1.0)
    effort = np.append(survey.effort, 0.0)[stratum]
    catch = np.append(survey.catch, 0.0)[stratum]

    # Given the number of clumps, density and size are independent. The density is gamma.
    for k in range(quantity.density):
        weights = weights * (a + number + k) / (b + effort)
    # The size is one over a gamma or a beta variable, whose shape must exceed the power.
    polynomial = np.full(len(number), quantity.size[0])
    size_moment = np.ones(len(number))
    for power, coefficient in enumerate(quantity.size[1:], start=1):
        spare_shape = np.where(c + number > power, c + number - power, np.nan)
        size_moment = size_moment * (d + catch + (c - power) * survey.discrete) / spare_shape
        polynomial += coefficient * size_moment
    return np.bincount(stratum, weights * polynomial)


class StratumEffects:
    """The strata of one fit. Arrays have one more stratum than the survey: one never visited."""

    def __init__(self, structure: Structure, result: Result, survey: Survey) -> None:
        self.structure = structure
        self.result = result
        self.survey = survey
        # By the number of simulations and their seed.
        self.refits: dict[tuple[int, int | None], Refits] = {}
        self._known: dict[Product, QuantityMoments] = {}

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
        rng = generator(self.result, stream=Stream.NEW_LEVELS)
        log_density, mark = (self._effect_draws(term, rng) for term in self.structure.terms)
        # Clumps of an empty stratum can be too rare and too large for a float, but not in logs.
        # So the highest power of the size is taken out of the polynomial, and joins the density.
        log_size = np.logaddexp(0, -mark) if self.survey.discrete else -mark
        has_lower_powers = len(np.flatnonzero(quantity.size)) > 1
        inverse_size = np.exp(-log_size) if has_lower_powers else 0.0
        remaining_factor = np.polyval(quantity.size, inverse_size)
        log_leading = quantity.density * log_density + quantity.order * log_size
        return np.exp(np.minimum(log_leading, 600)) * remaining_factor

    def _effect_draws(self, term: Term, rng: np.random.Generator) -> np.ndarray:
        """Return the draws of one effect in each stratum, and last in a new one."""
        in_new_stratum = term.innovations(self.states[:, term.parameters], 1, rng)[:, 0]
        return np.hstack([self.states[:, term.effects], in_new_stratum])

    def describe(
        self, quantity: Product, level: float, weights: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Return the mean, sd, interval and median by stratum, or of the sum with `weights`."""
        normal_quantile(level)  # refuses a level outside 0 to 1

        def combined(values: np.ndarray, power: int = 1) -> np.ndarray:
            """Sum over the strata, if there are weights; a variance needs their squares."""
            if weights is None:
                return values
            return values[..., weights > 0] @ weights[weights > 0, None] ** power

        draws = combined(self.draws(quantity))
        moments = self._moments(quantity)
        from_parameters = np.sum(combined(moments.parameter_root) ** 2, axis=0)
        variance = combined(moments.variance, power=2) + from_parameters
        no_mean = combined(1.0 * ~self.exists(quantity.order)) > 0
        no_variance = combined(1.0 * ~self.exists(2 * quantity.order)) > 0
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        return {
            "estimate": np.where(no_mean, np.nan, combined(moments.mean)),
            "se": np.sqrt(np.where(no_variance, np.nan, variance)),
            "lower": lower,
            "upper": upper,
            "median": median,
        }

    def _moments(self, quantity: Product) -> QuantityMoments:
        """Return a quantity's moments, working them out only once.

        Given the parameters they are exact, since averaging draws of so heavy a tail would be
        noisy. A quick fit takes them at its estimate, and a sampler at its draws.
        """
        if quantity in self._known:
            return self._known[quantity]
        gaussian = self.result.gaussian
        parameters = self._thinned_draws() if gaussian is None else self.result.point[None, :4]
        pairs = [
            [exact_means(clumps, quantity), exact_means(clumps, quantity.squared())]
            for clumps in map(self._clumps, parameters)
        ]
        means, mean_squares = np.moveaxis(np.array(pairs), 1, 0)  # each (draws, strata)
        mean = means.mean(axis=0)
        variance = np.maximum(mean_squares - means**2, 0).mean(axis=0)
        if gaussian is None:
            parameter_root = (means - mean) / np.sqrt(len(parameters))
        else:
            parameter_root = self._delta_method_root(quantity, gaussian)
        self._known[quantity] = QuantityMoments(mean, variance, parameter_root)
        return self._known[quantity]

    def _thinned_draws(self) -> np.ndarray:
        """Return as many of a sampler's draws of the parameters as can be summed at in time."""
        _, _, weights = self._clumps(self.states[0, :4]).support()
        count = np.clip(_MOST_WORK // len(weights), 100, 1000)
        return self.states[:: max(1, len(self.states) // count), :4]

    def _delta_method_root(self, quantity: Product, gaussian: Gaussian) -> np.ndarray:
        """Carry the root of the parameters' covariance to the means, by central differences."""
        point = self.result.point[:4]
        steps = _STEP * np.eye(4)
        above = np.array([exact_means(self._clumps(point + step), quantity) for step in steps])
        below = np.array([exact_means(self._clumps(point - step), quantity) for step in steps])
        return gaussian.factor[:4, : gaussian.outer].T @ (above - below) / (2 * _STEP)

    def _clumps(self, working: np.ndarray) -> Clumps:
        return summed_clumps(self.survey, np.exp(working))

    def _draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Draw from a quick fit's Gaussian, leaving out what the likelihood itself rules out."""
        result = self.result
        gaussian = result.gaussian
        assert gaussian is not None
        assert result.loglik is not None
        point = result.point[:4]
        root = gaussian.factor[:4, : gaussian.outer]
        # A posterior mode is not the likelihood's maximum, so its likelihood sets no floor.
        least_loglik = -np.inf if result.uses_priors else result.loglik - _RULED_OUT
        limits = [item.working_range(*item.limits) for item in self.structure.parameters]
        low, high = np.array(limits).T
        low = np.minimum(low, point) - 1
        high = np.maximum(high, point) + 1

        kept = []
        for _ in range(_MOST_BATCHES):
            change = rng.standard_normal((APPROXIMATE_DRAWS, gaussian.outer)) @ root.T
            batch = gaussian.bounds.move(point, change)
            in_range = ((batch > low) & (batch < high) & (np.abs(batch) < 300)).all(axis=1)
            for working in batch[in_range]:
                clumps = self.survey.clumps(np.exp(working))
                if clumps is not None and clumps.loglik > least_loglik:
                    kept.append(working)
                    if len(kept) == APPROXIMATE_DRAWS:
                        return np.array(kept)
        if not kept:
            raise InputError("This fit is too far from Gaussian for intervals. Use fit('nuts').")
        return np.resize(kept, (APPROXIMATE_DRAWS, 4))
