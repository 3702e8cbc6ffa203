"""Chooses how each term is held, and finds the law of each block given those before it."""

from dataclasses import dataclass

import numpy as np

from cpgbayes.inference.nuts.centre import Centre
from cpgbayes.inference.nuts.coordinates.dense import (
    Coefficients,
    DenseBlock,
    condition_block,
    condition_coefficients,
)
from cpgbayes.inference.nuts.coordinates.gaussian import JointGaussian, blocks_of, consecutive
from cpgbayes.inference.nuts.coordinates.repeated import (
    Informed,
    RepeatedBlock,
    condition_repeated,
    informed_directions,
    is_repeated_field,
    reduced,
)
from cpgbayes.inference.nuts.coordinates.tail import Tail
from cpgbayes.inference.nuts.submodel import Submodel
from cpgbayes.terms import Term

# A term without a mesh is dense up to this many levels, and while all such have this many values.
MOST_LEVELS = 400
_MOST_SMALL_VALUES = 900
# The most vertices, summed over the dense fields, and the most informed directions.
MOST_DENSE_VERTICES = 2500
_MOST_INFORMED = 3000
# Where the data's precision is typically this many times the prior's, a change of range moves the
# informed directions too much. The tail holds them still, if its eigenvectors serve at all ranges.
_STRONGLY_INFORMED = 20.0


@dataclass(frozen=True)
class Plan:
    """The laws of a part's values, in the order in which they are drawn.

    A model has `repeated` blocks or a `tail`, never both.
    """

    gaussian: JointGaussian
    dense: list[DenseBlock]
    repeated: list[RepeatedBlock]
    coefficients: Coefficients
    tail: Tail | None


def plan_of(part: Submodel, centre: Centre) -> Plan:
    """Hold the fields densely or in low rank if they allow it, and otherwise in the tail."""
    small, large, fields = _by_size(part.terms, centre)
    repeated = [term for term in fields if is_repeated_field(term)]
    single = [term for term in fields if term.cell_count == 1]
    if sum(term.nodes for term in single) > MOST_DENSE_VERTICES:
        single = []
    if not large and len(repeated) + len(single) == len(fields):
        gaussian = JointGaussian(part, centre, blocks_of(single + small + repeated))
        informed = [informed_directions(gaussian, x, centre.working) for x in blocks_of(repeated)]
        if _suits_low_rank(informed):
            return _conditioned(gaussian, centre, single + small, informed, None)

    gaussian = JointGaussian(part, centre, blocks_of(small + large + fields))
    tail = Tail(gaussian, blocks_of(large + fields), centre.working)
    return _conditioned(gaussian, centre, small, [], tail)


def _by_size(terms: list[Term], centre: Centre) -> tuple[list[Term], list[Term], list[Term]]:
    """Return the small terms, the large ones, and the fields.

    An earlier block takes the later ones' variances as known, so the best known go first.
    """
    small: list[Term] = []
    large = []
    room = _MOST_SMALL_VALUES
    fields = [term for term in terms if term.as_spatial()]
    for term in sorted(terms, key=lambda term: np.prod(term.shape)):
        if term in fields:
            continue
        room -= int(np.prod(term.shape))
        if term.is_structural or (term.shape[0] <= MOST_LEVELS and room >= 0):
            small.insert(0, term)
        else:
            large.append(term)
    fields.sort(key=lambda term: np.diag(centre.covariance)[term.parameters[0]])
    return small, large, fields


def _suits_low_rank(terms: list[Informed]) -> bool:
    if sum(len(informed.information) for informed in terms) > _MOST_INFORMED:
        return False
    for informed in terms:
        within = informed.block.term.within
        assert within is not None
        information = informed.information
        determined = (information / (1 + information)).sum()
        if within.generator is not None and information.sum() > _STRONGLY_INFORMED * determined:
            return False
    return True


def _conditioned(
    gaussian: JointGaussian,
    centre: Centre,
    dense_terms: list[Term],
    informed: list[Informed],
    tail: Tail | None,
) -> Plan:
    """Integrate the blocks out one by one, from the last to the first."""
    dense_blocks = blocks_of(dense_terms)
    dense_size = sum(block.size for block in dense_blocks)
    if tail is None:
        precision, mean = reduced(gaussian, slice(0, dense_size), informed)
    else:
        precision, mean = tail.head()
    sizes = [*(len(x.information) for x in informed), len(gaussian.coefficient_positions)]
    *informed_rows, coefficient_rows = consecutive(sizes, dense_size)

    coefficients = condition_coefficients(precision, mean, coefficient_rows, gaussian.metric)
    repeated = [
        condition_repeated(precision, mean, rows, of_term)
        for rows, of_term in zip(informed_rows[::-1], informed[::-1], strict=True)
    ]
    dense = [
        condition_block(precision, mean, gaussian.slices[block], block, centre.working)
        for block in dense_blocks[::-1]
    ]
    return Plan(gaussian, dense[::-1], repeated[::-1], coefficients, tail)
