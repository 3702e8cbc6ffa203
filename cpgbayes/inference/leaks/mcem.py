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

_MOST_ROUNDS = 25
_MOST_STEPS = 10_000
_MOST_PARTICLES = 1_000_000
_STEPS_PER_CHECK = 10
# How close EM must come to the maximum for its particles, as a part of the tolerance.
_SETTLED = 0.2
# A component of the proposal is dropped if the log of its share is this far below the largest.
_NEGLIGIBLE_LOG_SHARE = 20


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
        self._number = np.concatenate([tally.number for tally in tallies])
        self._count = np.concatenate([tally.particles for tally in tallies])
        self._log_weight = np.concatenate([tally.log_weight for tally in tallies])
        lengths = [len(tally.number) for tally in tallies]
        ends = np.cumsum([0, *lengths])
        self._stratum = np.repeat(np.arange(len(lengths)), lengths)
        self._spans = np.column_stack([ends[:-1], ends[1:]])
        # Where each stratum would start, if its tally went down to its number of positive tows.
        self._starts = ends[:-1] - (self._number[ends[:-1]] - survey.positives).astype(int)

    def weighted(self, theta: np.ndarray) -> Clumps:
        """Return the particles' estimate of the law of each stratum's total at `theta`."""
        a, b, c, d = theta
        survey = self.survey
        n = self._number
        stratum = self._stratum
        # These are the parts of `sums.log_mixing` that depend on N.
        logs = self._log_weight + special.gammaln(a + n) + special.gammaln(c + n)
        logs -= n * np.log(b + survey.effort)[stratum]
        if survey.discrete:
            logs += special.gammaln(d + (survey.catch[stratum] - n))
        else:
            logs -= n * np.log(d + survey.catch)[stratum]
        largest = np.maximum.reduceat(logs, self._spans[:, 0])
        weights = np.exp(logs - largest[stratum])
        weights /= np.bincount(stratum, weights)[stratum]
        return Clumps(survey, theta, np.nan, weights, self._starts, self._spans)

    def effective(self, clumps: Clumps) -> np.ndarray:
        """Return each stratum's effective number of particles."""
        return 1 / np.bincount(self._stratum, self._squares(clumps))

    def score_variance(self, clumps: Clumps) -> np.ndarray:
        """Return the Monte Carlo covariance of the gradient in log theta."""
        # The variance of a self-normalised importance sampler is the sum over particles of the
        # squared weight times the squared deviation from the estimate.
        effective = self.effective(clumps)
        squared_weights = self._squares(clumps) * effective[self._stratum]
        under_squares = replace(clumps, weights=squared_weights).moments()
        shift = under_squares.means - clumps.moments(covariances=False).means
        mean_squares = under_squares.between + shift[:, :, None] * shift[:, None, :]
        return np.tensordot(1 / effective, mean_squares, 1) * np.outer(clumps.theta, clumps.theta)

    def _squares(self, clumps: Clumps) -> np.ndarray:
        """Return, for each total, the sum of its particles' squared weights."""
        return clumps.weights**2 / np.maximum(self._count, 1)


def _tally(
    survey: Survey, stratum: int, theta: np.ndarray, size: int, rng: np.random.Generator
) -> _Tally:
    """Draw `size` particles for one stratum, and count them by their total of clumps."""
    if not survey.positives[stratum]:
        return _Tally(np.zeros(1), np.full(1, size), np.zeros(1))
    y, effort = survey.tows[stratum]
    grid = proposal.mixture(theta, survey.totals[stratum], y, effort, survey.discrete)
    matters = grid[:, 2] > grid[:, 2].max() - _NEGLIGIBLE_LOG_SHARE
    log_x, log_sum, log_share = grid[matters].T

    by_component = rng.multinomial(size, special.softmax(log_share))
    totals = np.concatenate(
        [
            proposal.draw_totals(component_log_x, particles, y, effort, survey.discrete, rng)
            for component_log_x, particles in zip(log_x, by_component, strict=True)
            if particles
        ]
    )
    count = np.bincount(totals - totals.min())
    number = np.arange(totals.min(), totals.max() + 1, dtype=float)

    # Each component's log-probability is linear in N, but for C(N), which cancels.
    log_proposal = np.full(len(number), -np.inf)
    for slope, intercept in zip(log_x, log_share - log_sum, strict=True):
        log_proposal = np.logaddexp(log_proposal, intercept + slope * number)
    with np.errstate(divide="ignore"):
        return _Tally(number, count, np.log(count) - log_proposal)


def maximisation(
    target: np.ndarray, theta: np.ndarray, free: np.ndarray, discrete: bool
) -> np.ndarray:
    """Take the M step: solve, by Newton's method, for laws whose statistics have mean `target`."""
    theta = theta.copy()
    block = np.ix_(free, free)
    for _ in range(100):
        mean, covariance = law_moments(theta, discrete)
        scale = theta[free]
        information = covariance[block] * np.outer(scale, scale)
        gradient = (target - mean)[free] * scale
        relative_step = np.linalg.solve(information, gradient)
        largest = np.abs(relative_step).max()
        # No parameter moves by more than half of itself, so all stay positive.
        theta[free] *= 1 + relative_step / max(1.0, 2 * largest)
        if largest < 1e-6:
            break
    return theta


class _Round(NamedTuple):
    """Where EM stopped on one sample of particles.

    Attributes
    ----------
    clumps : Clumps
        The particles, weighted for the last value of theta.
    information : ndarray
        For the logs of the free parameters.
    steps : int
    is_peak : bool
        Whether the information is positive definite.
    settled : bool
        Whether EM reached the maximum, with particles that still serve there.
    """

    clumps: Clumps
    information: np.ndarray
    steps: int
    is_peak: bool
    settled: bool


def _run_round(
    particles: Particles, theta: np.ndarray, free: np.ndarray, tolerance: float, most_steps: int
) -> _Round:
    """Take EM steps until they settle, or some stratum has lost half its effective particles."""
    clumps = particles.weighted(theta)
    effective_at_first = particles.effective(clumps)
    steps = 0
    while True:
        for _ in range(_STEPS_PER_CHECK):
            target = clumps.moments(covariances=False).means.mean(axis=0)
            theta = maximisation(target, theta, free, particles.survey.discrete)
            clumps = particles.weighted(theta)
        steps += _STEPS_PER_CHECK

        gradient, information = clumps.score(clumps.moments())
        gradient = gradient[free]
        information = information[np.ix_(free, free)]
        is_peak = bool(np.linalg.eigvalsh(information)[0] > 0)
        # EM's own steps are tiny long before the end, so the distance left is Newton's.
        squared_distance = gradient @ np.linalg.lstsq(information, gradient)[0]
        arrived = is_peak and bool(squared_distance < (_SETTLED * tolerance) ** 2)
        stale = bool((particles.effective(clumps) < effective_at_first / 2).any())
        if arrived or stale or steps >= most_steps:
            return _Round(clumps, information, steps, is_peak, arrived and not stale)


def _monte_carlo_error(particles: Particles, last: _Round, free: np.ndarray) -> np.ndarray:
    """Return each free parameter's Monte Carlo error in standard errors, by the sandwich rule."""
    if not last.is_peak:
        return np.full(len(free), np.inf)
    covariance = np.linalg.inv(last.information)
    score_variance = particles.score_variance(last.clumps)[np.ix_(free, free)]
    noise = covariance @ score_variance @ covariance
    return np.sqrt(np.diag(noise) / np.diag(covariance))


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
    steps = 0
    rounds = 0
    while True:
        particles = Particles(survey, theta, size, rng)
        last = _run_round(particles, theta, free, tolerance, _MOST_STEPS - steps)
        theta = last.clumps.theta
        steps += last.steps
        rounds += 1

        error = _monte_carlo_error(particles, last, free)
        converged = bool(last.settled and error.max() <= tolerance)
        out_of_particles = last.settled and size >= _MOST_PARTICLES
        if converged or out_of_particles or steps >= _MOST_STEPS or rounds == _MOST_ROUNDS:
            effective = particles.effective(last.clumps)
            return Outcome(
                theta, last.information, error, effective, size, steps, rounds, converged
            )
        if last.settled:
            # The error falls as the root of the number of particles.
            growth = np.clip(1.2 * (error.max() / tolerance) ** 2, 1.5, 20)
            size = min(int(size * growth), _MOST_PARTICLES)
