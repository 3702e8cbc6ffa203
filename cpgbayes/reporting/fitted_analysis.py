"""The fits that a report or the command describes, and the tables that both show."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from cpgbayes.analysis.comparison.comparable import check_same_model
from cpgbayes.analysis.comparison.mesh_sensitivity import MeshSensitivity
from cpgbayes.analysis.comparison.retrospective import Retrospective
from cpgbayes.analysis.comparison.uncertainty import compare_uncertainty
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.composition import Composition
from cpgbayes.analysis.indices.design_beside import Design, design_beside
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.kinds import stated_kind
from cpgbayes.analysis.indices.layout import at_each_level, with_area
from cpgbayes.analysis.indices.options import column_names
from cpgbayes.analysis.indices.surfaces import MapOptions, Surface, density_surface
from cpgbayes.analysis.space import fields_of
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, held_findings
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL
from cpgbayes.reporting.chances import LowStock, low_stock
from cpgbayes.reporting.merging import gravest_first, merged

# Keywords of `Fit.index`, as the plots and the refits take them.
type GivenKeywords = dict[str, Any]

_METHODS_BEST_FIRST = ("nuts", "ep", "mle", "mcem", "map", "pql")


def without_relative(options: GivenKeywords) -> GivenKeywords:
    """Return the options of an index that a composition takes too."""
    return {name: value for name, value in options.items() if name != "relative"}


def summed_over(options: GivenKeywords, category: str | Sequence[str] | None) -> GivenKeywords:
    """Return the options of the index that goes with a composition: the sum of its totals."""
    columns = column_names(category, "composition")
    if not columns:
        return options
    summed = dict.fromkeys([*column_names(options.get("sum_over"), "sum_over"), *columns])
    return {**options, "sum_over": list(summed)}


@dataclass
class FittedAnalysis:
    """Fits of one model by different methods, the index that is wanted, and any rival models.

    Attributes
    ----------
    fits : list of Fit
        Put in order, so that the one whose numbers lead is first.
    by, options
        The arguments of `Fit.index`. Without `by` there is no index.
    simulated_index : pandas.Series or None
        The true relative abundance at each level of `by`, where that is known.
    design
        Asks for the design-based index, as in `plots.index`.
    category : str or list of str, optional
        Asks for a composition, as in `Fit.composition`. The index is then summed over it.
    """

    fits: Sequence[Fitted]
    by: str | None = None
    options: GivenKeywords = field(default_factory=dict)
    rivals: Mapping[str, Fitted] = field(default_factory=dict)
    simulated_index: pd.Series | None = None
    design: Design = True
    retrospective: Retrospective | None = None
    mesh_sensitivity: MeshSensitivity | None = None
    category: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.category is not None and self.by is None:
            raise InputError("A composition is given for each year: name that column as `index`.")
        self.options = summed_over(self.options, self.category)
        if any(fit.result.is_prior for fit in (*self.fits, *self.rivals.values())):
            raise InputError(
                "A report is of fits to the data, and fit('prior') has not seen them. Leave it "
                "out; to see what the priors imply, give it to plots.index or plots.predictive."
            )
        if len({fit.method for fit in self.fits}) < len(self.fits):
            raise InputError("A report takes one fit per method. Give other models as `rivals`.")
        self.fits = sorted(
            self.fits, key=lambda fit: (not fit.converged, _METHODS_BEST_FIRST.index(fit.method))
        )
        # Else each section would be left out in turn.
        for fit in self.fits:
            if fit.structure.added is not None:
                fit.structure.added.required_evaluator()
        for fit in self.fits[1:]:
            check_same_model(self.main, fit)

    # Which fit serves for what.

    @property
    def main(self) -> Fitted:
        """The fit whose numbers lead: the posterior, unless only another fit converged."""
        return self.fits[0]

    @property
    def quickest(self) -> Fitted:
        """The fit whose method to use for refits: a quick one that converged, if there is one."""
        converged = [fit for fit in self.fits if fit.converged and not fit.result.has_chains]
        return min(converged, key=lambda fit: fit.result.has_draws, default=self.main)

    @property
    def posterior(self) -> Fitted | None:
        """The best of the fits that hold draws."""
        return next((fit for fit in self.fits if fit.result.has_draws), None)

    def by_method(self, *methods: str) -> Fitted | None:
        """Return the fit by the first of these methods that was used."""
        found = (fit for method in methods for fit in self.fits if fit.method == method)
        return next(found, None)

    # Parameters and the index.

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The main fit's parameters, then the other fits' under their methods' names."""
        return self._side_by_side([fit.summary() for fit in self.fits])

    @cached_property
    def indices(self) -> list[Index]:
        """Each fit's index, if one is wanted."""
        if self.by is None:
            return []
        return [fit.computed_index(self.by, **self.options) for fit in self.fits]

    @property
    def absolute_index(self) -> Index:
        """The main fit's index before any rescaling, which is what an assessment needs."""
        return self.main.computed_index(str(self.by), **{**self.options, "relative": None})

    @cached_property
    def index(self) -> pd.DataFrame:
        """The index, laid out as `summary` is, with any medians and true values."""
        tables = []
        for index in self.indices:
            table = index.table(LEVEL)
            # With a cv above 1, a mean is at least some 40% above its median.
            if index.draws is not None and (index.unstable.any() or (table["cv"] > 1).any()):
                table["median"] = list(table.attrs["median"].values())
            table.attrs = {}
            tables.append(table)
        joined = self._side_by_side(tables)
        if self.truth is not None:
            joined["truth"] = self.truth
        return described(joined, self.indices[0].meaning)

    @property
    def is_nonnegative(self) -> bool:
        """Whether there is an index, and none of its intervals reaches below zero."""
        return self.by is not None and bool((self.index["lower"] >= 0).all())

    @property
    def is_positive_series(self) -> bool:
        """Whether there is one index, not one for each stratum, and it cannot be negative."""
        return self.is_nonnegative and self.index.index.nlevels == 1

    @cached_property
    def low_stock(self) -> LowStock | None:
        """The main fit's chances that the last year is low, if the index runs over time."""
        return None if self.by is None else low_stock(self.main, self.absolute_index)

    @cached_property
    def truth(self) -> pd.Series | None:
        """The true index of simulated data, scaled as the estimate is, if they are comparable."""
        index = self.indices[0]
        is_by_area = bool(self.options.keys() & {"stratum", "areas", "grid"})
        if self.simulated_index is None or not index.is_relative or is_by_area:
            return None
        one_draw = self.simulated_index.reindex(index.labels).to_numpy()[None]
        exact = Index(index.labels, "", True, index.empty, draws=one_draw)
        scaled = exact.relative_to(self.options["relative"]).draws
        assert scaled is not None
        return pd.Series(scaled[0], index.labels)

    @cached_property
    def design_index(self) -> pd.DataFrame | None:
        """The design-based index, where there are strata and areas."""
        if self.by is None and self.main.structure.stratum_column is None:
            return None
        return design_beside(self.main.specification, self.by, self.options, self.design)

    @property
    def areas(self) -> Mapping[Hashable, float] | pd.Series | None:
        """The strata's areas, if they were given."""
        return self.options.get("areas")

    @property
    def groups(self) -> list[str]:
        """The columns, such as the vessel, that group the rows in random terms."""
        terms = [term for term in self.main.structure.terms if term.is_exchangeable]
        columns = dict.fromkeys(column for term in terms for column in term.variables)
        return [column for column in columns if column != self.by]

    # Compositions.

    @cached_property
    def compositions(self) -> list[Composition]:
        """Each fit's composition, if one is wanted."""
        if self.by is None or self.category is None:
            return []
        options = without_relative(self.options)
        return [fit.computed_composition(self.by, self.category, **options) for fit in self.fits]

    @property
    def composition(self) -> pd.DataFrame:
        """The composition, laid out as `summary` is."""
        tables = [each.table(LEVEL) for each in self.compositions]
        for table in tables:
            table.attrs = {}
        return described(self._side_by_side(tables), self.compositions[0].meaning)

    @property
    def summed_columns(self) -> tuple[str, ...]:
        """The columns of categories that the index adds up."""
        return column_names(self.options.get("sum_over"), "sum_over")

    # Where the stock is.

    @cached_property
    def grid_options(self) -> GivenKeywords:
        """The options for maps and the centre of gravity; none unless a grid reaches the fields."""
        fields = fields_of(self.main.structure)
        grid = as_table(self.options.get("grid"))
        if self.by is None or grid is None or not fields:
            return {}
        if not set(fields[0].space.columns) <= set(grid.columns):
            return {}
        for_index_only = ("relative", "average", "areas", "sum_over")
        return {name: value for name, value in self.options.items() if name not in for_index_only}

    @property
    def common_grid(self) -> GivenKeywords:
        """The options with which other models of these data are summed over the same cells."""
        if not self.grid_options:
            return self.kind_options
        grid = at_each_level(self.main.structure, str(self.by), self.options["grid"])
        if self.kind_options:
            grid = grid.assign(**self.kind_options["at"])
        summed = {"sum_over": self.summed_columns} if self.summed_columns else {}
        return {"grid": grid, "weights": self.options.get("weights"), **summed}

    @property
    def kind_options(self) -> GivenKeywords:
        """The option that states the index's kind of record, if the model has several."""
        structure = self.main.structure
        if self.by is None:
            return {}
        kind = stated_kind(structure, self.options.get("at"), as_table(self.options.get("grid")))
        return {} if kind is None else {"at": {structure.family.kind_column: kind.kind.label}}

    @property
    def cells(self) -> pd.DataFrame:
        """The grid's cells that have an area."""
        return with_area(as_table(self.options["grid"]), self.options.get("weights"))

    @cached_property
    def surface(self) -> Surface | None:
        """The main fit's density in each cell that has an area."""
        if not self.grid_options:
            return None
        with held_findings():  # the index has the same ones
            return density_surface(
                self.main.structure,
                self.main.result,
                self.cells,
                self.by,
                MapOptions(
                    self.options.get("at"),
                    self.options.get("levels"),
                    categories=self._mapped_categories,
                ),
            )

    @property
    def _mapped_categories(self) -> tuple[str, ...]:
        """The categories that are summed over, or that each have a series of the index."""
        stratum = self.options.get("stratum")
        is_category = stratum is not None and stratum not in self.cells.columns
        return (*self.summed_columns, *([str(stratum)] if is_category else []))

    @cached_property
    def distribution(self) -> dict[str, pd.DataFrame]:
        """The main fit's centre of gravity and area occupied, where there are such.

        A sum over categories has none: they would be of one age at a time.
        """
        if not self.grid_options or not self.indices[0].positive or self.summed_columns:
            return {}
        with held_findings():  # the index has the same ones
            found = self.main.computed_distribution(str(self.by), **self.grid_options)
        return {
            "centre_of_gravity": found.centre_of_gravity(LEVEL),
            "area_occupied": found.area_occupied(LEVEL),
        }

    # How far to trust it.

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The table of `compare_uncertainty`, if there is a posterior and a quicker fit."""
        posterior = self.posterior
        likelihood = self.by_method("mle", "mcem", "pql")
        fits = [fit for fit in self.fits if fit.result.uses_priors or fit is likelihood]
        if posterior is None or len(fits) < 2:
            return None
        return compare_uncertainty(
            fits, random_effects=True, index=self.by, index_options=self.options
        )

    @cached_property
    def checks(self) -> list[list[Finding]]:
        """What `check` finds in each fit."""
        return [list(fit.check()) for fit in self.fits]

    @cached_property
    def findings(self) -> list[Finding]:
        """What is doubtful about the index and the fits, each thing once and the gravest first."""
        labels = [fit.label for fit in self.fits]
        findings = merged(labels, [index.findings for index in self.indices])
        if self.compositions:
            # The index is their sum, so it has the doubts about the grid and the rows already.
            told = {finding.code for finding in findings}
            of_shares = [
                [x for x in each.findings if x.code not in told] for each in self.compositions
            ]
            findings += merged(labels, of_shares)
        of_fits = [[x for x in check if x.topic != "predictive"] for check in self.checks]
        findings += merged(labels, of_fits)
        if self.mesh_sensitivity is not None:
            findings += [x for x in self.mesh_sensitivity.findings if x.topic == "mesh"]
        # The predictive check is of the model, whichever method fitted it.
        misfits = [x for check in self.checks for x in check if x.topic == "predictive"]
        for_each_kind = {x.details.get("kind"): x for x in reversed(gravest_first(misfits))}
        findings += reversed(for_each_kind.values())
        return gravest_first(dict.fromkeys(findings))

    @property
    def resembles_data(self) -> bool:
        """Whether the predictive check was made, and found nothing."""
        has_whole_records = not (self.main.structure.weights % 1).any()
        has_failed = any(finding.topic == "predictive" for finding in self.findings)
        return self.main.converged and has_whole_records and not has_failed

    @property
    def is_doubtful(self) -> bool:
        """Whether a fit failed or has a finding, or a value of the index is flagged."""
        return (
            not all(fit.converged for fit in (*self.fits, *self.rivals.values()))
            or any(self.checks)
            or any(fit.check() for fit in self.rivals.values())
            or any(finding.is_warning for finding in self.findings)
        )

    def _side_by_side(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        others = [
            table.drop(columns="cv", errors="ignore").add_prefix(f"{fit.method}_")
            for fit, table in zip(self.fits[1:], tables[1:], strict=True)
        ]
        return pd.concat([tables[0], *others], axis=1)
