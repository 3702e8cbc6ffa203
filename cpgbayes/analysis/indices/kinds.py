"""The one kind of record that an index is of, in a model that has several.

Weights, counts and encounters are in different units, so neither their sum nor their average
means anything, and no default could be right for everyone.
"""

from collections.abc import Mapping

import pandas as pd

from cpgbayes.analysis.indices.cells import Cells, is_factor, reference_value
from cpgbayes.description import Structure
from cpgbayes.description.kinds import OneKind, kinds_of, one_kind
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas.columns import get_column


def stated_kind(
    structure: Structure, at: Mapping[str, object] | None, grid: pd.DataFrame | None
) -> OneKind | None:
    """Return the kind that `at` or the grid states, and refuse none or several.

    A model with one family gives None.
    """
    column = structure.family.kind_column
    if column is None:
        return None
    kinds = kinds_of(structure)
    stated = []
    if at is not None and column in at:
        stated = [at[column]]
    elif grid is not None and column in grid.columns:
        stated = get_column(grid, column).unique().tolist()
    elif len(kinds) == 1:
        return kinds[0]
    if len(stated) == 1:
        return one_kind(structure, stated[0])

    labels = [kind.kind.label for kind in kinds]
    example = max(kinds, key=lambda kind: kind.weights.sum()).kind.label
    fault = f"the cells have {len(stated)}" if stated else "none was stated"
    raise InputError(
        f"An index or a map is of one {column} ({listing(labels, most=12)}), since each has its "
        f"own unit, and {fault}. Give at={{{column!r}: {example!r}}}, or a grid whose column "
        f"{column!r} has that one value; in the command, --at {column}={example}."
    )


def index_subject(
    structure: Structure, at: Mapping[str, object] | None, grid: pd.DataFrame | None
) -> str:
    """Return a few words for an axis that say what an index or a map is of."""
    kind = stated_kind(structure, at, grid)
    if kind is not None and kind.kind.has_trials:
        return f"animals met ({kind.kind.label})"
    if structure.family.is_of_chances:
        return f"chance of {structure.response}"
    return (kind or structure).response


def kind_of(structure: Structure, cells: Cells) -> OneKind | None:
    """Return the kind that some cells are of, and refuse none or several."""
    asked = {name: value for name, value in cells.held.items() if name in cells.asked}
    if cells.by == structure.family.kind_column:
        raise InputError(
            f"An index is of one {cells.by}, so it cannot be by {cells.by}. To compare the kinds, "
            "see their coefficients in summary()."
        )
    return stated_kind(structure, asked, cells.table)


def reference_values(
    structure: Structure, names: list[str], at: Mapping[str, object] | None, cells: pd.DataFrame
) -> dict[str, object]:
    """Return the values at which to hold some columns.

    A factor is not held at a level that the stated kind never has, such as another kind's gear.
    """
    values = {name: reference_value(structure, name) for name in names}
    column = structure.family.kind_column
    is_stated = column in (at or {}) or column in cells.columns
    kind = stated_kind(structure, at, cells) if is_stated else None
    if kind is None:
        return values
    for name, value in values.items():
        if is_factor(kind, name) and not (kind.table[name] == value).any():
            values[name] = reference_value(kind, name)
    return values
