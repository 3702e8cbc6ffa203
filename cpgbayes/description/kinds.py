"""The records of one kind, seen as a model of their own, so that a check can take them alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cpgbayes.description.structure import Effects, Rows, Structure
from cpgbayes.errors import InputError, suggestion
from cpgbayes.families.kinds import Kind, KindsFamily
from cpgbayes.findings import Finding
from cpgbayes.formulas.factors import level_label


@dataclass(frozen=True, eq=False, kw_only=True)
class OneKind(Structure):
    """One kind's family and rows, with the state of the `whole` model.

    It predicts and simulates from the whole model's results. It cannot be fitted, and its terms
    and designs still hold every row, so get its predictors from `linear` or `inputs` alone.

    Attributes
    ----------
    whole : Structure
    kind : Kind
    chosen : numpy.ndarray of int
        The positions of its rows among the whole model's.
    """

    whole: Structure = field(repr=False)
    kind: Kind
    chosen: np.ndarray

    @cached_property
    def training(self) -> Rows:
        """The rows of this kind."""
        return self._narrowed(self.whole.training[self.chosen])

    def rows(
        self, table: pd.DataFrame | None = None, *, offset: bool = True, fresh: Collection[str] = ()
    ) -> Rows:
        """Encode a table of this kind, by default the model's own rows of it."""
        rows = self.whole.rows(table, offset=offset, fresh=fresh)
        return self._narrowed(rows[self.chosen] if table is None else rows)

    def linear(
        self, rows: Rows, states: np.ndarray, unseen: Effects | None = None
    ) -> list[np.ndarray]:
        """Return the predictors of this kind's family."""
        of_all = self.whole.linear(rows, states, unseen)
        return [of_all[slot] for slot in self.kind.slots]

    def about(self, finding: Finding) -> Finding:
        """Return a finding about these rows, saying which kind they are."""
        assert isinstance(self.whole.family, KindsFamily)
        return self.whole.family.about(self.kind, finding)

    def _narrowed(self, rows: Rows) -> Rows:
        return replace(rows, known=tuple(self.kind.known(rows.known)))


def kinds_of(structure: Structure) -> list[OneKind]:
    """Return each kind of record in a model; none if it has one family for all its rows."""
    family = structure.family
    if not isinstance(family, KindsFamily):
        return []
    return [
        OneKind(
            kind.family,
            link=None,
            predictors=tuple(structure.predictors[slot] for slot in kind.slots),
            terms=structure.terms,
            parameters=structure.parameters,
            table=structure.table[mask],
            response=f"{structure.response} ({kind.label})",
            y=structure.y[mask],
            frequency=None if structure.frequency is None else structure.frequency[mask],
            added=structure.added,
            whole=structure,
            kind=kind,
            chosen=np.flatnonzero(mask),
        )
        for kind, mask in family.masks(structure.known[0])
    ]


def one_kind(structure: Structure, label: object) -> OneKind:
    """Return the kind that has this value in the table."""
    family = structure.family
    if not isinstance(family, KindsFamily):
        raise InputError("This model has one kind of record, so there is no other to leave out.")
    (position,) = family.find_kinds(pd.Index([label], dtype=object))
    if position < 0:
        labels = [kind.label for kind in family.kinds]
        raise InputError(
            f"The model has no {family.kind_column} {level_label(label)!r}. "
            f"{suggestion(label, labels)}"
        )
    return kinds_of(structure)[position]


def by_kind(structure: Structure, only: object = None) -> Sequence[Structure]:
    """Return the sets of rows that have one family each: the kinds, `only` one, or all the rows."""
    if only is not None:
        return [one_kind(structure, only)]
    return kinds_of(structure) or [structure]


def label_of(part: Structure) -> str | None:
    """Return the kind of one of the parts that `by_kind` gave; None if it is the whole model."""
    return part.kind.label if isinstance(part, OneKind) else None


def positions_of(part: Structure) -> np.ndarray | slice:
    """Return where the whole model holds the rows of one of the parts that `by_kind` gave."""
    return part.chosen if isinstance(part, OneKind) else slice(None)
