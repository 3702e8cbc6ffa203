"""RLOL and RDLOL's draws for ArviZ, with ``mu`` and ``rho`` or ``p`` by stratum."""

import numpy as np
import xarray as xr

from cpgbayes.bridge.idata import inference_data
from cpgbayes.bridge.variables import effect_variables
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result


def leaks_inference_data(structure: Structure, drawn: Result) -> xr.DataTree:
    """Return the draws, with the strata's effects named as in the PyMC model too."""
    tree = inference_data(structure, drawn)
    posterior, (first, second) = tree["posterior"], effect_variables(structure)
    slot = structure.family.slots[1]
    posterior["mu"] = np.exp(posterior[first.name])
    posterior[slot.name] = slot.scale.natural(posterior[second.name])
    return tree
