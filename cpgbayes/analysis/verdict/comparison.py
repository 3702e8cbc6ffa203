"""One quick fit set against a posterior: the table, and the verdict as data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.verdict.agreement import AGREES, DIFFERS, Agreement, draws_needed, overall
from cpgbayes.analysis.verdict.causes import Diagnosis, diagnose, main_cause
from cpgbayes.analysis.verdict.quantities import COLUMNS
from cpgbayes.analysis.verdict.reference import Reference


@dataclass(frozen=True)
class Comparison:
    """The `table` that `compare_uncertainty` documents, and what its verdict rests on."""

    quick: Answers
    reference: Reference
    table: pd.DataFrame
    agreement: Agreement
    diagnosis: Diagnosis

    @property
    def is_headline(self) -> np.ndarray:
        """Which rows the verdict is about: the index, which gets used, or else the parameters."""
        kind = "parameter" if self.reference.quantities.index is None else "index"
        return (self.table["kind"] == kind).to_numpy()

    @property
    def is_explained(self) -> np.ndarray:
        """Which differences to explain: those of the headline if it has any, or else all."""
        differs = (self.table["verdict"] == DIFFERS).to_numpy()
        return differs & self.is_headline if (differs & self.is_headline).any() else differs

    def headline(self) -> dict[str, str | int | None]:
        """Return the ``verdict``, its ``cause`` and the ``draws_needed``, for a table's attrs."""
        rows = self.table[self.is_headline]
        verdict = overall(rows["verdict"].to_numpy())
        needed = None if verdict in (AGREES, DIFFERS) else int(rows["draws_needed"].max())
        return {"verdict": verdict, "cause": main_cause(rows["cause"]), "draws_needed": needed}


def compare_with(
    quick: Answers, reference: Reference, agreement: Agreement, mode: Answers | None = None
) -> Comparison:
    """Lay out an `agreement`, and find its causes; the posterior's `mode` saves a refit."""
    of_quick = reference.quantities.table(quick)
    diagnosis = diagnose(quick, agreement, reference, mode)
    parts = [
        reference.table["kind"],
        of_quick[COLUMNS].add_prefix("quick_"),
        reference.table[COLUMNS].add_prefix("posterior_"),
    ]
    table = pd.concat(parts, axis=1)
    table["shift"], table["sd_ratio"] = reference.distance(of_quick)
    table["coverage"] = agreement.coverage
    table["verdict"] = agreement.verdict
    table["agrees"] = agreement.verdict != DIFFERS
    table["draws_needed"] = draws_needed(len(reference.states), agreement.draws_factor)
    table["cause"] = diagnosis.causes
    return Comparison(quick, reference, table, agreement, diagnosis)
