"""From the training rows to a basis that is centred, orthogonal and free of units."""

from typing import Any

import numpy as np

from cpgbayes.formulas.splines.basis import Basis, Functions, distinct_rows, evaluate_in_parts
from cpgbayes.formulas.splines.cubic import Splines, cardinal_splines, wrap
from cpgbayes.formulas.splines.settings import Settings, smooth_settings, tensor_settings
from cpgbayes.formulas.splines.thin_plate import thin_plate_curves, thin_plate_surfaces

_ALIASED = 1e-7  # the share of a column that the earlier ones leave, below which it repeats them


def learn_basis(
    x: np.ndarray,
    frequency: np.ndarray,
    *,
    tensor: bool,
    bs: Any = None,
    k: Any = None,
    knots: Any = None,
    centred: bool = True,
) -> Basis:
    """Build the basis of `s` or, with `tensor`, of `te` (Wood 2006).

    Parameters
    ----------
    x : ndarray, shape (rows, variables)
    frequency : ndarray, shape (rows,)
        How many records each row stands for.
    tensor : bool
    bs, k, knots
        As in mgcv. A tensor product takes one of each or a pair; one flat list of knots goes to
        its cyclic margin.
    centred : bool
        Whether every column sums to zero over the records. If not, the first is the constant.

    Raises
    ------
    ValueError
        With a reason that the caller puts after the term's name.
    """
    x, frequency = np.asarray(x, dtype=float), np.asarray(frequency, dtype=float)
    margins = (
        tensor_settings(x.shape[1], bs, k, knots)
        if tensor
        else [smooth_settings(x.shape[1], bs, k, knots)]
    )
    if not np.isfinite(x).all():
        raise ValueError("some values are missing or infinite")
    # Summing in order of size makes the result the same, to the bit, for any order of rows.
    rows = np.argsort(frequency)[np.count_nonzero(frequency <= 0) :]
    points, places = distinct_rows(x[rows])
    shares = np.bincount(places, frequency[rows])
    functions, penalties = _penalised_functions(points, margins)
    mixing, penalties = _standardise(
        _gram_root(functions, points, shares / shares.sum()), penalties
    )
    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    bounds[[i for i, margin in enumerate(margins) if margin.bs == "cc"]] = -np.inf, np.inf
    return Basis(functions, mixing[:, int(centred) :].copy(), penalties, bounds)


def _penalised_functions(
    points: np.ndarray, margins: list[Settings]
) -> tuple[Functions, np.ndarray]:
    """Return functions whose penalties are diagonal, the constant first, and those diagonals."""
    if len(margins) == 2:
        sides = []
        for column, margin, which in zip(points.T, margins, ("first", "second"), strict=True):
            values = np.unique(column)
            splines = _splines(values, margin, f"distinct values of the {which} variable")
            if margin.bs == "tp":
                splines = splines.by_values(np.linspace(values[0], values[-1], margin.k))
            sides.append(splines.diagonalised())
        (first, across), (second, up) = sides
        return (first, second), np.array([np.repeat(across, len(up)), np.tile(up, len(across))])
    if points.shape[1] == 2:
        _check_enough(len(points), margins[0].k, "distinct points")
        surfaces, penalty = thin_plate_surfaces(points, margins[0].k)
        return surfaces, penalty[None]
    curves, penalty = _splines(points[:, 0], margins[0], "distinct values").diagonalised()
    return (curves,), penalty[None]


def _splines(values: np.ndarray, margin: Settings, what: str) -> Splines:
    bs, k, knots = margin
    if bs == "cc" and knots is not None:
        values = wrap(values, knots[0], knots[-1])
        if len(np.unique(np.where(values == knots[-1], knots[0], values))) < 2:
            raise ValueError("the values are all at one place in the cycle")
        values, what = np.union1d(values, knots[[0, -1]]), f"{what}, counting the cycle's ends"
    _check_enough(len(values), k, what)
    if bs == "tp":
        return thin_plate_curves(values, k)
    if knots is None or len(knots) < k:
        knots = np.interp(np.linspace(0, len(values) - 1, k), np.arange(len(values)), values)
    return cardinal_splines(knots, cyclic=bs == "cc")


def _check_enough(count: int, k: int, what: str) -> None:
    if count < k:
        remedy = f"set k={count} or less" if count >= 4 else "use a line or a factor instead"
        raise ValueError(f"k={k} needs at least {k} {what}, and the data have {count}; {remedy}")


def _gram_root(functions: Functions, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a small matrix whose columns have the functions' mean products over the records."""
    parts: list[np.ndarray] = []
    for rows, values in evaluate_in_parts(functions, points):
        parts = [np.linalg.qr(np.vstack([*parts, np.sqrt(shares[rows, None]) * values]), "r")]
    return np.pad(parts[0], ((0, parts[0].shape[1] - len(parts[0])), (0, 0)))


def _standardise(root: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixing of functions into the basis's columns, and the columns' penalties.

    Adding an unpenalised function to a penalised one changes neither the space nor the penalty.
    """
    free = ~penalties.any(axis=0)
    count, order = np.count_nonzero(free), np.argsort(~free, kind="stable")
    root = np.linalg.qr(root[:, order], "r")
    root *= np.where(np.diag(root) < 0, -1, 1)[:, None]
    lines, overlap, rest = root[:count, :count], root[:count, count:], root[count:, count:]
    if (np.diag(lines) <= _ALIASED * np.linalg.norm(lines, axis=0)).any():
        raise ValueError("one variable follows from the other; smooth just one of them")
    penalties, squares = penalties[:, ~free], (rest**2).sum(axis=0)
    if len(penalties) == 2:  # with the other's sigma at zero, each sigma gives as large a curve
        alone = penalties[::-1] == 0
        penalties *= [
            [(squares[own] / row[own]).sum()] for own, row in zip(alone, penalties, strict=True)
        ]
    total = penalties.sum(axis=0)
    scaling = np.diag(1 / np.sqrt(total * (squares / total).sum()))
    if len(penalties) == 1:
        scaling = scaling @ np.linalg.svd(rest @ scaling)[2].T
    mixing = np.zeros_like(root)
    mixing[order[:count], :count] = inverse = np.linalg.inv(lines)
    mixing[order[:count], count:] = -inverse @ overlap @ scaling
    mixing[order[count:], count:] = scaling
    return mixing, penalties / total
