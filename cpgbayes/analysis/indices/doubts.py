"""What can be doubtful about an index, as plain data. `wording` has the sentence for each.

Throughout, `labels` are the values of the index that a doubt touches, `rows` are labels of rows of
the user's grid or table, and a `share` is a fraction of the index, the largest among `labels`.
"""

from dataclasses import dataclass
from typing import Literal

import pandas as pd

from cpgbayes.findings import Finding


@dataclass(frozen=True, eq=False)
class Doubt:
    """Something that the user should know before trusting an index."""


# What the plan had to assume.


@dataclass(frozen=True, eq=False)
class Trend(Doubt):
    """The index's column `by` is only a number in the formula."""

    by: str


@dataclass(frozen=True, eq=False)
class FieldsLeftOut(Doubt):
    """The `fields` cannot be summed, for want of the columns `lacking`."""

    fields: list[str]
    lacking: list[str]


@dataclass(frozen=True, eq=False)
class NearMiss(Doubt):
    """The grid lacks the model's column `name`, but has one called `alike`."""

    name: str
    alike: str
    role: Literal["index", "covariate", "grouping"]


@dataclass(frozen=True, eq=False)
class UnusedEffort(Doubt):
    """The grid has `columns` that only an offset reads."""

    columns: list[str]


@dataclass(frozen=True, eq=False)
class MayFollow(Doubt):
    """The column `name` is constant within `sources`, which may or may not be by design."""

    name: str
    sources: tuple[str, ...]
    is_followed: bool


@dataclass(frozen=True, eq=False)
class Remark(Doubt):
    """A warning that a term or a transform gave when it was evaluated at the cells."""

    finding: Finding


# Does each year cover the same ground once?


@dataclass(frozen=True, eq=False)
class RepeatedGround(Doubt):
    """The cells cover their ground `times` over, and the repeats differ in some columns.

    `unexplained` is the share of the area in repeats that no column of the model tells apart.
    """

    times: float
    rows: pd.Index
    differing: list[str]
    unexplained: float

    @property
    def is_fatal(self) -> bool:
        """Whether it is more than a stray row or two, and cannot have been meant."""
        return self.unexplained > 0.01


@dataclass(frozen=True, eq=False)
class OversizedCells(Doubt):
    """Cells have an `area` far beyond the room between their neighbours, and the `usual` one."""

    rows: pd.Index
    area: float
    usual: float


@dataclass(frozen=True, eq=False)
class UnequalGround(Doubt):
    """Some levels cover only part of the ground that others do, and at `least` this share."""

    labels: pd.Index
    least: float


@dataclass(frozen=True, eq=False)
class ConflictingLevels(Doubt):
    """The grid's `column`, which in the data is a copy of `by`, disagrees with `by`."""

    column: str
    by: str
    rows: pd.Index


# How much comes from cells that the data do not determine?


@dataclass(frozen=True, eq=False)
class Undetermined(Doubt):
    """The data do not determine the effect of `covariate` in some cells.

    `rows` has those that give most first, and is empty without a grid. `in_cells` are the
    covariate's lowest and highest values in the first few, and `in_data` those in the data.
    """

    covariate: str
    labels: pd.Index
    share: float
    area_share: float
    rows: pd.Index
    in_cells: tuple[float, float]
    in_data: tuple[float, float]


@dataclass(frozen=True, eq=False)
class NotEstimable(Doubt):
    """Some values, or `share` of them or of their area, need `coefficients` that were dropped."""

    labels: pd.Index
    share: float
    coefficients: list[str]


@dataclass(frozen=True, eq=False)
class ImplausibleValues(Doubt):
    """A `column` of the grid or the data has `values` that look like a code or a mistake."""

    column: str
    where: Literal["grid", "data"]
    values: list[float]
    rows: pd.Index
    others: tuple[float, float]


@dataclass(frozen=True, eq=False)
class GridDisagrees(Doubt):
    """At a `share` of the tows the grid's `covariate` is not theirs; the values are medians."""

    covariate: str
    share: float
    in_grid: float
    at_tows: float


@dataclass(frozen=True, eq=False)
class GridRescaled(Doubt):
    """The grid's `covariate` is spread as the data's would be if multiplied by `ratio`."""

    covariate: str
    ratio: float


@dataclass(frozen=True, eq=False)
class FarFromTows(Doubt):
    """Most of the index comes from cells further than `distance` from any tow."""

    labels: pd.Index
    share: float
    distance: float


@dataclass(frozen=True, eq=False)
class Overcorrected(Doubt):
    """Much of the index is from cells that the bias correction multiplies by over `factor`."""

    labels: pd.Index
    factor: float


@dataclass(frozen=True, eq=False)
class ThinLevels(Doubt):
    """Levels with at `most` so many records raise a posterior's mean by `excess` of it."""

    names: list[str]
    most: int
    excess: float


@dataclass(frozen=True, eq=False)
class NoCatch(Doubt):
    """Nothing was caught in some levels, which give `share` of the index if that is known."""

    names: list[str]
    zeros_are_missing: bool
    share: float | None


# Is it of the order of the catches?


@dataclass(frozen=True, eq=False)
class UnlikeCatches(Doubt):
    """The index implies a mean catch rate of `implied`, where the records have `seen`."""

    labels: pd.Index
    implied: float
    seen: float


@dataclass(frozen=True, eq=False)
class UndefinedMean(Doubt):
    """The link has no mean at some of the cells."""


# Faults of the fitted table that bend an index.


@dataclass(frozen=True, eq=False)
class RepeatedRecords(Doubt):
    """Every record of some levels is in the table more than once."""

    labels: pd.Index


@dataclass(frozen=True, eq=False)
class UnitJumps(Doubt):
    """In some levels a covariate, or with None the effort, is about `ratio` times the usual."""

    covariate: str | None
    labels: pd.Index
    ratio: float


@dataclass(frozen=True, eq=False)
class SplitLongitudes(Doubt):
    """The model reads a `column` of longitudes that jumps by 360 within the survey."""

    column: str


# Where a tow has a row for each category. `pairs` are labels of a year and a category.


@dataclass(frozen=True, eq=False)
class CategoryUnset(Doubt):
    """The options say nothing of a `column` of categories: it is `held_at` one, or left out."""

    column: str
    held_at: object


@dataclass(frozen=True, eq=False)
class NoRows(Doubt):
    """Some categories have no rows in a year that was surveyed."""

    pairs: pd.Index


@dataclass(frozen=True, eq=False)
class UnevenRows(Doubt):
    """Some categories have fewer rows than another has that year, and at `least` this share."""

    pairs: pd.Index
    least: float


@dataclass(frozen=True, eq=False)
class CaughtTogether(Doubt):
    """Within a tow, the residuals of the categories in `columns` have this `correlation`.

    `is_sum` says whether the values add them up, which it harms most.
    """

    columns: list[str]
    correlation: float
    is_sum: bool


@dataclass(frozen=True, eq=False)
class SharesFixed(Doubt):
    """No term lets the shares of the categories in `columns` change with `by`."""

    by: str
    columns: list[str]


@dataclass(frozen=True, eq=False)
class ZeroShares(Doubt):
    """The likelihood is highest where some shares are 0."""

    labels: pd.Index


@dataclass(frozen=True, eq=False)
class NoShares(Doubt):
    """The total of some years is 0 or undefined, so it cannot be shared out."""

    labels: pd.Index


# Of the values as they are finally given.


@dataclass(frozen=True, eq=False)
class NoBound(Doubt):
    """The likelihood sets no bound on some values."""

    labels: pd.Index


@dataclass(frozen=True, eq=False)
class HeavyTail(Doubt):
    """A few draws decide some posterior means, whose `medians` are given."""

    labels: pd.Index
    medians: list[float]
    over_grid: bool
