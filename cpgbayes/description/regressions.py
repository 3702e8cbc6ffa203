"""From the arguments of `glmm`, `pgm` and `delta` to a structure.

`shared` holds the keywords of `build_structure`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from cpgbayes.description.build import build_structure
from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError, warn
from cpgbayes.families.base import Family
from cpgbayes.families.counted import CountedFamily
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.registry import find_delta, find_family, inflate
from cpgbayes.formulas import Formula, parse_formula

Functions = Mapping[str, Callable] | None


def describe_glmm(
    data: pd.DataFrame,
    formula: str,
    family: str,
    link: str | float,
    dispersion: str,
    functions: Functions = None,
    zero_inflation: str | None = None,
    **shared: Any,
) -> Structure:
    """Describe a generalised linear model."""
    law, power = find_family(family, link)
    law = law if zero_inflation is None else inflate(law)
    formulas = _formulas(law, parse_formula(formula, response=True, functions=functions))
    if zero_inflation is not None:
        formulas[1] = _unless_constant(zero_inflation, functions)
        if formulas[1] is not None and not (formulas[1].has_intercept or formulas[1].columns):
            raise InputError("For no zero inflation, leave `zero_inflation` out.")
    _fill_dispersion(law, formulas, dispersion, functions)
    structure = build_structure(law, formulas, data, link=power, **shared)
    if power is not None and power.power == 0 and _looks_logged(structure.response, structure.y):
        warn(
            f"The mean of {structure.response} is modelled with a log link, the default for every "
            "family here. For an ordinary linear model, pass link='identity'."
        )
    return structure


def describe_pgm(
    data: pd.DataFrame,
    formula: str,
    summand: str,
    functions: Functions = None,
    count: str | None = None,
    **shared: Any,
) -> Structure:
    """Describe a Poisson-Gamma model."""
    if count is not None and not isinstance(count, str):
        raise InputError("`count` takes the name of a column of the table.")
    if count is not None and shared.get("precision") is not None:
        raise InputError("`precision` cannot be used with `count`. Put effort in an offset.")
    law = PoissonGammaFamily() if count is None else CountedFamily(count)
    formulas = _formulas(law, parse_formula(formula, response=True, functions=functions))
    formulas[1] = parse_formula(summand, response=False, functions=functions)
    return build_structure(law, formulas, data, **shared)


def describe_delta(
    data: pd.DataFrame,
    formula: str,
    presence: str | None,
    family: str,
    link: str,
    dispersion: str,
    functions: Functions = None,
    **shared: Any,
) -> Structure:
    """Describe a delta model."""
    law = find_delta(family, link)
    size = parse_formula(formula, response=True, functions=functions)
    terms = [*size.fixed_terms, *size.random_terms]
    chance = size.with_terms(terms, response=False)
    if presence is not None:
        chance = parse_formula(presence, response=False, functions=functions)
    if link == "poisson" and size.offsets:
        extra = [text for text in size.offset_terms if text not in chance.offset_terms]
        kept = [*chance.fixed_terms, *chance.offset_terms, *extra, *chance.random_terms]
        size, chance = size.with_terms(terms), chance.with_terms(kept, response=False)
    formulas = _formulas(law, size)
    formulas[1] = chance
    _fill_dispersion(law, formulas, dispersion, functions)
    return build_structure(law, formulas, data, **shared)


REGRESSIONS: dict[str, Callable[..., Structure]] = {
    "glmm": describe_glmm,
    "pgm": describe_pgm,
    "delta": describe_delta,
}


def _formulas(family: Family, main: Formula) -> list[Formula | None]:
    return [main, *[None] * (len(family.slots) - 1)]


def _unless_constant(text: str, functions: Functions) -> Formula | None:
    """Parse a slot's formula; ``~ 1`` gives None, which makes the slot a single parameter."""
    formula = parse_formula(text, response=False, functions=functions)
    return None if formula.has_intercept and not formula.columns else formula


def _fill_dispersion(
    family: Family, formulas: list[Formula | None], text: str, functions: Functions
) -> None:
    if (formula := _unless_constant(text, functions)) is None:
        return
    if family.dispersion_slot is None:
        raise InputError(f"The {family.name} family has no dispersion to model with {text!r}.")
    formulas[family.dispersion_slot] = formula


def _looks_logged(response: str, y: Any) -> bool:
    return response.startswith(("log(", "log1p(", "log10(", "log2(")) or bool((y < 0).any())
