"""Levels in which nothing was caught. They are found from the data, so every method agrees."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import Cells, is_factor, positions
from cpgbayes.description import Structure
from cpgbayes.formulas.factors import level_label


class EmptyLevels(NamedTuple):
    """Which `rows` of an index rest on no catch, and the `names` of all such levels that it uses.

    A stratum without a catch is among the names, but marks no row: it is as empty in every year.
    """

    rows: np.ndarray
    names: list[str]


def least_catch(structure: Structure) -> int:
    """Return the response that stands for no catch: 0, or 1 where zeros are missing."""
    return int(structure.family.measure == "positive count")


def empty_levels(structure: Structure, cells: Cells, trend: bool) -> EmptyLevels:
    """Look at the index's own column, unless it is a `trend`, and at each term made of factors."""
    terms = [(str(cells.levels.name),)] * (not trend) + [
        term.variables
        for slot, predictor in enumerate(structure.predictors)
        if predictor.design is not None and slot != structure.family.dispersion_slot
        for term in predictor.design.terms.values()
        if all(is_factor(structure, name) for name in term.variables)
    ]
    caught, empty = structure.y != least_catch(structure), {}
    for columns in dict.fromkeys(terms) if structure.family.measure != "continuous" else ():
        levels = structure.table[list(columns)]
        codes = levels.groupby(list(columns), sort=False, observed=True).ngroup().to_numpy()
        bare = (np.bincount(codes, caught) == 0)[codes]
        if bare.any():
            empty[columns] = levels[bare].drop_duplicates()
            # The cells of an empty year need no mention of their own.
            caught = caught | (bare & (len(columns) == 1))
    supported, names = np.full(len(cells.labels), not empty), set()
    for table, _, places in cells.blocks() if empty else ():
        without = np.zeros(len(table), dtype=bool)
        for columns, levels in empty.items():
            found = _find(levels, table)
            without |= (found >= 0) & bool(cells.moving & set(columns))
            for row in levels.iloc[np.unique(found[found >= 0])].to_numpy(object):
                names.add(f"{':'.join(columns)} {':'.join(map(level_label, row))}")
        supported[places[~without]] = True
    return EmptyLevels(~supported, sorted(names))


def _find(levels: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Return each row's place among `levels`, or -1."""
    own, theirs = [], []
    for name in levels.columns:
        codes, values = pd.factorize(levels[name])
        their_codes, their_values = pd.factorize(table[name])
        own.append(codes)
        theirs.append(positions(pd.Index(values.tolist()), their_values)[their_codes])
    return pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(theirs))
