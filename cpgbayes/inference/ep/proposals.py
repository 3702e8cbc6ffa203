"""Points that represent the outer parameters' posterior, as an emulator gives it.

A skewed parameter's variance lies in its long tail, which a hundred ordinary draws would hardly
reach. So the posterior is *tempered*: raised to a power below 1, which widens it. Draws from that
are weighted back, and a point in the tail stands for a smaller share than one near the mode.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cpgbayes.inference.ep.emulator import Emulator
from cpgbayes.inference.ep.outer import OuterParameters, SmoothCoordinates, symmetric_root

_CHAINS = 700
_SNAPSHOTS = 8
# A chain is astray if a normal posterior would put less than this share so low.
_ASTRAY = 1e-4
# Tempering may cut the effective number of draws from a normal posterior to this share.
_EFFICIENCY = 0.7
_LEAST_POWER = 0.5
# The pilot is tempered by this much more, so that it sees beyond the final points.
_PILOT_POWER = 0.7
# How far moving the points may change their log-densities: typically, and for any one.
_TYPICAL_CHANGE = 0.7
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
    effort : int
        How many times the usual number of steps the chains take.
    """

    def __init__(
        self,
        outer: OuterParameters,
        coordinates: SmoothCoordinates,
        mode: np.ndarray,
        covariance: np.ndarray,
        rng: np.random.Generator,
        effort: int = 1,
    ) -> None:
        self._effort = effort
        self._outer = outer
        self._coordinates = coordinates
        self._rng = rng
        # In d dimensions, a power p leaves an efficiency of (p (2 - p))^(d / 2).
        self._power = max(1 - np.sqrt(1 - _EFFICIENCY ** (2 / outer.size)), _LEAST_POWER)
        noise = rng.standard_normal((_CHAINS, outer.size)) / np.sqrt(self._power)
        self._chains = mode + noise @ np.linalg.cholesky(covariance).T

    def propose(self, emulator: Emulator, count: int) -> Proposal:
        """Return `count` points that stand for the posterior."""
        return self._represent(emulator, *self._run_chains(emulator, self._power), count)

    def pilot(self, emulator: Emulator, count: int) -> np.ndarray:
        """Return `count` widely spread points, and then the farthest draws along each coordinate.

        The evidence at those shows whether the emulator's tails are too short.
        """
        draws, log_densities = self._run_chains(emulator, _PILOT_POWER * self._power)
        typical = draws[self._evenly_by_depth(log_densities, count)]
        smooth = self._coordinates.of(draws)
        farthest = np.union1d(smooth.argmin(axis=0), smooth.argmax(axis=0))
        return np.vstack([typical, draws[farthest]])

    def _represent(
        self, emulator: Emulator, draws: np.ndarray, log_densities: np.ndarray, count: int
    ) -> Proposal:
        weights = np.exp((1 - self._power) * (log_densities - log_densities.max()))
        chosen = self._evenly_by_depth(log_densities, count)

        def change_at(points: np.ndarray) -> np.ndarray:
            return np.abs(self._log_density(emulator, points) - log_densities[chosen])

        # Stratifying each parameter by itself gives it the right tails. But that takes points off
        # a narrow ridge, and the importance weights would not see it. Then uncorrelated axes serve.
        moved, shares = latin_hypercube(draws, weights, chosen)
        if np.median(change_at(moved)) > _TYPICAL_CHANGE:
            root = symmetric_root(np.atleast_2d(np.cov(draws.T, aweights=weights)))
            moved, _ = latin_hypercube(np.linalg.solve(root, draws.T).T, weights, chosen)
            moved = moved @ root.T
        # A curved ridge, or a far lobe of the emulator, can still throw single points a long way.
        is_thrown = change_at(moved) > _LARGEST_CHANGE
        moved[is_thrown] = draws[chosen][is_thrown]
        return Proposal(moved, shares)

    def _evenly_by_depth(self, log_densities: np.ndarray, count: int) -> np.ndarray:
        """Choose draws evenly from the lowest density to the highest, so each depth has its due."""
        marks = (np.arange(count) + self._rng.random()) / count * len(log_densities)
        return np.argsort(log_densities, kind="stable")[marks.astype(int)]

    def _log_density(self, emulator: Emulator, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            evidence = emulator.evidence(self._coordinates.of(points))
            return np.fmax(evidence + self._outer.log_priors(points), -np.inf)

    def _run_chains(self, emulator: Emulator, power: float) -> tuple[np.ndarray, np.ndarray]:
        """Run on from the last call; return later positions, and their untempered log-densities."""
        rng = self._rng
        size = self._outer.size
        chains = self._chains.copy()
        current = self._log_density(emulator, chains)
        # A chain that an earlier emulator led astray would be slow to return, so it starts afresh.
        deepest = chdtri(size, _ASTRAY) / (2 * power)
        is_astray = current < np.quantile(current, 0.95) - deepest
        restarts = rng.choice(np.flatnonzero(~is_astray), is_astray.sum())
        chains[is_astray] = chains[restarts]
        current[is_astray] = current[restarts]
        positions = []
        log_densities = []
        for _ in range(2 * _SNAPSHOTS):
            for _ in range(self._effort * (2 + size // 2)):
                # Steps of many lengths serve both the narrow and the wide end of a funnel.
                lengths = 2.38 / np.sqrt(2 * size) * rng.uniform(0.3, 1.5, (_CHAINS, 1))
                first, second = chains[rng.integers(_CHAINS, size=(2, _CHAINS))]
                moved = chains + lengths * (first - second)
                proposed = self._log_density(emulator, moved)
                accepted = proposed > current - rng.standard_exponential(_CHAINS) / power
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
