"""xarray variables of which only the part that is read is computed."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from cpgbayes.bridge.variables import DRAW_DIMS

# From the numbers of some draws, counted through all chains, and of some elements, to their values
# shaped (draws, elements).
type Compute = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _OnDemand(BackendArray):
    """An array by chain, draw and element, in the form that xarray gives to a file's arrays."""

    def __init__(self, shape: tuple[int, ...], compute: Compute, dtype: DTypeLike) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._compute = compute

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        chains, draws, elements = (
            cast(np.ndarray, np.arange(length)[chosen])
            for length, chosen in zip(self.shape, key, strict=True)
        )
        numbers = np.add.outer(chains * self.shape[1], draws)
        shape = (*numbers.shape, *elements.shape)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return self._compute(np.ravel(numbers), np.ravel(elements)).reshape(shape)


def lazy_variable(
    dim: str | None,
    shape: tuple[int, ...],
    compute: Compute,
    dtype: DTypeLike = float,
    *,
    cached: bool = False,
) -> xr.Variable:
    """Return a variable by chain, draw and `dim`; if `cached`, it keeps what has been read."""
    array = indexing.LazilyIndexedArray(_OnDemand(shape, compute, dtype))
    return xr.Variable((*DRAW_DIMS, dim), indexing.MemoryCachedArray(array) if cached else array)


class _Later:
    """A dataset that is made the first time that it is needed."""

    def __init__(self, make: Callable[[], xr.Dataset]) -> None:
        self._make = make

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The dataset."""
        return self._make()


class _Deferred(BackendArray):
    """One variable of such a dataset, which has the shape and type of `like`."""

    def __init__(self, later: _Later, like: xr.DataArray) -> None:
        self.shape = like.shape
        self.dtype = like.dtype
        self._later = later
        self._name = like.name

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        return self._later.dataset[self._name].variable[key].to_numpy()


def deferred_dataset(like: xr.Dataset, make: Callable[[], xr.Dataset]) -> xr.Dataset:
    """Return a dataset with the variables and labels of `like`, and values that `make` gives.

    It is called once, when any value is first read.
    """
    later = _Later(make)
    variables = {
        name: xr.Variable(variable.dims, indexing.LazilyIndexedArray(_Deferred(later, variable)))
        for name, variable in like.data_vars.items()
    }
    return xr.Dataset(variables, like.coords)
