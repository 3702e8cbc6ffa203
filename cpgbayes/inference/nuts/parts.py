"""The parts of a model whose posteriors are independent, and so can be sampled apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.families.base import Likelihood
from cpgbayes.inference.ep.outer import _independent_parts
from cpgbayes.inference.ep.rows import _likelihood_of
from cpgbayes.terms import Term


@dataclass(frozen=True, eq=False)
class Part:
    """Some of a model's predictors, with their parameters and terms.

    The part's *own state* is all the model's parameters, and then the effects of its own terms.

    Attributes
    ----------
    structure : Structure
    slots : tuple of int
    parameters : numpy.ndarray
        Where a state holds its parameters, fixed ones included.
    """

    structure: Structure
    slots: tuple[int, ...]
    parameters: np.ndarray

    @classmethod
    def whole(cls, structure: Structure) -> "Part":
        """Return the whole model as one part."""
        slots = tuple(range(len(structure.predictors)))
        return cls(structure, slots, np.arange(len(structure.parameters)))

    @property
    def is_whole(self) -> bool:
        """Whether it is the whole model."""
        return len(self.slots) == len(self.structure.predictors)

    @cached_property
    def terms(self) -> list[Term]:
        """Its random terms."""
        return [term for term in self.structure.terms if term.slot in self.slots]

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows that say anything about it. A zero says nothing of the size of a catch."""
        structure = self.structure
        if self.is_whole:
            return np.arange(len(structure.y))
        uses = [structure.family.couples(structure.observed, slot, slot) for slot in self.slots]
        return np.flatnonzero(np.any(uses, axis=0))

    @cached_property
    def state_positions(self) -> np.ndarray:
        """Where the model's state holds each element of the part's own."""
        effects = [np.arange(term.effects.start, term.effects.stop) for term in self.terms]
        return np.concatenate([np.arange(len(self.structure.parameters)), *effects])

    def effects_of(self, term: Term) -> slice:
        """Return where the part's own state holds a term's effects."""
        start = int(np.searchsorted(self.state_positions, term.effects.start))
        return slice(start, start + term.effects.stop - term.effects.start)

    def likelihood(self) -> Likelihood:
        """Bind the family to the part's rows."""
        if self.is_whole:
            return self.structure.likelihood()
        return _likelihood_of(self.structure, self.rows)


def independent_parts(structure: Structure) -> list[Part]:
    """Divide a model as far as it goes, as a delta model with the logit link does into two."""
    labels = _independent_parts(structure)
    slot_labels = []
    for slot, predictor in enumerate(structure.predictors):
        of_terms = [term.parameters for term in structure.terms if term.slot == slot]
        found = np.concatenate([labels[predictor.columns], *(labels[x] for x in of_terms)])
        if not len(found):
            return [Part.whole(structure)]
        slot_labels.append(found[0])
    parts = [
        Part(
            structure, tuple(np.flatnonzero(slot_labels == x).tolist()), np.flatnonzero(labels == x)
        )
        for x in np.unique(labels)
    ]
    has_unknowns = [part.terms or np.isin(part.parameters, structure.free).any() for part in parts]
    return parts if all(has_unknowns) else [Part.whole(structure)]
