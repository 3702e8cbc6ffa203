"""The answers of RLOL and RDLOL with a term that the user added in PyMC.

Such a term breaks the conjugacy from which the exact moments come, so all is from the draws.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.analysis.strata.answers import StrataAnswers
from cpgbayes.analysis.strata.effects import Product, QuantityMoments, StratumEffects
from cpgbayes.analysis.strata.tables import strata_labels
from cpgbayes.inference.leaks.survey import survey_of


class AddedStratumEffects(StratumEffects):
    """The strata's effects plus the term, whose columns are held as an index holds them."""

    @cached_property
    def states(self) -> np.ndarray:
        """The draws of all chains together, with the term in each stratum's effects."""
        structure = self.structure
        assert self.result.draws is not None
        states = self.result.draws.reshape(-1, structure.size)
        cells = choose_cells(structure, IndexOptions(str(structure.stratum_column)))
        table = pd.concat([block.table for block in cells.blocks()])
        table = table.iloc[positions(cells.levels, strata_labels(structure))]
        linear = structure.linear(structure.rows(table, offset=False), states)
        with_term = states.copy()
        for term in structure.terms:
            with_term[:, term.effects] = linear[term.slot]
        return with_term

    def _moments(self, quantity: Product) -> QuantityMoments:
        """Return the mean, no separate variance, and a root of the draws' covariance."""
        draws = self.draws(quantity)
        mean = draws.mean(axis=0)
        return QuantityMoments(mean, np.zeros_like(mean), (draws - mean) / np.sqrt(len(draws) - 1))


class AddedStrataAnswers(StrataAnswers):
    """The tables of the strata, and a regression's predictions and index."""

    @cached_property
    def effects(self) -> StratumEffects:
        """The strata's effects."""
        return AddedStratumEffects(self.structure, self.result, survey_of(self.structure))

    def predict(
        self, data: pd.DataFrame | None, kind: str, with_effects: bool, level: float
    ) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by row."""
        return Answers.predict(self, data, kind, with_effects, level)

    def index(self, options: IndexOptions) -> Index:
        """Return the biomass by stratum, or by a column that the term reads."""
        return Answers.index(self, options)
