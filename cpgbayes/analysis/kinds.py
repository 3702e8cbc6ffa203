"""Joining the tables that are made for each kind of record."""

from collections.abc import Callable, Sequence

import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.description import Structure
from cpgbayes.description.kinds import OneKind, by_kind


def table_by_kind(
    structure: Structure,
    make_table: Callable[[Structure], pd.DataFrame],
    only: object = None,
    among: Sequence[Structure] | None = None,
) -> pd.DataFrame:
    """Return a model's table or, with several kinds, those of all under a new outer level.

    With `only` it is that one kind's table. `among` leaves out kinds that have no such table.
    """
    parts = by_kind(structure, only) if among is None else among
    if only is not None or structure.family.kind_column is None:
        return make_table(parts[0])
    tables = {part.kind.label: make_table(part) for part in parts if isinstance(part, OneKind)}
    column = structure.family.kind_column
    # The table may be by the same column, and two levels cannot share a name.
    is_taken = any(column in table.index.names for table in tables.values())
    plain = {label: pd.DataFrame(table) for label, table in tables.items()}
    joined = pd.concat(plain, names=[f"{column}_" if is_taken else column])
    joined.attrs = {}

    notes = {}
    for key in ("description", "verdict"):
        texts = {label: x.attrs[key] for label, x in tables.items() if key in x.attrs}
        if len(set(texts.values())) == 1:
            notes[key] = next(iter(texts.values()))
        elif texts:
            notes[key] = "\n".join(f"For {label}: {text}" for label, text in texts.items())
    return described(joined, notes.pop("description", ""), **notes)
