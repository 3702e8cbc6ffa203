"""A PyMC model that is sampled in the coordinates of ``fit("nuts")``."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.free_variables import offset_names, offsets, parameter_stand_ins
from cpgbayes.bridge.pymc_model import add_predictors
from cpgbayes.bridge.pymc_priors import add_correlations
from cpgbayes.bridge.pymc_rows import Extra, Observations
from cpgbayes.bridge.routine_op import Routines
from cpgbayes.bridge.variables import (
    COORDINATES,
    dimension_of,
    parameter_variables,
    pymc_dim,
    safe_name,
)
from cpgbayes.description import Structure
from cpgbayes.errors import InputError


class _Shortcut(NamedTuple):
    """One tensor for the sum of some of a model's terms, while its `data` keep their values."""

    terms: list[Any]
    total: Any
    data: dict[Any, np.ndarray]


class PreconditionedModel(pm.Model):
    """An ordinary model, which knows a quicker way to its joint log-density.

    Samplers need only the sum over the rows, and our own sampler's kernels give that several times
    sooner. All else, and any copy such as ``pm.do`` makes, works from the ordinary graph.
    """

    shortcut: _Shortcut | None = None

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        """Return the log-density, as ``pm.Model.logp`` does."""
        quick = self.shortcut
        if (
            quick is None
            or vars is not None
            or not sum
            or not all(np.array_equal(x.get_value(borrow=True), y) for x, y in quick.data.items())
        ):
            return super().logp(vars, jacobian, sum)
        total = self.replace_rvs_by_values([quick.total])[0]
        others = [x for x in self.basic_RVs + self.potentials if x not in quick.terms]
        return total + super().logp(others, jacobian) if others else total


def preconditioned_model(
    structure: Structure, observations: Observations, extra: Extra
) -> pm.Model:
    """Return a model with one free vector of ours, from which all our variables follow."""
    with PreconditionedModel(coords=pymc_rows.coordinates(structure, observations)) as model:
        added = pymc_rows.add_extra(structure, observations, extra)
        routines, theirs = Routines(structure, tuple(added)), list(model.data_vars)
        size = routines.lengths["state"]
        by_row = [pt.broadcast_to(x, structure.y.shape) for x in added.values()]
        shift = routines("shift", pt.concatenate(by_row))[1] if added else pt.zeros(size)
        model.add_coord(f"{COORDINATES}_dim", np.arange(size))
        free = pm.CustomDist(
            COORDINATES,
            shift,
            logp=lambda value, shift: routines("state", value + shift)[0],
            random=_no_draws,
            support_point=lambda rv, size, shift: pt.zeros_like(shift),
            signature="(n)->(n)",
            dims=f"{COORDINATES}_dim",
            class_name="Preconditioned",
        )
        natural, effects = _add_state(structure, routines("state", free + shift)[1])
        linear = add_predictors(structure, observations.rows, natural, effects)
        terms = pymc_rows.add_response(structure, observations, linear, added)
    total = routines("posterior", pt.concatenate([free + shift, *by_row]))[0]
    data = {x: x.get_value() for x in model.data_vars if x not in theirs}
    model.shortcut = _Shortcut([free, *terms], total, data)
    return model


def _no_draws(*arguments: Any, **keywords: Any) -> None:
    raise InputError(
        "A preconditioned model cannot draw from its prior, nor predict from draws that were not "
        "made with it. For both, use to_pymc() without `precondition`."
    )


def _add_state(structure: Structure, state: Any) -> tuple[dict[str, Any], list[list[Any]]]:
    """Name the parts of a state as the plain model does, so that its draws serve that one too."""
    natural = {
        item.name: item.scale.natural(state[place], pt)
        for place, item in enumerate(structure.parameters)
    }
    stand_ins = parameter_stand_ins(structure, state, pt)
    for name, values in stand_ins.items():
        pm.Deterministic(name, values)
    add_correlations(structure, natural)
    for name, places, dim, _ in parameter_variables(structure):
        free = np.isin(places, structure.free)
        if dim is not None:
            named = pm.Deterministic(
                name, state[places[0] : places[-1] + 1].copy(), dims=pymc_dim(dim)
            )
            natural[name] = named if free.all() else state[places]
        elif free.all() and f"{name}_partial" not in stand_ins:
            own = structure.names[places[0]]
            natural[own] = pm.Deterministic(name, natural[own])
    effects = []
    for term in structure.terms:
        dim, columns = dimension_of(term), state[term.effects].reshape(term.shape).T
        for name, values in zip(
            offset_names(term), offsets(structure, term, state, pt), strict=True
        ):
            pm.Deterministic(name, values, dims=dim)
        effects.append(
            [
                pm.Deterministic(safe_name(x), columns[k], dims=dim)
                for k, x in enumerate(term.effect_names)
            ]
        )
    return natural, effects
