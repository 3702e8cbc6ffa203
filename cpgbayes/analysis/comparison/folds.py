"""Which rows cross-validation holds out together."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from cpgbayes.analysis.records import level_codes
from cpgbayes.analysis.space import positions_in, spatial_blocks
from cpgbayes.analysis.specification import Specification
from cpgbayes.errors import InputError, check_count
from cpgbayes.formulas.columns import align_rows

# A column whose levels are held out whole, or each row's own fold.
type FoldsBy = str | pd.Series | np.ndarray | Sequence[Hashable] | None


def assign_folds(
    model: Specification,
    k: int,
    by: FoldsBy,
    seed: int,
    blocks: float | None = None,
    coordinates: tuple[str, str] | None = None,
) -> np.ndarray:
    """Return each row's fold; rows with the same level of `by`, or in one block, stay together."""
    if blocks is not None:
        if by is not None:
            raise InputError("Give `by` or `blocks`, not both.")
        squares = _squares(model, blocks, coordinates)
        return _deal(squares, k, seed, f"blocks of side {blocks}")
    if coordinates is not None:
        raise InputError("`coordinates` places the rows in `blocks`, which was not given.")
    if by is None:
        return _deal(np.arange(len(model.structure.y)), k, seed, "rows")
    if isinstance(by, str):
        return _deal(_levels(model, by), k, seed, "levels")
    return _given_folds(model, by)


def _squares(model: Specification, side: float, coordinates: tuple[str, str] | None) -> np.ndarray:
    """Return the number of the square in which each row lies."""
    if isinstance(side, bool) or not (isinstance(side, Real) and 0 < float(side) < np.inf):
        raise InputError(f"`blocks` is the side of a square in km, such as 50, not {side!r}.")
    positions = positions_in(model.structure, model.whole_table(), coordinates)
    return spatial_blocks(positions.points, float(side))


def _levels(model: Specification, by: str) -> np.ndarray:
    if any(by in design.factors for design in model.structure.designs):
        raise InputError(
            f"{by!r} is a fixed factor, so the model cannot predict a level that is held out. "
            f"To hold out whole levels, make it a random term, (1|{by}), or a trend."
        )
    codes, _ = level_codes(model.structure_with(by), by)
    return codes


def _given_folds(model: Specification, by: FoldsBy) -> np.ndarray:
    rows = len(model.structure.y)
    labels = np.asarray(align_rows(by, model.structure.table, "`by`"))
    if labels.shape != (rows,) or pd.isna(labels).any() or len(set(labels)) < 2:
        raise InputError(f"`by` must name a column, or give each of the {rows:,} rows a fold.")
    codes, _ = pd.factorize(labels, sort=True)
    return codes


def _deal(group_of_row: np.ndarray, k: int, seed: int, groups_are: str) -> np.ndarray:
    """Deal groups of rows to `k` folds at random, as evenly as their number allows."""
    groups = group_of_row.max() + 1
    if check_count("k", k, 2) > groups:
        raise InputError(f"There are only {groups:,} {groups_are} for {k} folds.")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    fold_of_group = rng.permutation(groups) % k
    return fold_of_group[group_of_row]
