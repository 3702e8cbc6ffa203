"""Which of several families fits one response best."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import pandas as pd

from cpgbayes.analysis.comparison.comparable import check_comparable
from cpgbayes.analysis.comparison.ranking import compare
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.findings import warn, warning
from cpgbayes.parallel import Failure, attempt
from cpgbayes.reporting.fitted_analysis import FittedAnalysis

_DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class Scoring:
    """How to score predictions: by so many `folds`, with 0 not at all, and with None by LOO.

    LOO needs a posterior of every family, and gives way to five folds if one is lacking.
    """

    folds: int | None
    seed: int
    workers: int | None


@dataclass
class FamilyRanking:
    """The analyses by family, ranked by AIC and by how well they predict."""

    analyses: Mapping[str, FittedAnalysis]
    scoring: Scoring

    @cached_property
    def names(self) -> list[str]:
        """The largest set of families whose likelihoods compare, if that is two or more."""
        groups: list[list[str]] = []
        for name, analysis in self.analyses.items():
            if not analysis.main.result.is_usable:
                continue
            group = next((group for group in groups if self._compare(group[0], name)), None)
            if group is None:
                groups.append([name])
            else:
                group.append(name)
        largest = max(groups, key=len, default=[])
        return largest if len(largest) > 1 else []

    @cached_property
    def by_aic(self) -> pd.DataFrame | None:
        """The table of `compare` for the families that reached a maximum of the likelihood."""
        fits = {name: self.analyses[name].by_method("mle") for name in self.names}
        converged = {name: fit for name, fit in fits.items() if fit and fit.converged}
        return _ranked(converged, "AIC", partial(compare, criterion="aic"))

    @cached_property
    def by_prediction(self) -> pd.DataFrame | None:
        """The table of `compare` by how well each family predicts rows that it has not seen."""
        if self._uses_loo:
            return _ranked(self._posteriors, self.criterion, partial(compare, criterion="loo"))
        if self.scoring.folds == 0:
            return None
        quick = {name: self.analyses[name].quickest for name in self.names}
        by_folds = partial(
            compare,
            criterion="kfold",
            k=self.scoring.folds or _DEFAULT_FOLDS,
            seed=self.scoring.seed,
            workers=self.scoring.workers,
        )
        return _ranked(quick, self.criterion, by_folds)

    @property
    def criterion(self) -> str:
        """How `by_prediction` scores, in words."""
        folds = self.scoring.folds or _DEFAULT_FOLDS
        return "LOO" if self._uses_loo else f"{folds}-fold cross-validation"

    @property
    def order(self) -> list[str]:
        """The families from the best down, by prediction if all have a score or else by AIC."""
        for table in (self.by_prediction, self.by_aic):
            if table is not None and table["difference"].notna().all():
                return table.index.tolist()
        return []

    @property
    def _posteriors(self) -> dict[str, Fitted]:
        return {name: fit for name in self.names if (fit := self.analyses[name].posterior)}

    @property
    def _uses_loo(self) -> bool:
        return self.scoring.folds is None and len(self._posteriors) == len(self.names)

    def _compare(self, one: str, other: str) -> bool:
        """Say whether two families' likelihoods are of the same rows and of the same kind."""
        pair = {name: self.analyses[name].main for name in (one, other)}
        return not isinstance(attempt(check_comparable, pair), Failure)


def _ranked(
    fits: dict[str, Fitted], criterion: str, rank: Callable[[dict[str, Fitted]], pd.DataFrame]
) -> pd.DataFrame | None:
    if len(fits) < 2:
        return None
    table = attempt(rank, fits)
    if isinstance(table, Failure):
        message = f"The families are not ranked by {criterion}. {table}"
        warn(warning("families-unranked", message, criterion=criterion))
        return None
    return table
