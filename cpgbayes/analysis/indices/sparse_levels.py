"""Levels with no catch, or with very few records. They come from the data, so methods agree."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import combined_codes, find_rows, is_factor, least_catch
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.description import Structure
from cpgbayes.formulas.factors import level_label

# The most records that a thin level has.
THIN = 5


class SparseLevels(NamedTuple):
    """Some levels of one term made of factors: `levels` has a row for each, and its columns."""

    levels: pd.DataFrame

    @property
    def names(self) -> list[str]:
        """A name for each, such as ``year:stratum 2002:b``."""
        term = ":".join(self.levels.columns)
        rows = self.levels.to_numpy(object)
        return [f"{term} {':'.join(map(level_label, row))}" for row in rows]

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's place among the levels, or -1."""
        return find_rows(self.levels, table)


def empty_levels(plan: IndexPlan) -> list[SparseLevels]:
    """Find those without a catch, in the index's column unless it is a trend, and in each term."""
    structure = plan.structure
    if structure.family.measure == "continuous":
        return []
    terms = _factor_terms(structure)
    if not plan.is_trend:
        terms = [(plan.cells.by,), *terms]
    caught = structure.y != least_catch(structure)
    found = []
    for columns in dict.fromkeys(terms):
        codes = _codes(structure, columns)
        is_empty = (np.bincount(codes, caught) == 0)[codes]
        if is_empty.any():
            found.append(SparseLevels(structure.table[list(columns)][is_empty].drop_duplicates()))
        if len(columns) == 1:
            # The cells of an empty year need no mention of their own.
            caught = caught | is_empty
    return found


def thin_levels(plan: IndexPlan) -> list[SparseLevels]:
    """Find those that have a catch but hardly any records, in the terms that a total sums over."""
    structure = plan.structure
    caught = structure.y != least_catch(structure)
    summed_over = set(plan.cells.table.columns) - plan.cells.moving
    found = []
    for columns in _factor_terms(structure):
        if not summed_over & set(columns):
            continue
        codes = _codes(structure, columns)
        records = np.bincount(codes, structure.weights)
        is_thin = ((records <= THIN) & (np.bincount(codes, caught) > 0))[codes]
        if is_thin.any():
            found.append(SparseLevels(structure.table[list(columns)][is_thin].drop_duplicates()))
    return found


def _factor_terms(structure: Structure) -> list[tuple[str, ...]]:
    """Return the columns of each fixed term that is made of factors alone."""
    terms = []
    for slot, predictor in enumerate(structure.predictors):
        if predictor.design is None or slot == structure.family.dispersion_slot:
            continue
        for term in predictor.design.terms.values():
            if term.variables and all(is_factor(structure, name) for name in term.variables):
                terms.append(term.variables)
    return list(dict.fromkeys(terms))


def _codes(structure: Structure, columns: tuple[str, ...]) -> np.ndarray:
    return combined_codes([structure.table[name].array for name in columns])
