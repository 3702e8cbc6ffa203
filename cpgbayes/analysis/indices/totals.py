"""Weighted sums of the expected response over cells: per draw, or linearised."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.indices.cells import Cells
from cpgbayes.analysis.prediction.delta_method import (
    effect_root,
    jacobian,
    predictor_slopes,
    predictors_at,
)
from cpgbayes.analysis.prediction.draws import generator
from cpgbayes.description import GaussianLaw, RandomTerm, Rows, Structure
from cpgbayes.inference.result import Gaussian, Result

# Gauss-Hermite nodes per predictor, by how many predictors vary.
_NODES = {1: 15, 2: 9, 3: 7}
_STEP = 1e-5


@dataclass(frozen=True)
class Totals:
    """Sums over `cells`.

    The effects of the terms `left_out` are at their population value or, with `average`,
    averaged over. New levels of the other terms are unknowns, shared between their cells.
    """

    structure: Structure
    result: Result
    cells: Cells
    left_out: tuple[RandomTerm, ...]
    average: bool

    def draws(self) -> np.ndarray:
        """Return the sums for each of a fit's draws, shaped (draws, sums)."""
        assert self.result.draws is not None
        structure, rng = self.structure, generator(self.result, stream=3)
        states = self.result.draws.reshape(-1, structure.size)
        totals = np.zeros((len(self.cells.labels), len(states)))
        drawn: dict[tuple, np.ndarray] = {}
        for rows, keys, adder in self._blocks():
            unseen = structure.typical_unseen(rows, states)
            for place, ((term, _), names) in enumerate(zip(rows.unseen, keys, strict=True)):
                for key in names:
                    if key not in drawn:
                        drawn[key] = term.law.draw(states[:, term.parameters], 1, rng)[:, 0]
                if names:
                    unseen[place] = np.hstack([drawn[key] for key in names])
            for chosen, chunk in rows.chunks(len(states)):
                spread = self._population_variance(chunk, states)
                root = {(slot, slot): np.sqrt(variance) for slot, variance in spread.items()}
                linear = structure.linear(chunk, states, unseen)
                totals += adder[:, chosen] @ self._expected(chunk, linear, root).T
        return totals.T

    def linearised(self, bias_correct: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sums, their Jacobian in the state, and a root of new levels' covariance."""
        structure, gaussian, point = self.structure, self.result.gaussian, self.result.point
        assert gaussian is not None
        count = len(self.cells.labels)
        totals, matrix = np.zeros(count), np.zeros((count, structure.size))
        by_new_level: dict[tuple, np.ndarray] = {}
        for rows, keys, adder in self._blocks():
            for chosen, chunk in rows.chunks(max(3 * gaussian.factor.shape[1], 20)):
                add = adder[:, chosen]
                centre = point + gaussian.skew * bias_correct
                linear = predictors_at(structure, chunk, centre)
                expected = self._expectation(chunk, gaussian if bias_correct else None)
                totals += add @ expected(linear, point)
                slopes = predictor_slopes(structure, lambda x, f=expected: f(x, point), linear)  # type: ignore[misc]
                matrix += (add @ jacobian(chunk, slopes)).toarray()
                for term in self.left_out if self.average else ():
                    for place in range(term.parameters.start, term.parameters.stop):
                        step = (
                            np.eye(1, len(point), place)[0]
                            * _STEP
                            * structure.parameters[place].unit
                        )
                        change = expected(linear, point + step) - expected(linear, point - step)
                        matrix[:, place] += add @ change / (2 * step[place])
                for (term, part), names in zip(chunk.unseen, keys, strict=True):
                    root = (
                        add @ sparse.diags_array(slopes[term.slot]) @ effect_root(term, part, point)
                    )
                    for key, columns in zip(
                        names, np.hsplit(root.toarray(), max(len(names), 1)), strict=False
                    ):
                        by_new_level[key] = by_new_level.get(key, 0) + columns
        return totals, matrix, np.hstack([np.zeros((count, 0)), *by_new_level.values()])

    def _blocks(self) -> Iterator[tuple[Rows, list[list[tuple]], sparse.csc_array]]:
        """Yield rows, a name for each new level of each counted term, and the matrix that sums."""
        fresh = [term.name for term in self.left_out]
        for table, weights, places in self.cells.blocks():
            rows = self.structure.rows(table, offset=False, fresh=fresh)
            keys = [
                [] if term.name in fresh else _new_levels(table, term, part)
                for term, part in rows.unseen
            ]
            shape = (len(self.cells.labels), len(table))
            yield (
                rows,
                keys,
                sparse.csc_array((weights, (places, np.arange(len(table)))), shape=shape),
            )

    def _population_variance(self, rows: Rows, states: np.ndarray) -> dict[int, np.ndarray]:
        """Return, by predictor, the variance of the terms averaged over, shaped (draws, rows)."""
        variances: dict[int, Any] = {}
        for term, part in rows.unseen if self.average else ():
            if term in self.left_out:
                assert isinstance(term.law, GaussianLaw)
                fold = np.tile(np.eye(term.shape[1]), (part.shape[1] // term.shape[1], 1))
                loaded = (part @ fold) @ term.law.factors(states[:, term.parameters])
                variances[term.slot] = variances.get(term.slot, 0) + (loaded**2).sum(axis=2)
        return variances

    def _expectation(self, rows: Rows, gaussian: Gaussian | None) -> Callable[..., np.ndarray]:
        """Return the expected value of each row, given its predictors and the state.

        With `gaussian`, it is also averaged over the counted effects' distribution given the
        data and the parameters, which is what TMB's epsilon method approximates.
        """
        count = len(rows.matrices)
        known = np.zeros((len(rows), count, count))
        if gaussian is not None:
            slots = sorted(
                {term.slot for term in self.structure.terms if term not in self.left_out}
            )
            for a, b in itertools.combinations_with_replacement(slots, 2):
                both = gaussian.variance(rows.matrices[a] + rows.matrices[b], conditional=True)
                apart = gaussian.variance(rows.matrices[a] - rows.matrices[b], conditional=True)
                known[:, a, b] = known[:, b, a] = (both - apart) / 4
            for term, part in rows.unseen:
                if term not in self.left_out:
                    known[:, term.slot, term.slot] += (
                        effect_root(term, part, self.result.point).power(2).sum(1)
                    )

        def expected(linear: list[np.ndarray], state: np.ndarray) -> np.ndarray:
            covariance = known.copy()
            for slot, variance in self._population_variance(rows, state[None]).items():
                covariance[:, slot, slot] += variance[0]
            return self._expected(rows, linear, _cholesky(covariance))

        return expected

    def _expected(
        self, rows: Rows, linear: list[np.ndarray], root: dict[tuple[int, int], np.ndarray]
    ) -> np.ndarray:
        """Average over Gaussian predictors; `root` holds the entries of their covariance's root."""
        structure, function = self.structure, self.structure.family.abundance().function
        axes = sorted({column for _, column in root})
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES.get(len(axes), 5))
        total = np.zeros((*linear[0].shape[:-1], len(rows)))
        for choice in itertools.product(range(len(nodes)), repeat=len(axes)):
            moved = list(linear)
            for (slot, column), size in root.items():
                moved[slot] = moved[slot] + size * nodes[choice[axes.index(column)]]
            values = function(structure.apply_link(rows, moved))
            if structure.link is not None and structure.link.power > 0:
                values = np.where(moved[0] > 0, values, 0.0)
            total += np.prod(weights[list(choice)] / weights.sum()) * values
        return total


def _cholesky(covariance: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return the entries that are not zero of each row's factor; the matrices may be singular."""
    rest = covariance.copy()
    root: dict[tuple[int, int], np.ndarray] = {}
    for column in range(rest.shape[1]):
        pivot = np.sqrt(np.maximum(rest[:, column, column], 0))
        values = rest[:, :, column] / np.where(pivot > 0, pivot, np.inf)[:, None]
        rest -= values[:, :, None] * values[:, None, :]
        root |= {
            (row, column): values[:, row]
            for row in range(column, len(values.T))
            if values[:, row].any()
        }
    return root


def _new_levels(table: pd.DataFrame, term: RandomTerm, part: sparse.csr_array) -> list[tuple]:
    """Name each new level by its values, so that it is known again in another block."""
    levels, row_of = (
        part.indices // term.shape[1],
        np.repeat(np.arange(len(table)), np.diff(part.indptr)),
    )
    first = np.zeros(part.shape[1] // term.shape[1], dtype=int)
    first[levels] = row_of
    values = table[list(term.variables)].iloc[first]
    return [(term.name, *row) for row in values.itertuples(index=False, name=None)]
