"""The user's priors and fixed values, laid over a model's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpgbayes.description.joint_prior import JointNormal
from cpgbayes.errors import InputError, check_choice
from cpgbayes.parameters import JointPrior, Parameter
from cpgbayes.priors import Prior, as_prior


def customise(
    parameters: Sequence[Parameter],
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, float] | None,
) -> tuple[Parameter, ...]:
    """Replace default priors and hold parameters fixed, checking each request."""
    for argument, given in (("priors", priors), ("fixed", fixed)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"`{argument}` must be a dict by parameter name, not {given!r}.")
    priors, fixed = priors or {}, fixed or {}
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
    result = []
    for parameter in parameters:
        prior = priors.get(parameter.name, priors.get(parameter.term))
        if prior is not None:
            parameter = _with_prior(parameter, as_prior(prior))
        if parameter.name in fixed:
            parameter = _with_value(parameter, fixed[parameter.name])
        result.append(parameter)
    _joint_sigmas(result)
    return tuple(result)


def applicable(parameters: Sequence[Parameter], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``priors`` and ``fixed`` of `arguments`, less those of other parameters."""
    names = {name for item in parameters for name in (item.name, item.term)}
    given = {key: arguments.get(key) or {} for key in ("priors", "fixed")}
    return {key: {x: own[x] for x in own if x in names} for key, own in given.items()}


def joint_normals(parameters: Sequence[Parameter]) -> list[JointNormal]:
    """Return each formula's joint prior. It is marginal over coefficients that have left it."""
    places: dict[JointPrior, list[int]] = {}
    for place, item in enumerate(parameters):
        if item.is_joint and item.basis is not None:
            places.setdefault(item.basis, []).append(place)
    normals = []
    for basis, own in places.items():
        members = [parameters[place] for place in own]
        root = basis.root([item.column for item in members], _joint_sigmas(members))
        mean = np.array([item.prior.args["mu"] for item in members])
        normals.append(JointNormal(np.array(own), mean, root))
    return normals


def _joint_sigmas(parameters: Sequence[Parameter]) -> dict[str, float]:
    sigmas: dict[str, float] = {}
    for item in parameters:
        sigma = item.prior.args["sigma"] if item.is_joint else None
        if sigma is not None and sigmas.setdefault(item.term, sigma) != sigma:
            raise InputError(
                f"The joint priors of {item.term!r} must share one sigma. Set the prior of the "
                f"whole term, or give {item.name!r} a prior without joint=True."
            )
    return sigmas


def _with_prior(parameter: Parameter, prior: Prior) -> Parameter:
    parameter = replace(parameter, prior=prior)
    if prior.joint and parameter.basis is None:
        raise InputError(
            f"{parameter.name!r} cannot have a joint prior, which is for the coefficients of a "
            "formula's terms. Leave out joint=True."
        )
    whole = (parameter.scale.lower, parameter.scale.upper)
    lower, upper = parameter.support()
    if lower >= upper:
        raise InputError(
            f"The prior {prior} gives no weight to the values that {parameter.name!r} can take, "
            f"{whole[0]:g} to {whole[1]:g}."
        )
    if parameter.is_centered and (lower, upper) != whole:
        raise InputError(
            f"A centered prior must cover every value of {parameter.name!r}, and {prior} does not."
        )
    return parameter


def _with_value(parameter: Parameter, value: Any) -> Parameter:
    scale = parameter.scale
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (
        is_number and (scale.lower < value < scale.upper or (parameter.role, value) == ("sd", 0))
    ):
        raise InputError(
            f"{parameter.name!r} cannot be fixed at {value!r}: it must be a number between "
            f"{scale.lower:g} and {scale.upper:g}."
        )
    return replace(parameter, fixed=float(value), start=float(scale.working(np.float64(value))))
