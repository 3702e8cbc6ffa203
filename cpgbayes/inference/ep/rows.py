"""The rows of data, in blocks that each share a quadrature rule.

A row's likelihood is often a product of parts. In a delta model with the logit link, presence and
size are two parts, and a zero has only the first. Each part gets a site of its own, so quadrature
is in two or more dimensions only where predictors truly meet.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from cpgbayes.description import Structure
from cpgbayes.families.base import Likelihood
from cpgbayes.inference.ep.tilting import Rule, gauss_hermite

# A wider marginal meets more of the likelihood's shape, and needs more nodes. By the number of
# axes: the standard deviations, in units of the predictor, that part three classes of row, and
# each class's nodes along one axis.
_WIDTHS = {1: (0.35, 1.0), 2: (0.35, 1.0), 3: (0.08, 0.7)}
_NODES = {1: (5, 9, 15), 2: (5, 7, 9), 3: (3, 5, 7)}
# Rows times nodes in one block, which keeps its arrays in the processor's cache.
_BLOCK_CELLS = 60_000


@dataclass(frozen=True)
class RowBlock:
    """Some rows, the slots of one part of their likelihood, and how to integrate over those."""

    rows: np.ndarray
    slots: np.ndarray
    rule: Rule
    likelihood: Likelihood

    @cached_property
    def vector_index(self) -> tuple[np.ndarray, ...]:
        """Where its entries are in an array shaped (slots, rows)."""
        return np.ix_(self.slots, self.rows)

    @cached_property
    def matrix_index(self) -> tuple[np.ndarray, ...]:
        """Where its entries are in an array shaped (slots, slots, rows)."""
        return np.ix_(self.slots, self.slots, self.rows)


def row_blocks(structure: Structure, slots: np.ndarray, widths: np.ndarray) -> list[RowBlock]:
    """Divide the rows' likelihoods into blocks.

    Parameters
    ----------
    structure : Structure
    slots : numpy.ndarray
        The slots whose predictors hold latent values.
    widths : numpy.ndarray
        Roughly, each predictor's standard deviation in its units, shaped (all slots, rows).
    """
    blocks = []
    for rows, part in _parts(structure, slots):
        axes = min(len(part), 3)
        classes = np.digitize(widths[np.ix_(part, rows)], _WIDTHS[axes])
        counts = np.array(_NODES[axes])[classes]
        for alike, own_counts in _alike_columns(counts):
            rule = gauss_hermite(tuple(own_counts.tolist()))
            pieces = -(-len(alike) * rule.count // _BLOCK_CELLS)
            for piece in np.array_split(rows[alike], pieces):
                blocks.append(RowBlock(piece, part, rule, structure.likelihood(piece)))
    return blocks


def _parts(structure: Structure, slots: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows, with a set of slots that meet each other in them and meet no other."""
    if not len(slots):
        return
    family = structure.family
    couples = [family.couples(structure.observed, a, b) for a in slots for b in slots]
    for rows, pattern in _alike_columns(np.array(couples)):
        meets = pattern.reshape(len(slots), len(slots))
        count, labels = connected_components(meets, directed=False)
        for label in range(count):
            members = labels == label
            if meets[members].any():
                yield rows, slots[members].astype(int)


def _alike_columns(table: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of each distinct column of a table, with that column."""
    groups = pd.DataFrame(table.T).groupby(list(range(len(table))))
    for positions in groups.indices.values():
        yield positions, table[:, positions[0]]
