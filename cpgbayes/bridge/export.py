"""Chooses the form of a model's PyMC graph."""

import pandas as pd
import pymc as pm

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge.preconditioned import preconditioned_model
from cpgbayes.bridge.pymc_extra import Extra
from cpgbayes.bridge.pymc_leaks import leaks_model
from cpgbayes.bridge.pymc_model import plain_model
from cpgbayes.bridge.pymc_rows import Observations
from cpgbayes.description import Structure
from cpgbayes.description.leaks import StrataStructure
from cpgbayes.errors import InputError


def to_pymc(
    model: Specification,
    data: pd.DataFrame | None,
    extra: Extra,
    precondition: bool,
    centered: bool,
) -> pm.Model:
    """Return the PyMC model; `Model.to_pymc` documents the arguments."""
    if precondition and data is not None:
        raise InputError(
            "`precondition` is fitted to the model's own rows, so it cannot go with `data`. To "
            "predict, leave it out; to fit other rows, use model.update(data).to_pymc(...)."
        )
    if precondition and centered:
        raise InputError("`precondition` and `centered` are two ways to sample. Choose one.")
    build = _GRAPHS[type(model.structure)]
    return build(model.structure, Observations.of(model, data), extra, precondition, centered)


def _regression_graph(
    structure: Structure,
    observations: Observations,
    extra: Extra,
    precondition: bool,
    centered: bool,
) -> pm.Model:
    if precondition:
        return preconditioned_model(structure, observations, extra)
    return plain_model(structure, observations, extra, centered)


def _strata_graph(
    structure: Structure,
    observations: Observations,
    extra: Extra,
    precondition: bool,
    centered: bool,
) -> pm.Model:
    # The effects of RLOL and RDLOL are always centered.
    return leaks_model(structure, observations, extra, precondition)


_GRAPHS = {Structure: _regression_graph, StrataStructure: _strata_graph}
