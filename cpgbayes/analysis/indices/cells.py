"""The cells that an index sums over, and the values at which everything else is held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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
    return list(dict.fromkeys(names))


def groupings(structure: Structure) -> list[str]:
    """Return the columns that group the rows in a random term."""
    return list(dict.fromkeys(name for term in structure.terms for name in term.variables))


def is_factor(structure: Structure, name: str) -> bool:
    """Say whether the model gives each value of a column its own fixed effect."""
    in_design = any(name in design.factors for design in structure.designs)
    return in_design or not holds_numbers(structure.table[name])


def positions(levels: pd.Index, values: Any) -> np.ndarray:
    """Find values among levels, where 2004 and "2004" are the same; -1 for one that is absent."""
    known = Levels(str(levels.name), levels, [level_label(value) for value in levels.tolist()])
    return known.find(pd.Index(list(values), dtype=object))


def reference_value(structure: Structure, name: str) -> Any:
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
    """A column whose `values` in any cells follow from their columns `sources`."""

    name: str
    sources: tuple[str, ...]
    values: Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class Cells:
    """What an index adds up.

    Attributes
    ----------
    labels : pandas.Index
        The rows of the index: the levels of `by`, within strata if there is a series for each.
    levels : pandas.Index
        The levels of `by`.
    table : pandas.DataFrame
        The cells. They are repeated for every level, unless `own_level` gives each its own.
    weights, series : numpy.ndarray
        Each cell's area, and the series to which it adds.
    held : dict
        The columns that have one value throughout.
    scope : str
        The cells, in words.
    followers : tuple of Follower
        The columns that are worked out from those above.
    asked : frozenset of str
        The columns that the options set, as against those held for want of a value.
    """

    labels: pd.Index
    levels: pd.Index
    table: pd.DataFrame
    weights: np.ndarray
    series: np.ndarray
    own_level: np.ndarray | None
    held: dict[str, Any]
    scope: str
    followers: tuple[Follower, ...]
    asked: frozenset[str]

    @property
    def chosen(self) -> set[str]:
        """The columns that pick out random effects: those asked for, and what follows from them."""
        return {*self.asked, *(x.name for x in self.followers if self.asked >= set(x.sources))}

    @property
    def moving(self) -> set[str]:
        """The index's own column, and those that change with it."""
        by = str(self.levels.name)
        return {by, *(x.name for x in self.followers if by in x.sources)}

    @property
    def size(self) -> int:
        """The number of rows in all blocks."""
        return len(self.table) * (len(self.levels) if self.own_level is None else 1)

    def blocks(self) -> Iterator[tuple[pd.DataFrame, np.ndarray, np.ndarray]]:
        """Yield a bounded number of rows at a time, with their weights and places in `labels`."""
        count, levels, total = len(self.table), len(self.levels), self.size
        for start in range(0, total, _BLOCK_ROWS):
            level, cell = np.divmod(np.arange(start, min(start + _BLOCK_ROWS, total)), count)
            level = level if self.own_level is None else self.own_level[cell]
            table = self.table.iloc[cell].copy()
            for name, value in {**self.held, self.levels.name: self.levels[level]}.items():
                table[name] = value
            for follower in self.followers:
                table[follower.name] = follower.values(table)
            yield table, self.weights[cell], self.series[cell] * levels + level
