"""From the training rows to a basis that is centred, orthogonal and free of units."""

import numpy as np

from cpgbayes.formulas.splines.basis import Basis, Functions, distinct_rows, evaluate_in_parts
from cpgbayes.formulas.splines.cubic import Curves, Splines, cardinal_splines, wrap
from cpgbayes.formulas.splines.settings import THIN_PLATES, Margin, smooth_settings, tensor_settings
from cpgbayes.formulas.splines.thin_plate import thin_plate_curves, thin_plate_surfaces

_ALIASED = 1e-7  # the share of a column that the earlier ones leave, below which it repeats them
# The penalty of a shrunk straight line, over that of the smoothest curve of the same size.
_SHRINKAGE = 0.1


def learn_basis(
    x: np.ndarray,
    frequency: np.ndarray,
    *,
    tensor: bool,
    bs: object = None,
    k: object = None,
    knots: object = None,
    centred: bool = True,
) -> Basis:
    """Build the basis of `s` or, with `tensor`, of `te` (Wood 2006).

    Parameters
    ----------
    x : ndarray, shape (rows, variables)
    frequency : ndarray, shape (rows,)
        How many records each row stands for.
    tensor : bool
        Whether it is a tensor product.
    bs, k, knots
        As in mgcv. A tensor product takes one of each or a pair; one flat list of knots goes to
        its cyclic margin.
    centred : bool
        Whether every column sums to zero over the records. If not, the first is the constant.

    Returns
    -------
    Basis

    Raises
    ------
    ValueError
        With a reason that the caller puts after the term's name.
    """
    x = np.asarray(x, dtype=float)
    frequency = np.asarray(frequency, dtype=float)
    if tensor:
        margins = tensor_settings(x.shape[1], bs, k, knots)
    else:
        margins = [smooth_settings(x.shape[1], bs, k, knots)]
    if not np.isfinite(x).all():
        raise ValueError("some values are missing or infinite")
    # Summing in order of size makes the result the same, to the bit, for any order of rows.
    unused_rows = np.count_nonzero(frequency <= 0)
    rows = np.argsort(frequency)[unused_rows:]
    points, point_of_row = distinct_rows(x[rows])
    records = np.bincount(point_of_row, frequency[rows])

    functions, penalties = _penalised_functions(points, margins)
    root = _gram_root(functions, points, shares=records / records.sum())
    mixing, penalties = _standardise(root, penalties)
    if centred:  # the other columns are orthogonal to the constant, so they sum to zero
        mixing = mixing[:, 1:]
    if margins[0].bs == "ts":
        mixing, penalties = _with_shrinkage(mixing, penalties.shape[1], root)

    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    for variable, margin in enumerate(margins):
        if margin.bs == "cc":  # a cycle is never extrapolated
            bounds[variable] = -np.inf, np.inf
    return Basis(functions, mixing.copy(), penalties, bounds)


def _penalised_functions(points: np.ndarray, margins: list[Margin]) -> tuple[Functions, np.ndarray]:
    """Return functions whose penalties are diagonal, the constant first, and those diagonals.

    The diagonals have shape (margins, functions).
    """
    if len(margins) == 2:
        first, first_penalty = _tensor_margin(points[:, 0], margins[0], "first")
        second, second_penalty = _tensor_margin(points[:, 1], margins[1], "second")
        # The diagonals of the Kronecker products of S1 with I, and of I with S2.
        penalties = [
            np.repeat(first_penalty, len(second_penalty)),
            np.tile(second_penalty, len(first_penalty)),
        ]
        return (first, second), np.array(penalties)
    if points.shape[1] == 2:
        _check_enough(len(points), margins[0].k, "distinct points")
        surfaces, penalty = thin_plate_surfaces(points, margins[0].k)
        return surfaces, penalty[None]
    curves, penalty = _splines(points[:, 0], margins[0], "distinct values").diagonalised()
    return (curves,), penalty[None]


def _tensor_margin(column: np.ndarray, margin: Margin, ordinal: str) -> tuple[Curves, np.ndarray]:
    """Return the curves of one variable of a tensor product, and their diagonal penalty."""
    values = np.unique(column)
    splines = _splines(values, margin, f"distinct values of the {ordinal} variable")
    if margin.bs == "tp":  # the coefficients of cubic splines are values already
        splines = splines.by_values(np.linspace(values[0], values[-1], margin.k))
    return splines.diagonalised()


def _splines(values: np.ndarray, margin: Margin, what: str) -> Splines:
    """Return the splines for sorted distinct `values`, which messages call `what`."""
    bs, k, knots = margin
    if bs == "cc" and knots is not None:
        values = wrap(values, knots[0], knots[-1])
        if len(np.unique(np.where(values == knots[-1], knots[0], values))) < 2:
            raise ValueError("the values are all at one place in the cycle")
        values = np.union1d(values, knots[[0, -1]])
        what = f"{what}, counting the cycle's ends"
    _check_enough(len(values), k, what)
    if bs in THIN_PLATES:
        return thin_plate_curves(values, k)
    if knots is None or len(knots) < k:
        # At even quantiles of the distinct values, as mgcv places them.
        knots = np.interp(np.linspace(0, len(values) - 1, k), np.arange(len(values)), values)
    return cardinal_splines(knots, cyclic=bs == "cc")


def _check_enough(count: int, k: int, what: str) -> None:
    if count < k:
        remedy = f"set k={count} or less" if count >= 4 else "use a line or a factor instead"
        raise ValueError(f"k={k} needs at least {k} {what}, and the data have {count}; {remedy}")


def _gram_root(functions: Functions, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a square R for which R'R holds the functions' mean products over the records.

    It is the triangle of a QR decomposition of their weighted values, updated a few rows at a time.
    """
    root = None
    for rows, values in evaluate_in_parts(functions, points):
        weighted = np.sqrt(shares[rows, None]) * values
        root = np.linalg.qr(weighted if root is None else np.vstack([root, weighted]), "r")
    assert root is not None
    missing_rows = root.shape[1] - root.shape[0]  # if there are fewer points than functions
    return np.pad(root, ((0, missing_rows), (0, 0)))


def _standardise(root: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixing of functions into the basis's columns, and the columns' penalties.

    Over the records, the unpenalised columns become orthonormal, and the penalised ones orthogonal
    to them. That costs nothing: adding an unpenalised function to a penalised one changes neither
    the space nor the penalty. `Basis` gives the scale of the penalised columns.

    Parameters
    ----------
    root : ndarray, shape (functions, functions)
        From `_gram_root`.
    penalties : ndarray, shape (margins, functions)
    """
    is_unpenalised = ~penalties.any(axis=0)
    count = np.count_nonzero(is_unpenalised)
    order = np.argsort(~is_unpenalised, kind="stable")  # the unpenalised first
    root = np.linalg.qr(root[:, order], "r")
    root *= np.where(np.diag(root) < 0, -1, 1)[:, None]
    unpenalised_root = root[:count, :count]
    overlap = root[:count, count:]
    residual_root = root[count:, count:]  # of the penalised functions, less their overlap
    lengths = np.linalg.norm(unpenalised_root, axis=0)
    if (np.diag(unpenalised_root) <= _ALIASED * lengths).any():
        raise ValueError("one variable follows from the other; smooth just one of them")

    penalties = penalties[:, ~is_unpenalised]
    mean_squares = (residual_root**2).sum(axis=0)
    if len(penalties) == 2:
        penalties = _balance_margins(penalties, mean_squares)
    # With every sigma at 1 a coefficient has variance 1 / total, which gives this mean square.
    total = penalties.sum(axis=0)
    expected_mean_square = (mean_squares / total).sum()
    scaling = np.diag(1 / np.sqrt(total * expected_mean_square))
    if len(penalties) == 1:
        # The penalty is now the identity, so a rotation can make the columns orthogonal too.
        scaling = scaling @ np.linalg.svd(residual_root @ scaling).Vh.T

    inverse = np.linalg.inv(unpenalised_root)
    mixing = np.zeros_like(root)
    mixing[order[:count], :count] = inverse
    mixing[order[:count], count:] = -inverse @ overlap @ scaling
    mixing[order[count:], count:] = scaling
    return mixing, penalties / total


def _with_shrinkage(
    mixing: np.ndarray, penalised: int, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Penalise the free columns a little too, so that the whole curve can vanish.

    This is the shrinkage of Marra & Wood (2011), with the penalty's eigenvalues taken against the
    curves' mean squares over the records. `root` is from `_gram_root`.
    """
    free = mixing.shape[1] - penalised
    sizes = np.linalg.norm(root @ mixing, axis=0)  # each column's root mean square
    scaling = np.ones(len(sizes))
    scaling[:free] = sizes[free:].max() / np.sqrt(_SHRINKAGE) / sizes[:free]
    # As for any basis, the curve's expected mean square is 1 when sigma is.
    scaling /= np.linalg.norm(sizes * scaling)
    return mixing * scaling, np.ones((1, len(sizes)))


def _balance_margins(penalties: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """Scale two penalties so that either sigma, with the other at zero, gives as large a curve."""
    balanced = penalties.copy(order="K")
    for margin, other in ((0, 1), (1, 0)):
        only_this_margin = penalties[other] == 0
        variances = mean_squares[only_this_margin] / penalties[margin, only_this_margin]
        balanced[margin] *= variances.sum()
    return balanced
