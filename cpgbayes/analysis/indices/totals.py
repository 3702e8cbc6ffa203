"""Weighted sums of the expected response over cells: per draw, or linearised."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.analysis.indices.averaging import Abundance, Covariances, curvature_correction
from cpgbayes.analysis.indices.cells import Cells
from cpgbayes.analysis.prediction.delta_method import (
    predictor_slopes,
    predictors_at,
    state_matrices,
)
from cpgbayes.analysis.prediction.draws import generator
from cpgbayes.description import Rows, Structure
from cpgbayes.formulas import numeric_column
from cpgbayes.inference.result import Result
from cpgbayes.terms import Term

_STEP = 1e-5
# A cell that its correction multiplies by this much has a log error of about 3 or more.
WILD = 100


class Moment(NamedTuple):
    """What is summed: a `power` of the expected response, times any `column` of the cells."""

    power: int = 1
    column: str | None = None


class Linearised(NamedTuple):
    """Sums, their Jacobian in the state, and a root of the covariance that new levels add.

    `wild` is the part of each sum from cells that are barely known, and so hugely corrected.
    """

    estimate: np.ndarray
    jacobian: np.ndarray
    extra: np.ndarray
    wild: np.ndarray


@dataclass(frozen=True)
class Totals:
    """Sums over `cells`; with several `moments`, all of the first one's sums come first.

    The effects of the terms `left_out` are at their population value or, with `average`,
    averaged over. New levels of the other terms are unknowns, shared between their cells.
    """

    structure: Structure
    result: Result
    cells: Cells
    left_out: tuple[Term, ...]
    average: bool
    moments: tuple[Moment, ...] = (Moment(),)

    def draws(self, advance: Callable[[int], None]) -> np.ndarray:
        """Return the sums for each of a fit's draws, shaped (draws, sums).

        `advance` is told of each number of rows done.
        """
        assert self.result.draws is not None
        structure, states = self.structure, self.result.draws.reshape(-1, self.structure.size)
        totals, rng = np.zeros((self._count, len(states))), generator(self.result, stream=3)
        drawn: dict[tuple, np.ndarray] = {}
        for rows, adders in self._blocks():
            unseen = structure.typical_unseen(rows, states)
            for place, (term, _, cells) in enumerate(rows.unseen):
                if term not in self.left_out:
                    keys = [(term.name, key) for key in cells.keys]
                    if new := [key for key in keys if key not in drawn]:
                        values = term.innovations(states[:, term.parameters], len(new), rng)
                        drawn |= zip(new, values.swapaxes(0, 1), strict=True)
                    unseen[place] = term.extend(
                        cells, states, np.stack([drawn[x] for x in keys], 1)
                    )
            for chosen, chunk in rows.chunks(len(states)):
                linear, spread = (
                    structure.linear(chunk, states, unseen),
                    self._population(chunk, states),
                )
                for abundance, adder in adders.items():
                    totals += adder[:, chosen] @ abundance.averaged(chunk, linear, spread).T
                advance(len(chunk))
        return totals.T

    def linearised(self, bias_correct: bool | str, advance: Callable[[int], None]) -> Linearised:
        """Return the sums with their derivatives.

        The correction averages each cell over its effects' distribution given the data and the
        parameters. Smooths count as parameters: beyond the data their error is so large that a few
        cells would be the whole mean. With ``"epsilon"`` they count as effects, and only the first
        order is kept, as in TMB.
        """
        structure, gaussian, point = self.structure, self.result.gaussian, self.result.point
        assert gaussian is not None
        count, is_epsilon = self._count, bias_correct == "epsilon"
        totals, matrix, corrections = (
            np.zeros(count),
            np.zeros((count, structure.size)),
            np.zeros(count),
        )
        wild = np.zeros(count)
        by_new_cell: dict[tuple, np.ndarray] = {}
        curves = np.zeros(structure.size, dtype=bool)
        for term in structure.terms if bias_correct and not is_epsilon else ():
            curves[term.effects] = term.is_structural
        by_curves, curves_skew = gaussian.explained_by(np.flatnonzero(curves))
        for rows, adders in self._blocks():
            matrices, linear = state_matrices(rows, point), predictors_at(structure, rows, point)
            known = self._given_data(rows, matrices, by_curves) if bias_correct else {}
            skews = [x @ (gaussian.skew - curves_skew) for x in matrices]
            if bias_correct and not is_epsilon:
                linear = [x + skew for x, skew in zip(linear, skews, strict=True)]
            for abundance, adder in adders.items():
                expected = partial(self._expected, abundance, rows, {} if is_epsilon else known)
                at_point = partial(expected, point)
                totals += adder @ (values := at_point(linear))
                if known and not is_epsilon:
                    plain = self._expected(abundance, rows, {}, point, linear)
                    wild += adder @ np.where(values > WILD * plain, values, 0.0)
                slopes = predictor_slopes(structure, at_point, linear)
                if is_epsilon:
                    change = curvature_correction(structure, at_point, linear, known)
                    corrections += adder @ (change + np.einsum("ki,ki->i", slopes, skews))
                weighted = [adder @ sparse.diags_array(slope) for slope in slopes]
                matrix += sum(left @ right for left, right in zip(weighted, matrices, strict=True))
                for place in {x for term in self.left_out if self.average for x in term.parameters}:
                    step = (
                        np.eye(1, len(point), place)[0] * _STEP * structure.parameters[place].unit
                    )
                    change = expected(point + step, linear) - expected(point - step, linear)
                    matrix[:, place] += adder @ change / (2 * step[place])
                for part in (part for part in rows.unseen if part.term not in self.left_out):
                    summed = part._replace(
                        matrix=sparse.csr_array(weighted[part.term.slot] @ part.matrix)
                    )
                    root = part.term.extension_root(summed, point).toarray()
                    for key, columns in zip(
                        part.cells.keys, np.hsplit(root, len(part.cells)), strict=True
                    ):
                        name = part.term.name, key
                        by_new_cell[name] = by_new_cell.get(name, 0) + columns
            advance(len(rows))
        extra = np.hstack([np.zeros((count, 0)), *by_new_cell.values()])
        # The epsilon method leaves the relative error as it was.
        ratio = 1 + np.divide(corrections, totals, out=np.zeros(count), where=totals != 0)[:, None]
        return Linearised(totals + corrections, matrix * ratio, extra * ratio, wild)

    @property
    def _count(self) -> int:
        return len(self.moments) * len(self.cells.labels)

    def _blocks(self) -> Iterator[tuple[Rows, dict[Abundance, sparse.csc_array]]]:
        """Yield rows and, for each power of the response, the matrix that sums it."""
        fresh, labels = [term.name for term in self.left_out], len(self.cells.labels)
        powers = {moment.power: Abundance(self.structure, moment.power) for moment in self.moments}
        for table, weights, places in self.cells.blocks():
            adders: dict[Abundance, Any] = dict.fromkeys(powers.values(), 0)
            for number, (power, column) in enumerate(self.moments):
                values = weights if column is None else weights * numeric_column(table, column)
                entries = number * labels + places, np.arange(len(table))
                adders[powers[power]] += sparse.csc_array(
                    (values, entries), (self._count, len(table))
                )
            yield self.structure.rows(table, offset=False, fresh=fresh), adders

    def _population(self, rows: Rows, states: np.ndarray) -> Covariances:
        """Return the variance of the terms that are averaged over, shaped (draws, rows)."""
        variances: dict[tuple[int, int], Any] = {}
        for part in rows.unseen if self.average else ():
            if part.term in self.left_out:
                pair = (part.term.slot,) * 2
                variances[pair] = variances.get(pair, 0) + part.term.population_variance(
                    part, states
                )
        return variances

    def _given_data(
        self, rows: Rows, matrices: list[sparse.csr_array], explained: np.ndarray
    ) -> Covariances:
        """Return the predictors' covariance given data and parameters, less the `explained`."""
        gaussian = self.result.gaussian
        assert gaussian is not None
        slots = {term.slot for term in self.structure.terms if term not in self.left_out}
        known = {
            (a, b): gaussian.given_parameters(matrices[a], matrices[b])
            - np.einsum("ij,ij->i", matrices[a] @ explained, matrices[b] @ explained)
            for a, b in itertools.combinations_with_replacement(sorted(slots, reverse=True), 2)
        }
        for part in (part for part in rows.unseen if part.term not in self.left_out):
            known[(part.term.slot,) * 2] += part.term.extension_variance(part, self.result.point)
        return known

    def _expected(
        self, abundance: Abundance, rows: Rows, known: Covariances, state: np.ndarray, linear: list
    ) -> np.ndarray:
        covariances = dict(known)
        for pair, variance in self._population(rows, state[None]).items():
            covariances[pair] = covariances.get(pair, 0) + variance[0]
        return abundance.averaged(rows, linear, covariances)
