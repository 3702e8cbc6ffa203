"""Draws as xarray objects, labelled as ArviZ and PyMC label theirs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def labelled_draws(
    draws: np.ndarray, chains: int, axes: list[pd.Index], name: str, description: str
) -> "xr.DataArray":
    """Label draws by ``chain``, ``draw`` and each of the named `axes`.

    `draws` is shaped (all draws, values), with one chain after another and the last axis running
    fastest.
    """
    import xarray as xr

    shaped = draws.reshape(chains, -1, *map(len, axes))
    coordinates = {"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])}
    for axis in axes:
        if axis.name in coordinates:
            raise InputError(
                f"Draws are labelled by 'chain' and 'draw', so the column {axis.name!r} needs "
                "another name."
            )
        # Plain values, since netCDF cannot hold a categorical.
        coordinates[str(axis.name)] = pd.Index(axis.tolist()).to_numpy()
    attrs = {"description": description}
    return xr.DataArray(shaped, coordinates, list(coordinates), name=name, attrs=attrs)


def row_labels(index: pd.Index) -> np.ndarray:
    """Return a table's index where it can serve as a coordinate, and otherwise row numbers."""
    if not index.is_unique or isinstance(index, pd.MultiIndex):
        return np.arange(len(index))
    labels = index.to_numpy()
    # netCDF cannot hold periods, intervals or other objects, so they are given as text.
    if labels.dtype == object and pd.api.types.infer_dtype(labels) not in ("string", "integer"):
        text = index.map(str)
        return text.to_numpy() if text.is_unique else np.arange(len(index))
    return labels
