"""Draws from the posterior without NUTS, by adaptive importance sampling.

The density is in coordinates that Laplace's approximation makes nearly standard normal. Where a
posterior has a long tail, Gaussian draws seldom reach it, and the answer then depends on whether
one did. So pilot rounds move and stretch the proposal to fit the weighted draws, as population
Monte Carlo does, and the stretched axes get the heavy tails of Student's t.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.analysis.checks.pointwise import smooth_weights
from cpgbayes.inference.nuts.chains import Density

_PILOT_ROUNDS = 3
_PILOT_SHARE = 0.25
_DEGREES_OF_FREEDOM = 4
# Each heavy-tailed axis wastes a few percent of the draws.
_MOST_HEAVY_AXES = 6


class WeightedDraws(NamedTuple):
    """Points `z` shaped (draws, size), `weights` that sum to one, and their tail's `pareto_k`."""

    z: np.ndarray
    weights: np.ndarray
    pareto_k: float

    @property
    def effective(self) -> float:
        """The number of equal weights that would be as informative (Kish's formula)."""
        return float(1 / (self.weights @ self.weights))


@dataclass(frozen=True)
class _Proposal:
    """The law of ``mean + root @ e``. The first few of e are Student's t, and the rest normal."""

    mean: np.ndarray
    root: np.ndarray

    def weighted_draws(
        self, density: Density, count: int, rng: np.random.Generator
    ) -> WeightedDraws:
        """Draw, and weight by the density over the proposal's."""
        heavy = rng.standard_t(_DEGREES_OF_FREEDOM, (count, min(density.size, _MOST_HEAVY_AXES)))
        light = rng.standard_normal((count, density.size - heavy.shape[1]))
        log_heavy = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(heavy**2 / _DEGREES_OF_FREEDOM)
        log_proposal = log_heavy.sum(axis=1) - (light**2).sum(axis=1) / 2

        z = self.mean + np.hstack([heavy, light]) @ self.root.T
        with np.errstate(all="ignore"):
            log_ratios = np.array([density(point)[0] for point in z]) - log_proposal
        is_possible = np.isfinite(log_ratios)
        log_weights, pareto_k = smooth_weights(log_ratios[is_possible])
        return WeightedDraws(z[is_possible], np.exp(log_weights), pareto_k)

    def fitted_to(self, draws: WeightedDraws) -> "_Proposal":
        """Match the draws' mean and covariance, as far as their effective number supports."""
        size = len(self.mean)
        mean = draws.weights @ draws.z
        deviations = draws.z - mean
        covariance = (deviations * draws.weights[:, None]).T @ deviations
        # The present proposal counts as one draw for each number that is to be estimated.
        trust_in_mean = draws.effective / (draws.effective + size)
        trust = draws.effective / (draws.effective + size * (size + 1) / 2)
        covariance = trust * covariance + (1 - trust) * self.root @ self.root.T
        variances, axes = np.linalg.eigh(covariance)
        widest_first = (axes * np.sqrt(variances))[:, ::-1]
        return _Proposal(self.mean + trust_in_mean * (mean - self.mean), widest_first)


def weighted_draws(density: Density, count: int, rng: np.random.Generator) -> WeightedDraws:
    """Return about `count` weighted draws from a density that is roughly standard normal."""
    proposal = _Proposal(np.zeros(density.size), np.eye(density.size))
    for _ in range(_PILOT_ROUNDS):
        pilot = proposal.weighted_draws(density, int(_PILOT_SHARE * count), rng)
        proposal = proposal.fitted_to(pilot)
    return proposal.weighted_draws(density, count, rng)


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Choose draws in proportion to their weights, by systematic resampling."""
    points = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights), points).clip(0, len(weights) - 1)
