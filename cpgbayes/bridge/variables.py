"""A model's parameters and effects as named variables, shared by PyMC and ArviZ."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.terms import Term

if TYPE_CHECKING:
    import xarray as xr

ROW_DIM = "__obs__"
# The one free variable of a preconditioned model.
COORDINATES = "preconditioned"
_LARGEST_COUNT = 1e18


class Variable(NamedTuple):
    """Elements of a state under one name; `dim` and `labels` are None for a scalar."""

    name: str
    places: np.ndarray
    dim: str | None = None
    labels: Sequence[str] | None = None


def safe_name(name: str) -> str:
    """Return a name that PyMC, ArviZ and netCDF accept for a variable.

    A slash becomes its look-alike, and the name of one of ArviZ's dimensions gains an underscore.
    """
    if name in ("chain", "draw"):
        return f"{name}_"
    return name.replace("/", "∕")


def pymc_dim(dim: str | None) -> str | None:
    """Name a dimension without commas, on which nutpie splits the names of dimensions."""
    return dim and dim.replace(",", ";")


def dimension_of(term: Term) -> str | None:
    """Name the dimension of a term's levels."""
    return pymc_dim(safe_name(term.dimension))


def parameter_variables(structure: Structure) -> list[Variable]:
    """Return a variable per term of the formulas, and per other parameter."""
    variables = []
    for key, members in groupby(enumerate(structure.parameters), lambda x: x[1].term or x[1].name):
        places, names = zip(*((place, item.name) for place, item in members), strict=True)
        name = safe_name(key)
        if names == (key,):
            variables.append(Variable(name, np.array(places)))
        else:
            labels = [
                x[len(key) + 1 : -1] if x.startswith(f"{key}[") and x.endswith("]") else x
                for x in names
            ]
            variables.append(Variable(name, np.array(places), f"{name}_dim", labels))
    return variables


def effect_variables(structure: Structure) -> list[Variable]:
    """Return a variable per effect of each random term."""
    variables = []
    for term in structure.terms:
        places = np.arange(term.effects.start, term.effects.stop).reshape(term.shape)
        dim = dimension_of(term)
        for name, column in zip(term.effect_names, places.T, strict=True):
            variables.append(Variable(safe_name(name), column, dim, term.levels))
    return variables


def row_labels(table: pd.DataFrame) -> np.ndarray:
    """Return the table's index where it can serve as a coordinate, else row numbers."""
    index = table.index
    usable = index.is_unique and not isinstance(index, pd.MultiIndex)
    if not usable:
        return np.arange(len(index))
    labels = index.to_numpy()
    # netCDF cannot hold periods, intervals or other objects, so they are given as text.
    if labels.dtype == object and pd.api.types.infer_dtype(labels) not in ("string", "integer"):
        text = index.map(str)
        return text.to_numpy() if text.is_unique else np.arange(len(index))
    return labels


def as_observed(structure: Structure, y: np.ndarray) -> np.ndarray:
    """Return counts as integers, which PyMC and ArviZ know them by."""
    if "count" not in structure.family.measure:
        return y
    return np.nan_to_num(y, nan=_LARGEST_COUNT).clip(max=_LARGEST_COUNT).astype(np.int64)


def labelled_states(structure: Structure, states: np.ndarray) -> "xr.Dataset":
    """Label states shaped (chains, draws, size), on natural scales; fixed ones are left out."""
    import xarray as xr

    values, count = states.copy(), len(structure.parameters)
    natural = structure.natural(states.reshape(-1, structure.size))
    values[..., :count] = natural.reshape(*states.shape[:2], count)
    held = [place for place, item in enumerate(structure.parameters) if item.fixed is not None]
    coords: dict = {"chain": np.arange(len(states)), "draw": np.arange(states.shape[1])}
    data: dict = {}
    for name, places, dim, labels in parameter_variables(structure) + effect_variables(structure):
        kept = ~np.isin(places, held)
        if labels is None and kept.all():
            data[name] = ("chain", "draw"), values[..., places[0]]
        elif labels is not None and kept.any():
            # Under its name in PyMC too, by which PyMC tells that the levels have not changed.
            coords[dim] = coords[pymc_dim(dim)] = np.array(labels)[kept]
            data[name] = ("chain", "draw", dim), values[..., places[kept]]
    return xr.Dataset(data, coords)
