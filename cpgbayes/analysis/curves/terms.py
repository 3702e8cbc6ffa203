"""A smooth or a time series by itself, on the scale of its linear predictor."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import covariates, reference_value
from cpgbayes.analysis.indices.influence import terms_of
from cpgbayes.analysis.prediction.partial import effects_at, part_of_predictor
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings
from cpgbayes.formulas import numeric_column
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.terms import Display, Term

# The value of each column that picks out one level of a term's group; empty if it has no group.
LevelValues = dict[str, object]

_CURVE_POINTS = 100


class CurvedTerm(NamedTuple):
    """A term that can be drawn by itself. For a smooth by a factor, it is the first level's."""

    term: Term
    display: Display


def curved_terms(structure: Structure) -> dict[str, list[Term]]:
    """Return, by name, the terms that have a `display`; a smooth by a factor has one per level."""
    found: dict[str, list[Term]] = {}
    for term in structure.terms:
        if term.display is not None:
            found.setdefault(term.prefix + term.whole_label, []).append(term)
    return found


def first_parts(structure: Structure) -> dict[str, CurvedTerm]:
    """Return the first of each name's `curved_terms`, which stands for them all."""
    found = {}
    for name, (term, *_) in curved_terms(structure).items():
        assert term.display is not None
        found[name] = CurvedTerm(term, term.display)
    return found


def find_term(structure: Structure, wanted: str | tuple[str, str]) -> str | None:
    """Return the name of the term that is meant by its name, its text, two columns, or a time."""
    terms = first_parts(structure)
    if isinstance(wanted, tuple | list):
        for name, (_, display) in terms.items():
            if set(display.columns) == set(wanted):
                return name
        raise InputError(f"The model has no smooth of {wanted}, such as te(x, y).")
    if wanted in covariates(structure):
        return None
    without_spaces = str(wanted).replace(" ", "")
    for name, (term, display) in terms.items():
        spellings = (name.replace(" ", ""), term.text.replace(" ", ""))
        if without_spaces in spellings or display.columns == (wanted,):
            return name
    return None


def term_curve(
    structure: Structure,
    result: Result,
    curved: CurvedTerm,
    level: LevelValues,
    observed: np.ndarray,
    coverage: float = LEVEL,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return points along a term's one column, and its estimate and interval at each."""
    term = curved.term
    (column,) = curved.display.columns
    if term.process is None:
        x = np.linspace(observed.min(), observed.max(), _CURVE_POINTS)
        return x, term_values(structure, result, curved, {**level, column: x}, coverage)
    x = np.unique(numeric_column(structure.table, column))
    if term.process.time.kind == "column":
        x = np.arange(x[0], x[-1] + 1)  # the series has effects in the gaps too
    table = pd.DataFrame({**level, column: x})
    located = term.locate(table, structure.designs[0].training, required=False)
    # The series itself, so that a slope is per unit of what it multiplies.
    located = located._replace(values=np.ones_like(located.values))
    return x, effects_at(structure, result, [term], located, coverage)


def term_values(
    structure: Structure,
    result: Result,
    curved: CurvedTerm,
    columns: dict[str, object],
    coverage: float = LEVEL,
) -> pd.DataFrame:
    """Return a term with its unpenalised part; one that multiplies a column is per unit of it."""
    term, display = curved
    held = {name: reference_value(structure, name) for name in covariates(structure)}
    if display.multiplier is not None:
        held[display.multiplier] = 1.0
    indices = terms_of(structure)[term.whole_label].places[term.slot]
    table = pd.DataFrame({**held, **columns})
    with held_findings():  # of other terms' values
        return part_of_predictor(structure, result, table, term.slot, indices, coverage)


def records_of(structure: Structure, level: LevelValues) -> pd.DataFrame:
    """Return the rows of one level, or all rows if this fit has none in it."""
    table = structure.table
    for name, value in level.items():
        table = table[table[name] == value]
    return table if len(table) else structure.table


def refuse_options(name: str, kind: str, at: Mapping[str, object] | None) -> None:
    """Refuse the options that only a covariate's effect takes."""
    if kind != "mean" or at:
        raise InputError(f"{name} is drawn alone, so `kind` and `at` do not apply.")


def term_table(structure: Structure, result: Result, name: str, coverage: float) -> pd.DataFrame:
    """Return a term's curve, with intervals of that `coverage`; see `Fit.effect`."""
    curved = first_parts(structure)[name]
    columns = curved.display.columns
    if len(columns) > 1:
        raise InputError(
            f"{name} reads {len(columns)} columns, so it is no curve. Ask for the effect of one "
            "of them, with the others in `at`, or draw the surface with plots.effect."
        )
    group = curved.display.group
    curves = []
    for level in [{}] if group is None else group.level_table.to_dict("records"):
        observed = numeric_column(records_of(structure, level), columns[0])
        x, values = term_curve(structure, result, curved, level, observed, coverage)
        labels = {**level, columns[0]: x}
        curves.append(values.assign(**labels).set_index(list(labels)))
    return described(pd.concat(curves), f"{name} alone, on the scale of its linear predictor.")
