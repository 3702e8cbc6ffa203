"""Monte Carlo EM with importance sampling, the algorithm of Etienne et al.

Each round draws particles of the numbers of clumps, then runs EM steps on them, reweighted as
the parameters move. It stops when EM has settled and the Monte Carlo error of every estimate
is a small part of its standard error; otherwise the next round has as many particles as that
will take.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cpgbayes.inference.leaks import proposal
from cpgbayes.inference.leaks.survey import Clumps, Survey, law_moments

_ROUNDS = 25
_MOST_STEPS = 10_000
_MOST_PARTICLES = 1_000_000
_STEPS_PER_CHECK = 10
# How close EM must come to the maximum for its particles, as a part of the tolerance.
_SETTLED = 0.2


@dataclass(frozen=True)
class Outcome:
    """Where the algorithm stopped.

    Attributes
    ----------
    theta : numpy.ndarray
    information : numpy.ndarray
        Louis's matrix for the logs of the free parameters.
    error : numpy.ndarray
        The Monte Carlo error of each free parameter, in standard errors.
    effective : numpy.ndarray
        By stratum, the effective number of the last round's `particles`.
    """

    theta: np.ndarray
    information: np.ndarray
    error: np.ndarray
    effective: np.ndarray
    particles: int
    steps: int
    rounds: int
    converged: bool


class _Tally(NamedTuple):
    """One stratum's particles by total: the totals, how many have each, and their log weight."""

    number: np.ndarray
    particles: np.ndarray
    log_weight: np.ndarray


class Particles:
    """A sample of each stratum's numbers of clumps, drawn for `theta` and good near it."""

    def __init__(
        self, survey: Survey, theta: np.ndarray, size: int, rng: np.random.Generator
    ) -> None:
        self.survey = survey
        tallies = [_tally(survey, s, theta, size, rng) for s in range(len(survey.tows))]
        self._number, self._count, self._log_weight = map(
            np.concatenate, zip(*tallies, strict=True)
        )
        lengths = [len(tally.number) for tally in tallies]
        ends = np.cumsum([0, *lengths])
        self._stratum = np.repeat(np.arange(len(lengths)), lengths)
        self._spans = np.column_stack([ends[:-1], ends[1:]])
        self._starts = ends[:-1] - (self._number[ends[:-1]] - survey.positives).astype(int)

    def weighted(self, theta: np.ndarray) -> Clumps:
        """Return the particles' estimate of the law of each stratum's total at `theta`."""
        a, b, c, d = theta
        survey, n, stratum = self.survey, self._number, self._stratum
        logs = self._log_weight + special.gammaln(a + n) + special.gammaln(c + n)
        logs -= n * np.log(b + survey.effort)[stratum]
        if survey.discrete:
            logs += special.gammaln(d + (survey.catch[stratum] - n))
        else:
            logs -= n * np.log(d + survey.catch)[stratum]
        weights = np.exp(logs - np.maximum.reduceat(logs, self._spans[:, 0])[stratum])
        weights /= np.bincount(stratum, weights)[stratum]
        return Clumps(survey, theta, np.nan, weights, self._starts, self._spans)

    def effective(self, clumps: Clumps) -> np.ndarray:
        """Return each stratum's effective number of particles."""
        return 1 / np.bincount(self._stratum, self._squares(clumps))

    def score_variance(self, clumps: Clumps) -> np.ndarray:
        """Return the Monte Carlo covariance of the gradient in log theta."""
        effective = self.effective(clumps)
        squared = replace(
            clumps, weights=self._squares(clumps) * effective[self._stratum]
        ).moments()
        shift = squared.means - clumps.moments(covariances=False).means
        spread = squared.between + shift[:, :, None] * shift[:, None, :]
        return np.tensordot(1 / effective, spread, 1) * np.outer(clumps.theta, clumps.theta)

    def _squares(self, clumps: Clumps) -> np.ndarray:
        return clumps.weights**2 / np.maximum(self._count, 1)


def _tally(
    survey: Survey, stratum: int, theta: np.ndarray, size: int, rng: np.random.Generator
) -> _Tally:
    if not survey.positives[stratum]:
        return _Tally(np.zeros(1), np.full(1, size), np.zeros(1))
    tows = (*survey.tows[stratum], survey.discrete)
    grid = proposal.mixture(theta, survey.totals[stratum], *tows)
    log_x, log_sum, log_share = grid[grid[:, 2] > grid[:, 2].max() - 20].T
    chosen = zip(log_x, rng.multinomial(size, special.softmax(log_share)), strict=True)
    totals = np.concatenate([proposal.draw_totals(x, n, *tows, rng) for x, n in chosen if n])
    count = np.bincount(totals - totals.min())
    number = np.arange(totals.min(), totals.max() + 1, dtype=float)
    log_proposal = np.full(len(number), -np.inf)
    for slope, constant in zip(log_x, log_share - log_sum, strict=True):
        log_proposal = np.logaddexp(log_proposal, constant + slope * number)
    with np.errstate(divide="ignore"):
        return _Tally(number, count, np.log(count) - log_proposal)


def maximisation(
    target: np.ndarray, theta: np.ndarray, free: np.ndarray, discrete: bool
) -> np.ndarray:
    """Solve for the laws whose statistics have the means `target`, by Newton's method."""
    theta, block = theta.copy(), np.ix_(free, free)
    for _ in range(100):
        mean, covariance = law_moments(theta, discrete)
        scale = theta[free]
        step = np.linalg.solve(
            covariance[block] * np.outer(scale, scale), (target - mean)[free] * scale
        )
        largest = np.abs(step).max()
        theta[free] *= 1 + step / max(1.0, 2 * largest)
        if largest < 1e-6:
            break
    return theta


def run_mcem(
    survey: Survey,
    theta: np.ndarray,
    free: np.ndarray,
    rng: np.random.Generator,
    *,
    size: int,
    tolerance: float,
) -> Outcome:
    """Iterate from `theta` and `size` particles, to a Monte Carlo error of `tolerance`."""
    block, steps, rounds = np.ix_(free, free), 0, 0
    while True:
        particles, rounds = Particles(survey, theta, size, rng), rounds + 1
        clumps = particles.weighted(theta)
        fresh, settled, stale = particles.effective(clumps), False, False
        while not (settled or stale) and steps < _MOST_STEPS:
            for _ in range(_STEPS_PER_CHECK):
                target = clumps.moments(covariances=False).means.mean(axis=0)
                theta = maximisation(target, theta, free, survey.discrete)
                clumps = particles.weighted(theta)
            steps += _STEPS_PER_CHECK
            gradient, information = clumps.score(clumps.moments())
            information = information[block]
            is_peak = np.linalg.eigvalsh(information)[0] > 0
            # EM's own steps are tiny long before the end, so the distance left is Newton's.
            left = gradient[free] @ np.linalg.lstsq(information, gradient[free])[0]
            settled = is_peak and left < (_SETTLED * tolerance) ** 2
            stale = bool((particles.effective(clumps) < fresh / 2).any())

        error = np.full(len(free), np.inf)
        if is_peak:
            covariance = np.linalg.inv(information)
            noise = covariance @ particles.score_variance(clumps)[block] @ covariance
            error = np.sqrt(np.diag(noise) / np.diag(covariance))
        converged = bool(settled and not stale and error.max() <= tolerance)
        at_most = settled and not stale and size >= _MOST_PARTICLES
        if converged or at_most or steps >= _MOST_STEPS or rounds == _ROUNDS:
            effective = particles.effective(clumps)
            return Outcome(theta, information, error, effective, size, steps, rounds, converged)
        if settled and not stale:
            growth = np.clip(1.2 * (error.max() / tolerance) ** 2, 1.5, 20)
            size = min(int(size * growth), _MOST_PARTICLES)
