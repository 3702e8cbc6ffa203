"""RLOL and RDLOL for PyMC and ArviZ, with ``mu`` and ``rho`` or ``p`` by stratum."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cpgbayes.bridge.idata import inference_data
from cpgbayes.bridge.variables import ROW_DIM, effect_variables, safe_name
from cpgbayes.description import Structure
from cpgbayes.description.leaks import stratum_codes
from cpgbayes.families.leaks import LeaksFamily
from cpgbayes.inference.result import Result

if TYPE_CHECKING:
    import pymc as pm


def leaks_pymc_model(structure: Structure) -> "pm.Model":
    """Return the hierarchical model. ``fit("nuts")`` mixes better: it integrates the strata out."""
    import pymc as pm

    from cpgbayes.bridge.pymc_model import add_parameters, empty_model

    family = structure.family
    assert isinstance(family, LeaksFamily)
    dim = effect_variables(structure)[0].dim
    with empty_model(structure) as model:
        stratum = pm.Data("stratum_code", stratum_codes(structure), dims=ROW_DIM)
        effort = pm.Data("tow_effort", np.exp(structure.training_offsets[0][0]), dims=ROW_DIM)
        a, b, c, d = map(add_parameters(structure).get, "abcd")
        mu = pm.Gamma("mu", alpha=a, beta=b, dims=dim)
        mark_law = pm.Beta if family.discrete else pm.Gamma
        mark = mark_law(family.slots[1].name, alpha=c, beta=d, dims=dim)
        family.distribution()(
            safe_name(structure.response),
            mu[stratum] * effort,
            mark[stratum],
            observed=structure.y.astype(np.int64) if family.discrete else structure.y,
            dims=ROW_DIM,
        )
    return model


def leaks_inference_data(structure: Structure, drawn: Result) -> xr.DataTree:
    """Return the draws, with the strata's effects named as in `leaks_pymc_model`."""
    tree = inference_data(structure, drawn)
    posterior, (first, second) = tree["posterior"], effect_variables(structure)
    slot = structure.family.slots[1]
    posterior["mu"] = np.exp(posterior[first.name])
    posterior[slot.name] = slot.scale.natural(posterior[second.name])
    return tree
