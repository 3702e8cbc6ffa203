"""Reading the table, the mesh and the index's files that a plan names."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes import datasets
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.options import OPTION_NAMES
from cpgbayes.analysis.records import ordered_levels
from cpgbayes.cli.plan import DataPlan, Level, Plan
from cpgbayes.cli.planning import read_levels
from cpgbayes.cli.space import given_mesh, load_grid, project
from cpgbayes.errors import InputError, check_choice, check_seed
from cpgbayes.findings import Finding, note
from cpgbayes.formulas import parse_formula, select_rows
from cpgbayes.meshes import Mesh
from cpgbayes.reporting.fitted_analysis import summed_over
from cpgbayes.tables import read_table

# The functions of `datasets` that a model file may name, each with its settings.
SIMULATIONS = {
    "aged_survey": ("seed", "tows", "years", "ages", "field_range"),
    "logbook": ("seed", "sets", "vessels", "years"),
    "longline": ("seed", "hauls", "vessels", "years", "strata", "turnover"),
    "schools": ("seed", "tows"),
    "strata": ("discrete", "seed", "strata", "tows"),
    "survey": ("seed", "tows", "years", "field_range", "rho"),
    "trawl": ("seed", "hauls", "cruises", "years", "strata"),
}


@dataclass(frozen=True)
class Inputs:
    """What all the analyses of a plan share.

    Attributes
    ----------
    true_index : pandas.Series or None
        By year, the relative abundance that a simulated table was made from.
    index_options : dict
        The keywords for `Fit.index`, with any grid and areas read.
    findings : list of Finding
        What there is to say about the inputs, for each report.
    """

    plan: Plan
    table: pd.DataFrame
    true_index: pd.Series | None
    mesh: Mesh | None
    index_options: dict[str, Any]
    seed: int
    findings: list[Finding]


def read_inputs(plan: Plan, findings: list[Finding]) -> Inputs:
    """Read everything, and add to the run's `findings`."""
    data = plan.data
    table = _load_table(data)
    true_index = None
    if data.simulated is not None:
        findings.append(note("simulated-data", "These data are simulated."))
        if plan.index.by == "year" and not plan.responses:
            true_index = _true_index(table)
    if data.rows:
        kept = keep_rows(table, data.rows)
        message = f"Only the {len(kept):,} of {len(table):,} rows with {data.rows} are used."
        findings.append(
            note("rows-selected", message, test=data.rows, kept=len(kept), rows=len(table))
        )
        table = kept

    mesh = given_mesh(plan.mesh)
    table = project(table, data, mesh)
    index_options = _index_options(plan, table)
    seed = check_seed(plan.fit.seed)
    return Inputs(plan, table, true_index, mesh, index_options, seed, findings)


def keep_rows(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """Return the rows that pass a test, which is written as inside a formula."""
    formula = parse_formula(f"I({test}) ~ 1", response=True)
    complete = select_rows(table, formula.columns)
    passed = formula.evaluate_response(complete)
    if not np.isin(passed, (0, 1)).all():
        raise InputError(f"`rows` must be a test such as 'count > 0', not {test!r}.")
    if not passed.any():
        raise InputError(f"No row passes the test {test!r}.")
    return table.loc[complete.index[passed == 1]]


def _load_table(data: DataPlan) -> pd.DataFrame:
    if data.simulated is not None:
        if data.file is not None:
            raise InputError("[data] has both `file` and `simulated`. Keep one.")
        return _simulate(data.simulated, data.simulation)
    if data.file is None or (data.source is not None and not Path(data.file).exists()):
        where = "" if data.source is None else f" {data.source.strip()}"
        raise InputError(f"This model file needs its data: give them with --data FILE.{where}")
    return read_table(data.file, line_numbers=True, **data.reading.given())


def _simulate(name: str, settings: Mapping[str, object]) -> pd.DataFrame:
    check_choice("simulated table", name, SIMULATIONS)
    for setting, value in settings.items():
        check_choice("setting of the simulation", setting, SIMULATIONS[name])
        if not isinstance(value, int | float) or value < 0:
            raise InputError(f"In the simulation, {setting} cannot be {value!r}.")
    return getattr(datasets, name)(**settings)


def _true_index(simulated: pd.DataFrame) -> pd.Series | None:
    truth = simulated.attrs["truth"]
    return pd.Series(truth["index"], truth["years"]) if "index" in truth else None


def _index_options(plan: Plan, table: pd.DataFrame) -> dict[str, Any]:
    index = plan.index
    options = {name: value for name, value in index.given().items() if name in OPTION_NAMES}
    if index.grid is not None:
        options["grid"] = load_grid(index.grid, plan.data, table)
    if isinstance(index.areas, str):
        options["areas"] = _read_areas(index.areas)
    if index.at is not None:
        options["at"] = {name: _held_value(table, name, value) for name, value in index.at.items()}
    if isinstance(index.relative, str) and index.by in table:
        options["relative"] = _base(index.relative, table[index.by])
    return summed_over(options, plan.composition.category)


def _base(text: str, column: pd.Series) -> str | list[Level]:
    """Read 2003:2007 or 2003,2005 as a period, unless a level has that very name."""
    is_list = "," in text or ":" in text
    if not is_list or positions(ordered_levels(column.dropna()), [text])[0] >= 0:
        return text
    return read_levels(text)


def _held_value(table: pd.DataFrame, column: str, value: Level) -> Level:
    """Read a value as a number if its column holds numbers, since a flag gives only text."""
    if not (isinstance(value, str) and column in table and table[column].dtype.kind in "iuf"):
        return value
    number = pd.to_numeric(value, errors="coerce")
    if pd.isna(number):
        raise InputError(f"{column} is a number, so it cannot be held at {value!r}.")
    return number


def _read_areas(path: str) -> pd.Series:
    table = read_table(path)
    if table.shape[1] != 2:
        raise InputError(
            f"{Path(path).name} must have two columns, the stratum and its area, but has "
            f"{table.shape[1]}."
        )
    return table.set_index(table.columns[0]).iloc[:, 0]
