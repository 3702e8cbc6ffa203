"""Compositions: the share of each age or length in each year's total.

The totals are an index with a series for each category, made and judged as any other. The shares
are taken from those, draw by draw or by the delta method.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from cpgbayes.analysis.describe import described, plain_labels
from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.cells import find_rows
from cpgbayes.analysis.indices.doubts import Doubt, NoShares, SharesFixed, ZeroShares
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import IndexOptions, column_names, index_options
from cpgbayes.analysis.indices.plan import IndexPlan, plan_over
from cpgbayes.analysis.indices.standardise import carry_out
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, warn
from cpgbayes.inference.result import Result, describe_draws, normal_quantile
from cpgbayes.scales import LOGIT


@dataclass(frozen=True, eq=False)
class CompositionOptions:
    """The `columns` of the categories, and the options of an `index` that sums over them."""

    columns: tuple[str, ...]
    index: IndexOptions


def composition_options(
    by: str, category: str | Sequence[str], given: Mapping[str, object]
) -> CompositionOptions:
    """Check what can be checked without a model, and return the options as one object."""
    columns = column_names(category, "category")
    if not columns:
        raise InputError("`category` must name the column of ages or lengths, such as 'age'.")
    if "relative" in given:
        raise InputError("A composition takes no `relative`: its shares add up to 1 already.")
    options = index_options(by, given)
    if options.stratum in columns:
        raise InputError(f"{options.stratum!r} cannot be both the category and the `stratum`.")
    summed = tuple(dict.fromkeys([*options.summed_columns, *columns]))
    return CompositionOptions(columns, replace(options, sum_over=summed))


def plan_composition(structure: Structure, options: CompositionOptions) -> IndexPlan:
    """Plan the totals of each category, or refuse the options."""
    cells = choose_cells(structure, options.index, series_by=options.columns)
    plan = plan_over(structure, cells, options.index)
    if not plan.is_positive:
        raise InputError("This model's mean can be negative, so it has no shares. Use a log link.")
    if structure.family.is_of_chances:
        raise InputError(
            "This model is of chances, which say nothing of how many fish each cell holds, so they "
            "cannot be shared out. Fit the number or the weight caught in each category."
        )
    for name in options.columns:
        if structure.table[name].nunique() < 2:
            raise InputError(f"The data have only one {name}, so there is nothing to share out.")
        if not any(columns & cells.moving_with(name) for columns in plan.columns_of_terms):
            raise InputError(
                f"No term that these cells take tells one {name} from another, so the shares would "
                f"all be equal. Write C({cells.by}) * C({name}) in the formula."
            )
    return plan


class _Moments(NamedTuple):
    """Means shaped (compositions, categories), and the covariance of them all in that order."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """The standard deviations, shaped as the means are."""
        return np.sqrt(self.covariance.diagonal().clip(min=0)).reshape(self.mean.shape)


@dataclass(frozen=True, eq=False)
class Composition:
    """Totals and shares, with their uncertainty.

    There is one *composition* for each year, or each stratum and year. Unless an attribute says
    otherwise, its shape is (compositions, categories).

    Attributes
    ----------
    labels : pandas.MultiIndex
        Of the table's rows: any stratum, the year, and then the category.
    columns : tuple of str
        The last levels of `labels`, which name the category.
    totals, shares : _Moments
        Where a total has no bound, its year's shares have infinite variances.
    share_draws : numpy.ndarray or None
        Shaped (draws, compositions, categories), if the fit has draws.
    has_catch : numpy.ndarray
        Which categories were caught in that year.
    is_surveyed : numpy.ndarray, shape (compositions,)
    meaning, findings, unsurveyed, from_priors
        As in an `Index`.
    """

    labels: pd.MultiIndex
    columns: tuple[str, ...]
    totals: _Moments
    shares: _Moments
    share_draws: np.ndarray | None
    has_catch: np.ndarray
    is_surveyed: np.ndarray
    meaning: str
    findings: tuple[Finding, ...]
    unsurveyed: tuple[Hashable, ...]
    from_priors: bool

    @property
    def description(self) -> str:
        """The meaning and the findings, as they are printed under a table."""
        return "\n".join([self.meaning, *map(str, self.findings)])

    @cached_property
    def sample_sizes(self) -> np.ndarray:
        """For each composition, the size of a multinomial sample that would be as precise.

        That is the median of P (1 - P) / Var(P) over the categories that were caught. It is NaN
        where there was no survey, or no share has an error.
        """
        share = self.shares.mean
        variance = self.shares.sd**2
        counts = self.has_catch & (share > 0) & (share < 1) & np.isfinite(variance) & (variance > 0)
        sizes = np.full(len(share), np.nan)
        for row in np.flatnonzero(counts.any(axis=1) & (not self.from_priors)):
            kept = counts[row]
            sizes[row] = np.median(share[row, kept] * (1 - share[row, kept]) / variance[row, kept])
        return sizes

    def warned(self) -> "Composition":
        """Warn of each finding, and return the composition."""
        for finding in self.findings:
            warn(finding)
        return self

    def table(self, level: float) -> pd.DataFrame:
        """Return the table that `Fit.composition` documents."""
        z = normal_quantile(level)
        if self.share_draws is None:
            of_shares = _logit_intervals(self.shares, z)
        else:
            of_shares = describe_draws(self.share_draws, level, by_median=self.from_priors)
        columns = {
            "total": self.totals.mean,
            "total_se": self.totals.sd,
            **of_shares,
            "sample_size": np.broadcast_to(self.sample_sizes[:, None], self.has_catch.shape),
        }
        frame = pd.DataFrame({name: x.ravel() for name, x in columns.items()}, self.labels)
        is_flagged = ~self.has_catch & self.is_surveyed[:, None]
        notes: dict[str, object] = {
            "flagged": plain_labels(self.labels[is_flagged.ravel()]),
            "unsurveyed": plain_labels(pd.Index(self.unsurveyed)),
            "categories": list(self.columns),
        }
        if self.from_priors:
            notes["prior"] = True
        return described(frame, self.description, **notes)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of all the shares."""
        frame = pd.DataFrame(self.shares.covariance, self.labels, self.labels, copy=True)
        return described(frame, self.description)


def compute_composition(
    structure: Structure, result: Result, options: CompositionOptions
) -> Composition:
    """Compute a composition. It warns of nothing, but keeps what is doubtful in its `findings`."""
    plan = plan_composition(structure, options)
    (index,) = carry_out(plan, result)
    labels, places = _table_order(plan, options.columns)
    categories = plan.cells.categories
    assert categories is not None
    has_catch = _in_table(plan, labels, categories.has_catch).reshape(places.shape)
    is_surveyed = ~labels.get_level_values(plan.cells.by).isin(plan.unsurveyed)
    is_surveyed = is_surveyed.reshape(places.shape)[:, 0]

    share_draws = None
    with np.errstate(all="ignore"):
        if index.draws is None:
            totals = _linearised_totals(index, places)
            shares = _delta_method(totals)
        else:
            total_draws = index.draws[:, places]
            share_draws = total_draws / total_draws.sum(axis=2, keepdims=True)
            totals = _of_draws(total_draws, by_median=index.from_priors)
            shares = _of_draws(share_draws)

    doubts = _doubts(plan, options.columns, labels, totals, shares)
    return Composition(
        labels=labels,
        columns=options.columns,
        totals=totals,
        shares=shares,
        share_draws=share_draws,
        has_catch=has_catch,
        is_surveyed=is_surveyed,
        meaning=wording.composition_meaning(plan, options.columns, index.meaning),
        findings=(*index.findings, *map(wording.finding, doubts)),
        unsurveyed=index.unsurveyed,
        from_priors=index.from_priors,
    )


def _table_order(plan: IndexPlan, columns: tuple[str, ...]) -> tuple[pd.MultiIndex, np.ndarray]:
    """Return the table's labels, and where each of its rows is in the index of the totals.

    The index runs over strata, categories and years, and the table over strata, years and
    categories. The second result is shaped (compositions, categories).
    """
    cells = plan.cells
    of_index = cells.labels
    names = [name for name in of_index.names if name not in columns]
    categories = len(of_index.droplevel(names).unique())
    in_index = np.arange(len(of_index)).reshape(-1, categories, len(cells.levels))
    places = in_index.transpose(0, 2, 1).reshape(-1, categories)
    return of_index[places.ravel()].reorder_levels([*names, *columns]), places


def _in_table(plan: IndexPlan, labels: pd.MultiIndex, mask: np.ndarray) -> np.ndarray:
    """Carry a mask of the plan's categories by its levels over to the table's rows.

    A row that adds up several categories, as one age does both sexes, is marked if any of them is.
    """
    cells = plan.cells
    assert cells.categories is not None
    marked = cells.categories.pairs(cells.levels, mask).to_frame(index=False)
    names = [name for name in marked.columns if name in labels.names]
    return find_rows(marked[names].drop_duplicates(), labels.to_frame(index=False)) >= 0


def _of_draws(draws: np.ndarray, by_median: bool = False) -> _Moments:
    """Summarise draws that are shaped (draws, compositions, categories)."""
    centre = np.median(draws, axis=0) if by_median else draws.mean(axis=0)
    return _Moments(centre, np.cov(draws.reshape(len(draws), -1), rowvar=False))


def _linearised_totals(index: Index, places: np.ndarray) -> _Moments:
    """Return a quick fit's totals. One that has run off to zero is exactly 0, with no error."""
    unbounded, runs_to = index.unbounded()
    is_zero = (index.estimate == 0) | (runs_to < 0) | (unbounded & index.empty)
    estimate = np.where(is_zero, 0.0, index.estimate)
    covariance = index.covariance(log=False).to_numpy(copy=True)
    covariance[is_zero] = 0
    covariance[:, is_zero] = 0
    rows = places.ravel()
    return _Moments(estimate[places], covariance[np.ix_(rows, rows)])


def _delta_method(totals: _Moments) -> _Moments:
    """Return the shares, and the covariance that the totals' own covariance gives them."""
    categories = totals.mean.shape[1]
    sums = totals.mean.sum(axis=1)
    shares = totals.mean / sums[:, None]
    # The derivative of share c in total k is (1 if c is k, less share c) over the year's sum.
    derivatives = (np.eye(categories) - shares[:, :, None]) / sums[:, None, None]

    # A year with no shares, or with no bound on them, must not spoil the other years.
    is_undefined = ~np.isfinite(shares).all(axis=1)
    has_no_bound = ~np.isfinite(totals.sd).all(axis=1) & ~is_undefined
    derivatives[is_undefined | has_no_bound] = 0
    jacobian = linalg.block_diag(*derivatives)
    finite = np.where(np.isfinite(totals.covariance), totals.covariance, 0.0)
    covariance = jacobian @ finite @ jacobian.T

    unbounded = np.flatnonzero(has_no_bound[:, None] & (totals.mean > 0))
    covariance[unbounded, unbounded] = np.inf
    undefined = np.flatnonzero(np.repeat(is_undefined, categories))
    covariance[undefined, undefined] = np.nan
    return _Moments(shares, covariance)


def _logit_intervals(shares: _Moments, z: float) -> dict[str, np.ndarray]:
    """Return Wald intervals on the logit scale, which keeps them between 0 and 1."""
    share = shares.mean
    se = shares.sd
    is_at_end = (share == 0) | (share == 1)
    with np.errstate(all="ignore"):
        logit = LOGIT.working(share)
        reach = z * se / (share * (1 - share))
        lower = np.where(is_at_end, share, LOGIT.natural(logit - reach))
        upper = np.where(is_at_end, share, LOGIT.natural(logit + reach))
    return {
        "estimate": share,
        "se": se,
        "lower": np.where(np.isinf(se), 0.0, lower),
        "upper": np.where(np.isinf(se), 1.0, upper),
    }


def _doubts(
    plan: IndexPlan,
    columns: tuple[str, ...],
    labels: pd.MultiIndex,
    totals: _Moments,
    shares: _Moments,
) -> list[Doubt]:
    """Return what is doubtful about the shares, beyond what is about the totals."""
    cells = plan.cells
    doubts: list[Doubt] = []
    moving_with_category = set().union(*map(cells.moving_with, columns))
    interacts = any(x & cells.moving and x & moving_with_category for x in plan.columns_of_terms)
    if not interacts and len(cells.levels) > 1:
        doubts.append(SharesFixed(cells.by, list(columns)))

    is_undefined = np.isnan(shares.mean).any(axis=1)
    if is_undefined.any():
        compositions = labels.droplevel(list(columns))[:: shares.mean.shape[1]]
        doubts.append(NoShares(compositions[is_undefined]))

    # Categories without rows have a doubt of their own.
    assert cells.categories is not None
    has_rows = _in_table(plan, labels, ~cells.categories.is_absent)
    is_zero = ((totals.mean == 0) & ~is_undefined[:, None]).ravel() & has_rows
    if is_zero.any():
        doubts.append(ZeroShares(labels[is_zero]))
    return doubts
