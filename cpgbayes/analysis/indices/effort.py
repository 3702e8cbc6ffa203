"""The effort at which an index is predicted.

One unit will do where the catch is proportional to effort. Elsewhere, as with an offset on the
logit of a catch, one hook lies far outside the data, and even a relative index would depend on
whether hooks were counted in ones or thousands.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from cpgbayes.analysis.records import effort
from cpgbayes.description import Rows, Structure
from cpgbayes.errors import listing


class Effort(NamedTuple):
    """The `structure` to predict from, the `amount` to divide by, and both in `words`."""

    structure: Structure
    amount: float
    words: str


@dataclass(frozen=True, eq=False)
class _AtTypicalEffort(Structure):
    """A model whose rows without an offset get the `typical` values, in place of zero."""

    typical: tuple[float, ...] = ()

    def rows(self, *arguments: Any, offset: bool = True, **options: Any) -> Rows:
        rows = super().rows(*arguments, offset=offset, **options)
        if offset:
            return rows
        *inside, outside = (np.full(len(rows), value) for value in self.typical)
        return replace(rows, offsets=tuple(inside), link_offset=outside)


def choose_effort(structure: Structure, whole: Structure | None = None) -> Effort:
    """Return one unit of effort if that is as good as any, and otherwise a typical amount.

    For a model of some of the rows of a `whole` one, that is the amount typical of the whole.
    """
    whole = whole or structure
    texts = [text for design in structure.designs for text in design.formula.offset_terms]
    offsets = listing(dict.fromkeys(texts))
    if _is_proportional(whole):
        return Effort(
            structure, 1.0, f"for one unit of effort (where {offsets} is 0)" * bool(texts)
        )
    values = (*whole.training.offsets, whole.training.link_offset)
    typical = _AtTypicalEffort(
        **{x.name: getattr(structure, x.name) for x in fields(structure)},
        typical=tuple(np.average(x, weights=whole.weights) for x in values),
    )
    logs = np.log(effort(whole))
    amount = float(np.exp(np.average(logs, weights=whole.weights)))
    if not logs.any():
        return Effort(typical, amount, f"at a typical {offsets or structure.precision}")
    words = (
        f"per unit of effort at a typical effort of {amount:.5g} (where {offsets} is at its mean; "
        "this model's catch is not proportional to effort)"
    )
    return Effort(typical, amount, words)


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
