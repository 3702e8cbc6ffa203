"""The effort at which an index is predicted.

One unit will do where the catch is proportional to effort. Elsewhere, as with an offset on the
logit of a catch, one hook lies far outside the data, and even a relative index would depend on
whether hooks were counted in ones or thousands.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import effort_columns
from cpgbayes.analysis.records import effort
from cpgbayes.description import Rows, Structure


class Effort(NamedTuple):
    """How an index treats effort.

    Attributes
    ----------
    kind : {"unit", "typical", "typical offset", "given"}
        One unit; the geometric mean effort; the mean of an offset or of precision weights that are
        no effort; or the effort that `at` gives.
    structure : Structure
        The model to predict from.
    amount : float
        What to divide the predictions by.
    """

    kind: Literal["unit", "typical", "typical offset", "given"]
    structure: Structure
    amount: float = 1.0

    def rows(self, table: pd.DataFrame, left_out: Collection[str]) -> Rows:
        """Encode cells at this effort, setting aside the terms named in `left_out`."""
        return self.structure.rows(table, offset=self.kind == "given", fresh=left_out)


@dataclass(frozen=True, eq=False)
class _AtTypicalEffort(Structure):
    """A model whose rows without an offset get the `typical` values, in place of zero."""

    typical: tuple[float, ...] = ()

    def rows(
        self, table: pd.DataFrame | None = None, *, offset: bool = True, fresh: Collection[str] = ()
    ) -> Rows:
        rows = super().rows(table, offset=offset, fresh=fresh)
        if offset:
            return rows
        *inside, outside = (np.full(len(rows), value) for value in self.typical)
        return replace(rows, offsets=tuple(inside), link_offset=outside)


def choose_effort(
    structure: Structure, given: Collection[str] = (), whole: Structure | None = None
) -> Effort:
    """Return the effort that is given, or one unit if that is as good as any, or a typical amount.

    `given` names the columns that `at` sets. For a model of some of the rows of a `whole` one, a
    typical amount is that of the whole.
    """
    if set(given) & set(effort_columns(structure)):
        return Effort("given", structure)
    whole = whole or structure
    if _is_proportional(whole):
        return Effort("unit", structure)
    values = (*whole.training.offsets, whole.training.link_offset)
    typical = _AtTypicalEffort(
        **{x.name: getattr(structure, x.name) for x in fields(structure)},
        typical=tuple(np.average(x, weights=whole.weights) for x in values),
    )
    logs = np.log(effort(whole))
    if structure.family.is_of_chances or not logs.any():
        return Effort("typical offset", typical)
    return Effort("typical", typical, float(np.exp(np.average(logs, weights=whole.weights))))


def _is_proportional(structure: Structure) -> bool:
    """Say whether each offset, and the precision weights, just multiply the mean or do nothing."""
    abundance, rows = structure.family.abundance(), structure.training
    if abundance.scale.lower < 0 and structure.link is None:
        return True  # the offset is added to the mean, so it is no effort
    offsets = [rows.offsets[0] + rows.link_offset, *rows.offsets[1:]]
    for slot in (slot for slot, values in enumerate(offsets) if values.any()):
        inputs = [np.full(3, 0.5) for _ in offsets]
        inputs[slot] = np.array([0.5, 1.0, 1.5])
        if slot == 0 and structure.link is not None:
            inputs[0] = structure.link.input(np.ones(3), inputs[0])
        slopes = np.diff(np.log(abundance.function(inputs))) / 0.5
        if not (np.allclose(slopes, 0) or np.allclose(slopes, 1)):
            return False
    return True
