"""The fits that a report or the command describes, and the tables that both show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import groupings
from cpgbayes.errors import InputError, listing
from cpgbayes.fit import Fit
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL, Finding
from cpgbayes.workflow.comparable import check_same_model
from cpgbayes.workflow.uncertainty import compare_uncertainty

_PREFERENCE = ("nuts", "mle", "mcem", "map", "pql")
_GRAVE_P_VALUE = 0.01
_STATISTICS = {
    "zero_share": "the share of zeros",
    "one_share": "the share of ones",
    "mean": "the mean",
    "variance": "the variance",
    "log_mean": "the typical positive value",
    "log_sd": "the spread of the positive values",
    "tail_share": "the share of large values",
    "maximum": "the largest value",
}


@dataclass
class Subject:
    """Fits of one model by different methods, the index wanted, and any rival models."""

    fits: list[Fit]
    by: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    rivals: Mapping[str, Fit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len({fit.method for fit in self.fits}) < len(self.fits):
            raise InputError("A report takes one fit per method. Give other models as `rivals`.")
        self.fits = sorted(
            self.fits, key=lambda fit: (not fit.converged, _PREFERENCE.index(fit.method))
        )
        for fit in self.fits[1:]:
            check_same_model(self.main, fit)

    @property
    def main(self) -> Fit:
        """The fit whose numbers lead: the posterior, unless only another fit converged."""
        return self.fits[0]

    def by_method(self, *methods: str) -> Fit | None:
        """Return the fit by the first of these methods that was used."""
        found = (fit for method in methods for fit in self.fits if fit.method == method)
        return next(found, None)

    @property
    def areas(self) -> Any:
        """The strata's areas, if they were given."""
        return self.options.get("areas")

    @cached_property
    def check(self) -> pd.DataFrame:
        """The main fit's overall predictive check."""
        return self.main.predictive_check()

    @property
    def misfit(self) -> str | None:
        """What the predictive check clearly fails to reproduce, in a sentence."""
        missed = self.check.index[self.check["p_value"] < _GRAVE_P_VALUE]
        if not len(missed):
            return None
        names = listing((_STATISTICS[name] for name in missed), most=8)
        return (
            f"Data simulated from the fit do not reproduce {names}. The model misses something, so "
            "its intervals may be too narrow: see the predictive checks."
        )

    @property
    def groups(self) -> list[str]:
        """The columns, such as the vessel, that group the rows in random terms."""
        return [name for name in groupings(self.main.structure) if name != self.by]

    @property
    def is_positive_series(self) -> bool:
        """Whether there is one index, not one for each stratum, and it cannot be negative."""
        if self.by is None or self.index.index.nlevels > 1:
            return False
        return bool((self.index["lower"] >= 0).all())

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The main fit's parameters, then the other fits' under their methods' names."""
        return self._side_by_side([fit.summary() for fit in self.fits])

    @cached_property
    def index(self) -> pd.DataFrame:
        """The index, laid out as `summary` is."""
        assert self.by is not None
        tables = [fit.index(self.by, **self.options) for fit in self.fits]
        return described(self._side_by_side(tables), tables[0].attrs["description"])

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The table of `compare_uncertainty`, if there is a posterior and a quick fit."""
        posterior = self.by_method("nuts")
        quick = [x for x in (self.by_method("mle", "mcem", "pql"), self.by_method("map")) if x]
        if posterior is None or not quick:
            return None
        return compare_uncertainty(
            quick, posterior, random_effects=True, index=self.by, index_options=self.options
        )

    @property
    def findings(self) -> list[Finding]:
        """What is doubtful about each fit, with its method named, the gravest first."""
        found = [
            finding._replace(message=f"{fit.label}: {finding.message}")
            for fit in self.fits
            for finding in fit.check()
        ]
        return sorted(found, key=lambda finding: finding.severity != "warning")

    @cached_property
    def change(self) -> str | None:
        """How the index changed from its first level to its last, in a sentence."""
        if not self.is_positive_series or self.index.index.dtype.kind not in "iuf":
            return None
        assert self.by is not None
        if self.main.model.recipe.arguments.get("stratum"):
            return None
        first, last = self.index.index[[0, -1]].tolist()
        try:
            series = self.main._index(self.by, **{**self.options, "relative": first})
        except InputError:
            return None
        ratio, lower, upper = series.table(LEVEL).iloc[-1][["estimate", "lower", "upper"]]
        if first == last or not np.isfinite([ratio, lower, upper]).all():
            return None
        trend = (
            "a fall" if upper < 1 else "a rise" if lower > 1 else "too uncertain to call a change"
        )
        return (
            f"In {level_label(last)} the index is {ratio:.0%} of what it was in "
            f"{level_label(first)} (95% interval {lower:.0%} to {upper:.0%}): {trend}."
        )

    def _side_by_side(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        others = [
            table.drop(columns="cv", errors="ignore").add_prefix(f"{fit.method}_")
            for fit, table in zip(self.fits[1:], tables[1:], strict=True)
        ]
        return pd.concat([tables[0], *others], axis=1)
