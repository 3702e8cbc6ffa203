"""A model's parameters and effects as named variables, shared by PyMC and ArviZ."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.terms import Term

if TYPE_CHECKING:
    import xarray as xr

# Numbers, NumPy arrays or PyTensor tensors, for code that runs on any of them. Such code takes
# `xp`, which is NumPy or ``pytensor.tensor``. The two libraries share no type.
type Numeric = Any

DRAW_DIMS = ("chain", "draw")
ROW_DIM = "__obs__"
# The one free variable of a preconditioned model.
COORDINATES = "preconditioned"
_LARGEST_COUNT = 1e18


class Variable(NamedTuple):
    """Elements of a state under one name.

    Attributes
    ----------
    name : str
    indices : numpy.ndarray of int, shape (elements,)
        Where a state holds them.
    dim, labels : str and sequence of str, or None for a scalar
        The name of its dimension, and a label for each element.
    """

    name: str
    indices: np.ndarray
    dim: str | None = None
    labels: Sequence[str] | None = None


def safe_name(name: str) -> str:
    """Return a name that PyMC, ArviZ and netCDF accept for a variable.

    A slash becomes its look-alike, and the name of one of ArviZ's dimensions gains an underscore.
    """
    if name in DRAW_DIMS:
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

    def group_of(index: int) -> str:
        parameter = structure.parameters[index]
        return parameter.term or parameter.name

    variables = []
    for group, members in groupby(range(len(structure.parameters)), group_of):
        indices = np.array(list(members))
        names = [structure.names[index] for index in indices]
        name = safe_name(group)
        if names == [group]:
            variables.append(Variable(name, indices))
        else:
            labels = [_label_within(group, coefficient) for coefficient in names]
            variables.append(Variable(name, indices, f"{name}_dim", labels))
    return variables


def _label_within(term: str, coefficient: str) -> str:
    """Shorten ``C(year)[2002]`` to ``2002``."""
    if coefficient.startswith(f"{term}[") and coefficient.endswith("]"):
        return coefficient[len(term) + 1 : -1]
    return coefficient


def effect_variables(structure: Structure) -> list[Variable]:
    """Return a variable per effect of each random term, such as its intercepts and its slopes."""
    variables = []
    for term in structure.terms:
        by_level = np.arange(term.effects.start, term.effects.stop).reshape(term.shape)
        dim = dimension_of(term)
        for name, indices in zip(term.effect_names, by_level.T, strict=True):
            variables.append(Variable(safe_name(name), indices, dim, term.levels))
    return variables


def state_variables(structure: Structure) -> list[Variable]:
    """Return the variables that make up a whole state."""
    return parameter_variables(structure) + effect_variables(structure)


def summary_variable_names(structure: Structure) -> list[str]:
    """Name the variables of the free parameters, then those that a user's own term reads."""
    names = [
        variable.name
        for variable in parameter_variables(structure)
        if np.isin(variable.indices, structure.free).any()
    ]
    if structure.added is not None:
        names += [variable.name for variable in structure.added.variables]
    return list(dict.fromkeys(names))


def fixed_indices(structure: Structure) -> np.ndarray:
    """Return where a state holds the parameters that the user has fixed."""
    return np.setdiff1d(np.arange(len(structure.parameters)), structure.free)


def as_observed(structure: Structure, y: np.ndarray) -> np.ndarray:
    """Return counts as integers, which PyMC and ArviZ know them by."""
    if "count" not in structure.family.measure:
        return y
    return np.nan_to_num(y, nan=_LARGEST_COUNT).clip(max=_LARGEST_COUNT).astype(np.int64)


def labelled_states(structure: Structure, states: np.ndarray) -> "xr.Dataset":
    """Label states shaped (chains, draws, size), on natural scales; fixed ones are left out."""
    import xarray as xr

    chains, draws, _ = states.shape
    parameter_count = len(structure.parameters)
    natural = structure.natural(states.reshape(-1, structure.size))
    values = states.copy()
    values[..., :parameter_count] = natural.reshape(chains, draws, parameter_count)

    fixed = fixed_indices(structure)
    coords: dict[str | None, np.ndarray] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    data: dict[str, tuple[tuple[str | None, ...], np.ndarray]] = {}
    for name, indices, dim, labels in state_variables(structure):
        is_free = ~np.isin(indices, fixed)
        if not is_free.any():
            continue
        if labels is None:
            data[name] = (DRAW_DIMS, values[..., indices[0]])
            continue
        coords[dim] = np.array(labels)[is_free]
        # Under its name in PyMC too, by which PyMC tells that the levels have not changed.
        coords[pymc_dim(dim)] = coords[dim]
        data[name] = ((*DRAW_DIMS, dim), values[..., indices[is_free]])
    return xr.Dataset(data, coords)
