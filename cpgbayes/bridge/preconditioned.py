"""A PyMC model that is sampled in the coordinates of ``fit("nuts")``.

Its one free vector holds those coordinates, in which the posterior is close to a standard normal.
Every variable of the plain model is a deterministic function of it, under the same name.
"""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.free_variables import offset_names, parameter_stand_ins, standard_normals
from cpgbayes.bridge.options import GraphOptions
from cpgbayes.bridge.pymc_extra import add_extra
from cpgbayes.bridge.pymc_model import add_predictors
from cpgbayes.bridge.pymc_priors import add_correlations
from cpgbayes.bridge.pymc_rows import Observations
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
    """One tensor for the sum of some of a model's log-densities.

    Attributes
    ----------
    replaced : list of tensors
        The variables and potentials whose log-densities it sums.
    total : tensor
    data : dict
        The value that each ``pm.Data`` had when `total` was made. The kernels hold their own copy.
    """

    replaced: list[TensorVariable]
    total: TensorVariable
    data: dict[SharedVariable, np.ndarray]

    @property
    def is_current(self) -> bool:
        """Whether ``pm.set_data`` has left the data as they were."""
        return all(
            np.array_equal(variable.get_value(borrow=True), value)
            for variable, value in self.data.items()
        )


class PreconditionedModel(pm.Model):
    """An ordinary model, which knows a quicker way to its joint log-density.

    Samplers need only the sum over the rows, and our own sampler's kernels give that several times
    sooner. All else, and any copy such as ``pm.do`` makes, works from the ordinary graph.
    """

    shortcut: _Shortcut | None = None

    def logp(
        self,
        vars: TensorVariable | Sequence[TensorVariable] | None = None,
        jacobian: bool = True,
        sum: bool = True,
    ) -> TensorVariable | list[TensorVariable]:
        """Return the log-density, as ``pm.Model.logp`` does."""
        shortcut = self.shortcut
        wants_the_total = vars is None and sum
        if shortcut is None or not wants_the_total or not shortcut.is_current:
            return super().logp(vars, jacobian, sum)
        total = self.replace_rvs_by_values([shortcut.total])[0]
        # What the user has added.
        others = [x for x in self.basic_RVs + self.potentials if x not in shortcut.replaced]
        if not others:
            return total
        return total + super().logp(others, jacobian)


def preconditioned_model(
    structure: Structure, observations: Observations, options: GraphOptions
) -> pm.Model:
    """Return a model with one free vector of ours, from which all our variables follow."""
    with PreconditionedModel(coords=pymc_rows.coordinates(structure, observations)) as model:
        added = add_extra(structure, observations, options.extra)
        users_data = list(model.data_vars)
        added_by_row = [pt.broadcast_to(value, structure.y.shape) for value in added.values()]

        routines = Routines(structure, tuple(added))
        # What the user adds moves the mode, and the free vector is the distance from that mode.
        if added:
            shift = routines("shift", pt.concatenate(added_by_row))[1]
        else:
            shift = pt.zeros(routines.input_lengths["state"])
        free = _add_free_vector(routines, shift)
        coordinates = free + shift

        state = routines("state", coordinates)[1]
        natural = _add_parameters(structure, state)
        effects = _add_effects(structure, state)
        linear = add_predictors(structure, observations.rows, natural, effects)
        likelihood = pymc_rows.add_response(structure, observations, linear, added, options.mean)

    log_posterior = routines("posterior", pt.concatenate([coordinates, *added_by_row]))[0]
    our_data = {x: x.get_value() for x in model.data_vars if x not in users_data}
    model.shortcut = _Shortcut([free, *likelihood], log_posterior, our_data)
    return model


def _add_free_vector(routines: Routines, shift: TensorVariable) -> TensorVariable:
    """Add the variable that is sampled. Its density is the prior of the state that it gives."""
    dim = f"{COORDINATES}_dim"
    pm.modelcontext(None).add_coord(dim, np.arange(routines.input_lengths["state"]))
    return pm.CustomDist(
        COORDINATES,
        shift,
        logp=lambda value, shift: routines("state", value + shift)[0],
        random=_refuse_to_draw,
        support_point=lambda rv, size, shift: pt.zeros_like(shift),
        signature="(n)->(n)",
        dims=dim,
        class_name="Preconditioned",
    )


def _refuse_to_draw(*arguments: object, **keywords: object) -> NoReturn:
    raise InputError(
        "A preconditioned model cannot draw from its prior, nor predict from draws that were not "
        "made with it. For both, use to_pymc() without `precondition`."
    )


def _add_parameters(structure: Structure, state: TensorVariable) -> dict[str, TensorVariable]:
    """Name a state's parameters as the plain model does, so that the draws serve that one too.

    Return their natural values, by the name of each parameter and of each term of coefficients.
    """
    natural = {
        parameter.name: parameter.scale.natural(state[index], pt)
        for index, parameter in enumerate(structure.parameters)
    }
    stand_ins = parameter_stand_ins(structure, state, pt)
    for name, value in stand_ins.items():
        pm.Deterministic(name, value)
    add_correlations(structure, natural)

    for name, indices, dim, _ in parameter_variables(structure):
        are_free = np.isin(indices, structure.free).all()
        if dim is not None:
            coefficients = state[indices[0] : indices[-1] + 1].copy()
            named = pm.Deterministic(name, coefficients, dims=pymc_dim(dim))
            # A fit's own draws leave fixed coefficients out, so they cannot stand in for `named`.
            natural[name] = named if are_free else state[indices]
        elif are_free and f"{name}_partial" not in stand_ins:
            parameter_name = structure.names[indices[0]]
            natural[parameter_name] = pm.Deterministic(name, natural[parameter_name])
    return natural


def _add_effects(structure: Structure, state: TensorVariable) -> list[list[TensorVariable]]:
    """Name a state's random effects likewise; return them by term, then by a level's effect."""
    effects = []
    for term in structure.terms:
        dim = dimension_of(term)
        standardised = standard_normals(structure, term, state, pt)
        for name, values in zip(offset_names(term), standardised, strict=True):
            pm.Deterministic(name, values, dims=dim)
        by_effect = state[term.effects].reshape(term.shape).T
        effects.append(
            [
                pm.Deterministic(safe_name(name), by_effect[column], dims=dim)
                for column, name in enumerate(term.effect_names)
            ]
        )
    return effects
