"""The cells that an index sums over, and the values at which everything else is held."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.doubts import Doubt
from cpgbayes.description import Structure
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.columns import holds_numbers
from cpgbayes.formulas.factors import Levels, level_label

_BLOCK_ROWS = 50_000


def covariates(structure: Structure) -> list[str]:
    """Return the columns that enter a predictor other than as an offset or a grouping alone."""
    names: list[str] = []
    for design in structure.designs:
        names += term_columns(*design.formula.fixed)
    names += [name for term in structure.terms for name in term.slope_variables]
    if structure.added is not None:
        names += structure.added.columns
    if structure.family.kind_column is not None:
        names.append(structure.family.kind_column)
    return list(dict.fromkeys(names))


def groupings(structure: Structure) -> list[str]:
    """Return the columns that group the rows in a random term."""
    return list(dict.fromkeys(name for term in structure.terms for name in term.variables))


def model_columns(structure: Structure) -> list[str]:
    """Return the covariates, then the columns that only group the rows."""
    return list(dict.fromkeys(covariates(structure) + groupings(structure)))


def effort_columns(structure: Structure) -> list[str]:
    """Return the columns that only an offset reads."""
    in_offsets = (name for design in structure.designs for name in design.formula.offset_columns)
    others = model_columns(structure)
    return [name for name in dict.fromkeys(in_offsets) if name not in others]


def series_times(structure: Structure) -> list[str]:
    """Return the columns that are the time of an AR(1) or a random walk."""
    times = (term.process.time for term in structure.terms if term.process is not None)
    return list(dict.fromkeys(time.value for time in times if time.kind == "column"))


def has_fixed_levels(structure: Structure, name: str) -> bool:
    """Say whether a column is a factor of the fixed terms, so that no new level has an effect."""
    if name == structure.family.kind_column:
        return True
    if structure.added is not None and name in structure.added.factors:
        return True
    return any(name in design.factors for design in structure.designs)


def is_factor(structure: Structure, name: str) -> bool:
    """Say whether the model gives each value of a column its own fixed effect."""
    return has_fixed_levels(structure, name) or not holds_numbers(structure.table[name])


def positions(levels: pd.Index, values: Iterable[object]) -> np.ndarray:
    """Find values among levels, where 2004 and "2004" are the same; -1 for one that is absent."""
    known = Levels(str(levels.name), levels, [level_label(value) for value in levels.tolist()])
    return known.find(pd.Index(list(values), dtype=object))


def row_positions(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Return `positions` for a long column with few distinct values; -1 for a missing one too."""
    codes, values = pd.factorize(column)
    return np.append(positions(levels, values), -1)[codes]


def combined_codes(parts: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of several columns, in order of appearance."""
    codes = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        part_codes, values = pd.factorize(part, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + part_codes)[0]
    return codes


def find_rows(levels: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Return where each row of a table is among the distinct rows of `levels`, or -1."""
    of_levels = []
    of_rows = []
    for name in levels.columns:
        codes, values = pd.factorize(levels[name])
        of_levels.append(codes)
        of_rows.append(row_positions(pd.Index(values.tolist()), table[name]))
    return pd.MultiIndex.from_arrays(of_levels).get_indexer(pd.MultiIndex.from_arrays(of_rows))


def decides(groups: np.ndarray, codes: np.ndarray) -> bool:
    """Say whether `codes` has one value in each group."""
    first_rows = np.unique(groups, return_index=True)[1]
    return bool((codes[first_rows][groups] == codes).all())


def label_product(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return every pair of labels, with the levels of any MultiIndex side by side."""
    first, second = np.divmod(np.arange(len(outer) * len(inner)), len(inner))
    return _side_by_side(outer[first], inner[second])


def _side_by_side(*parts: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [part.get_level_values(level) for part in parts for level in range(part.nlevels)]
    )


def least_catch(structure: Structure) -> int:
    """Return the response that stands for no catch: 0, or 1 where zeros are missing."""
    return int(structure.family.measure == "positive count")


def reference_value(structure: Structure, name: str) -> object:
    """Return a number's mean, or a factor's most common level among those that have catches.

    Ties go by the total response, so that no name or order of the levels decides.
    """
    column, weights, y = structure.table[name], structure.weights, structure.y
    if not is_factor(structure, name):
        return float(np.average(numeric_column(structure.table, name), weights=weights))
    codes, values = pd.factorize(column)
    informative = np.bincount(codes, y > y.min()) > 0
    keys = np.bincount(codes, weights * y), np.bincount(codes, weights), informative
    return values[np.lexsort(keys)[-1]]


@dataclass(frozen=True)
class Follower:
    """A column whose `values` in any cells follow from their columns `sources`.

    `degree` is that of the polynomial which gave it in the data; None where it is looked up.
    """

    name: str
    sources: tuple[str, ...]
    values: Callable[[pd.DataFrame], np.ndarray | pd.Index]
    degree: int | None = None


class Block(NamedTuple):
    """Some rows to predict. Each array has a value for each row of `table`.

    `cell` is the row's place in `Cells.table`, and `label` its place in `Cells.labels`.
    """

    table: pd.DataFrame
    weights: np.ndarray
    cell: np.ndarray
    label: np.ndarray


@dataclass(frozen=True, eq=False)
class CellCategories:
    """The parts of a catch, such as its ages, at each of which every cell is taken.

    Attributes
    ----------
    labels : pandas.Index
        A MultiIndex if they are named by several columns, such as the sex and the age.
    of_cell : numpy.ndarray
        Each cell's place in `labels`.
    records, has_catch : numpy.ndarray, shape (categories, levels)
        How many records the data have, and whether any of them caught something.
    """

    labels: pd.Index
    of_cell: np.ndarray
    records: np.ndarray
    has_catch: np.ndarray

    @property
    def columns(self) -> list[str]:
        """The columns that name them."""
        return [str(name) for name in self.labels.names]

    @property
    def is_absent(self) -> np.ndarray:
        """Which have no rows in a year that was surveyed, and so count as 0 there."""
        return (self.records == 0) & self.records.any(axis=0)

    def pairs(self, levels: pd.Index, mask: np.ndarray) -> pd.MultiIndex:
        """Return the level and the category of each entry that a mask like `records` picks."""
        level, category = np.nonzero(mask.T)
        return _side_by_side(levels[level], self.labels[category])


@dataclass(frozen=True, eq=False)
class Cells:
    """What an index adds up.

    Attributes
    ----------
    kind : {"reference", "areas", "grid"}
        One cell for each series at the reference values; strata with areas; or a grid's rows.
    levels : pandas.Index
        The levels of `by`, under that name.
    strata : pandas.Index or None
        What each series is of, if there are several.
    table : pandas.DataFrame
        The cells, with the model's columns that vary between them. They are repeated for every
        level, unless `own_level` gives each its own.
    weights, series : numpy.ndarray
        Each cell's area, and the series to which it adds.
    own_level : numpy.ndarray or None
        Each cell's place in `levels`.
    held : dict
        The columns that have one value throughout.
    followers : tuple of Follower
        The columns that are worked out from those above.
    asked : frozenset of str
        The columns that the options set, as against those held for want of a value.
    grid : pandas.DataFrame or None
        The rows of `table`, with all the columns of the user's grid.
    area_column, level_column : str or None
        The grid's columns from which `weights` and `own_level` were read.
    categories : CellCategories or None
        Those that are summed over, or each given a series. `table` has every cell once for each.
    doubts : tuple of Doubt
        What laying them out had to assume.
    """

    kind: Literal["reference", "areas", "grid"]
    levels: pd.Index
    strata: pd.Index | None
    table: pd.DataFrame
    weights: np.ndarray
    series: np.ndarray
    own_level: np.ndarray | None
    held: dict[str, object]
    followers: tuple[Follower, ...]
    asked: frozenset[str]
    grid: pd.DataFrame | None = None
    area_column: str | None = None
    level_column: str | None = None
    categories: CellCategories | None = None
    doubts: tuple[Doubt, ...] = ()

    @property
    def by(self) -> str:
        """The index's own column."""
        return str(self.levels.name)

    @property
    def labels(self) -> pd.Index:
        """The rows of the index: the levels, within strata if there is a series for each."""
        if self.strata is None:
            return self.levels
        if self.strata.nlevels == 1:
            return pd.MultiIndex.from_product([self.strata, self.levels])
        return label_product(self.strata, self.levels)

    @property
    def chosen(self) -> set[str]:
        """The columns that pick out random effects: those asked for, and what follows from them."""
        return {*self.asked, *(x.name for x in self.followers if self.asked >= set(x.sources))}

    @property
    def moving(self) -> set[str]:
        """The index's own column, and those that change with it."""
        return self.moving_with(self.by)

    def moving_with(self, name: str) -> set[str]:
        """Return a column, and those that change with it."""
        return {name, *(x.name for x in self.followers if name in x.sources)}

    @property
    def size(self) -> int:
        """The number of rows in all blocks."""
        return len(self.table) * (len(self.levels) if self.own_level is None else 1)

    def areas(self) -> np.ndarray:
        """Return the total weight of each value of the index, shaped (series, levels)."""
        shape = (1 if self.strata is None else len(self.strata), len(self.levels))
        totals = np.zeros(shape)
        if self.own_level is None:
            totals += np.bincount(self.series, self.weights, shape[0])[:, None]
        else:
            np.add.at(totals, (self.series, self.own_level), self.weights)
        return totals

    def at_levels(self, kept: np.ndarray) -> "Cells":
        """Return the cells of the levels that the mask `kept` picks."""
        rows = np.ones(len(self.table), bool) if self.own_level is None else kept[self.own_level]
        categories = self.categories
        if categories is not None:
            categories = replace(
                categories,
                of_cell=categories.of_cell[rows],
                records=categories.records[:, kept],
                has_catch=categories.has_catch[:, kept],
            )
        if self.own_level is None:
            return replace(self, levels=self.levels[kept], categories=categories)
        return replace(
            self,
            levels=self.levels[kept],
            categories=categories,
            table=self.table[rows],
            weights=self.weights[rows],
            series=self.series[rows],
            own_level=(np.cumsum(kept) - 1)[self.own_level[rows]],
            grid=None if self.grid is None else self.grid[rows],
        )

    def blocks(self) -> Iterator[Block]:
        """Yield a bounded number of rows at a time, level after level."""
        count = len(self.table)
        # Where it can, every block holds all the cells, so a warning names the same rows in each.
        step = _BLOCK_ROWS // count * count or _BLOCK_ROWS
        for start in range(0, self.size, step):
            level, cell = np.divmod(np.arange(start, min(start + step, self.size)), count)
            if self.own_level is not None:
                level = self.own_level[cell]
            if self.categories is not None:
                # The model may have no coefficient for an age in a year that has no rows of it.
                is_present = ~self.categories.is_absent[self.categories.of_cell[cell], level]
                if not is_present.any():
                    continue
                level = level[is_present]
                cell = cell[is_present]
            table = self.table.iloc[cell].copy()
            for name, value in self.held.items():
                table[name] = value
            table[self.by] = self.levels[level]
            for follower in self.followers:
                table[follower.name] = follower.values(table)
            label = self.series[cell] * len(self.levels) + level
            yield Block(table, self.weights[cell], cell, label)
