"""The true Hessian at the end of a search.

It is found along axes in which the approximate Hessian is the identity, so each is well scaled.
Among many coefficients it is worked out (`Objective.refinement`), and checked by two differences of
the gradient in random directions. Each other axis takes one difference, and independent parts of
the model share theirs. So do the terms' parameters of different blocks, such as the sigmas of the
ages. Flat axes keep their approximate curvature, which differences would drown in rounding.
"""

from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from cpgbayes.inference.laplace.blocks import NO_BLOCK
from cpgbayes.inference.laplace.newton import (
    FLAT_REACH,
    Objective,
    Point,
    Refinement,
    made_positive,
    principal_axes,
)
from cpgbayes.progress import progress
from cpgbayes.threads import available_cores, map_in_order

# In standard errors.
_DIFFERENCE_STEP = 1e-3
_PROBES = 2
# The probes estimate the Frobenius norm of a Hessian's relative error. Under the first of these it
# needs no refinement, and under the second no more of it: every standard error is within half that.
_NEGLIGIBLE_ERROR = 2e-4
_SMALL_ERROR = 2e-3
# Otherwise it is refined with so many sketches in turn, until the root mean square of the errors
# along its axes is under the bound. The typical standard error is then within half of that.
_SKETCHES = (16, 128)
_SMALL_TYPICAL_ERROR = 4e-3


class Measured(NamedTuple):
    """The Hessian, and a direction in which it curves down if there is one."""

    hessian: np.ndarray
    downhill: np.ndarray | None


class _Axes(NamedTuple):
    """Axes as the `columns` of a matrix.

    Attributes
    ----------
    columns : numpy.ndarray, shape (size, size)
    parts, blocks : numpy.ndarray of int, shape (size,)
        The independent part of each, and its block if only that block's parameters move along it.
    is_refined : numpy.ndarray of bool, shape (size,)
        Whether only refined coordinates move along it.
    """

    columns: np.ndarray
    parts: np.ndarray
    blocks: np.ndarray
    is_refined: np.ndarray


def true_hessian(objective: Objective, point: Point, approximate: np.ndarray) -> Measured:
    """Measure the Hessian, given the objective's `approximate` curvature at the point."""
    size = len(approximate)
    refinement = objective.refinement(point)
    is_refined = np.zeros(size, dtype=bool) if refinement is None else refinement.is_refined
    axes = _axes(objective, approximate, is_refined)
    differences = _Differences(objective, point, axes)

    identity = np.eye(size)
    whitened = np.eye(size)
    is_known = np.zeros(size, dtype=bool)
    to_measure = np.flatnonzero(~axes.is_refined)
    probed = _probed_axes(objective, axes)
    probes = np.zeros((_PROBES if len(probed) else 0, size))
    probes[:, probed] = np.random.default_rng(0).choice([-1.0, 1.0], (len(probes), len(probed)))
    products = differences.products(np.vstack([probes, identity[to_measure]]))
    of_probes, of_axes = np.split(products, [len(probes)])

    if refinement is not None and len(probed):
        columns = axes.columns[np.ix_(is_refined, probed)]
        block = _checked_block(refinement, columns, probes[:, probed], of_probes[:, probed])
        if block is None:
            to_measure = np.r_[to_measure, probed]
            of_axes = np.vstack([of_axes, differences.products(identity[probed])])
        else:
            whitened[np.ix_(probed, probed)] = block
            is_known[probed] = True
    succeeded = ~np.isnan(of_axes).any(axis=1)
    whitened[to_measure[succeeded]] = of_axes[succeeded]
    whitened[np.ix_(is_known, ~is_known)] = whitened[np.ix_(~is_known, is_known)].T
    # Blocks moved together, so their effects on the shared axes are read from those axes' moves.
    is_local = axes.blocks != NO_BLOCK
    is_shared = ~is_local & ~axes.is_refined
    whitened[np.ix_(is_local, is_shared)] = whitened[np.ix_(is_shared, is_local)].T
    is_known[to_measure[succeeded]] = True
    symmetric = np.where(is_known[:, None] & is_known, (whitened + whitened.T) / 2, identity)

    curvatures, directions = np.linalg.eigh(symmetric)
    # Each bound that holds the point may hide one direction that curves down.
    on_bound = (point.x <= objective.lower) | (point.x >= objective.upper)
    is_saddle = (curvatures < -1e-3).sum() > on_bound.sum()
    dual = np.linalg.inv(axes.columns).T
    downhill = axes.columns @ directions[:, 0] if is_saddle else None
    return Measured(dual @ symmetric @ dual.T, downhill)


def _axes(objective: Objective, hessian: np.ndarray, is_refined: np.ndarray) -> _Axes:
    """Return each part's axes among its refined coordinates, its blocks', and then the rest."""
    identity = np.eye(len(hessian))

    def whitened(basis: np.ndarray) -> np.ndarray:
        on_basis = [basis.T @ matrix @ basis for matrix in (hessian, objective.metric)]
        rotation, curvatures = principal_axes(*on_basis)
        return basis @ rotation / np.sqrt(made_positive(curvatures))

    columns = [identity[:, :0]]
    parts: list[int] = []
    blocks: list[int] = []
    is_refined_axis: list[bool] = []
    is_local = objective.blocks != NO_BLOCK
    for part in np.unique(objective.parts):
        in_part = objective.parts == part
        refined = whitened(identity[:, in_part & is_refined])
        local_blocks = np.sort(objective.blocks[in_part & is_local])
        local = [whitened(identity[:, objective.blocks == x]) for x in np.unique(local_blocks)]
        # Along the other axes, all those coordinates keep to their best values. The approximate
        # Hessian has nothing between coefficients and terms, or between blocks.
        earlier = np.hstack([refined, *local])
        others = identity[:, in_part & ~is_refined & ~is_local]
        others = whitened(others - earlier @ (earlier.T @ hessian @ others))
        columns += [earlier, others]
        parts += [part] * in_part.sum()
        blocks += [NO_BLOCK] * refined.shape[1] + [*local_blocks] + [NO_BLOCK] * others.shape[1]
        is_refined_axis += [True] * refined.shape[1]
        is_refined_axis += [False] * (in_part.sum() - refined.shape[1])
    marks = np.array(is_refined_axis, dtype=bool)
    return _Axes(np.hstack(columns), np.array(parts), np.array(blocks, dtype=int), marks)


def _probed_axes(objective: Objective, axes: _Axes) -> np.ndarray:
    """Return the refined axes that are not flat."""
    refined = np.flatnonzero(axes.is_refined)
    # A reach takes a pass over the rows, so each axis's is found only if their sum's is large.
    if not len(refined) or objective.reach(axes.columns[:, refined].sum(axis=1)) < FLAT_REACH / 4:
        return refined
    return refined[[objective.reach(axes.columns[:, axis]) <= FLAT_REACH for axis in refined]]


def _checked_block(
    refinement: Refinement, columns: np.ndarray, probes: np.ndarray, products: np.ndarray
) -> np.ndarray | None:
    """Return the Hessian among some axes, once it agrees with the probes' true `products`."""
    if np.isnan(products).any():
        return None
    identity = np.eye(probes.shape[1])

    def error(block: np.ndarray) -> float:
        return np.linalg.norm(probes @ block - products, axis=1).max()

    if error(identity) < _NEGLIGIBLE_ERROR:
        return identity
    looser = _SMALL_TYPICAL_ERROR * np.sqrt(len(identity))
    for sketches, bound in [(1, _SMALL_ERROR), *((count, looser) for count in _SKETCHES)]:
        block = identity + columns.T @ refinement.estimate(sketches) @ columns
        if error(block) < bound:
            return block
    return None


class _Move(NamedTuple):
    """A small change of x, `length` times the share that one part has of direction `number`.

    If only the parameters of one block move, it has that `block`'s number.
    """

    number: int
    part: int
    block: int
    length: float
    change: np.ndarray


class _Differences:
    """Forward differences of the gradient around a point, in the coordinates of some axes."""

    def __init__(self, objective: Objective, point: Point, axes: _Axes) -> None:
        self._objective = objective
        self._point = point
        self._axes = axes

    def products(self, directions: np.ndarray) -> np.ndarray:
        """Return the Hessian times each row of `directions`; NaN for one that is flat or fails.

        A direction within one block has nothing of use along the axes that blocks share.
        """
        products = np.zeros(directions.shape)
        by_part = []
        for part in np.unique(self._axes.parts):
            in_part = self._axes.parts == part
            moves = []
            for number in np.flatnonzero(directions[:, in_part].any(axis=1)):
                move = self._move(int(number), part, directions[number] * in_part)
                if move is None:
                    products[number] = np.nan
                else:
                    moves.append(move)
            by_part.append(_in_turns(moves))

        # One evaluation serves a turn of every part.
        batches = [list(chain(*turns)) for turns in zip_longest(*by_part, fillvalue=())]
        threads = available_cores() if self._objective.is_slow else 1
        changes = map_in_order(self._gradient_change, batches, threads)
        with progress("Standard errors", len(batches)) as advance:
            for batch, of_moves in zip(batches, changes, strict=True):
                for move, change in zip(batch, of_moves, strict=True):
                    in_part = self._axes.parts == move.part
                    products[move.number, in_part] += change[in_part] / move.length
                advance()
        return products

    def _move(self, number: int, part: int, direction: np.ndarray) -> _Move | None:
        size = np.linalg.norm(direction)
        unit_change = self._axes.columns @ direction / size
        reach = self._objective.reach(unit_change)
        if not reach <= FLAT_REACH * size:
            return None
        step = _DIFFERENCE_STEP / max(1.0, reach)
        blocks = np.unique(self._axes.blocks[direction != 0])
        block = int(blocks[0]) if len(blocks) == 1 else NO_BLOCK
        return _Move(number, part, block, float(step / size), step * unit_change)

    def _gradient_change(self, moves: list[_Move]) -> np.ndarray:
        """Return the gradient's change for each of some moves, from the other side if need be."""
        point = self._point
        change = np.sum([move.change for move in moves], axis=0)
        for sign in (1, -1):
            moved = self._objective.evaluate(point.x + sign * change)
            if moved is None:
                continue
            by_move = [
                moved.gradient - point.gradient
                if move.block == NO_BLOCK
                else self._objective.change_from_block(point, moved, move.block)
                for move in moves
            ]
            return sign * np.array(by_move) @ self._axes.columns
        return np.full((len(moves), len(change)), np.nan)


def _in_turns(moves: list[_Move]) -> list[Sequence[_Move]]:
    """Return one part's moves in turns: each that blocks share alone, then one of every block."""
    turns: list[Sequence[_Move]] = [[move] for move in moves if move.block == NO_BLOCK]
    by_block: dict[int, list[_Move]] = {}
    for move in moves:
        if move.block != NO_BLOCK:
            by_block.setdefault(move.block, []).append(move)
    return turns + [[move for move in turn if move] for turn in zip_longest(*by_block.values())]
