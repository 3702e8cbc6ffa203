"""The models that a plan asks for, and the options of each method that is to fit them."""

from collections.abc import Callable
from dataclasses import fields

import pandas as pd

from cpgbayes.cli.plan import FitPlan, ModelPlan
from cpgbayes.description.regressions import REGRESSIONS
from cpgbayes.errors import InputError, check_choice
from cpgbayes.factories import delta, glmm, pgm, rdlol, rlol
from cpgbayes.inference.methods import GivenOptions, check_options, find_method, methods_for
from cpgbayes.model import Model

KINDS: dict[str, Callable[..., Model]] = {
    "glmm": glmm,
    "pgm": pgm,
    "delta": delta,
    "rlol": rlol,
    "rdlol": rdlol,
}
_ARGUMENTS_WITHOUT_FORMULA = ("response", "stratum", "effort", "priors", "fixed")


def has_formula(kind: str) -> bool:
    """Say whether a kind of model is written as a formula, and not as a column of responses."""
    check_choice("kind of model", kind, KINDS)
    return kind in REGRESSIONS


def argument_names(kind: str) -> list[str]:
    """Return the arguments that a factory takes, apart from its table."""
    if has_formula(kind):
        return [argument.name for argument in fields(REGRESSIONS[kind])]
    return list(_ARGUMENTS_WITHOUT_FORMULA)


def build_model(model: ModelPlan, table: pd.DataFrame) -> Model:
    """Call the factory that a model's plan names."""
    arguments = model.arguments()
    needed = "formula" if has_formula(model.kind) else "response"
    if needed == "response" and "formula" in arguments:
        # On the command line, the column of responses stands where a formula would.
        arguments.setdefault("response", arguments.pop("formula"))
    if needed not in arguments:
        raise InputError(f"The model needs a `{needed}`, under [model].")
    for name in arguments:
        check_choice(f"argument of {model.kind}", name, argument_names(model.kind))
    return KINDS[model.kind](data=table, **arguments)


def options_by_method(model: Model, fit: FitPlan) -> dict[str, GivenOptions]:
    """Give each of the plan's methods the options that it takes, and check their values.

    An option of a method that is not in use is allowed, so that ``--method mle`` can override a
    model file that is written for NUTS.
    """
    structure = model.structure
    known = [name for method in methods_for(structure).values() for name in method.option_names]
    for name in fit.options:
        check_choice("option for this model", name, known)

    options: dict[str, GivenOptions] = {}
    for method in fit.methods:
        accepted = find_method(structure, method).option_names
        options[method] = {name: value for name, value in fit.options.items() if name in accepted}
        check_options(structure, method, options[method])
    return options
