"""Several analyses side by side: families for one response, or one model for several species."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.parallel import Failure, attempt
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.ranking import FamilyRanking, Scoring

type Varied = Literal["family", "response"]


@dataclass
class Overview:
    """Analyses that differ in what is `varied`.

    Attributes
    ----------
    analyses, failures : dict
        By name, those that finished, and what went wrong with the others.
    best_families : dict
        The family that stands for each response, where several were tried.
    """

    varied: Varied
    analyses: Mapping[str, FittedAnalysis]
    failures: Mapping[str, str]
    scoring: Scoring
    best_families: Mapping[str, str]

    @property
    def first(self) -> FittedAnalysis:
        """One of the analyses; all have the same options for the index."""
        return next(iter(self.analyses.values()))

    @cached_property
    def ranking(self) -> FamilyRanking:
        """It is empty for responses, since the likelihoods of different data do not compare."""
        return FamilyRanking(self.analyses if self.varied == "family" else {}, self.scoring)

    @property
    def best(self) -> str:
        """The family that predicts best; failing that, by AIC, or the first that converged."""
        if order := self.ranking.order:
            return order[0]
        return min(self.analyses, key=lambda name: not self.analyses[name].main.converged)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each analysis, the best first and the failed ones last."""
        rows = {name: self._row(name, analysis) for name, analysis in self.analyses.items()}
        table = pd.DataFrame.from_dict(rows, "index")
        if (by_aic := self.ranking.by_aic) is not None:
            table.insert(table.columns.get_loc("aic") + 1, "aic_difference", by_aic["difference"])
        if (by_prediction := self.ranking.by_prediction) is not None:
            scores = by_prediction.filter(["elpd", "difference", "difference_se", "high_k"])
            renamed = {"difference": "elpd_difference", "difference_se": "elpd_difference_se"}
            table = table.join(scores.rename(columns=renamed))
        # So that they stay whole numbers beside a failure's empty row.
        counts = dict.fromkeys(table.filter(["rows", "parameters", "high_k"]), "Int64")
        order = list(dict.fromkeys([*self.ranking.order, *rows, *self.failures]))
        table = table.astype(counts).reindex(order).rename_axis(self.varied)
        return table.assign(failure=pd.Series(self.failures)) if self.failures else table

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the finished rows of `table` in parts that fit a page, the scores first."""
        table = self.table.drop(index=list(self.failures), columns="failure", errors="ignore")
        scores = table.filter(regex="^(loglik|aic|elpd|high_k)")
        if self.varied == "family" and len(scores.columns):
            criterion = self.ranking.criterion
            caption = f"elpd is the log predictive density by {criterion}; higher is better."
            yield described(scores, caption if "elpd" in scores else "")
            table = table.drop(columns=scores.columns)
        caption = (
            "residual_gap is the largest gap between the distribution function of the quantile "
            "residuals and the normal one; the nearer to 0, the better the family suits the data."
        )
        yield described(table, caption)

    @property
    def indices(self) -> pd.DataFrame | None:
        """Every analysis's index in one table."""
        if self.first.by is None:
            return None
        tables = {
            name: pd.DataFrame(analysis.index).assign(method=analysis.main.method)
            for name, analysis in self.analyses.items()
        }
        return pd.concat(tables, names=[self.varied])

    def _row(self, name: str, analysis: FittedAnalysis) -> dict[str, object]:
        fit = analysis.main
        row: dict[str, object] = {}
        if self.best_families:
            row["family"] = self.best_families[name]
        row["method"] = fit.method
        row["converged"] = fit.converged
        row["rows"] = len(fit.structure.y)
        row["parameters"] = len(fit.structure.free)
        if (maximum := analysis.by_method("mle", "mcem")) is not None:
            row["loglik"] = maximum.loglik
            row["aic"] = maximum.aic
        gap = attempt(_residual_gap, fit)
        row["residual_gap"] = np.nan if isinstance(gap, Failure) else gap
        if analysis.retrospective is not None and isinstance(analysis.retrospective.rho, float):
            row["mohns_rho"] = analysis.retrospective.rho
        return row


def _residual_gap(fit: Fitted) -> float:
    """Return the Kolmogorov-Smirnov distance of the quantile residuals from the normal."""
    residuals = fit.residuals().to_numpy()
    order = np.argsort(residuals)
    steps = fit.structure.weights[order] / fit.structure.weights.sum()
    # The empirical distribution function is farthest from the normal at the top or foot of a step.
    gap_at_top = np.cumsum(steps) - ndtr(residuals[order])
    gap_at_foot = steps - gap_at_top
    return float(max(gap_at_top.max(), gap_at_foot.max()))
