"""The fits that a report or the command describes, and the tables that both show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.comparison.comparable import check_same_model
from cpgbayes.analysis.comparison.mesh_sensitivity import MeshSensitivity
from cpgbayes.analysis.comparison.retrospective import Retrospective
from cpgbayes.analysis.comparison.uncertainty import compare_uncertainty
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.design_beside import Design, design_beside
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import at_each_level, with_area
from cpgbayes.analysis.indices.surfaces import Surface, density_surface
from cpgbayes.analysis.space import fields_of
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, held_findings
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.methods import run_method
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.parallel import attempt

_PREFERENCE = ("nuts", "ep", "mle", "mcem", "map", "pql")
_BY_PLACE = {"stratum", "areas", "grid"}


@dataclass
class Subject:
    """Fits of one model by different methods, the index wanted, and any rival models.

    `simulated_index` is the true relative abundance by level of `by`, where that is known.
    `design` asks for the design-based index, as in `plots.index`.
    """

    fits: list[Fitted]
    by: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    rivals: Mapping[str, Fitted] = field(default_factory=dict)
    simulated_index: pd.Series | None = None
    design: Design = True
    retrospective: Retrospective | None = None
    mesh_sensitivity: MeshSensitivity | None = None

    def __post_init__(self) -> None:
        if len({fit.method for fit in self.fits}) < len(self.fits):
            raise InputError("A report takes one fit per method. Give other models as `rivals`.")
        self.fits = sorted(
            self.fits, key=lambda fit: (not fit.converged, _PREFERENCE.index(fit.method))
        )
        for fit in self.fits[1:]:
            check_same_model(self.main, fit)

    @property
    def main(self) -> Fitted:
        """The fit whose numbers lead: the posterior, unless only another fit converged."""
        return self.fits[0]

    def by_method(self, *methods: str) -> Fitted | None:
        """Return the fit by the first of these methods that was used."""
        found = (fit for method in methods for fit in self.fits if fit.method == method)
        return next(found, None)

    @property
    def quickest(self) -> Fitted:
        """The fit whose method to use for refits: a quick one that converged, if there is one."""
        converged = [fit for fit in self.fits if fit.converged and not fit.result.has_chains]
        return min(converged, key=lambda fit: fit.result.has_draws, default=self.main)

    @property
    def posterior(self) -> Fitted | None:
        """The best of the fits that hold draws."""
        return next((fit for fit in self.fits if fit.result.has_draws), None)

    @cached_property
    def design_index(self) -> pd.DataFrame | None:
        """The design-based index, where there are strata and areas."""
        if self.by is None and self.main.structure.stratum_column is None:
            return None
        return design_beside(self.main.specification, self.by, self.options, self.design)

    @property
    def areas(self) -> Any:
        """The strata's areas, if they were given."""
        return self.options.get("areas")

    @cached_property
    def check(self) -> pd.DataFrame:
        """The main fit's overall predictive check."""
        return self.main.predictive_check()

    @property
    def resembles_data(self) -> bool:
        """Whether the predictive check was made, and found nothing."""
        whole_records = not (self.main.structure.weights % 1).any()
        failed = any(finding.topic == "predictive" for finding in self.findings)
        return self.main.converged and whole_records and not failed

    @property
    def groups(self) -> list[str]:
        """The columns, such as the vessel, that group the rows in random terms."""
        terms = [term for term in self.main.structure.terms if term.is_exchangeable]
        return [
            x for x in dict.fromkeys(x for term in terms for x in term.variables) if x != self.by
        ]

    @cached_property
    def over_grid(self) -> dict[str, Any]:
        """The options for maps and the centre of gravity; none unless a grid reaches the fields."""
        terms, grid = fields_of(self.main.structure), as_table(self.options.get("grid"))
        if self.by is None or grid is None or not terms or {*terms[0].space.columns} - {*grid}:
            return {}
        return {
            key: x for key, x in self.options.items() if key not in ("relative", "average", "areas")
        }

    @property
    def common_grid(self) -> dict[str, Any]:
        """The options with which other models of these data are summed over the same cells."""
        if not self.over_grid:
            return {}
        grid = at_each_level(self.main.structure, str(self.by), self.options["grid"])
        return {"grid": grid, "weights": self.options.get("weights")}

    @cached_property
    def surface(self) -> Surface | None:
        """The main fit's density in each cell that has an area."""
        if not self.over_grid:
            return None
        fit, options = self.main, {key: self.options.get(key) for key in ("at", "levels")}
        with held_findings():  # as of the index
            return density_surface(fit.structure, fit.result, self.cells, self.by, **options)

    @property
    def cells(self) -> pd.DataFrame:
        """The grid's cells that have an area."""
        return with_area(as_table(self.options["grid"]), self.options.get("weights"))

    @cached_property
    def distribution(self) -> dict[str, pd.DataFrame]:
        """The main fit's centre of gravity and area occupied, where there are such."""
        if not self.over_grid or not self.indices[0].positive:
            return {}
        with held_findings():
            found = self.main.computed_distribution(str(self.by), **self.over_grid)
        return {
            "centre_of_gravity": found.centre_of_gravity(LEVEL),
            "area_occupied": found.area_occupied(LEVEL),
        }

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
    def indices(self) -> list[Index]:
        """Each fit's index, if one is wanted."""
        return [fit.computed_index(self.by, **self.options) for fit in self.fits] if self.by else []

    @property
    def absolute(self) -> Index:
        """The main fit's index before any rescaling, which is what an assessment needs."""
        return self.main.computed_index(str(self.by), **{**self.options, "relative": None})

    @cached_property
    def index(self) -> pd.DataFrame:
        """The index, laid out as `summary` is, with any medians and true values."""
        main = self.indices[0]
        tables = [index.table(LEVEL) for index in self.indices]
        for index, table in zip(self.indices, tables, strict=True):
            # With a cv above 1, a mean is at least some 40% above its median.
            if index.draws is not None and (index.unstable.any() or (table["cv"] > 1).any()):
                table["median"] = list(table.attrs["median"].values())
            table.attrs = {}
        table = self._side_by_side(tables)
        if self.truth is not None:
            table["truth"] = self.truth
        return described(table, main.meaning)

    @cached_property
    def truth(self) -> pd.Series | None:
        """The true index of simulated data, scaled as the estimate is, if they are comparable."""
        known, index = self.simulated_index, self.indices[0]
        if known is None or not index.is_relative or set(self.options) & _BY_PLACE:
            return None
        values = known.reindex(index.labels).to_numpy()[None]
        exact = Index(index.labels, "", True, index.empty, draws=values)
        scaled = exact.relative_to(self.options["relative"]).draws
        assert scaled is not None
        return pd.Series(scaled[0], index.labels)

    @property
    def recovery(self) -> str | None:
        """How well the true index was found, in a sentence."""
        if self.by is None or self.truth is None:
            return None
        rows = self.index[self.index["lower"] < self.index["upper"]]
        inside = rows["truth"].between(rows["lower"], rows["upper"]).sum()
        return f"The simulation's true index is inside {inside} of the {len(rows)} intervals."

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The table of `compare_uncertainty`, if there is a posterior and a quick fit."""
        posterior = self.posterior
        likelihood = self.by_method("mle", "mcem", "pql")
        fits = [fit for fit in self.fits if fit.result.uses_priors or fit is likelihood]
        if posterior is None or len(fits) < 2:
            return None
        compare = partial(
            compare_uncertainty, random_effects=True, index=self.by, index_options=self.options
        )
        table = compare(fits)
        index_agrees = table.loc[table["kind"] == "index", "agrees"].all()
        if index_agrees or likelihood is None or "cause" in table:
            return table
        # The posterior's mode shows whether the prior or the approximation moved the index.
        mode = attempt(run_method, posterior.structure, "map", posterior.seed)
        if isinstance(mode, Result) and mode.converged:
            return compare([*fits, Fitted(posterior.specification, mode)])
        return table

    @cached_property
    def checks(self) -> list[list[Finding]]:
        """What `check` finds in each fit."""
        return [list(fit.check()) for fit in self.fits]

    @cached_property
    def findings(self) -> list[Finding]:
        """What is doubtful about the index and the fits, the gravest first.

        A finding names its method unless every fit has it. The predictive check is of the model,
        so it is given once.
        """
        found = []
        for lists in ([index.findings for index in self.indices], self.checks):
            for fit, own in zip(self.fits, lists, strict=False):
                for finding in own:
                    label = "" if all(finding in other for other in lists) else f"{fit.label}: "
                    if finding.topic != "predictive":
                        found.append(finding._replace(message=label + finding.message))
        if self.mesh_sensitivity is not None:
            found += [x for x in self.mesh_sensitivity.findings if x.topic == "mesh"]
        misfits = [x for own in self.checks for x in own if x.topic == "predictive"]
        found += sorted(misfits, key=lambda finding: finding.severity != "warning")[:1]
        return sorted(dict.fromkeys(found), key=lambda finding: finding.severity != "warning")

    @property
    def is_doubtful(self) -> bool:
        """Whether a fit failed or has a finding, or a value of the index is flagged."""
        return (
            not all(fit.converged for fit in (*self.fits, *self.rivals.values()))
            or any(self.checks)
            or any(fit.check() for fit in self.rivals.values())
            or any(finding.severity == "warning" for finding in self.findings)
        )

    @cached_property
    def change(self) -> str | None:
        """How the index changed from its first level with a catch to its last, in a sentence."""
        if not self.is_positive_series or self.index.index.dtype.kind not in "iuf":
            return None
        index = self.indices[0]
        usable = np.flatnonzero(~index.empty)
        if self.main.structure.stratum_column or len(usable) < 2:
            return None
        ends = usable[[0, -1]]
        first, last = index.labels[ends].tolist()
        try:
            lower, upper = index.relative_to(first).table(LEVEL).loc[last, ["lower", "upper"]]
        except InputError:
            return None
        # The ratio is of the table's own numbers: a posterior's mean ratio can be far from it.
        column = "median" if index.unstable[ends].any() else "estimate"
        before, after = self.index[column].iloc[ends]
        if not (before > 0 and np.isfinite([after, lower, upper]).all()):
            return None
        trend = (
            "a fall" if upper < 1 else "a rise" if lower > 1 else "too uncertain to call a change"
        )
        sentence = (
            f"In {level_label(last)} the index{' (its median)' * (column == 'median')} is "
            f"{after / before:,.0%} of what it was in {level_label(first)} (95% interval "
            f"{lower:,.0%} to {upper:,.0%}): {trend}."
        )
        if index.empty[[0, -1]].any():
            sentence += " Those are the first and the last with a catch."
        return sentence

    def _side_by_side(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        others = [
            table.drop(columns="cv", errors="ignore").add_prefix(f"{fit.method}_")
            for fit, table in zip(self.fits[1:], tables[1:], strict=True)
        ]
        return pd.concat([tables[0], *others], axis=1)
