"""One description of a run, whether it came from options, a model file or the demo."""

import re
from typing import Any

from cpgbayes.errors import InputError
from cpgbayes.storage.model_file import read_model_file

Plan = dict[str, Any]

_PAIRS = ("model.fixed", "model.priors", "index.at")


def make_plan(arguments: dict[str, Any]) -> Plan:
    """Lay the command's options over the model file, in the model file's own form."""
    command = arguments.pop("command")
    plan: Plan = {"out": "cpgbayes-results"}
    plan |= {section: {} for section in ("data", "mesh", "model", "fit", "index", "checks")}
    if command != "fit":
        plan |= read_model_file(arguments.pop("file")) if command == "run" else _demo()
    if "data.file" in arguments:
        if plan["data"].pop("simulated", None):
            plan.pop("title", None)  # it would call the user's data simulated
        plan["data"].pop("source", None)
    if any(place.startswith("mesh.") for place in arguments):
        plan["mesh"] = {}  # its keys are alternatives
    if "index.levels" in arguments:
        arguments["index.levels"] = _levels(arguments["index.levels"])
    for place in {"model.family", "model.responses"} & arguments.keys():
        arguments[place] = list(filter(None, map(str.strip, arguments[place].split(","))))
    if (correction := arguments.get("index.bias_correct")) is not None:
        arguments["index.bias_correct"] = {"true": True, "false": False}.get(correction, correction)
    for place, value in arguments.items():
        section, _, key = place.rpartition(".")
        target = plan[section] if section else plan
        target[key] = {**target.get(key, {}), **_pairs(place, value)} if place in _PAIRS else value
    if isinstance(link := plan["model"].get("link"), str):
        plan["model"]["link"] = _number_if_possible(link)
    methods = plan["fit"].get("method", ["mle", "nuts"])
    joined = methods if isinstance(methods, str) else ",".join(map(str, methods))
    plan["fit"]["method"] = list(dict.fromkeys(joined.lower().replace(",", " ").split()))
    if not plan["fit"]["method"]:
        raise InputError("No method was named. Choose from mle, map, ep, nuts, pql and mcem.")
    return plan


def _demo() -> Plan:
    terms = "C(year) + stratum + depth_class + offset(log(hooks)) + (1|vessel) + (1|stratum:year)"
    return {
        "out": "cpgbayes-demo",
        "title": "A simulated longline fishery, in which better vessels replace worse ones",
        "data": {"simulated": "longline", "simulation": {"turnover": 0.7}},
        "model": {"formula": f"catch_kg ~ {terms}"},
        "fit": {"seed": 1},
        "index": {"by": "year", "relative": "geometric"},
    }


def _pairs(place: str, texts: list[str]) -> dict[str, Any]:
    pairs = {}
    for text in texts:
        # A name may hold "=" inside brackets, as C(year, ref=2003) does.
        cuts = (
            at
            for at, mark in enumerate(text)
            if mark == "=" and sum(map(text[:at].count, "([")) == sum(map(text[:at].count, ")]"))
        )
        if not (cut := next(cuts, 0)):
            raise InputError(f"Expected NAME=VALUE, not {text!r}.")
        name, value = text[:cut].strip(), text[cut + 1 :].strip()
        pairs[name] = _number_if_possible(value) if place == "model.fixed" else value
    return pairs


def _levels(text: str) -> list[Any]:
    """Read values joined by commas, where 2003:2006 stands for each whole number, as in R."""
    levels: list[Any] = []
    for item in filter(None, map(str.strip, text.split(","))):
        span = re.fullmatch(r"(-?\d{1,5}):(-?\d{1,5})", item)
        levels += range(int(span[1]), int(span[2]) + 1) if span else [_number_if_possible(item)]
    return levels


def _number_if_possible(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
