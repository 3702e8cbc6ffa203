"""The table, models and options that a plan asks for."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes import datasets
from cpgbayes.cli.plan import Plan
from cpgbayes.cli.space import given_mesh, load_grid, project
from cpgbayes.description.recipe import FACTORIES
from cpgbayes.errors import InputError, check_choice, check_seed
from cpgbayes.factories import delta, glmm, pgm, rdlol, rlol
from cpgbayes.formulas import parse_formula, select_rows
from cpgbayes.inference.methods import check_options, methods_for
from cpgbayes.meshes import Mesh
from cpgbayes.model import Model
from cpgbayes.tables import read_table

Keys = dict[str, Any]

KINDS: dict[str, Callable[..., Model]] = {
    "glmm": glmm,
    "pgm": pgm,
    "delta": delta,
    "rlol": rlol,
    "rdlol": rdlol,
}
_SIMULATED = [name for name in datasets.__all__ if not name.endswith("_grid")]
_NOT_FOR_READING = ("file", "simulated", "simulation", "source", "rows", "lon", "lat", "crs")


class Setting(NamedTuple):
    """What a plan's analyses share: `options` are the index's, and `files` those that were read."""

    plan: Plan
    table: pd.DataFrame
    truth: pd.Series | None
    mesh: Mesh | None
    options: dict[str, Any]
    seed: int
    files: list[str]
    notes: list[str]


def read_setting(plan: Plan, notes: list[str]) -> Setting:
    """Read the table, the mesh and the index's files, and add to the report's `notes`."""
    data, index = plan["data"], plan["index"]
    table, truth = load_table(data), None
    if "simulated" in data:
        notes.append("These data are simulated.")
        truth = None if "responses" in plan["model"] else true_index(table, index.get("by"))
    if test := data.get("rows"):
        kept = keep_rows(table, test)
        notes.append(f"Only the {len(kept):,} of {len(table):,} rows with {test} are used.")
        table = kept
    mesh = given_mesh(plan["mesh"])
    table = project(table, data, mesh)
    options, seed = index_options(index, data, table), check_seed(plan["fit"].get("seed"))
    named = (data.get("file"), index.get("grid"), index.get("areas"), plan["mesh"].get("file"))
    files = [name for name in named if isinstance(name, str)]
    return Setting(plan, table, truth, mesh, options, seed, files, notes)


def load_table(data: dict[str, Any]) -> pd.DataFrame:
    """Read or simulate the table."""
    if "simulated" in data and "file" in data:
        raise InputError("[data] has both `file` and `simulated`. Keep one.")
    if "simulated" in data:
        check_choice("simulated table", data["simulated"], _SIMULATED)
        simulate, settings = getattr(datasets, data["simulated"]), data.get("simulation", {})
        for name, value in settings.items():
            check_choice("setting of the simulation", name, inspect.signature(simulate).parameters)
            if not isinstance(value, int | float) or value < 0:
                raise InputError(f"In the simulation, {name} cannot be {value!r}.")
        return simulate(**settings)
    if "file" not in data or ("source" in data and not Path(data["file"]).exists()):
        where = f" {data['source'].strip()}" if "source" in data else ""
        raise InputError(f"This model file needs its data: give them with --data FILE.{where}")
    options = {key: value for key, value in data.items() if key not in _NOT_FOR_READING}
    return read_table(data["file"], line_numbers=True, **options)


def true_index(simulated: pd.DataFrame, by: str | None) -> pd.Series | None:
    """Return the relative abundance that a simulated table was made from, if it is by `by`."""
    truth = simulated.attrs["truth"]
    return pd.Series(truth["index"], truth["years"]) if by == "year" and "index" in truth else None


def keep_rows(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """Return the rows that pass a test, which is written as inside a formula."""
    formula = parse_formula(f"I({test}) ~ 1", response=True)
    known = select_rows(table, formula.columns)
    passed = formula.evaluate_response(known)
    if not np.isin(passed, (0, 1)).all():
        raise InputError(f"`rows` must be a test such as 'count > 0', not {test!r}.")
    if not passed.any():
        raise InputError(f"No row passes the test {test!r}.")
    return table.loc[known.index[passed == 1]]


def build_model(keys: dict[str, Any], table: pd.DataFrame) -> Model:
    """Call the factory that a model's keys name."""
    arguments = dict(keys)
    kind = arguments.pop("kind", "glmm")
    check_choice("kind of model", kind, FACTORIES)
    needed = "formula" if FACTORIES[kind] else "response"
    if needed == "response" and "formula" in arguments:
        arguments.setdefault("response", arguments.pop("formula"))
    if needed not in arguments:
        raise InputError(f"The model needs a `{needed}`, under [model].")
    for name in arguments:
        check_choice(f"argument of {kind}", name, inspect.signature(KINDS[kind]).parameters)
    return KINDS[kind](data=table, **arguments)


def method_options(model: Model, fit: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Give each method the options that it takes."""
    given = {key: value for key, value in fit.items() if key not in ("method", "seed")}
    taken = {
        method: check_options(model.structure, method, {})
        for method in methods_for(model.structure)
    }
    for name in given:
        check_choice("option for this model", name, [x for names in taken.values() for x in names])
    options = {}
    for method in fit["method"]:
        accepted = check_options(model.structure, method, {})
        options[method] = {key: x for key, x in given.items() if key in accepted}
        check_options(model.structure, method, options[method])
    return options


def index_options(
    index: dict[str, Any], data: dict[str, Any], table: pd.DataFrame
) -> dict[str, Any]:
    """Return the options for `Fit.index`, with any areas and grid read."""
    options = {key: x for key, x in index.items() if key not in ("by", "fleet", "month", "design")}
    if "grid" in options:
        options["grid"] = load_grid(options["grid"], data, table)
    if isinstance(areas := options.get("areas"), str):
        options["areas"] = _read_areas(areas)
    options_at = options.get("at", {})
    for name, value in options_at.items():
        if isinstance(value, str) and name in table and table[name].dtype.kind in "iuf":
            options_at[name] = pd.to_numeric(value, errors="coerce")
            if pd.isna(options_at[name]):
                raise InputError(f"{name} is a number, so it cannot be held at {value!r}.")
    return options


def _read_areas(path: str) -> pd.Series:
    table = read_table(path)
    if table.shape[1] != 2:
        raise InputError(
            f"{Path(path).name} must have two columns, the stratum and its area, but has "
            f"{table.shape[1]}."
        )
    return table.set_index(table.columns[0]).iloc[:, 0]
