"""A random term's effects as PyMC variables.

Here `working` holds the term's own parameters on their working scales, and `effects` a vector by
level for each of a level's effects, such as its intercept and its slope.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from cpgbayes.bridge.free_variables import (
    correlate,
    correlate_along,
    effect_factor,
    offset_names,
    weighted_sum,
)
from cpgbayes.bridge.variables import dimension_of, pymc_dim, safe_name
from cpgbayes.description import Structure
from cpgbayes.terms import Term
from cpgbayes.terms.new_cells import NewCells


def add_effects(
    structure: Structure, term: Term, working: list[TensorVariable], centered: bool
) -> list[TensorVariable]:
    """Add a variable for each of a level's effects, each given the ones before it."""
    dim = dimension_of(term)
    names = [safe_name(name) for name in term.effect_names]
    factor = effect_factor(structure, term, working, pt)
    effects = []
    standardised: list[TensorVariable] = []
    for name, offset_name, (*loadings, sd) in zip(names, offset_names(term), factor, strict=True):
        mean = weighted_sum(loadings, standardised)
        if centered and not term.precisions:
            effect = pm.Normal(name, mean, sd, dims=dim)
            standard = pm.Deterministic(offset_name, (effect - mean) / sd, dims=dim)
        else:
            standard = correlate(term, working, pm.Normal(offset_name, dims=dim), pt)
            effect = pm.Deterministic(name, mean + sd * standard, dims=dim)
        effects.append(effect)
        standardised.append(standard)
    return effects


def add_new_cells(
    structure: Structure,
    term: Term,
    cells: NewCells,
    working: list[TensorVariable],
    effects: list[TensorVariable],
) -> list[TensorVariable]:
    """Add the effects of levels and times that the model was not made with, given its own."""
    dim = new_dim(term)
    pm.modelcontext(None).add_coord(dim, np.arange(len(cells) * term.nodes))
    names = [safe_name(name) for name in term.effect_names]
    factor = effect_factor(structure, term, working, pt)
    new_effects = []
    standardised = []
    for name, loadings, fitted in zip(names, factor, effects, strict=True):
        noise = pm.Normal(f"{name}_new_offset", dims=dim)
        if term.within is not None:
            noise = correlate_along(term.within, working, noise, pt)
        standardised.append(noise)
        values = weighted_sum(loadings, standardised)
        if term.process is not None:
            # The angle of rho follows the covariance's parameters. A walk has none, and ignores it.
            angle = working[min(term.covariance.count, len(working) - 1)]
            values = _forecast(term, cells, fitted, values, *term.process.step(angle, pt))
        new_effects.append(pm.Deterministic(f"{name}_new", pt.flatten(values), dims=dim))
    return new_effects


def new_dim(term: Term) -> str | None:
    """Name the dimension of a term's new levels."""
    return pymc_dim(f"{safe_name(term.name)}_new_dim")


def _forecast(
    term: Term,
    cells: NewCells,
    fitted: TensorVariable,
    innovations: TensorVariable,
    persistence: TensorVariable,
    innovation_scale: TensorVariable,
) -> TensorVariable:
    """Return the new cells of a process in time, shaped (cells, nodes).

    Each is ``persistence * parent + innovation_scale * innovation``. Written out, that is a sum
    over its ancestors, each of which has decayed by `persistence` once for every step since.
    """
    fitted_count = term.series * term.times
    has_parent = cells.parents >= 0
    # The fitted cells are numbered first, then the new ones.
    steps_from_start = np.zeros(fitted_count + len(cells))
    for cell in np.flatnonzero(has_parent):
        steps_from_start[fitted_count + cell] = steps_from_start[cells.parents[cell]] + 1

    scales = pt.where(has_parent, innovation_scale, 1)
    innovations = innovations.reshape((-1, term.nodes)) * scales[:, None]
    sources = pt.concatenate([fitted.reshape((-1, term.nodes)), innovations])

    # A pair for every new cell and each of its ancestors, itself included.
    descendant, ancestor = cells.chain(fitted_count, 1.0, 1.0).tocoo().coords
    steps = steps_from_start[fitted_count + descendant] - steps_from_start[ancestor]
    contributions = (persistence**steps)[:, None] * sources[ancestor]
    return pt.zeros((len(cells), term.nodes))[descendant].inc(contributions)
