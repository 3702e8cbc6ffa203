"""The blocks of a model, such as its ages, which are independent given the parameters they share.

A block is some rows and the latent values that only they take. A parameter that reaches one block
alone, as the coefficient of a year and age does, is *local* to it. The rest, such as a range or the
dispersion, are *shared*. The marginal likelihood is a sum over the blocks, so the work for one
local parameter of every block can be done at once.

The blocks are read from the pattern of H and the designs, so no term has to declare them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.parts import Part, independent_parts
from cpgbayes.description.row_design import RowEntries
from cpgbayes.inference.laplace.latent import Latent
from cpgbayes.inference.laplace.packing import Block, Packing

# In place of a block's number: a parameter that is shared, or a row that takes no latent value.
NO_BLOCK = -1


class Blocks(NamedTuple):
    """How a model falls into blocks. Most models are one block, with no local parameter.

    Attributes
    ----------
    of_parameter : numpy.ndarray of int, shape (parameters,)
        The block to which each is local, or `NO_BLOCK`.
    of_row : numpy.ndarray of int, shape (slots, rows), or None for one block
        The block that each row's predictors belong to.
    packing : Packing
    """

    of_parameter: np.ndarray
    of_row: np.ndarray | None
    packing: Packing


def find_blocks(latent: Latent, direct: RowEntries) -> Blocks:
    """Split a model as finely as its local parameters allow; `direct` is their design."""
    structure = latent.structure
    count = len(structure.parameters)
    whole = Blocks(np.full(count, NO_BLOCK), None, Packing.plain(count))
    trees = latent.information.analysis.trees
    if not trees.any():
        return whole
    parts = independent_parts(structure)
    if trees.max() < len(parts):
        return whole

    # *Pieces* are the smallest sets of latent values that meet no others in H or in a row.
    piece_of_latent, piece_of_row = _pieces(latent.unscaled.sparse, trees, parts, direct)
    reaches = _reaches(latent, direct, piece_of_latent, piece_of_row)
    is_local = _is_local(reaches, parts)

    # A local parameter joins the pieces that it reaches. Those that have none are one more block.
    of_local = reaches[np.flatnonzero(is_local)]
    has_local = np.bincount(of_local.indices, minlength=reaches.shape[1]) > 0
    first_pieces = np.repeat(of_local.indices[of_local.indptr[:-1]], np.diff(of_local.indptr))
    joined = _components(first_pieces, of_local.indices, reaches.shape[1])
    if len(np.unique(joined[has_local])) < 2:
        return whole
    block_of_piece = pd.factorize(np.where(has_local, joined, -1))[0]

    of_parameter = np.full(count, NO_BLOCK)
    of_parameter[is_local] = block_of_piece[of_local.indices[of_local.indptr[:-1]]]
    of_row = np.where(piece_of_row < 0, NO_BLOCK, block_of_piece[piece_of_row])
    packing = _packing(structure, of_parameter, block_of_piece[piece_of_latent])
    return Blocks(of_parameter, of_row, packing)


def _pieces(
    design: RowEntries, trees: np.ndarray, parts: list[Part], direct: RowEntries
) -> tuple[np.ndarray, np.ndarray]:
    """Join the trees of H that meet in one row of one independent part.

    Returns the piece of each latent value, and that of each row's predictors, or -1.
    """
    slots = sum(len(part.slots) for part in parts)
    tree_of_row = np.full((slots, len(direct.values)), -1)
    firsts = []
    seconds = []
    for part in parts:
        in_part = np.isin(design.slots, part.slots)
        # Shaped (rows, entries), with -1 for an entry that only pads its row.
        by_entry = np.where(design.values[:, in_part] != 0, trees[design.columns[:, in_part]], -1)
        last = by_entry.max(axis=1, initial=-1)
        tree_of_row[part.slots] = last
        rows, entries = np.nonzero((by_entry >= 0) & (by_entry != last[:, None]))
        firsts.append(last[rows])
        seconds.append(by_entry[rows, entries])
    piece_of_tree = _components(np.concatenate(firsts), np.concatenate(seconds), trees.max() + 1)
    return piece_of_tree[trees], np.where(tree_of_row < 0, -1, piece_of_tree[tree_of_row])


def _reaches(
    latent: Latent, direct: RowEntries, piece_of_latent: np.ndarray, piece_of_row: np.ndarray
) -> sparse.csr_array:
    """Return a matrix of parameters by pieces, with an entry where one bears on the other."""
    piece_count = piece_of_latent.max() + 1
    # A pair is named by its key, parameter * piece_count + piece.
    keys = []
    for entry, slot in enumerate(direct.slots):
        is_used = (direct.values[:, entry] != 0) & (piece_of_row[slot] >= 0)
        parameters = direct.columns[is_used, entry].astype(np.int64)
        keys.append(pd.unique(parameters * piece_count + piece_of_row[slot, is_used]))
    for item in latent.terms:
        pieces = np.unique(piece_of_latent[item.latent])
        keys.append(np.add.outer(item.term.parameters * piece_count, pieces).ravel())
    pairs = np.divmod(np.unique(np.concatenate(keys)), piece_count)
    shape = (len(latent.structure.parameters), piece_count)
    return sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape)


def _is_local(reaches: sparse.csr_array, parts: list[Part]) -> np.ndarray:
    """Mark the parameters that reach at most half of the pieces of their independent part."""
    reached = np.diff(reaches.indptr)
    is_local = np.zeros(len(reached), dtype=bool)
    for part in parts:
        in_part = len(np.unique(reaches[part.parameters].indices))
        is_local[part.parameters] = 2 * reached[part.parameters] <= in_part
    return is_local & (reached > 0)


def _components(firsts: np.ndarray, seconds: np.ndarray, size: int) -> np.ndarray:
    """Number the connected components of the graph whose edges join these pairs."""
    if (firsts == seconds).all():
        return np.arange(size)
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = sparse.coo_array((np.ones(len(firsts), dtype=bool), (firsts, seconds)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _packing(structure: Structure, of_parameter: np.ndarray, of_latent: np.ndarray) -> Packing:
    """Give each shared parameter a column, and let the blocks' local ones share the rest."""
    is_shared = of_parameter == NO_BLOCK
    column_of = np.cumsum(is_shared) - 1
    width = int(is_shared.sum())
    # The terms' parameters need a second solve, so they are kept in columns of their own.
    is_coefficient = np.isin(np.arange(len(of_parameter)), structure.with_role("coefficient"))
    for is_alike in (is_coefficient & ~is_shared, ~is_coefficient & ~is_shared):
        blocks_of_alike = pd.Series(of_parameter[is_alike])
        rank_in_block = blocks_of_alike.groupby(blocks_of_alike).cumcount().to_numpy()
        column_of[is_alike] = width + rank_in_block
        width += int(rank_in_block.max(initial=-1)) + 1

    members = np.split(np.argsort(of_latent, kind="stable"), np.cumsum(np.bincount(of_latent))[:-1])
    blocks = [
        Block(latent, np.flatnonzero(is_shared | (of_parameter == number)))
        for number, latent in enumerate(members)
    ]
    return Packing(blocks, column_of)
