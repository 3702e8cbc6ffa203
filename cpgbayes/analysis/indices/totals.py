"""Weighted sums of the expected response over cells: per draw, or linearised."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.analysis.indices.averaging import Abundance, Covariances, curvature_correction
from cpgbayes.analysis.indices.cells import Block
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.indices.products import predictors_by_tile
from cpgbayes.analysis.indices.sources import Sources
from cpgbayes.analysis.prediction.delta_method import (
    predictor_derivatives,
    predictors_at,
    state_matrices,
)
from cpgbayes.analysis.prediction.draws import generator
from cpgbayes.description import Rows
from cpgbayes.description.structure import Effects
from cpgbayes.errors import InputError
from cpgbayes.inference.result import Gaussian, Result
from cpgbayes.streams import Stream
from cpgbayes.threads import available_cores, map_in_order, single_blas_thread

_STEP = 1e-5
_FEW_SUMS = 12
_BLOCKS_TO_A_FACTOR = 6
# Draws times rows, from which the work is shared between the cores.
_WORTH_THREADS = 4_000_000

# For each power of the response, the matrix that sums it, shaped (sums, rows).
type Adders = dict[Abundance, sparse.csc_array]
# A term's name, and the key of one of its cells that the fit has no effects for.
type NewCell = tuple[str, object]


class Moment(NamedTuple):
    """What is summed: a `power` of the expected response, times any `factor` for each cell."""

    power: int = 1
    factor: np.ndarray | None = None


class Linearised(NamedTuple):
    """Sums, their Jacobian in the state, and a root of the covariance that new levels add.

    The shapes are (sums,), (sums, state) and (sums, innovations of the new levels).
    """

    estimate: np.ndarray
    jacobian: np.ndarray
    extra: np.ndarray


class _ChunkSums(NamedTuple):
    """For the `chosen` rows: the sums that they reach, what they add by draw, and their means."""

    chosen: slice
    reached: np.ndarray
    sums: np.ndarray
    means: np.ndarray


class _SumWeights(NamedTuple):
    """A matrix shaped (sums, rows) and, if the sums are few, its dense transpose."""

    matrix: sparse.csc_array
    transposed: np.ndarray | None

    @classmethod
    def of(cls, matrix: sparse.csc_array) -> "_SumWeights":
        # A chunk of a grid adds to few sums, and a dense product spares transposing the values.
        return cls(matrix, matrix.toarray().T if matrix.shape[0] <= _FEW_SUMS else None)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return ``matrix @ values.T``; `values` is shaped (draws, rows)."""
        if self.transposed is not None:
            sums = values @ self.transposed
            # An overflow in one sum would spread to the others, by its product with their zeros.
            if np.isfinite(sums).all():
                return sums.T
        return self.matrix @ values.T


@dataclass(frozen=True)
class Totals:
    """The sums of a plan; with several `moments`, all of the first one's sums come first.

    The effects of the terms left out are at their population value, or averaged over. New levels
    of the other terms are unknowns, shared between their cells. Each cell's mean is passed on to
    `sources`.
    """

    plan: IndexPlan
    result: Result
    sources: Sources
    moments: tuple[Moment, ...] = (Moment(),)

    def draws(self, advance: Callable[[int], None]) -> np.ndarray:
        """Return the sums for each of a fit's draws, shaped (draws, sums).

        `advance` is told of each number of rows done.
        """
        assert self.result.draws is not None
        structure = self.plan.structure
        states = self.result.draws.reshape(-1, structure.size)
        totals = np.zeros((self._count, len(states)))
        rng = generator(self.result, stream=Stream.INDEX)
        innovations: dict[NewCell, np.ndarray] = {}
        for block, rows, adders in self._blocks():
            unseen = self._draw_unseen(rows, states, innovations, rng)
            means = np.empty(len(rows))
            add_up = partial(self._sum_chunk, states, unseen, adders)
            threads = available_cores() if len(rows) * len(states) > _WORTH_THREADS else 1
            with single_blas_thread():
                for part in map_in_order(add_up, rows.chunks(len(states)), threads):
                    totals[part.reached] += part.sums
                    means[part.chosen] = part.means
                    advance(len(part.means))
            self.sources.add(block, rows, means)
        return totals.T

    def _sum_chunk(
        self, states: np.ndarray, unseen: Effects, adders: Adders, chunk: tuple[slice, Rows]
    ) -> _ChunkSums:
        """Return what some of a block's rows add to the sums of every draw."""
        chosen, rows = chunk
        spread = self._population(rows, states)
        reached = {}
        weights = {}
        for abundance, adder in adders.items():
            of_chunk = adder[:, chosen]
            reached[abundance] = np.unique(of_chunk.indices)
            weights[abundance] = _SumWeights.of(of_chunk[reached[abundance]])

        sums = []
        totals = np.zeros(len(rows))
        for draws, linear in predictors_by_tile(self.plan.structure, rows, states, unseen):
            variances = {pair: variance[draws] for pair, variance in spread.items()}
            of_draws = []
            for abundance in adders:
                values = abundance.averaged(rows, linear, variances)  # (draws, rows)
                of_draws.append(weights[abundance].sums(values))
                if abundance.power == 1:
                    totals += values.sum(axis=0)
            sums.append(np.vstack(of_draws))
        all_reached = np.concatenate(list(reached.values()))
        return _ChunkSums(chosen, all_reached, np.hstack(sums), totals / len(states))

    def linearised(self, advance: Callable[[int], None]) -> Linearised:
        """Return the sums with their derivatives.

        The correction averages each cell over its effects' distribution given the data and the
        parameters. Smooths count as parameters: beyond the data their error is so large that a few
        cells would be the whole mean. With ``"epsilon"`` they count as effects, and only the first
        order is kept, as in TMB.
        """
        structure = self.plan.structure
        point = self.result.point
        gaussian = self.result.gaussian
        assert gaussian is not None
        is_epsilon = self.plan.bias_correct == "epsilon"
        is_averaged = bool(self.plan.bias_correct) and not is_epsilon

        in_smooth = np.zeros(structure.size, dtype=bool)
        for term in structure.terms if is_averaged else ():
            in_smooth[term.effects] = term.is_structural
        by_smooths, smooths_skew = gaussian.explained_by(np.flatnonzero(in_smooth))

        totals = np.zeros(self._count)
        corrections = np.zeros(self._count)
        jacobian = np.zeros((self._count, structure.size))
        new_cell_roots: dict[NewCell, np.ndarray] = {}
        for (block, rows, adders), matrices, given_data in self._linearised_blocks(gaussian):
            linear = predictors_at(structure, rows, point)
            skews = [matrix @ (gaussian.skew - smooths_skew) for matrix in matrices]
            spread = self._given_data(given_data, rows, matrices, by_smooths)
            if is_averaged:
                linear = [x + skew for x, skew in zip(linear, skews, strict=True)]
            for abundance, adder in adders.items():
                expected = partial(self._expected, abundance, rows, spread if is_averaged else {})
                at_point = partial(expected, point)
                values = at_point(linear)
                derivatives = predictor_derivatives(structure, at_point, linear)
                totals += adder @ values
                if is_epsilon:
                    change = curvature_correction(structure, at_point, linear, spread)
                    corrections += adder @ (change + np.einsum("ki,ki->i", derivatives, skews))

                by_predictor = [adder @ sparse.diags_array(x) for x in derivatives]
                for left, right in zip(by_predictor, matrices, strict=True):
                    # A block reaches few of the sums and effects, so only those entries are added.
                    product = sparse.coo_array(left @ right)
                    jacobian[product.coords] += product.data
                for place, derivative in self._population_derivatives(expected, linear):
                    jacobian[:, place] += adder @ derivative
                for cell, root in self._new_cell_roots(rows, by_predictor):
                    new_cell_roots[cell] = new_cell_roots.get(cell, 0) + root

                if abundance.power == 1:
                    plain = self._expected(abundance, rows, {}, point, linear)
                    self.sources.add(block, rows, values, plain)
            advance(len(rows))

        extra = np.hstack([np.zeros((self._count, 0)), *new_cell_roots.values()])
        # The epsilon method leaves the relative error as it was.
        ratio = 1 + np.divide(corrections, totals, out=np.zeros(self._count), where=totals != 0)
        jacobian *= ratio[:, None]
        return Linearised(totals + corrections, jacobian, extra * ratio[:, None])

    @property
    def _count(self) -> int:
        return len(self.moments) * len(self.plan.cells.labels)

    def _blocks(self) -> Iterator[tuple[Block, Rows, Adders]]:
        """Yield each block of cells, its rows as the model sees them, and what sums them."""
        labels = len(self.plan.cells.labels)
        structure = self.plan.structure
        powers = {moment.power: Abundance(structure, moment.power) for moment in self.moments}
        for block in self.plan.cells.blocks():
            shape = (self._count, len(block.table))
            adders = {abundance: sparse.csc_array(shape) for abundance in powers.values()}
            for number, moment in enumerate(self.moments):
                weights = block.weights / self.plan.effort.amount
                if moment.factor is not None:
                    weights = weights * moment.factor[block.cell]
                entries = (number * labels + block.label, np.arange(len(block.table)))
                adders[powers[moment.power]] += sparse.csc_array((weights, entries), shape)
            yield block, self._encoded(block), adders

    def _linearised_blocks(
        self, gaussian: Gaussian
    ) -> Iterator[tuple[tuple[Block, Rows, Adders], list[sparse.csr_array], Gaussian]]:
        """Yield each of `_blocks`, its predictors' derivatives in the state, and the Gaussian.

        The cells' variances need a larger factor than the fit did, so many blocks share one.
        """
        for batch in itertools.batched(self._blocks(), _BLOCKS_TO_A_FACTOR):
            by_block = [state_matrices(rows, self.result.point) for _, rows, _ in batch]
            ready = gaussian
            if self.plan.bias_correct:
                reached = [sum(abs(matrix) for matrix in matrices) for matrices in by_block]
                ready = replace(gaussian, effects=gaussian.effects.ready_for(reached))
            for encoded, matrices in zip(batch, by_block, strict=True):
                yield encoded, matrices, ready

    def _encoded(self, block: Block) -> Rows:
        cells = self.plan.cells
        left_out = [term.name for term in self.plan.left_out]
        try:
            return self.plan.effort.rows(block.table, left_out)
        except InputError as error:
            if cells.own_level is not None:
                raise
            refusal = error
        # The block holds a copy of each cell for every level and category. One counts them rightly.
        copy = block.label % len(cells.levels)
        if cells.categories is not None:
            copy += len(cells.levels) * cells.categories.of_cell[block.cell]
        for number in np.unique(copy):
            self.plan.effort.rows(block.table[copy == number], left_out)
        raise refusal

    def _draw_unseen(
        self,
        rows: Rows,
        states: np.ndarray,
        innovations: dict[NewCell, np.ndarray],
        rng: np.random.Generator,
    ) -> Effects:
        """Draw the effects of new levels, reusing the `innovations` of earlier blocks."""
        unseen = self.plan.structure.typical_unseen(rows, states)
        for place, (term, _, cells) in enumerate(rows.unseen):
            if term in self.plan.left_out:
                continue
            keys = [(term.name, key) for key in cells.keys]
            new = [key for key in keys if key not in innovations]
            if new:
                drawn = term.innovations(states[:, term.parameters], len(new), rng)
                innovations.update(zip(new, drawn.swapaxes(0, 1), strict=True))
            unseen[place] = term.extend(cells, states, np.stack([innovations[x] for x in keys], 1))
        return unseen

    def _new_cell_roots(
        self, rows: Rows, by_predictor: list[sparse.csc_array]
    ) -> Iterator[tuple[NewCell, np.ndarray]]:
        """Yield each new cell, and the sums' derivatives in its standard normal innovations."""
        for part in rows.unseen:
            term = part.term
            if term in self.plan.left_out:
                continue
            summed = part._replace(matrix=sparse.csr_array(by_predictor[term.slot] @ part.matrix))
            root = term.extension_root(summed, self.result.point).toarray()
            for key, columns in zip(part.cells.keys, np.hsplit(root, len(part.cells)), strict=True):
                yield (term.name, key), columns

    def _population(self, rows: Rows, states: np.ndarray) -> Covariances:
        """Return the variance of the terms that are averaged over, shaped (draws, rows)."""
        variances: Covariances = {}
        for part in rows.unseen if self.plan.averages else ():
            if part.term in self.plan.left_out:
                pair = (part.term.slot, part.term.slot)
                variance = part.term.population_variance(part, states)
                variances[pair] = variances.get(pair, 0) + variance
        return variances

    def _population_derivatives(
        self, expected: Callable[[np.ndarray, list], np.ndarray], linear: list[np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each parameter of the terms that are averaged over, and the rows' derivatives."""
        if not self.plan.averages:
            return
        point = self.result.point
        for place in {place for term in self.plan.left_out for place in term.parameters}:
            step = np.zeros(len(point))
            step[place] = _STEP * self.plan.structure.parameters[place].unit
            change = expected(point + step, linear) - expected(point - step, linear)
            yield place, change / (2 * step[place])

    def _given_data(
        self,
        gaussian: Gaussian,
        rows: Rows,
        matrices: list[sparse.csr_array],
        explained: np.ndarray,
    ) -> Covariances:
        """Return the predictors' covariance given data and parameters, less the `explained`."""
        if not self.plan.bias_correct:
            return {}
        slots = sorted({term.slot for term in self.plan.counted}, reverse=True)
        spread = {
            (a, b): gaussian.given_parameters(matrices[a], matrices[b])
            - np.einsum("ij,ij->i", matrices[a] @ explained, matrices[b] @ explained)
            for a, b in itertools.combinations_with_replacement(slots, 2)
        }
        for part in rows.unseen:
            if part.term not in self.plan.left_out:
                pair = (part.term.slot, part.term.slot)
                spread[pair] += part.term.extension_variance(part, self.result.point)
        return spread

    def _expected(
        self, abundance: Abundance, rows: Rows, spread: Covariances, state: np.ndarray, linear: list
    ) -> np.ndarray:
        covariances = dict(spread)
        for pair, variance in self._population(rows, state[None]).items():
            covariances[pair] = covariances.get(pair, 0) + variance[0]
        return abundance.averaged(rows, linear, covariances)
