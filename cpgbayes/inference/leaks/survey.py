"""A survey's exact likelihood, and the exact law of its strata's effects given the parameters."""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.leaks import stratum_codes
from cpgbayes.errors import InputError
from cpgbayes.families.leaks import LeaksFamily
from cpgbayes.inference.leaks import sums
from cpgbayes.inference.leaks.coefficients import log_coefficients
from cpgbayes.terms.conjugate import log_gamma_draws

# The most coefficients kept for all strata together, and how many more for each positive tow.
MOST_TERMS = 6_000_000
_MORE_PER_TOW = 45
TOO_MANY_CLUMPS = (
    "The likelihood needs more clumps than can be summed over, as happens when the catches within "
    "strata are nearly all alike. Such data suit glmm better."
)
# A stratum starts with this many coefficients for each positive tow,
_FIRST_PER_TOW = 4
# and gets this many times more whenever they run out.
_EXTENSION = 3
# The totals, weights, starts and spans of a stratum without tows, in which N is surely zero.
_NO_DATA = (np.zeros((1, 4)), np.ones(1), np.array([0, 1]), np.array([[0, 1]]))


class Moments(NamedTuple):
    """By stratum, the mean of the statistics and the two parts of their covariance.

    Attributes
    ----------
    means : ndarray of shape (strata, 4)
        `sums` says what the four statistics are.
    within, between : ndarray of shape (strata, 4, 4)
        The mean of the covariance given N, and the covariance of the mean given N.
    """

    means: np.ndarray
    within: np.ndarray
    between: np.ndarray


def law_moments(theta: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics' mean and covariance in a stratum that was never visited."""
    totals, *layout = _NO_DATA
    means, within, _ = sums.statistic_moments(theta, totals, discrete, *layout, True)
    return means[0], within[0]


@dataclass(frozen=True)
class Clumps:
    """The law of each stratum's number of clumps, given the catches and `theta`.

    `weights` are the probabilities, and `sums` describes how `starts` and `spans` lay them out.
    """

    survey: "Survey"
    theta: np.ndarray
    loglik: float
    weights: np.ndarray
    starts: np.ndarray
    spans: np.ndarray

    def moments(self, *, covariances: bool = True) -> Moments:
        """Return the moments of the statistics."""
        survey = self.survey
        layout = (self.weights, self.starts, self.spans)
        means, within, between = sums.statistic_moments(
            self.theta, survey.totals, survey.discrete, *layout, covariances
        )
        return Moments(means, within, between)

    def score(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood's gradient in log theta, and the observed information.

        By Louis (1982), that is the information if the effects were seen, less their covariance
        given the catches.
        """
        mean, covariance = law_moments(self.theta, self.survey.discrete)
        gradient = self.theta * (moments.means - mean).sum(axis=0)
        information = (covariance - moments.within - moments.between).sum(axis=0)
        # From theta to its logs.
        information = information * np.outer(self.theta, self.theta) - np.diag(gradient)
        return gradient, information

    def support(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the stratum, the number of clumps and the probability of every term."""
        positions = np.concatenate([np.arange(*span) for span in self.spans])
        stratum = np.repeat(np.arange(len(self.spans)), np.diff(self.spans).ravel())
        number = positions - self.starts[stratum] + self.survey.positives[stratum]
        return stratum, number, self.weights[positions]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a number of clumps for each stratum."""
        positions = sums.pick_clumps(self.weights, self.spans, rng.random(len(self.spans)))
        return positions - self.starts[:-1] + self.survey.positives


class Survey:
    """Catches and efforts by stratum, with as many coefficients C(N) as have been needed so far.

    Parameters
    ----------
    y, effort : numpy.ndarray
    stratum : numpy.ndarray
        Numbered from zero, with no gaps.
    discrete : bool
        Whether the catches are counts.

    Attributes
    ----------
    positives, effort, catch : numpy.ndarray
        Totals by stratum.
    totals : ndarray of shape (strata, 4)
        The same, as the kernels of `sums` take them.
    tows : list of tuple
        By stratum, the catches and efforts of its positive tows.
    exhausted : bool
        Whether some sum has needed more than `MOST_TERMS`.
    """

    def __init__(
        self, y: np.ndarray, effort: np.ndarray, stratum: np.ndarray, discrete: bool
    ) -> None:
        self.discrete = discrete
        self.exhausted = False
        self.positives = np.bincount(stratum, y > 0)
        self.effort = np.bincount(stratum, effort)
        self.catch = np.bincount(stratum, y)
        growth = np.bincount(stratum, np.sqrt(effort * y)) ** 2
        self.totals = np.column_stack([self.positives, self.effort, self.catch, growth])

        rows = np.flatnonzero(y > 0)
        rows = rows[np.argsort(stratum[rows], kind="stable")]
        groups = np.split(rows, np.cumsum(self.positives[:-1]).astype(int))
        self.tows = [(y[group].astype(float), effort[group].astype(float)) for group in groups]

        # The first coefficient, with one clump in each positive tow, is the product of the efforts.
        self._log_first = float(np.log(effort[rows]).sum())
        self._budget = MOST_TERMS + _MORE_PER_TOW * len(rows)
        # C(N + 1) / C(N) by stratum. An empty stratum has one term, and so a single ratio of zero.
        self._ratios = [np.zeros(int(count == 0)) for count in self.positives]
        self._table = self._flat()
        self._growing = threading.Lock()

    def clumps(self, theta: np.ndarray) -> Clumps | None:
        """Sum over the numbers of clumps until the rest is negligible at these parameters.

        Returns None if the parameters are out of range, or the sum is too long to hold.
        """
        if not (theta.min() > 1e-150 and theta.max() < 1e150):
            return None
        while True:
            ratios, starts = self._table
            value, weights, spans = sums.clump_posterior(
                theta, self.totals, self.discrete, ratios, starts
            )
            if spans.min() >= 0:
                if not np.isfinite(value):
                    return None
                return Clumps(self, theta, value + self._log_first, weights, starts, spans)
            ran_out = spans[:, 1] < 0
            with self._growing:
                # Another chain may have extended the table meanwhile, and then we just try again.
                if self._table[0] is ratios and not self._grow(ran_out, theta):
                    self.exhausted = True
                    return None

    def draw_effects(
        self, theta: np.ndarray, clumps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw every log mu, then every log rho or logit p, given the numbers of clumps.

        `theta` is shaped (draws, 4), `clumps` (draws, strata), and the result (draws, 2 * strata).
        """
        a, b, c, d = theta.T[:, :, None]
        log_mu = log_gamma_draws(a + clumps, rng) - np.log(b + self.effort)
        if self.discrete:
            # The odds of a beta variable are a ratio of two gamma variables.
            log_divisor = log_gamma_draws(d + (self.catch - clumps), rng)
        else:
            log_divisor = np.log(d + self.catch)
        mark = log_gamma_draws(c + clumps, rng) - log_divisor
        return np.hstack([log_mu, mark])

    def _flat(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `ratios` and `starts` of `sums`."""
        return np.concatenate(self._ratios), np.cumsum([0, *map(len, self._ratios)])

    def _grow(self, short: np.ndarray, theta: np.ndarray) -> bool:
        """Extend the strata that are `short`, unless that is hopeless or past the budget."""
        held = np.diff(self._table[1])
        first = _FIRST_PER_TOW * (self.positives + 9)
        sizes = np.where(short, np.maximum(_EXTENSION * held, first), held)
        if self.discrete:
            sizes = np.minimum(sizes, self.catch - self.positives + 1)
        # A sampler's wild proposals should not fill the budget just to be refused.
        if sizes.sum() > self._budget or self._is_hopeless(theta):
            return False
        for s in np.flatnonzero(short):
            size = int(sizes[s])
            logs = log_coefficients(*self.tows[s], self.discrete, size + 1)
            ratios = np.r_[np.exp(np.diff(logs)), 0.0][:size]
            # Old entries stay, so that no result depends on what was evaluated before it.
            self._ratios[s] = np.r_[self._ratios[s], ratios[held[s] :]]
        self._table = self._flat()
        return True

    def _is_hopeless(self, theta: np.ndarray) -> bool:
        """Return whether some stratum's terms would still be rising at the end of the budget."""
        a, b, c, d = theta
        last_n = self._budget + self.positives
        final_ratio = self.totals[:, sums.GROWTH] / (b + self.effort) / (d + self.catch)
        is_rising = final_ratio * (a / last_n + 1) * (c / last_n + 1) > 1.1
        if self.discrete:
            is_rising &= self.catch > last_n  # there are never more clumps than animals
        return bool(is_rising.any())


def survey_of(structure: Structure, y: np.ndarray | None = None) -> Survey:
    """Return the model's tows, with their own catches or else with `y`."""
    assert isinstance(structure.family, LeaksFamily)
    effort = np.exp(structure.training_offsets[0][0])
    catches = structure.y if y is None else y
    return Survey(catches, effort, stratum_codes(structure), structure.family.discrete)


def complete_states(survey: Survey, working: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add exact draws of every stratum's effects to each row of log a, b, c and d."""
    theta = np.exp(working)
    numbers = np.array([summed_clumps(survey, row).draw(rng) for row in theta])
    return np.hstack([working, survey.draw_effects(theta, numbers, rng)])


def summed_clumps(survey: Survey, theta: np.ndarray) -> Clumps:
    """Return the law of the numbers of clumps, or refuse if there are too many to sum."""
    if (clumps := survey.clumps(theta)) is None:
        raise InputError(TOO_MANY_CLUMPS)
    return clumps
