"""From the command's flags and a model file to a `Plan`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from cpgbayes.cli.plan import (
    MESH_SOURCES,
    ChecksPlan,
    CompositionRequest,
    DataPlan,
    FitPlan,
    IndexRequest,
    Level,
    MeshPlan,
    ModelPlan,
    Plan,
    ReadingPlan,
)
from cpgbayes.errors import InputError
from cpgbayes.storage.model_file import read_model_file

# A model file or one of its sections, as TOML gives it. No other module of the command sees one.
type Toml = dict[str, Any]

_DEFAULT_METHODS = ("mle", "nuts")
# Flags of the form NAME=VALUE, which add to the model file's table and do not replace it.
_TABLES = ("model.fixed", "model.priors", "index.at")
_DEMO_FORMULA = (
    "catch_kg ~ C(year) + stratum + depth_class + offset(log(hooks))"
    " + (1|vessel) + (1|stratum:year)"
)


def make_plan(arguments: Mapping[str, Any]) -> Plan:
    """Lay the flags, which are named ``section.key``, over the model file if there is one."""
    flags = dict(arguments)
    match flags.pop("command"):
        case "run":
            contents = read_model_file(flags.pop("file"))
        case "demo":
            contents = _demo()
        case _:
            contents = {}

    _drop_overruled(contents, flags)
    for name, given in flags.items():
        section, _, key = name.rpartition(".")
        table = contents.setdefault(section, {}) if section else contents
        value = _flag_value(name, given)
        table[key] = {**table.get(key, {}), **value} if name in _TABLES else value
    return _as_plan(contents)


def _demo() -> Toml:
    return {
        "out": "cpgbayes-demo",
        "title": "A simulated longline fishery, in which better vessels replace worse ones",
        "data": {"simulated": "longline", "simulation": {"turnover": 0.7}},
        "model": {"formula": _DEMO_FORMULA},
        "fit": {"seed": 1},
        "index": {"by": "year", "relative": "geometric"},
    }


def _drop_overruled(contents: Toml, flags: Mapping[str, object]) -> None:
    """Remove the keys of a model file that a flag for some other key makes untrue."""
    if "data.file" in flags:
        data = contents.get("data", {})
        data.pop("source", None)
        if data.pop("simulated", None):
            contents.pop("title", None)  # it would call the user's data simulated
    if any(f"mesh.{key}" in flags for key in MESH_SOURCES):
        for key in MESH_SOURCES:
            contents.get("mesh", {}).pop(key, None)


def _flag_value(name: str, given: Any) -> Any:
    """Return a flag's value as a model file would hold it."""
    match name:
        case "model.family" if "=" in given:
            return _families_by_kind(given)
        case "model.family" | "model.responses":
            return _split(given)
        case "model.fixed":
            return {key: _number_if_possible(text) for key, text in map(_name_and_value, given)}
        case "model.priors" | "index.at":
            return dict(map(_name_and_value, given))
        case "index.sum_over" | "composition.category":
            return _split(given)
        case "index.levels" | "composition.bins":
            return read_levels(given)
        case "index.bias_correct":
            return {"true": True, "false": False}.get(given, given)
    return given


def _as_plan(contents: Toml) -> Plan:
    model = dict(contents.get("model", {}))
    # A table of families by kind is one model, and stays with the model's other keys.
    is_by_kind = isinstance(model.get("family"), dict)
    families = [] if is_by_kind else _names("family", model.pop("family", None))
    responses = _names("responses", model.pop("responses", None))
    if isinstance(model.get("link"), str):
        model["link"] = _number_if_possible(model["link"])
    return Plan(
        data=_data_plan(contents.get("data", {})),
        mesh=MeshPlan(**contents.get("mesh", {})),
        model=ModelPlan(**model),
        families=families,
        responses=responses,
        rivals={name: ModelPlan(**keys) for name, keys in contents.get("rivals", {}).items()},
        fit=_fit_plan(contents.get("fit", {})),
        index=IndexRequest(**contents.get("index", {})),
        composition=CompositionRequest(**contents.get("composition", {})),
        checks=ChecksPlan(**contents.get("checks", {})),
        out=contents.get("out", "cpgbayes-results"),
        title=contents.get("title"),
        writes_report=not contents.get("no_report", False),
        strict=contents.get("strict", False),
    )


def _data_plan(section: Toml) -> DataPlan:
    keys = dict(section)
    reading = {key.name: keys.pop(key.name, None) for key in fields(ReadingPlan)}
    return DataPlan(reading=ReadingPlan(**reading), **keys)


def _fit_plan(section: Toml) -> FitPlan:
    options = dict(section)
    seed = options.pop("seed", None)
    named = options.pop("method", _DEFAULT_METHODS)
    joined = named if isinstance(named, str) else ",".join(map(str, named))
    methods = list(dict.fromkeys(joined.lower().replace(",", " ").split()))
    if not methods:
        raise InputError("No method was named. Choose from mle, map, ep, nuts, pql and mcem.")
    if "prior" in methods:
        raise InputError(
            "The command fits the data, and the method 'prior' would leave them out. To see what "
            "the priors imply, call model.fit('prior') in Python."
        )
    return FitPlan(methods, seed, options.get("cores"), options)


def _names(key: str, names: str | Sequence[str] | None) -> list[str]:
    """Return the distinct names under a key, which may be absent but not empty."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{key}` must list one or more names, not {names!r:.60}.")
    return list(dict.fromkeys(names))


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _families_by_kind(text: str) -> dict[str, str]:
    """Read pairs such as ``weight=tweedie,count=poisson``."""
    pairs = [_name_and_value(item) for item in _split(text)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"--family gives one kind two families: {text}.")
    return dict(pairs)


def _name_and_value(text: str) -> tuple[str, str]:
    """Split at the first ``=`` outside brackets, since a name may be ``C(year, ref=2003)``."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "=" and depth == 0:
            if position == 0:
                break
            return text[:position].strip(), text[position + 1 :].strip()
    raise InputError(f"Expected NAME=VALUE, not {text!r}.")


def read_levels(text: str) -> list[Level]:
    """Read values joined by commas, where 2003:2006 stands for each whole number, as in R."""
    levels: list[Level] = []
    for item in _split(text):
        if span := re.fullmatch(r"(-?\d{1,5}):(-?\d{1,5})", item):
            levels += range(int(span[1]), int(span[2]) + 1)
        else:
            levels.append(_number_if_possible(item))
    return levels


def _number_if_possible(text: str) -> Level:
    try:
        return float(text)
    except ValueError:
        return text
