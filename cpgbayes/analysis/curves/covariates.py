"""The prediction as one covariate varies, and the others are held."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.curves.terms import LevelValues
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import (
    Follower,
    covariates,
    effort_columns,
    is_factor,
    model_columns,
    reference_value,
)
from cpgbayes.analysis.indices.followers import find_followers
from cpgbayes.analysis.prediction.predict import predict
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import check_choice, listing
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.factors import level_label
from cpgbayes.terms import Term

_POINTS = 80


def covariate_table(
    fit: Answers, variable: str, at: Mapping[str, object], kind: str, coverage: float
) -> pd.DataFrame:
    """Return the prediction across a covariate's range; see `Fit.effect`."""
    structure = fit.structure
    table = varying([structure], variable, at)
    curves = []
    for level in levels_with_curves(structure, variable, at).values():
        labels = {**level, variable: table[variable]}
        values = along_curve(fit, table.assign(**level), variable, at, kind, coverage)
        curves.append(values.assign(**labels).set_index(list(labels)))

    # The table also has columns that do not change the prediction, such as the response.
    read = {*covariates(structure), *effort_columns(structure), *at, structure.family.trials_column}
    read |= {name for term in structure.terms if term.is_structural for name in term.variables}
    others = [name for name in table if name in read and name not in labels]
    moving = [name for name in others if table[name].nunique() > 1]
    values = [f"{name} = {_in_words(table[name].iloc[0])}" for name in others if name not in moving]
    words = f"The prediction as {variable} varies"
    if moving:
        words += f", and {listing(moving)} with it"
    if slopes := changing_slopes(structure, variable, at):
        names = listing(term.name for term in slopes)
        words += f", with the effects of {names}, and any other random effects at zero"
    else:
        words += ", with any random effects at zero"
    if values:
        words += f", at {', '.join(values)}"
    return described(pd.concat(curves), f"{words}.")


def along_curve(
    fit: Answers,
    table: pd.DataFrame,
    variable: str,
    at: Mapping[str, object],
    kind: str,
    coverage: float,
) -> pd.DataFrame:
    """Predict a table from `varying`, without random effects other than the `changing_slopes`."""
    slopes = [term.name for term in changing_slopes(fit.structure, variable, at)]
    if not slopes:
        return fit.predict(table, kind, False, coverage)
    return predict(fit.structure, fit.result, table, kind, True, coverage, only=slopes)


def changing_slopes(structure: Structure, variable: str, at: Mapping[str, object]) -> list[Term]:
    """Return the time series of slopes that a curve includes.

    They are those of the `variable` itself, and any others whose time it or `at` sets.
    """
    is_set = {variable, *at}.issuperset
    series = [x for x in structure.terms if x.process and x.display and x.slope_variables]
    return [x for x in series if variable in x.slope_variables or is_set(x.variables)]


def _in_words(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else level_label(value)


def levels_with_curves(
    structure: Structure, variable: str, at: Mapping[str, object]
) -> dict[str, LevelValues]:
    """Return, by their names, the levels of a factor that each have a curve in `variable`.

    Where its slope changes over time, each time in the data has one.
    """
    by_time = _times_with_curves(structure, variable, at)
    return {
        ", ".join(filter(None, [time_name, name])): {**level, **time}
        for time_name, time in by_time.items()
        for name, level in _factor_levels_with_curves(structure, variable, at).items()
    }


def _times_with_curves(
    structure: Structure, variable: str, at: Mapping[str, object]
) -> dict[str, LevelValues]:
    slopes = changing_slopes(structure, variable, at)
    needed = dict.fromkeys(name for term in slopes for name in term.variables)
    unset = [name for name in needed if name not in (variable, *at)]
    if not unset:
        return {"": {}}
    times = structure.table[unset].drop_duplicates().sort_values(unset).to_dict("records")
    return {", ".join(f"{k} {level_label(v)}" for k, v in time.items()): time for time in times}


def _factor_levels_with_curves(
    structure: Structure, variable: str, at: Mapping[str, object]
) -> dict[str, LevelValues]:
    for term in structure.terms:
        group = None if term.display is None else term.display.group
        if group is None or not term.is_structural or variable not in term.slope_variables:
            continue
        # Unless the factor is what varies, or the user has chosen its level.
        if {variable, *at}.isdisjoint(group.variables):
            names = [f"{group.factor} {level}" for level in group.levels]
            return dict(zip(names, group.level_table.to_dict("records"), strict=True))
    return {"": {}}


def _derived_columns(
    structure: Structure, variable: str, at: Mapping[str, object]
) -> list[Follower]:
    """Return the columns that are another one shifted, rescaled, squared or cubed.

    One that merely goes with the variable, as a yearly temperature does with the year, is held.
    """
    asked = [name for name in dict.fromkeys([variable, *at]) if name in model_columns(structure)]
    if not asked:
        return []
    followers, _ = find_followers(structure, asked[0], asked)
    return [follower for follower in followers if follower.degree is not None]


def _has_plain_trials(structure: Structure) -> bool:
    """Say whether the model has a column of trials that no formula reads."""
    name = structure.family.trials_column
    return name is not None and name not in [*model_columns(structure), *effort_columns(structure)]


def varying(
    structures: list[Structure], variable: str, at: Mapping[str, object] | None
) -> pd.DataFrame:
    """Return a table in which one column runs over its range, and the rest are held.

    A column that was worked out from another, such as a square, keeps in step with it.
    """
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
    # A binomial's curve is for one trial.
    held |= {x.family.trials_column: 1 for x in structures if _has_plain_trials(x)}
    table = pd.DataFrame({**held, **(at or {}), variable: values})
    for structure in structures:
        for follower in _derived_columns(structure, variable, at or {}):
            table[follower.name] = follower.values(table)

    # A mean position can lie off the mesh, and a mean year between two.
    terms = [term for structure in structures for term in structure.terms]
    slopes = [x for structure in structures for x in changing_slopes(structure, variable, at or {})]
    needed = {*all_covariates, *(x for term in slopes for x in term.variables if x in (at or {}))}
    for term in terms:
        if term.is_exchangeable:
            continue
        not_needed = set(term.variables) - needed
        table = table.drop(columns=list(not_needed), errors="ignore")
        time = None if term.process is None else term.process.time
        if time is not None and time.kind == "column" and time.value in table:
            table[time.value] = pd.to_numeric(table[time.value]).round()
    return table
