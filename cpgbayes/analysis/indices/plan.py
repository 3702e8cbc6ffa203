"""The plan of an index: all that is decided before any number is worked out."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from cpgbayes.analysis.indices.categories import require_field_groups
from cpgbayes.analysis.indices.cells import Cells, covariates, is_factor, positions
from cpgbayes.analysis.indices.doubts import Doubt, FieldsLeftOut, Trend
from cpgbayes.analysis.indices.effort import Effort, choose_effort
from cpgbayes.analysis.indices.kinds import kind_of
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.analysis.records import levels_of
from cpgbayes.analysis.space import fields_of
from cpgbayes.description import Structure
from cpgbayes.description.kinds import OneKind
from cpgbayes.errors import InputError
from cpgbayes.terms import Term


@dataclass(frozen=True, eq=False)
class IndexPlan:
    """What an index sums, at what effort, and with which random terms. It needs no fit.

    Attributes
    ----------
    structure : Structure
        The model.
    cells : Cells
    effort : Effort
    counted, left_out : tuple of Term
        The random terms whose fitted effects are in the index, and the others.
    averages : bool
        Whether the terms left out are averaged over, rather than set to zero.
    bias_correct : bool or "epsilon"
        How a quick fit allows for the spread of the effects that are counted.
    is_trend : bool
        Whether the levels differ only through a slope or a curve.
    kind : OneKind or None
        The kind of record that the index is of, if the model has several.
    """

    structure: Structure
    cells: Cells
    effort: Effort
    counted: tuple[Term, ...]
    left_out: tuple[Term, ...]
    averages: bool
    bias_correct: bool | str
    is_trend: bool
    kind: OneKind | None = None

    @property
    def is_positive(self) -> bool:
        """Whether the expected response cannot be negative."""
        structure = self.structure
        return structure.family.abundance().scale.lower >= 0 or structure.link is not None

    @property
    def unsurveyed(self) -> pd.Index:
        """The levels for which there are no data."""
        levels = self.cells.levels
        return levels[positions(levels_of(self.structure, self.cells.by), levels) < 0]

    @property
    def fields_left_out(self) -> list[Term]:
        """The spatial fields that the cells do not reach."""
        return [term for term in fields_of(self.structure) if term in self.left_out]

    @property
    def columns_of_terms(self) -> list[set[str]]:
        """The columns of each fixed or counted term that bears on the expected response."""
        structure = self.structure
        dispersion = structure.family.dispersion_slot
        found = [{*x.variables, *x.slope_variables} for x in self.counted if x.slot != dispersion]
        for slot, predictor in enumerate(structure.predictors):
            if predictor.design is not None and slot != dispersion:
                found += [set(term.variables) for term in predictor.design.terms.values()]
        if structure.added is not None:
            found.append(set(structure.added.columns))
        return found

    @property
    def doubts(self) -> list[Doubt]:
        """What the plan had to assume."""
        doubts = list(self.cells.doubts)
        if self.is_trend:
            doubts.append(Trend(self.cells.by))
        fields = self.fields_left_out
        if fields:
            needed = dict.fromkeys(name for term in fields for name in term.variables)
            lacking = [name for name in needed if name not in self.cells.chosen]
            doubts.append(FieldsLeftOut(term_names(fields), lacking))
        return doubts


def term_names(terms: Iterable[Term]) -> list[str]:
    """Name some terms, with a field that has a part for each category named once."""
    names = (x.name if x.as_spatial() is None else x.prefix + x.whole_label for x in terms)
    return list(dict.fromkeys(names))


def plan_index(structure: Structure, options: IndexOptions) -> IndexPlan:
    """Plan the index that the options ask of a model, or refuse them."""
    return plan_over(structure, choose_cells(structure, options), options)


def plan_over(
    structure: Structure, cells: Cells, options: IndexOptions, whole: Structure | None = None
) -> IndexPlan:
    """Plan an index over cells that are laid out already.

    A model of some of the rows of a `whole` one is taken at the whole's effort.
    """
    kind = kind_of(structure, cells)
    require_field_groups(structure, cells.chosen)
    counted = tuple(term for term in structure.terms if set(term.variables) <= cells.chosen)
    moves_effects = any(cells.moving & set(term.variables) for term in counted)
    moving_covariates = cells.moving & set(covariates(structure))
    if not moving_covariates and not moves_effects:
        raise InputError(
            f"{cells.by!r} enters this model only together with another grouping column, so the "
            f"index would be flat. Add C({cells.by}) to the formula, or set that column with "
            "`grid`, `stratum` or `areas`."
        )
    moves_factor = any(is_factor(structure, name) for name in moving_covariates)

    # Smooths count as parameters, so alone they need no correction, by REML either. Only the
    # epsilon method takes them for effects, as TMB does.
    is_epsilon = options.bias_correct == "epsilon"
    has_effects = any(is_epsilon or not term.is_structural for term in counted)
    return IndexPlan(
        structure=structure,
        cells=cells,
        effort=choose_effort(structure, options.at or (), whole),
        counted=counted,
        left_out=tuple(term for term in structure.terms if term not in counted),
        averages=options.average == "population",
        bias_correct=options.bias_correct if has_effects else False,
        is_trend=not (moves_effects or moves_factor),
        kind=kind,
    )
