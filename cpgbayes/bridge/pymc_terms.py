"""A random term's effects as PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cpgbayes.bridge.free_variables import along_axes, effect_factor, offset_names, recolour
from cpgbayes.bridge.variables import dimension_of, pymc_dim, safe_name
from cpgbayes.description import Structure
from cpgbayes.terms import Term
from cpgbayes.terms.new_cells import NewCells


def add_effects(structure: Structure, term: Term, working: list[Any], centered: bool) -> list[Any]:
    """Add a variable for each of a level's effects, each given the ones before it."""
    dim, effects = dimension_of(term), []
    standard: list[Any] = []
    factor = effect_factor(structure, term, working, pt)
    for name, offset, (*loads, sd) in zip(
        map(safe_name, term.effect_names), offset_names(term), factor, strict=True
    ):
        mean = sum(x * z for x, z in zip(loads, standard, strict=True))
        if centered and not term.precisions:
            effects.append(pm.Normal(name, mean, sd, dims=dim))
            standard.append(pm.Deterministic(offset, (effects[-1] - mean) / sd, dims=dim))
        else:
            standard.append(along_axes(term, working, pm.Normal(offset, dims=dim), pt))
            effects.append(pm.Deterministic(name, mean + sd * standard[-1], dims=dim))
    return effects


def add_new_cells(
    structure: Structure, term: Term, cells: NewCells, working: list[Any], effects: list[Any]
) -> list[Any]:
    """Add the effects of levels and times that the model was not made with, given its own."""
    dim, own = new_dim(term), term.covariance
    pm.modelcontext(None).add_coord(dim, np.arange(len(cells) * term.nodes))
    standard, added = [], []
    for name, row, known in zip(
        map(safe_name, term.effect_names),
        effect_factor(structure, term, working, pt),
        effects,
        strict=True,
    ):
        noise = pm.Normal(f"{name}_new_offset", dims=dim)
        standard.append(noise if term.within is None else recolour(term.within, working, noise, pt))
        values = sum(x * z for x, z in zip(row, standard, strict=True))
        if term.process is not None:
            step = term.process.step(working[min(own.count, len(working) - 1)], pt)
            values = _stepped(term, cells, known, values, *step)
        added.append(pm.Deterministic(f"{name}_new", pt.flatten(values), dims=dim))
    return added


def new_dim(term: Term) -> str | None:
    """Name the dimension of a term's new levels."""
    return pymc_dim(f"{safe_name(term.name)}_new_dim")


def _stepped(
    term: Term, cells: NewCells, known: Any, innovations: Any, carried: Any, added: Any
) -> Any:
    """Add up, for each new cell, what is left of the cells and innovations before it."""
    count, nodes = term.series * term.times, term.nodes
    own, source = cells.chain(count, 1.0, 1.0).tocoo().coords
    depth = np.zeros(count + len(cells))
    for cell in np.flatnonzero(cells.parents >= 0):
        depth[count + cell] = depth[cells.parents[cell]] + 1
    innovations = innovations.reshape((-1, nodes)) * pt.where(cells.parents >= 0, added, 1)[:, None]
    sources = pt.concatenate([known.reshape((-1, nodes)), innovations])
    left = carried ** (depth[count + own] - depth[source])
    return pt.zeros((len(cells), nodes))[own].inc(left[:, None] * sources[source])
