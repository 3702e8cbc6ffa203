"""The answers of RLOL and RDLOL, from the exact law of each stratum's effects.

That law is far from Gaussian in strata with few catches, so a regression's answers would not do.
"""

from functools import cached_property

import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.options import Areas, IndexOptions
from cpgbayes.analysis.strata import tables
from cpgbayes.analysis.strata.effects import StratumEffects
from cpgbayes.errors import InputError
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.inference.result import LEVEL, Result


class StrataAnswers(Answers):
    """Effects, predictions and indices of RLOL and RDLOL."""

    @cached_property
    def effects(self) -> StratumEffects:
        """The strata's effects."""
        return StratumEffects(self.structure, self.result, survey_of(self.structure))

    @property
    def drawn(self) -> Result:
        """The result with draws, in which the effects are exact given the parameters."""
        return self.effects.drawn

    def random_effects(self, level: float) -> pd.DataFrame:
        """Return each stratum's log mu, and its log rho or logit p."""
        return tables.effects_table(self.effects, level)

    def predict(
        self, data: pd.DataFrame | None, kind: str, with_effects: bool, level: float
    ) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by row."""
        return tables.predictions(self.effects, data, kind, with_effects, level)

    def index(self, options: IndexOptions) -> Index:
        """Return the biomass by stratum."""
        return tables.strata_index(self.effects, options)

    def further_tables(self, areas: Areas | None) -> dict[str, pd.DataFrame]:
        """Return the table of the strata and, given their areas, the total."""
        further = {"strata": self.every_quantity(LEVEL)}
        if areas is not None:
            further["total"] = tables.total_table(self.effects, areas, LEVEL)
        return further

    def every_quantity(self, level: float) -> pd.DataFrame:
        """Describe the biomass, clump density and clump size of each stratum."""
        parts = {
            name: tables.strata_table(self.effects, quantity, level)
            for name, quantity in tables.QUANTITIES.items()
        }
        return pd.concat(parts, names=["quantity"])


def strata_answers(answers: Answers) -> StrataAnswers:
    """Return the answers of RLOL or RDLOL, and refuse those of any other model."""
    answers.result.require_data("The tables of the strata")
    if not isinstance(answers, StrataAnswers):
        raise InputError(
            "This is for fits of rlol and rdlol. For another model's strata or total, use "
            "index() with `stratum` and `areas`; to check it, use predictive_check()."
        )
    return answers
