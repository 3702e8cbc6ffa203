"""The models that a plan stands for when it names several families or responses."""

import inspect
from typing import Any

from cpgbayes.cli.inputs import KINDS, Keys
from cpgbayes.errors import InputError, check_choice
from cpgbayes.families.registry import DELTA_FAMILIES, FAMILIES, ZERO_INFLATED, check_family
from cpgbayes.formulas import parse_formula
from cpgbayes.formulas.syntax import column_node


def _whole_models() -> dict[str, Keys]:
    """Return the names that choose a kind of model as well as a family."""
    names: dict[str, Keys] = {"pgm": {"kind": "pgm"}}
    for family in DELTA_FAMILIES:
        delta = {"kind": "delta", "family": family}
        if family.startswith("truncated_"):
            names[family.replace("truncated", "hurdle")] = delta
        else:
            names[f"delta_{family}"] = delta
            names[f"delta_poisson_link_{family}"] = {**delta, "link": "poisson"}
    for family in ZERO_INFLATED:
        names[f"zero_inflated_{family}"] = {"kind": "glmm", "family": family}
    return names


def by_family(keys: Keys) -> dict[str, Keys]:
    """Return the keys of each family's model; an argument goes to the models that take it."""
    whole, kind = _whole_models(), keys.get("kind", "glmm")
    names = keys.get("family", [""])
    names = [names] if isinstance(names, str) else _names("family", names)
    if len(names) == 1 and names[0] not in whole:
        return {names[0]: {**keys, "family": names[0]} if "family" in keys else keys}
    check_choice("kind of model for a choice of families", kind, ("glmm", "delta"))
    plain = {name: {"kind": "glmm", "family": name} for name in FAMILIES}
    if kind == "delta":
        plain |= {name: {"kind": "delta", "family": name} for name in DELTA_FAMILIES}
    shared = {key: value for key, value in keys.items() if key not in ("kind", "family")}
    some_inflated = any(name.startswith("zero_inflated") for name in names)
    models, used = {}, set()
    for name in names:
        check_family(name, {**plain, **whole})
        own = whole.get(name) or plain[name]
        taken = set(inspect.signature(KINDS[own["kind"]]).parameters)
        if name in whole or own["kind"] != kind:
            taken.discard("link")
        if name.startswith("zero_inflated"):
            own = {"zero_inflation": "~ 1", **own}
        elif some_inflated or name not in ZERO_INFLATED:
            taken.discard("zero_inflation")
        models[name] = {**own, **{key: shared[key] for key in shared.keys() & taken}}
        used |= taken
    if spare := sorted(shared.keys() - used):
        raise InputError(f"`{spare[0]}` is not an argument of {' or '.join(names)}.")
    return models


def responses_of(keys: Keys) -> list[str]:
    """Return the columns to put in turn on the left of the formula; none to leave it alone."""
    return _names("responses", keys["responses"]) if "responses" in keys else []


def with_response(keys: Keys, column: str) -> Keys:
    """Return a model's keys with another column as the response."""
    if keys.get("kind") in ("rlol", "rdlol"):
        return {key: x for key, x in keys.items() if key != "formula"} | {"response": column}
    if "formula" not in keys:
        return keys
    text = keys["formula"]
    formula = parse_formula(text, response=not text.lstrip().startswith("~"))
    if formula.left is not None and formula.left.kind != "column":
        raise InputError(
            f"Each of `responses` replaces the formula's whole left side, {formula.left.text}. "
            "Start the formula at the ~, and put effort in an offset."
        )
    right = formula.with_terms(formula.terms, response=False).text
    return {**keys, "formula": f"{column_node(column).text} {right}"}


def _names(key: str, names: list[Any]) -> list[str]:
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{key}` must list one or more names, not {names!r:.60}.")
    return list(dict.fromkeys(names))
