"""The binomial family: presence and absence, or successes out of a known number of trials."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpgbayes.errors import InputError
from cpgbayes.families.arrays import average, broadcast_like, by_node, log_rate
from cpgbayes.families.base import (
    WIDE,
    BrokenRule,
    Derivatives,
    Family,
    Guess,
    Input,
    Inputs,
    Likelihood,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.delta import LOGIT_SPREAD
from cpgbayes.formulas.columns import numeric_column, rows_where
from cpgbayes.native import Routine
from cpgbayes.scales import LOG, LOGIT
from cpgbayes.stats._binomial import binomial_rows, binomial_total
from cpgbayes.stats._count_tails import count_tails
from cpgbayes.stats._rowwise import flatten

# Beyond this logit, a tail is its nearest term to within rounding, and the odds may underflow.
_EXTREME_LOGIT = 100.0


def _log_ways(successes: Input, trials: Input) -> np.ndarray:
    """Return the log of the binomial coefficient, which is -inf for more successes than trials."""
    failures = np.subtract(trials, successes)
    with np.errstate(invalid="ignore"):
        log_ways = -np.log1p(trials) - special.betaln(successes + 1, failures + 1)
    # Exactly 0 at the ends, where a log-probability may itself be tiny.
    log_ways = np.where((successes == 0) | (failures == 0), 0.0, log_ways)
    return np.where((failures < 0) | (successes < 0), -np.inf, log_ways)


class BinomialLikelihood(Likelihood):
    """Works out the constants once, and counts a row's frequency into its two outcomes."""

    def __init__(
        self, family: "BinomialFamily", records: np.ndarray, frequency: np.ndarray | None
    ) -> None:
        successes, trials = records.T
        super().__init__(family, successes, frequency)
        weights = 1.0 if frequency is None else frequency
        self._is_cloglog = family.link == "cloglog"
        self._successes = weights * successes
        self._failures = weights * (trials - successes)
        self._constants = weights * _log_ways(successes, trials)

    def _rows(self, eta: Input) -> np.ndarray:
        eta = flatten(eta, self.y.shape)
        return binomial_rows(self._is_cloglog, self._successes, self._failures, eta)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-probability and derivatives, multiplied by its frequency."""
        stacked = self._rows(inputs[0])
        stacked[0] += self._constants
        return Derivatives.from_stacked(stacked[:3], 1)

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray:
        """Return them in closed form, shaped (1, n)."""
        return self._rows(inputs[0])[3:]

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Evaluate all the nodes in one call."""
        successes = by_node(self._successes, count)
        failures = by_node(self._failures, count)
        eta = flatten(inputs[0], (count, len(self.y)))
        stacked = binomial_rows(self._is_cloglog, successes, failures, eta)
        out = stacked[: 1 + order].reshape(1 + order, count, -1)
        out[0] += self._constants
        return out

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        constant = float(self._constants.sum())
        data = (int(self._is_cloglog), self._successes, self._failures, constant)
        return Routine(binomial_total, data, sum(lengths), sum(lengths))


class BinomialFamily(Family):
    """The number of successes in independent trials of one chance.

    The inputs are the predictor and, as a known input, the number of trials.

    Parameters
    ----------
    link : {"logit", "cloglog"}
        The predictor is the logit of the chance, or the log of the expected number of animals
        that one trial meets, of which one is enough.
    trials : str, optional
        The column of the numbers of trials. Without it, each row is one trial.
    """

    name = "binomial"
    measure = "count"
    has_variance_function = True
    alternatives = (
        "a random effect for each row, such as (1|set), since the trials of one row are seldom "
        "independent",
        "the other link, or a random effect for each row, such as (1|set)",
    )

    def __init__(self, link: str = "logit", trials: str | None = None) -> None:
        self.link = link
        self.own_link = link
        self.trials_column = trials
        self.slots = (Slot("mu", LOGIT if link == "logit" else LOG),)

    def known_inputs(self, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """Return the numbers of trials."""
        name = self.trials_column
        if name is None:
            return (np.ones(len(table)),)
        if name not in table.columns:
            return (np.full(len(table), np.nan),)
        trials = numeric_column(table, name)
        is_bad = (trials < 1) | (trials != np.rint(trials))
        if is_bad.any():
            raise InputError(
                f"The trials {name!r} must be whole numbers from 1 up, but are not in "
                f"{rows_where(table, is_bad)} (the first holds {trials[is_bad][0]:g}). Correct or "
                "remove those rows. Effort that is no number of trials belongs in an offset."
            )
        return (trials,)

    def trials(self, known: Inputs) -> np.ndarray:
        """Return the numbers of trials, or refuse rows whose table lacked them."""
        (trials,) = known
        if np.isnan(trials).any():
            raise InputError(
                f"The number of successes depends on the trials, and the table has no column "
                f"{self.trials_column!r}. Add it; or, for the chance in one trial, set it to 1."
            )
        return np.asarray(trials)

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are no number of successes in their trials."""
        successes = y[:, 0]
        trials = self.trials([y[:, 1]])
        if self.trials_column is None:
            too_many = (
                "above 1 with no `trials` (name the column of trials, or write presence as "
                "I(catch > 0))"
            )
        else:
            too_many = f"more than the trials in {self.trials_column!r}"
        fractional = (
            "not a whole number, as successes must be (write presence as I(catch > 0), and a share "
            "of n trials as round(share * n) with trials='n')"
        )
        return [
            (successes < 0, "negative, which a number of successes cannot be"),
            (successes != np.rint(successes), fractional),
            (successes > trials, too_many),
        ]

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a response that lacks either successes or failures."""
        successes, trials = y.T
        if (successes == trials).all():
            return "a success in every trial, so there is nothing to estimate"
        return super().degenerate(successes)

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the share of successes."""
        successes, trials = y.T
        all_trials = frequency * trials
        # Half a trial of each outcome keeps the share away from 0 and 1.
        share = (frequency @ successes + 0.5) / (all_trials.sum() + 1)
        if self.link == "logit":
            logit = float(LOGIT.working(share)) - average(offsets[0], all_trials)
            return [Guess(logit, spread=LOGIT_SPREAD)]
        return [Guess(log_rate(-math.log1p(-share), offsets[0], all_trials), spread=WIDE)]

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to the successes and trials."""
        return BinomialLikelihood(self, y, frequency)

    def _stacked(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-probability and three derivatives, along a new first axis."""
        trials = self.trials(inputs[1:])
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, inputs))
        flat = [flatten(x, shape) for x in (y, trials - y, inputs[0])]
        stacked = binomial_rows(self.link == "cloglog", *flat).reshape(4, *shape)
        stacked[0] += _log_ways(y, trials)
        return stacked

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-probability."""
        return self._stacked(y, inputs)[0]

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-probability with its derivatives."""
        return Derivatives.from_stacked(self._stacked(y, inputs)[:3], 1)

    def _log_chances(self, eta: Input) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probabilities of a success and of a failure, in one trial."""
        return self.logpdf(np.ones(()), [eta, 1.0]), self.logpdf(np.zeros(()), [eta, 1.0])

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        trials = self.trials(inputs[1:])
        log_success, log_failure = self._log_chances(inputs[0])
        logit = log_success - log_failure
        # Count whichever outcome is the rarer, so that its odds cannot overflow.
        is_flipped = logit > 0
        rare = np.where(is_flipped, trials - y, y)
        fewer, _ = _rare_tails(rare - 1, trials, -np.abs(logit))
        _, more = _rare_tails(rare, trials, -np.abs(logit))
        below = np.where(is_flipped, more, fewer)
        above = np.where(is_flipped, fewer, more)
        return Tails(below, self.logpdf(y, inputs), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        trials = self.trials(inputs[1:]).astype(np.int64)
        chance = self.probability(inputs)
        successes = rng.binomial(trials, np.nan_to_num(chance))
        return np.where(np.isnan(chance), np.nan, successes)

    def _chance(self, eta: Input) -> np.ndarray:
        return LOGIT.natural(eta) if self.link == "logit" else -np.expm1(-LOG.natural(eta))

    def probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a success in one trial."""
        return broadcast_like(self._chance(inputs[0]), inputs)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of no success in all of a row's trials."""
        return np.exp(self.logpdf(np.zeros(()), inputs))

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected number of successes."""
        return self.trials(inputs[1:]) * self._chance(inputs[0])

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the number of successes."""
        log_success, log_failure = self._log_chances(inputs[0])
        return self.trials(inputs[1:]) * np.exp(log_success + log_failure)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-probability that a row would gain if its chance were its share."""
        trials = self.trials(inputs[1:])
        failures = trials - y
        best = special.xlogy(y, y / trials) + special.xlogy(failures, failures / trials)
        best = best + _log_ways(y, trials)
        return 2 * np.maximum(best - self.logpdf(y, inputs), 0.0)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean and variance of the successes, and two chances."""
        return {
            "mean": Quantity(self.mean, is_monotone=True),
            "variance": Quantity(self.variance),
            "probability": Quantity(self.probability, LOGIT, is_monotone=True),
            "zero_probability": Quantity(self.zero_probability, LOGIT, is_monotone=True),
        }

    def abundance(self) -> Quantity:
        """Return the chance of a success, which over a grid adds up to the area occupied."""
        return self.quantities()["probability"]

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        from cpgbayes.distributions.binomial import linked_binomial

        eta, trials = inputs
        return linked_binomial(name, eta, trials, self.link, **kwargs)


def _rare_tails(count: np.ndarray, trials: np.ndarray, logit: np.ndarray) -> np.ndarray:
    """Return log P(Y <= count) and log P(Y > count), stacked, for a `logit` of at most zero.

    There are at most `count` successes just if at most so many come before failure number
    ``trials - count``, and the number that do is negative binomial.
    """
    is_certain = count >= trials
    log_size = np.log(np.where(is_certain, 1.0, trials - count))
    at_most, above = count_tails(count, log_size + logit, log_size)
    is_extreme = (logit < -_EXTREME_LOGIT) & (count >= 0)
    with np.errstate(invalid="ignore"):
        next_term = _log_ways(count + 1, trials) + (count + 1) * logit
    above = np.where(is_extreme, next_term, above)
    at_most = np.where(is_extreme, -np.exp(above), at_most)
    return np.array([np.where(is_certain, 0.0, at_most), np.where(is_certain, -np.inf, above)])
