"""What one set of chains samples: a whole model, or a part that is independent of the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.parts import independent_parts
from cpgbayes.families.base import Likelihood
from cpgbayes.terms import Term


@dataclass(frozen=True, eq=False)
class Submodel:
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
    def whole(cls, structure: Structure) -> "Submodel":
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
        return self.structure.likelihood(slice(None) if self.is_whole else self.rows)


def submodels(structure: Structure) -> list[Submodel]:
    """Divide a model as far as it goes, as a delta model with the logit link does into two."""
    parts = independent_parts(structure)
    if not all(len(x.effects) or np.isin(x.parameters, structure.free).any() for x in parts):
        return [Submodel.whole(structure)]
    return [Submodel(structure, tuple(x.slots.tolist()), x.parameters) for x in parts]
