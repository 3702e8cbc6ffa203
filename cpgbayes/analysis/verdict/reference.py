"""The posterior as the yardstick against which other fits are measured."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.power_scaling.influence import Influence, influence_in_draws, log_priors
from cpgbayes.analysis.verdict.agreement import LEAST_COVERAGE, Agreement, judge
from cpgbayes.analysis.verdict.quantities import COLUMNS, Quantities
from cpgbayes.inference.result import LEVEL, normal_quantile

# Above this cv an index is too skewed for its mean and sd to be set against a quick fit's.
_SKEWED = 0.3
_ROWS_AT_ONCE = 500


class Distance(NamedTuple):
    """The `shift` of one fit from another in posterior standard deviations, and the `sd_ratio`."""

    shift: np.ndarray
    sd_ratio: np.ndarray


class Reference:
    """A posterior's draws of some quantities.

    Parameters
    ----------
    posterior : Answers
    quantities : Quantities
    clusters : numpy.ndarray of int, shape (draws,), optional
        Which draws depend on each other, if they are neither chains nor those of EP.

    Attributes
    ----------
    table : pandas.DataFrame
        As from `Quantities.table`.
    """

    def __init__(
        self, posterior: Answers, quantities: Quantities, clusters: np.ndarray | None = None
    ) -> None:
        assert posterior.result.draws is not None
        self.posterior = posterior
        self.quantities = quantities
        self.table = quantities.table(posterior)
        self.states = posterior.result.draws.reshape(-1, posterior.structure.size)
        self._chains = len(posterior.result.draws)
        self._draws = quantities.draws(posterior)
        self._clusters = clusters

        lower = self.table["lower"].to_numpy()
        upper = self.table["upper"].to_numpy()
        # What is 1 to rounding in every fit: a base year, or the middle of a rescaled trend.
        self._is_constant = upper - lower <= 1e-12 * np.abs(upper)
        self._is_positive = (self.table["kind"] == "index").to_numpy() & (lower > 0)

    def judge(self, table: pd.DataFrame, other: "Reference | None" = None) -> Agreement:
        """Judge a fit's intervals. If they are from draws too, `other` gives their own error."""
        effective = self.effective_draws
        if other is not None:
            effective = 1 / (1 / effective + 1 / other.effective_draws)
        coverage = self._share_inside(table["lower"].to_numpy(), table["upper"].to_numpy())
        with np.errstate(all="ignore"):
            width_ratio = self._widths(table) / self._widths(self.table)
        return judge(
            np.where(self._is_constant, 1.0, coverage),
            np.where(self._is_constant, 1.0, width_ratio),
            np.where(self._is_constant, 1e12, effective),
        )

    def distance(self, table: pd.DataFrame, other: pd.DataFrame | None = None) -> Distance:
        """Measure one fit from another, by default from the posterior.

        Where a mean or variance is missing or says little, the interval's ends stand in, as logs.
        """
        tables = [table, self.table if other is None else other, self.table]
        is_skewed = self._is_positive & (self.table["se"] > _SKEWED * self.table["estimate"])
        lacks_moments = [x[["estimate", "se"]].isna().any(axis=1) for x in tables]
        by_ends = np.any([is_skewed, *lacks_moments], axis=0)
        with np.errstate(all="ignore"):
            (centre, spread), (other_centre, other_spread), (_, unit) = (
                _centre_and_spread(x, by_ends) for x in tables
            )
            shift = (centre - other_centre) / unit
            sd_ratio = spread / other_spread
        return Distance(
            np.where(self._is_constant, 0.0, shift), np.where(self._is_constant, 1.0, sd_ratio)
        )

    def prior_influence(self) -> Influence:
        """Return how far the priors move each quantity, by power-scaling."""
        log_prior = log_priors(self.posterior.structure, self.states)
        parts = []
        for rows, draws in self._in_pieces():
            with np.errstate(all="ignore"):
                values = np.where(self._is_positive[rows], np.log(draws), draws)
            parts.append(influence_in_draws(values, log_prior))
        return Influence(*np.hstack(parts))

    @cached_property
    def effective_draws(self) -> np.ndarray:
        """How many independent draws would measure each quantity's coverage as well as these do.

        It is worked out for an interval on the limit, so it is the same for any fit that is judged.
        """
        tail = (1 - LEAST_COVERAGE) / 2
        effective = np.empty(len(self.table))
        for rows, draws in self._in_pieces():
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
            is_inside = ((draws >= lower) & (draws <= upper)).astype(float)
            with np.errstate(all="ignore"):
                effective[rows] = self._effective_size(is_inside)
        return np.nan_to_num(effective, nan=1.0).clip(1, len(self.states))

    def _effective_size(self, values: np.ndarray) -> np.ndarray:
        """Return the effective sample size of the mean of each column."""
        if self._clusters is None and self.posterior.result.has_chains:
            from arviz_stats.base import array_stats

            by_chain = values.T.reshape(values.shape[1], self._chains, -1)
            return array_stats.ess(np.ascontiguousarray(by_chain), method="mean")
        clusters = self._clusters_of_ep() if self._clusters is None else self._clusters
        count = len(values)
        # Each row of this gives one cluster's part of a mean over all the draws.
        parts = sparse.csr_array((np.full(count, 1 / count), (clusters, np.arange(count))))
        variance_of_mean = ((parts @ (values - values.mean(axis=0))) ** 2).sum(axis=0)
        return values.var(axis=0) / variance_of_mean

    def _clusters_of_ep(self) -> np.ndarray:
        """Find the draws that share their variances, as those of EP do."""
        structure = self.posterior.structure
        shared = np.setdiff1d(structure.free, structure.with_role("coefficient"))
        if not len(shared):
            return np.arange(len(self.states))
        _, clusters = np.unique(self.states[:, shared[0]], return_inverse=True)
        return clusters

    def _in_pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few of the table's rows at a time, with their draws, to bound the memory."""
        start = 0
        for part in self._draws:
            for first in range(0, part.shape[1], _ROWS_AT_ONCE):
                piece = part[:, first : first + _ROWS_AT_ONCE]
                yield slice(start, start + piece.shape[1]), piece
                start += piece.shape[1]

    def _share_inside(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        shares = np.empty(len(lower))
        for rows, draws in self._in_pieces():
            shares[rows] = ((draws >= lower[rows]) & (draws <= upper[rows])).mean(axis=0)
        return shares

    def _widths(self, table: pd.DataFrame) -> np.ndarray:
        """Return the intervals' widths; an index's on the log scale, as an assessment takes it."""
        lower = table["lower"].to_numpy()
        upper = table["upper"].to_numpy()
        return np.where(self._is_positive, np.log(upper / lower), upper - lower)


def _centre_and_spread(table: pd.DataFrame, by_ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    estimate, se, lower, upper = table[COLUMNS].to_numpy().T
    log_centre = (np.log(lower) + np.log(upper)) / 2
    log_spread = (np.log(upper) - np.log(lower)) / (2 * normal_quantile(LEVEL))
    # A value of 0 with no bound has no centre on the log scale.
    log_centre = np.where(np.isnan(log_centre), -np.inf, log_centre)
    return np.where(by_ends, log_centre, estimate), np.where(by_ends, log_spread, se)
