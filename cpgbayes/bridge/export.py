"""Chooses the form of a model's PyMC graph."""

from dataclasses import replace

import pandas as pd
import pymc as pm

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge.added.other_rows import warn_if_another_term
from cpgbayes.bridge.options import GraphOptions
from cpgbayes.bridge.preconditioned import preconditioned_model
from cpgbayes.bridge.pymc_extra import extra_of
from cpgbayes.bridge.pymc_leaks import leaks_model
from cpgbayes.bridge.pymc_model import plain_model
from cpgbayes.bridge.pymc_rows import Observations
from cpgbayes.description import Structure
from cpgbayes.description.leaks import StrataStructure
from cpgbayes.errors import InputError


def to_pymc(model: Specification, data: pd.DataFrame | None, options: GraphOptions) -> pm.Model:
    """Return the PyMC model; `Model.to_pymc` documents the arguments."""
    if options.precondition and data is not None:
        raise InputError(
            "`precondition` is fitted to the model's own rows, so it cannot go with `data`. To "
            "predict, leave it out; to fit other rows, use model.update(data).to_pymc(...)."
        )
    options = replace(options, extra=extra_of(model.structure, options.extra))
    model = model.without_added()
    build = _GRAPHS[type(model.structure)]
    observations = Observations.of(model, data)
    graph = build(model.structure, observations, options)
    if data is not None and options.extra is not None:
        warn_if_another_term(model, observations.table, options.extra)
    return graph


def _regression_graph(
    structure: Structure, observations: Observations, options: GraphOptions
) -> pm.Model:
    build = preconditioned_model if options.precondition else plain_model
    return build(structure, observations, options)


_GRAPHS = {Structure: _regression_graph, StrataStructure: leaks_model}
