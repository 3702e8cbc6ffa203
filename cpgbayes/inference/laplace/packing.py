"""Matrices of latent values by parameters, most of whose entries are known to be zero.

A parameter that reaches only one block of latent values has zeros in the rows of every other. So
parameters of different blocks can share a column, as in Curtis, Powell & Reid (1974). H has no
entry between blocks, so a solve with it keeps them apart, and works on the packed columns as is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.description.row_design import RowEntries


class Block(NamedTuple):
    """Some `latent` values that meet no others in H, and the `parameters` that reach them."""

    latent: np.ndarray | slice
    parameters: np.ndarray


@dataclass(frozen=True)
class Packing:
    """Which column holds each parameter. The parameters of any one block have different ones.

    Attributes
    ----------
    blocks : list of Block
    column_of : numpy.ndarray of int, shape (parameters,)
    """

    blocks: list[Block]
    column_of: np.ndarray

    @classmethod
    def plain(cls, parameters: int) -> "Packing":
        """Return the one with a column for every parameter."""
        return cls([Block(slice(None), np.arange(parameters))], np.arange(parameters))

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.column_of.max(initial=-1)) + 1

    def packed(self, entries: RowEntries) -> RowEntries:
        """Return a design of the parameters as one of the columns."""
        if len(self.blocks) == 1:
            return entries
        return entries._replace(columns=self.column_of.astype(np.uint32)[entries.columns])

    def only(self, parameters: np.ndarray) -> tuple["Packing", np.ndarray]:
        """Return the packing of some parameters, numbered from 0, and the columns that it keeps."""
        kept, column_of = np.unique(self.column_of[parameters], return_inverse=True)
        blocks = [
            Block(block.latent, np.flatnonzero(np.isin(parameters, block.parameters)))
            for block in self.blocks
        ]
        return Packing(blocks, column_of), kept

    def inner_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return ``left.T @ right`` as if they were unpacked: (parameters, parameters)."""
        count = len(self.column_of)
        products = np.zeros((count, count))
        for latent, parameters in self.blocks:
            in_block = left[latent]
            by_column = in_block.T @ (in_block if right is left else right[latent])
            columns = self.column_of[parameters]
            products[np.ix_(parameters, parameters)] += by_column[np.ix_(columns, columns)]
        return products


class PackedMatrix(NamedTuple):
    """A matrix of latent values by parameters, whose `values` are shaped (latent values, width)."""

    values: np.ndarray
    packing: Packing

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return its product with a vector or matrix that has a row for each parameter."""
        packing = self.packing
        if len(packing.blocks) == 1:
            return self.values @ x
        product = np.empty((len(self.values), *x.shape[1:]))
        for latent, parameters in packing.blocks:
            by_column = np.zeros((self.values.shape[1], *x.shape[1:]))
            by_column[packing.column_of[parameters]] = x[parameters]
            product[latent] = self.values[latent] @ by_column
        return product
