"""Points that represent the outer parameters' posterior, as an emulator gives it.

A skewed parameter's variance lies in its long tail, which a hundred ordinary draws would hardly
reach. So the posterior is *tempered*: raised to a power below 1, which widens it. Draws from that
are weighted back, and a point in the tail stands for a smaller share than one near the mode.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.inference.ep.emulator import Emulator
from cpgbayes.inference.ep.outer import OuterParameters, SmoothCoordinates, symmetric_root

_CHAINS = 700
_SNAPSHOTS = 8
# Tempering may cut the effective number of draws from a normal posterior to this share.
_EFFICIENCY = 0.7
_LEAST_POWER = 0.5
# The change of log-density from which a point is left where it was drawn.
_LARGEST_CHANGE = 1.5


class Proposal(NamedTuple):
    """Points in unbounded coordinates, shaped (count, size), and their shares, which sum to 1."""

    points: np.ndarray
    shares: np.ndarray


class Proposer:
    """Explores the prior times an emulator's evidence, by many short chains at once.

    The chains move by differential evolution (ter Braak 2006): each proposes a multiple of the
    difference between two others, so the steps take the posterior's own shape.

    Parameters
    ----------
    outer : OuterParameters
    coordinates : SmoothCoordinates
    mode, covariance : numpy.ndarray
        Of the posterior, roughly. The chains start from this Gaussian.
    rng : numpy.random.Generator
    """

    def __init__(
        self,
        outer: OuterParameters,
        coordinates: SmoothCoordinates,
        mode: np.ndarray,
        covariance: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._outer = outer
        self._coordinates = coordinates
        self._rng = rng
        # In d dimensions, a power p leaves an efficiency of (p (2 - p))^(d / 2).
        self._power = max(1 - np.sqrt(1 - _EFFICIENCY ** (2 / outer.size)), _LEAST_POWER)
        noise = rng.standard_normal((_CHAINS, outer.size)) / np.sqrt(self._power)
        self._chains = mode + noise @ np.linalg.cholesky(covariance).T

    def propose(self, emulator: Emulator, count: int) -> Proposal:
        """Return `count` points that stand for the posterior."""
        return self._represent(emulator, *self._run_chains(emulator), count)

    def pilot(self, emulator: Emulator, count: int) -> np.ndarray:
        """Return `count` such points, and then the farthest draws along each coordinate.

        The evidence at those shows whether the emulator's tails are too short.
        """
        draws, log_densities = self._run_chains(emulator)
        typical = self._represent(emulator, draws, log_densities, count).points
        smooth = self._coordinates.of(draws)
        farthest = np.union1d(smooth.argmin(axis=0), smooth.argmax(axis=0))
        return np.vstack([typical, draws[farthest]])

    def _represent(
        self, emulator: Emulator, draws: np.ndarray, log_densities: np.ndarray, count: int
    ) -> Proposal:
        weights = np.exp((1 - self._power) * (log_densities - log_densities.max()))
        # Evenly spaced from the highest density to the lowest, so that each depth gets its due.
        marks = (np.arange(count) + self._rng.random()) / count * len(draws)
        chosen = np.argsort(log_densities, kind="stable")[marks.astype(int)]

        # Moving correlated coordinates one at a time would take a point off their ridge.
        root = symmetric_root(np.atleast_2d(np.cov(draws.T, aweights=weights)))
        moved, shares = latin_hypercube(np.linalg.solve(root, draws.T).T, weights, chosen)
        moved = moved @ root.T
        # So can any move where the ridge is curved, and the importance weights would not see it.
        change = self._log_density(emulator, moved) - log_densities[chosen]
        is_harmless = np.abs(change) < _LARGEST_CHANGE
        return Proposal(np.where(is_harmless[:, None], moved, draws[chosen]), shares)

    def _log_density(self, emulator: Emulator, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            evidence = emulator.evidence(self._coordinates.of(points))
            return np.fmax(evidence + self._outer.log_priors(points), -np.inf)

    def _run_chains(self, emulator: Emulator) -> tuple[np.ndarray, np.ndarray]:
        """Run on from the last call; return later positions, and their untempered log-densities."""
        rng = self._rng
        size = self._outer.size
        chains = self._chains
        current = self._log_density(emulator, chains)
        positions = []
        log_densities = []
        for _ in range(2 * _SNAPSHOTS):
            for _ in range(2 + size // 2):
                # Steps of many lengths serve both the narrow and the wide end of a funnel.
                lengths = 2.38 / np.sqrt(2 * size) * rng.uniform(0.3, 1.5, (_CHAINS, 1))
                first, second = chains[rng.integers(_CHAINS, size=(2, _CHAINS))]
                moved = chains + lengths * (first - second)
                proposed = self._log_density(emulator, moved)
                accepted = proposed > current - rng.standard_exponential(_CHAINS) / self._power
                chains = np.where(accepted[:, None], moved, chains)
                current = np.where(accepted, proposed, current)
            positions.append(chains)
            log_densities.append(current)
        self._chains = chains
        return np.concatenate(positions[_SNAPSHOTS:]), np.concatenate(log_densities[_SNAPSHOTS:])


def latin_hypercube(draws: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> Proposal:
    """Move the `chosen` draws a little, so that each coordinate has the distribution of them all.

    This is Latin hypercube sampling with dependence (Packham & Schmidt 2010), with weights. The
    points keep their order along each coordinate. Its distribution is cut into a slice for each,
    as large as the point's share, and the point moves to the mean of its slice.
    """
    shares = weights[chosen] / weights[chosen].sum()
    points = np.empty((len(chosen), draws.shape[1]))
    for column, values in enumerate(draws.T):
        ascending = np.argsort(values, kind="stable")
        masses = weights[ascending] / weights.sum()
        running_mass = np.r_[0, np.cumsum(masses)]
        running_sum = np.r_[0, np.cumsum(masses * values[ascending])]
        order = np.argsort(values[chosen], kind="stable")
        edges = np.r_[0, np.cumsum(shares[order])]
        sums = np.diff(np.interp(edges, running_mass, running_sum))
        # A share that is lost in rounding has no slice, and its point stays where it is.
        has_slice = shares[order] > 1e-9
        means = sums / np.where(has_slice, shares[order], 1)
        points[order, column] = np.where(has_slice, means, values[chosen][order])
    return Proposal(points, shares)
