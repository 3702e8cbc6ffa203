"""The models that a plan stands for when it names several families or responses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from cpgbayes.cli.models import argument_names, build_model, has_formula
from cpgbayes.cli.plan import ModelPlan
from cpgbayes.description.parameters import applicable
from cpgbayes.errors import InputError, check_choice
from cpgbayes.families.registry import DELTA_FAMILIES, FAMILIES, ZERO_INFLATED, check_family
from cpgbayes.formulas import parse_formula
from cpgbayes.formulas.syntax import column_node
from cpgbayes.parallel import Failure, attempt


def by_family(model: ModelPlan, names: Sequence[str]) -> dict[str, ModelPlan]:
    """Return each named family's model. An argument goes to the models that take it."""
    if not names:
        return {"": model}
    whole_models = _whole_models()
    if len(names) == 1 and names[0] not in whole_models:
        return {names[0]: replace(model, family=names[0])}

    check_choice("kind of model for a choice of families", model.kind, ("glmm", "delta"))
    choices = {name: ModelPlan("glmm", family=name) for name in FAMILIES}
    if model.kind == "delta":
        choices |= {name: ModelPlan("delta", family=name) for name in DELTA_FAMILIES}
    choices |= whole_models

    shared = model.arguments()
    some_inflated = any(name.startswith("zero_inflated") for name in names)
    models = {}
    used: set[str] = set()
    for name in names:
        check_family(name, choices)
        choice = choices[name]
        accepted = set(argument_names(choice.kind))
        if name in whole_models or choice.kind != model.kind:
            accepted.discard("link")
        # Beside a zero-inflated family, a plain count family is there to be the one without.
        may_inflate = name in ZERO_INFLATED and not some_inflated
        if not (may_inflate or name.startswith("zero_inflated")):
            accepted.discard("zero_inflation")
        if name != "binomial":
            accepted.discard("trials")
        models[name] = replace(choice, **{key: shared[key] for key in shared.keys() & accepted})
        used |= accepted
    if unused := sorted(shared.keys() - used):
        raise InputError(f"`{unused[0]}` is not an argument of {' or '.join(names)}.")
    return models


def with_response(model: ModelPlan, column: str) -> ModelPlan:
    """Return a model with another column as its response."""
    if not has_formula(model.kind):
        return replace(model, formula=None, response=column)
    if model.formula is None:
        return model
    has_left_side = not model.formula.lstrip().startswith("~")
    formula = parse_formula(model.formula, response=has_left_side)
    if formula.left is not None and formula.left.kind != "column":
        raise InputError(
            f"Each of `responses` replaces the formula's whole left side, {formula.left.text}. "
            "Start the formula at the ~, and put effort in an offset."
        )
    right_side = formula.with_terms(formula.terms, response=False).text
    return replace(model, formula=f"{column_node(column).text} {right_side}")


def with_applicable_parameters(
    models: Mapping[str, ModelPlan], table: pd.DataFrame
) -> dict[str, ModelPlan]:
    """Leave each family only the priors and fixed values of the parameters that it has."""
    first = next(iter(models.values()))
    given = {"priors": first.priors or {}, "fixed": first.fixed or {}}
    if not any(given.values()):
        return dict(models)

    kept = {}
    for name, model in models.items():
        bare = attempt(build_model, replace(model, priors=None, fixed=None), table)
        # A family that cannot be described fails later, with its own reason.
        if not isinstance(bare, Failure):
            kept[name] = applicable(bare.structure.parameters, given)
    for argument, parameters in given.items():
        for parameter in parameters:
            if kept and not any(parameter in family[argument] for family in kept.values()):
                raise InputError(
                    f"`{argument}` has {parameter!r}, which is a parameter of none of the families."
                )
    return {name: replace(model, **kept.get(name, {})) for name, model in models.items()}


def _whole_models() -> dict[str, ModelPlan]:
    """Return the names that choose a kind of model as well as a family."""
    models = {"pgm": ModelPlan("pgm")}
    for family in DELTA_FAMILIES:
        delta = ModelPlan("delta", family=family)
        if family.startswith("truncated_"):
            models[family.replace("truncated", "hurdle")] = delta
        else:
            models[f"delta_{family}"] = delta
            models[f"delta_poisson_link_{family}"] = replace(delta, link="poisson")
    for family in ZERO_INFLATED:
        models[f"zero_inflated_{family}"] = ModelPlan("glmm", family=family, zero_inflation="~ 1")
    return models
