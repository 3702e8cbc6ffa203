"""RLOL and RDLOL as hierarchical PyMC models, with ``mu`` and ``rho`` or ``p`` by stratum."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.pymc_priors import add_parameters
from cpgbayes.bridge.pymc_rows import Extra, Observations
from cpgbayes.bridge.variables import ROW_DIM, effect_variables
from cpgbayes.description import Structure
from cpgbayes.inference.leaks.methods import fit_map
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.scales import Scale

_NEW_DIM = "stratum_new_dim"


class _Standardised(Transform):
    """Measures the strata's effects by their law given the parameters and typical clump counts.

    `counts` are what the data add to the two parameters of a gamma or beta law.
    """

    name = "standardised"
    ndim_supp = 0

    def __init__(self, scale: Scale, counts: tuple[np.ndarray, np.ndarray]) -> None:
        self.scale, self.counts, self.is_beta = scale, counts, int(scale.kind == "logit")

    def _place(self, first: Any, second: Any) -> tuple[Any, Any]:
        is_beta = self.is_beta
        # PyMC holds a gamma's scale, not its rate.
        first, second = first + self.counts[0], (second if is_beta else 1 / second) + self.counts[1]
        return pt.log(first / second), pt.sqrt(
            _log_variance(first) + is_beta * _log_variance(second)
        )

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, sd = self._place(*inputs[-2:])
        return (self.scale.working(value, pt) - centre) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, sd = self._place(*inputs[-2:])
        return self.scale.natural(centre + sd * value, pt)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        centre, sd = self._place(*inputs[-2:])
        working = centre + sd * value
        return pt.log(sd) + working - 2 * pt.softplus(working) * self.is_beta


def _log_variance(shape: Any) -> Any:
    """Return roughly the variance of the log of a gamma variable."""
    return 1 / shape + 1 / (shape * (shape + 2))


def _transforms(structure: Structure) -> list[dict[str, Any]]:
    """Return the arguments by which each variable of the strata is sampled standardised."""
    survey = survey_of(structure)
    clumps = survey.clumps(np.exp(fit_map(structure).point[:4]))
    assert clumps is not None
    stratum, number, weights = clumps.support()
    count = np.bincount(stratum, number * weights)
    added = (count, survey.effort), (count, (survey.catch - count * survey.discrete).clip(0))
    return [
        {"default_transform": _Standardised(slot.scale, counts)}
        for slot, counts in zip(structure.family.slots, added, strict=True)
    ]


def leaks_model(
    structure: Structure, observations: Observations, extra: Extra, precondition: bool
) -> pm.Model:
    """Return the hierarchical model. ``fit("nuts")`` mixes better: it integrates the strata out."""
    rows, slots, variables = observations.rows, structure.family.slots, effect_variables(structure)
    strata = [rows.matrices[0][:, structure.terms[0].effects], *(x.matrix for x in rows.unseen[:1])]
    codes = sparse.hstack(strata).argmax(axis=1)
    transforms = _transforms(structure) if precondition else [{}, {}]
    with pm.Model(coords=pymc_rows.coordinates(structure, observations)) as model:
        stratum = pm.Data("stratum_code", codes, dims=ROW_DIM)
        effort = pm.Data("tow_effort", np.exp(rows.offsets[0]), dims=ROW_DIM)
        natural, linear = add_parameters(structure), []
        for name, pair, slot, variable, transform in zip(
            ("mu", slots[1].name), ("ab", "cd"), slots, variables, transforms, strict=True
        ):
            law = pm.Beta if slot.scale.kind == "logit" else pm.Gamma
            arguments = {"alpha": natural[pair[0]], "beta": natural[pair[1]]}
            values = law(name, **arguments, dims=variable.dim, **transform)
            pm.Deterministic(variable.name, slot.scale.working(values, pt), dims=variable.dim)
            if rows.unseen:
                model.add_coord(_NEW_DIM, np.arange(strata[1].shape[1]))
                values = pt.concatenate([values, law(f"{name}_new", **arguments, dims=_NEW_DIM)])
            linear.append(slot.scale.working(values[stratum], pt))
        linear[0] += pt.log(effort)
        added = pymc_rows.add_extra(structure, observations, extra)
        pymc_rows.add_response(structure, observations, linear, added)
    return model
