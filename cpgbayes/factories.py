"""The regression models: `glmm`, `pgm` and `delta`."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from cpgbayes.description.build import build_structure
from cpgbayes.errors import InputError, warn
from cpgbayes.families.base import Family
from cpgbayes.families.registry import find_family
from cpgbayes.formulas import Formula, parse_formula
from cpgbayes.model import Model, Recipe

Functions = Mapping[str, Callable] | None


def glmm(
    formula: str,
    data: pd.DataFrame,
    family: str = "tweedie",
    link: str | float = "log",
    dispersion: str = "~ 1",
    *,
    frequency: str | None = None,
    precision: str | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    functions: Functions = None,
) -> Model:
    """Describe a generalised linear model, with or without random terms.

    Parameters
    ----------
    formula : str
        As in lme4 and glmmTMB: ``"catch ~ C(year) + offset(log(hooks)) + (1|vessel)"``.
    data : pandas.DataFrame
        Or a Polars or Arrow table. Rows with a missing value in a column that is used are
        dropped, with a warning.
    family : str, default "tweedie"
        Or ``"truncated_poisson"``, ``"truncated_negbinomial"``, ``"poisson"``, ``"negbinomial"``,
        ``"gamma"``, ``"gaussian"``.
    link : str or float, default "log"
        Or ``"sqrt"``, ``"identity"``, ``"inverse"``, or any power of the mean; an offset still
        multiplies the mean by ``exp(offset)``, except that the Gaussian's identity link adds it.
        The truncated families also take ``"excess"``, the log of the truncated mean less one.
    dispersion : str, default "~ 1"
        A formula for the log of ``phi``, ``alpha`` or ``sigma``.
    frequency : str, optional
        A column that says how many rows each row stands for.
    precision : str, optional
        A column that divides each row's dispersion.
    priors : dict, optional
        A `Prior`, or its text, by the name of a parameter or of a term.
    fixed : dict, optional
        Values at which to hold parameters, such as ``{"p": 1.3}``.
    functions : dict, optional
        Further functions that the formulas may call, by name.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the table, a formula or an argument cannot be used.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline()
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    >>> index = model.fit("mle").index("year")
    """
    shared = _shared(frequency, precision, priors, fixed)
    law, power = find_family(family, link)
    formulas = _formulas(law, parse_formula(formula, response=True, functions=functions))
    _fill_dispersion(law, formulas, dispersion, functions)
    structure = build_structure(law, formulas, data, link=power, **shared)
    if power is not None and power.power == 0 and _looks_logged(structure.response, structure.y):
        warn(
            f"The mean of {structure.response} is modelled with a log link, the default for every "
            "family here. For an ordinary linear model, pass link='identity'."
        )
    own = {"formula": formula, "family": family, "link": link, "dispersion": dispersion}
    return Model(structure, Recipe("glmm", {**own, **shared, "functions": functions}), data)


def pgm(
    formula: str,
    data: pd.DataFrame,
    summand: str = "~ 1",
    *,
    frequency: str | None = None,
    precision: str | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    functions: Functions = None,
) -> Model:
    """Describe the Poisson-Gamma model of Foster & Bravington (2013).

    The response is the sum of a Poisson number of gamma summands with shape ``alpha``.

    Parameters
    ----------
    formula : str
        For the log of the expected number of summands. It carries the offset.
    data : pandas.DataFrame
    summand : str, default "~ 1"
        For the log of the mean summand; its coefficients are named ``summand_...``.
    frequency, precision, priors, fixed, functions
        As in `glmm`.

    Returns
    -------
    Model
    """
    from cpgbayes.families.poisson_gamma import PoissonGammaFamily

    shared, law = _shared(frequency, precision, priors, fixed), PoissonGammaFamily()
    formulas = _formulas(law, parse_formula(formula, response=True, functions=functions))
    formulas[1] = parse_formula(summand, response=False, functions=functions)
    own = {"formula": formula, "summand": summand, "functions": functions}
    structure = build_structure(law, formulas, data, **shared)
    return Model(structure, Recipe("pgm", {**own, **shared}), data)


def delta(
    formula: str,
    data: pd.DataFrame,
    presence: str | None = None,
    family: str = "lognormal",
    link: str = "logit",
    *,
    dispersion: str = "~ 1",
    frequency: str | None = None,
    precision: str | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    functions: Functions = None,
) -> Model:
    """Describe a delta model: the chance of a catch, and its size when there is one.

    Parameters
    ----------
    formula : str
        With the logit link, for the positive catch. With the Poisson link, for the log weight of
        a group; its offset then multiplies the number of groups met.
    data : pandas.DataFrame
    presence : str, optional
        For the logit of the chance of a catch, or the log density of groups. By default the terms
        of `formula`, less its offset. Its coefficients are named ``presence_...``.
    family : {"lognormal", "gamma"}
    link : {"logit", "poisson"}
    dispersion, frequency, precision, priors, fixed, functions
        As in `glmm`.

    Returns
    -------
    Model
    """
    from cpgbayes.families.delta import DeltaFamily

    shared, law = _shared(frequency, precision, priors, fixed), DeltaFamily(family, link)
    size = parse_formula(formula, response=True, functions=functions)
    terms = [*size.fixed_terms, *size.random_terms]
    chance = size.with_terms(terms, response=False)
    if presence is not None:
        chance = parse_formula(presence, response=False, functions=functions)
    if link == "poisson" and size.offsets:
        extra = [text for text in size.offset_terms if text not in chance.offset_terms]
        kept = [*chance.fixed_terms, *chance.offset_terms, *extra, *chance.random_terms]
        size, chance = size.with_terms(terms), chance.with_terms(kept, response=False)
    formulas = [size, chance, None]
    _fill_dispersion(law, formulas, dispersion, functions)
    own = {"formula": formula, "presence": presence, "family": family, "link": link}
    arguments = {**own, "dispersion": dispersion, **shared, "functions": functions}
    return Model(build_structure(law, formulas, data, **shared), Recipe("delta", arguments), data)


def _shared(frequency: Any, precision: Any, priors: Any, fixed: Any) -> dict[str, Any]:
    priors, fixed = (
        dict(given) if isinstance(given, Mapping | pd.Series) else given
        for given in (priors, fixed)
    )
    return {"frequency": frequency, "precision": precision, "priors": priors, "fixed": fixed}


def _formulas(family: Family, main: Formula) -> list[Formula | None]:
    return [main, *[None] * (len(family.slots) - 1)]


def _fill_dispersion(
    family: Family, formulas: list[Formula | None], text: str, functions: Functions
) -> None:
    formula = parse_formula(text, response=False, functions=functions)
    if formula.has_intercept and not formula.columns:
        return
    if family.dispersion_slot is None:
        raise InputError(f"The {family.name} family has no dispersion to model with {text!r}.")
    formulas[family.dispersion_slot] = formula


def _looks_logged(response: str, y: Any) -> bool:
    return response.startswith(("log(", "log1p(", "log10(", "log2(")) or bool((y < 0).any())
