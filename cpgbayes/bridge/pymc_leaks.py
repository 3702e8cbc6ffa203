"""RLOL and RDLOL as hierarchical PyMC models, with ``mu`` and ``rho`` or ``p`` by stratum."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import sparse

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.options import GraphOptions
from cpgbayes.bridge.pymc_extra import add_extra
from cpgbayes.bridge.pymc_priors import add_parameters
from cpgbayes.bridge.pymc_rows import Observations
from cpgbayes.bridge.variables import ROW_DIM, effect_variables
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows
from cpgbayes.inference.leaks.methods import fit_map
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.scales import Scale

_NEW_DIM = "stratum_new_dim"
# The parameters of the strata's law, for each of the family's two slots.
_LAW_PARAMETERS = (("a", "b"), ("c", "d"))


class _Standardised(Transform):
    """Measures the strata's effects from their conditional mean, in conditional sds.

    Given the numbers of clumps, an effect has a gamma or beta law by conjugacy. `counts` are what
    typical numbers add to that law's two parameters, each shaped (strata,).
    """

    name = "standardised"
    ndim_supp = 0

    def __init__(self, scale: Scale, counts: tuple[np.ndarray, np.ndarray]) -> None:
        self.scale = scale
        self.counts = counts
        self.is_beta = scale.kind == "logit"

    def _centre_and_sd(
        self, inputs: tuple[TensorVariable, ...]
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return rough moments of the effect's log or logit, from the inputs of PyMC's variable."""
        first, second = inputs[-2:]
        if not self.is_beta:
            # PyMC holds a gamma's scale, not its rate.
            second = 1 / second
        first = first + self.counts[0]
        second = second + self.counts[1]
        variance = _log_gamma_variance(first)
        if self.is_beta:
            # The odds of a beta variable are a ratio of two gammas.
            variance = variance + _log_gamma_variance(second)
        return pt.log(first / second), pt.sqrt(variance)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centre, sd = self._centre_and_sd(inputs)
        return (self.scale.working(value, pt) - centre) / sd

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centre, sd = self._centre_and_sd(inputs)
        return self.scale.natural(centre + sd * value, pt)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centre, sd = self._centre_and_sd(inputs)
        working = centre + sd * value
        log_jacobian = pt.log(sd) + working
        return log_jacobian - 2 * pt.softplus(working) if self.is_beta else log_jacobian


def _log_gamma_variance(shape: TensorVariable) -> TensorVariable:
    """Return roughly the variance of the log of a gamma variable, the trigamma of its shape."""
    return 1 / shape + 1 / (shape * (shape + 2))


def _standardising_transforms(structure: Structure) -> list[_Standardised]:
    """Return a transform for each slot, from the clumps expected at the posterior's mode."""
    survey = survey_of(structure)
    clumps = survey.clumps(np.exp(fit_map(structure).point[:4]))
    assert clumps is not None
    stratum, number, probability = clumps.support()
    expected = np.bincount(stratum, number * probability)
    # In RDLOL, each clump's first fish is certain, and tells nothing of its size.
    rest_of_catch = (survey.catch - expected * survey.discrete).clip(0)
    rate_slot, size_slot = structure.family.slots
    return [
        _Standardised(rate_slot.scale, (expected, survey.effort)),
        _Standardised(size_slot.scale, (expected, rest_of_catch)),
    ]


def _stratum_codes(structure: Structure, rows: Rows) -> np.ndarray:
    """Return the number of each row's stratum; new strata follow the model's own."""
    indicators = [rows.matrices[0][:, structure.terms[0].effects]]
    if rows.unseen:
        indicators.append(rows.unseen[0].matrix)
    return sparse.hstack(indicators).argmax(axis=1)


def leaks_model(
    structure: Structure, observations: Observations, options: GraphOptions
) -> pm.Model:
    """Return the hierarchical model, whose effects are always centered.

    ``fit("nuts")`` mixes better: it integrates the strata out.
    """
    rows = observations.rows
    slots = structure.family.slots
    names = ("mu", slots[1].name)
    transforms = _standardising_transforms(structure) if options.precondition else None
    with pm.Model(coords=pymc_rows.coordinates(structure, observations)) as model:
        stratum = pm.Data("stratum_code", _stratum_codes(structure, rows), dims=ROW_DIM)
        effort = pm.Data("tow_effort", np.exp(rows.offsets[0]), dims=ROW_DIM)
        if rows.unseen:
            model.add_coord(_NEW_DIM, np.arange(rows.unseen[0].matrix.shape[1]))
        natural = add_parameters(structure)
        linear = []
        for slot, variable in enumerate(effect_variables(structure)):
            scale = slots[slot].scale
            law = pm.Beta if scale.kind == "logit" else pm.Gamma
            alpha, beta = (natural[name] for name in _LAW_PARAMETERS[slot])
            sampling = {} if transforms is None else {"default_transform": transforms[slot]}
            values = law(names[slot], alpha=alpha, beta=beta, dims=variable.dim, **sampling)
            pm.Deterministic(variable.name, scale.working(values, pt), dims=variable.dim)
            if rows.unseen:
                new = law(f"{names[slot]}_new", alpha=alpha, beta=beta, dims=_NEW_DIM)
                values = pt.concatenate([values, new])
            linear.append(scale.working(values[stratum], pt))
        linear[0] += pt.log(effort)
        added = add_extra(structure, observations, options.extra)
        pymc_rows.add_response(structure, observations, linear, added, options.mean)
    return model
