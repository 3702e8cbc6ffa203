"""The user's priors and fixed values, laid over a model's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpgbayes.description.joint_prior import JointNormal
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.parameters import JointPrior, Parameter
from cpgbayes.priors import Prior, as_prior, for_each, has_lists


def customise(
    parameters: Sequence[Parameter],
    priors: Mapping[str, object] | None,
    fixed: Mapping[str, float] | None,
) -> tuple[Parameter, ...]:
    """Replace default priors and hold parameters fixed, checking each request.

    `priors` holds whatever `as_prior` takes, by the name of a parameter or of a whole term.
    """
    for argument, given in (("priors", priors), ("fixed", fixed)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"`{argument}` must be a dict by parameter name, not {given!r}.")
    priors = priors or {}
    fixed = fixed or {}
    names = [parameter.name for parameter in parameters]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two parameters would be named {twice!r}. Rename that column.")
    known = dict.fromkeys([*names, *(item.term for item in parameters if item.term)])
    for name in priors:
        if name not in known:
            check_choice("parameter in `priors`", name, known)
    for name in fixed:
        check_choice("parameter in `fixed`", name, names)
    chosen = priors_as_data(parameters, priors)
    result = []
    for parameter in parameters:
        prior = chosen.get(parameter.name, chosen.get(parameter.term))
        if prior is not None:
            parameter = _with_prior(parameter, prior)
        if parameter.name in fixed:
            parameter = _with_value(parameter, fixed[parameter.name])
        result.append(parameter)
    _joint_sigmas(result)  # refuses priors that disagree now, and not in the middle of a fit
    return tuple(result)


def priors_as_data(
    parameters: Sequence[Parameter], priors: Mapping[str, object]
) -> dict[str, Prior]:
    """Return the user's priors as `Prior` objects, with any lists shared out by name.

    A coefficient then keeps its prior in a model of other rows, which may lack some levels.
    """
    from_lists: dict[str, Prior] = {}
    plain: dict[str, Prior] = {}
    for name, value in priors.items():
        if value is None:
            continue
        prior = as_prior(value)
        if has_lists(prior):
            members = [item.name for item in parameters if item.term == name]
            from_lists |= for_each(prior, name, members or [name])
        else:
            plain[name] = prior
    # A coefficient's own prior comes before that of its term.
    return from_lists | plain


def applicable(parameters: Sequence[Parameter], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``priors`` and ``fixed`` of a recipe's `arguments`, less other parameters'."""
    names = {name for parameter in parameters for name in (parameter.name, parameter.term)}
    kept = {}
    for argument in ("priors", "fixed"):
        given = arguments.get(argument) or {}
        kept[argument] = {name: given[name] for name in given if name in names}
    return kept


def joint_normals(parameters: Sequence[Parameter]) -> list[JointNormal]:
    """Return each formula's joint prior. It is marginal over coefficients that have left it."""
    indices_by_formula: dict[JointPrior, list[int]] = {}
    for index, parameter in enumerate(parameters):
        if parameter.is_joint and parameter.basis is not None:
            indices_by_formula.setdefault(parameter.basis, []).append(index)
    normals = []
    for basis, indices in indices_by_formula.items():
        members = [parameters[index] for index in indices]
        root = basis.root([member.column for member in members], _joint_sigmas(members))
        mean = np.array([member.prior.args["mu"] for member in members])
        normals.append(JointNormal(np.array(indices), mean, root))
    return normals


def _joint_sigmas(parameters: Sequence[Parameter]) -> dict[str, float]:
    """Return the one sigma of each term that has joint priors, and of the margins they name."""
    sigmas: dict[str, float] = {}
    for parameter in parameters:
        if not parameter.is_joint:
            continue
        sigma = parameter.prior.args["sigma"]
        if sigmas.setdefault(parameter.term, sigma) != sigma:
            raise InputError(
                f"The joint priors of {parameter.term!r} must share one sigma. Set the prior of "
                f"the whole term, or give {parameter.name!r} a prior without joint=True."
            )
    for parameter in parameters:
        margins = parameter.prior.margins if parameter.is_joint else {}
        for term, sigma in margins.items():
            if sigmas.setdefault(term, sigma) != sigma:
                raise InputError(f"The joint priors give the margin {term!r} different sigmas.")
    return sigmas


def _with_prior(parameter: Parameter, prior: Prior) -> Parameter:
    parameter = replace(parameter, prior=prior)
    if prior.joint and parameter.basis is None:
        raise InputError(
            f"{parameter.name!r} cannot have a joint prior, which is for the coefficients of a "
            "formula's terms. Leave out joint=True."
        )
    margins = (
        []
        if parameter.basis is None or not prior.margins
        else parameter.basis.margins_of(parameter.term)
    )
    for margin in prior.margins:
        if margin not in margins:
            raise InputError(
                f"{margin!r} is not a margin of {parameter.term!r} that the formula lacks. "
                + (f"Those are {listing(map(repr, margins))}." if margins else "It has none.")
            )
    possible = (parameter.scale.lower, parameter.scale.upper)
    lower, upper = parameter.support()
    if lower >= upper:
        raise InputError(
            f"The prior {prior} gives no weight to the values that {parameter.name!r} can take, "
            f"{possible[0]:g} to {possible[1]:g}."
        )
    if parameter.is_centered and (lower, upper) != possible:
        raise InputError(
            f"A centered prior must cover every value of {parameter.name!r}, and {prior} does not."
        )
    return parameter


def _with_value(parameter: Parameter, value: float) -> Parameter:
    scale = parameter.scale
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    is_inside = is_number and scale.lower < value < scale.upper
    # A standard deviation may be held on its bound, which switches its term off.
    is_zero_sd = is_number and parameter.role == "sd" and value == 0
    if not (is_inside or is_zero_sd):
        raise InputError(
            f"{parameter.name!r} cannot be fixed at {value!r}: it must be a number between "
            f"{scale.lower:g} and {scale.upper:g}."
        )
    return replace(parameter, fixed=float(value), start=float(scale.working(np.float64(value))))
