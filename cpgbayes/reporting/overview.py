"""Several analyses side by side: families for one response, or one model for several species."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cpgbayes.analysis.comparison.comparable import check_comparable
from cpgbayes.analysis.comparison.ranking import compare
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.errors import listing
from cpgbayes.findings import warn
from cpgbayes.parallel import Failure, attempt
from cpgbayes.reporting.subject import Subject

FOLDS = 5


@dataclass
class Overview:
    """The analyses that finished, and what went wrong with the others, by `what` differs.

    Only families are ranked, since the likelihoods of different responses do not compare. That is
    by LOO where all have a posterior and `folds` is None, and otherwise by cross-validation with
    `scoring` as its options. `families` names the one that stands for each response.
    """

    what: str
    subjects: dict[str, Subject]
    failures: dict[str, str]
    folds: int | None = None
    scoring: Mapping[str, Any] = field(default_factory=dict)
    families: Mapping[str, str] = field(default_factory=dict)

    @property
    def first(self) -> Subject:
        """One of the analyses; all have the same options for the index."""
        return next(iter(self.subjects.values()))

    @property
    def fits(self) -> dict[str, Fitted]:
        """The fit that leads each analysis."""
        return {name: subject.main for name, subject in self.subjects.items()}

    @cached_property
    def ranked(self) -> list[str]:
        """The largest set of families whose likelihoods compare, if that is two or more."""
        fits, groups = self.fits, list[list[str]]()
        for name in fits if self.what == "family" else ():
            if not fits[name].result.is_usable:
                continue
            for group in groups:
                pair = {x: fits[x] for x in (group[0], name)}
                if not isinstance(attempt(check_comparable, pair), Failure):
                    group.append(name)
                    break
            else:
                groups.append([name])
        largest = max(groups, key=len, default=[])
        return largest if len(largest) > 1 else []

    @cached_property
    def by_aic(self) -> pd.DataFrame | None:
        """The ranked families that reached a maximum of the likelihood."""
        fits = {name: self.subjects[name].by_method("mle") for name in self.ranked}
        return _ranking({name: x for name, x in fits.items() if x and x.converged}, "aic", {})

    @cached_property
    def by_prediction(self) -> pd.DataFrame | None:
        """The ranked families by how well they predict rows that they have not seen."""
        subjects = {name: self.subjects[name] for name in self.ranked}
        sampled = {name: x for name, own in subjects.items() if (x := own.posterior)}
        if self.folds is None and len(sampled) == len(subjects):
            return _ranking(sampled, "loo", {})
        if self.folds == 0:
            return None
        quick = {name: subject.quickest for name, subject in subjects.items()}
        return _ranking(quick, "kfold", {"k": self.folds or FOLDS, **self.scoring})

    @property
    def best(self) -> str:
        """The family that predicts best; failing that, by AIC, or the first that converged."""
        others = sorted(self.subjects, key=lambda name: not self.subjects[name].main.converged)
        return (self._order or others)[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each analysis, the failed ones too."""
        rows = {name: self._row(name, subject) for name, subject in self.subjects.items()}
        table = pd.DataFrame.from_dict(rows, "index")
        if self.by_aic is not None:
            place = table.columns.get_loc("aic") + 1
            table.insert(place, "aic_difference", self.by_aic["difference"])
        if (scores := self.by_prediction) is not None:
            kept = scores.filter(["elpd", "difference", "difference_se", "high_k"])
            table = table.join(kept.rename(columns=lambda x: x.replace("diff", "elpd_diff")))
        # So that they stay whole beside a failure's empty row.
        whole = dict.fromkeys(table.filter(["rows", "parameters", "high_k"]), "Int64")
        order = dict.fromkeys([*self._order, *rows, *self.failures])
        table = table.astype(whole).reindex(list(order)).rename_axis(self.what)
        return table.assign(failure=pd.Series(self.failures)) if self.failures else table

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the finished rows of `table` in parts that fit a page, the scores first."""
        table = self.table.drop(index=list(self.failures), columns="failure", errors="ignore")
        scores = table.filter(regex="^(loglik|aic|elpd|high_k)")
        if self.what == "family" and len(scores.columns):
            words = f"elpd is the log predictive density by {self._criterion}; higher is better."
            yield described(scores, words * ("elpd" in scores))
            table = table.drop(columns=scores.columns)
        words = (
            "residual_gap is the largest gap between the distribution function of the quantile "
            "residuals and the normal one."
        )
        yield described(table, words)

    @property
    def indices(self) -> pd.DataFrame | None:
        """Every analysis's index in one table."""
        if self.first.by is None:
            return None
        tables = {
            name: pd.DataFrame(subject.index).assign(method=subject.main.method)
            for name, subject in self.subjects.items()
        }
        return pd.concat(tables, names=[self.what])

    def verdict(self) -> Iterator[tuple[str, str]]:
        """Yield the sentences that sum it up, each as a ``text``, ``note`` or ``warning``."""
        for name, reason in self.failures.items():
            yield "warning", f"{name} failed, and is left out. {reason}"
        if self.what == "family":
            yield from self._choice()
        else:
            yield "text", "The responses are different data, so their likelihoods do not compare."
            for name, subject in self.subjects.items():
                if subject.change:
                    yield "text", f"{name}: {subject.change}"
        for name, subject in self.subjects.items():
            for finding in subject.findings:
                if finding.severity == "warning" or finding.topic == "predictive":
                    yield finding.severity, f"{name}: {finding.message}"

    @property
    def _order(self) -> list[str]:
        for table in (self.by_prediction, self.by_aic):
            if table is not None and table["difference"].notna().all():
                return table.index.tolist()
        return []

    @property
    def _criterion(self) -> str:
        is_loo = self.by_prediction is not None and "high_k" in self.by_prediction
        return "LOO" if is_loo else f"{self.folds or FOLDS}-fold cross-validation"

    def _choice(self) -> Iterator[tuple[str, str]]:
        if (scores := self.by_prediction) is not None and scores["elpd"].count() > 1:
            rest = scores.iloc[1:].dropna(subset="elpd")
            close = rest.index[rest["difference"] < 2 * rest["difference_se"]]
            margin = (
                f"but it is within two standard errors of {listing(close)}"
                if len(close)
                else "and leads each of the others by over two standard errors"
            )
            yield "text", f"{scores.index[0]} predicts best by {self._criterion}, {margin}."
            if len(unscored := scores.index[scores["elpd"].isna()]):
                yield "note", f"A fold failed for {listing(unscored)}, so it has no score."
            if "high_k" in scores and scores["high_k"].any():
                yield "note", "LOO is unreliable for the rows under high_k. Try --folds 5."
        if self.by_aic is not None:
            first, second = self.by_aic.index[:2]
            lead = self.by_aic["difference"].iloc[1]
            yield "text", f"{first} has the lowest AIC, {lead:,.1f} below that of {second}."
        if len(self.subjects) > 1 and (left := [x for x in self.subjects if x not in self.ranked]):
            reason = "did not converge, or has other rows or another kind of likelihood"
            yield "note", f"Not ranked: {listing(left)}. Each {reason}."

    def _row(self, name: str, subject: Subject) -> dict[str, Any]:
        fit, maximum = subject.main, subject.by_method("mle", "mcem")
        row: dict[str, Any] = {"family": self.families[name]} if self.families else {}
        row |= {"method": fit.method, "converged": fit.converged, "rows": len(fit.structure.y)}
        row["parameters"] = len(fit.structure.free)
        if maximum is not None:
            row |= {"loglik": maximum.loglik, "aic": maximum.aic}
        gap = attempt(_residual_gap, fit)
        row["residual_gap"] = np.nan if isinstance(gap, Failure) else gap
        if subject.retrospective is not None and isinstance(subject.retrospective.rho, float):
            row["mohns_rho"] = subject.retrospective.rho
        return row


def _ranking(fits: dict[str, Fitted], criterion: str, options: dict[str, Any]) -> Any:
    if len(fits) < 2:
        return None
    if isinstance(table := attempt(lambda: compare(fits, criterion, **options)), Failure):
        warn(f"The families are not ranked by {criterion}. {table}")
        return None
    return table


def _residual_gap(fit: Fitted) -> float:
    """Return the Kolmogorov-Smirnov distance of the quantile residuals from the normal."""
    residuals = fit.residuals().to_numpy()
    order = np.argsort(residuals)
    shares, normal = (
        fit.structure.weights[order] / fit.structure.weights.sum(),
        ndtr(residuals[order]),
    )
    above = np.cumsum(shares) - normal
    return float(max(above.max(), (shares - above).max()))
