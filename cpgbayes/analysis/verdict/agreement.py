"""When a quick fit's 95% interval agrees with the posterior: by how much of it the interval holds.

Draws measure that coverage only to within their Monte Carlo error, so there are three answers.
"""

from dataclasses import dataclass

import numpy as np

AGREES = "agrees"
DIFFERS = "differs"
UNDECIDED = "too few draws"

# A Gaussian interval holds the least when it is a tenth too narrow, or half a standard deviation
# off. One that is too wide does less harm: it fails only if it is also a quarter wider.
LEAST_COVERAGE = 0.92
MOST_COVERAGE = 0.99
_WIDEST = 1.25

# In Monte Carlo errors. A table has many rows, so it takes more to say that one differs.
_ERRORS_TO_AGREE = 2.0
_ERRORS_TO_DIFFER = 2.5
# A value that lies on a limit could never be decided, so "agrees" need only rule out a coverage
# this far past it, and no value counts as nearer to the lower limit than half of this.
_SLACK = 0.01


@dataclass(frozen=True)
class Agreement:
    """How the intervals of one fit stand against the posterior; each array has a value a row.

    Attributes
    ----------
    coverage : numpy.ndarray
        The share of the posterior inside the interval.
    is_short, is_wide : numpy.ndarray of bool
        Whether it seems to hold too little, or to be far wider than it need be.
    draws_factor : numpy.ndarray
        How many times the present number of draws it takes to be sure; at most 1 if they suffice.
    """

    coverage: np.ndarray
    is_short: np.ndarray
    is_wide: np.ndarray
    draws_factor: np.ndarray

    @property
    def seems_to_agree(self) -> np.ndarray:
        """Whether each would agree if there were no Monte Carlo error."""
        return ~(self.is_short | self.is_wide)

    @property
    def verdict(self) -> np.ndarray:
        """One of the three answers for each."""
        return np.select([self.draws_factor > 1, self.seems_to_agree], [UNDECIDED, AGREES], DIFFERS)


def judge(coverage: np.ndarray, width_ratio: np.ndarray, effective_draws: np.ndarray) -> Agreement:
    """Judge intervals by their coverage, and by their width over that of the posterior's own."""
    # Each error is that of a value on the limit, as in a score test.
    error_at_least = np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / effective_draws)
    error_at_most = np.sqrt(MOST_COVERAGE * (1 - MOST_COVERAGE) / effective_draws)
    # For a Gaussian, the log of a 95% interval's width has a standard error of 0.95 / √n.
    error_of_width = 1 / np.sqrt(effective_draws)
    with np.errstate(all="ignore"):
        excess_width = np.log(width_ratio / _WIDEST)
    is_short = ~(coverage >= LEAST_COVERAGE)
    is_wide = (coverage > MOST_COVERAGE) & (excess_width > 0)

    # The evidence for each answer, in Monte Carlo errors.
    for_short = np.maximum(LEAST_COVERAGE - coverage, _SLACK / 2) / error_at_least
    for_wide = np.maximum(excess_width, 5 * _SLACK) / error_of_width
    against_short = (coverage - LEAST_COVERAGE + _SLACK) / error_at_least
    against_wide = np.fmax(
        (MOST_COVERAGE - coverage + _SLACK / 2) / error_at_most,
        (5 * _SLACK - excess_width) / error_of_width,
    )
    sureness = np.select(
        [is_short, is_wide],
        [for_short / _ERRORS_TO_DIFFER, for_wide / _ERRORS_TO_DIFFER],
        np.minimum(against_short, against_wide) / _ERRORS_TO_AGREE,
    )
    # An error falls as the root of the number of draws.
    return Agreement(coverage, is_short, is_wide, sureness**-2.0)


def overall(verdicts: np.ndarray) -> str:
    """Return the answer for several values together: the worst of theirs."""
    return next((answer for answer in (DIFFERS, UNDECIDED) if answer in set(verdicts)), AGREES)


def draws_needed(draws: int, factor: np.ndarray) -> np.ndarray:
    """Return about how many draws would decide each value, rounded up to a thousand.

    The next run's coverage will differ a little, so this is twice what would just do.
    """
    return np.where(factor > 1, np.ceil(2 * factor * draws / 1000) * 1000, np.nan)
