"""The prediction as one covariate varies, and the others are held."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from cpgbayes.analysis.curves.terms import LevelValues
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import covariates, is_factor, reference_value
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import check_choice
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.factors import level_label

_POINTS = 80


def covariate_table(
    structure: Structure,
    predict: Callable[[pd.DataFrame], pd.DataFrame],
    variable: str,
    at: Mapping[str, object],
) -> pd.DataFrame:
    """Return what `predict` gives across a covariate's range; see `Fit.effect`."""
    table = varying([structure], variable, at)
    curves = []
    for level in levels_with_curves(structure, variable, at).values():
        labels = {**level, variable: table[variable]}
        curves.append(predict(table.assign(**level)).assign(**labels).set_index(list(labels)))

    held = table.drop(columns=list(labels), errors="ignore").to_dict("list")
    values = [f"{name} = {_in_words(column[0])}" for name, column in held.items()]
    words = f"The prediction as {variable} varies, with any random effects at zero"
    if values:
        words += f", at {', '.join(values)}"
    return described(pd.concat(curves), f"{words}.")


def _in_words(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else level_label(value)


def levels_with_curves(
    structure: Structure, variable: str, at: Mapping[str, object]
) -> dict[str, LevelValues]:
    """Return, by their names, the levels of a factor that each have a curve in `variable`."""
    for term in structure.terms:
        group = None if term.display is None else term.display.group
        if group is None or not term.is_structural or variable not in term.slope_variables:
            continue
        # Unless the factor is what varies, or the user has chosen its level.
        if {variable, *at}.isdisjoint(group.variables):
            names = [f"{group.factor} {level}" for level in group.levels]
            return dict(zip(names, group.level_table.to_dict("records"), strict=True))
    return {"": {}}


def varying(
    structures: list[Structure], variable: str, at: Mapping[str, object] | None
) -> pd.DataFrame:
    """Return a table in which one column runs over its range, and the rest are held."""
    # Each column's values come from the first model that has it.
    owners = {name: item for item in reversed(structures) for name in item.table.columns}
    all_covariates = [name for structure in structures for name in covariates(structure)]
    check_choice("covariate", variable, all_covariates)
    for name in at or {}:
        check_choice("column in `at`", name, owners)

    owner = owners[variable]
    if is_factor(owner, variable):
        values = levels_of(owner, variable)
    else:
        numbers = numeric_column(owner.table, variable)
        values = np.linspace(numbers.min(), numbers.max(), _POINTS)
    held = {name: reference_value(structure, name) for name, structure in owners.items()}
    table = pd.DataFrame({**held, **(at or {}), variable: values})

    # A mean position can lie off the mesh, and a mean year between two.
    terms = [term for structure in structures for term in structure.terms]
    for term in terms:
        if term.is_exchangeable:
            continue
        not_needed = set(term.variables) - set(all_covariates)
        table = table.drop(columns=list(not_needed), errors="ignore")
        time = None if term.process is None else term.process.time
        if time is not None and time.kind == "column" and time.value in table:
            table[time.value] = pd.to_numeric(table[time.value]).round()
    return table
