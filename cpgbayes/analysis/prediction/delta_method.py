"""The delta method: functions of the predictors, linearised in the state."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cpgbayes.description import Rows, Structure
from cpgbayes.scales import Scale

_STEP = 1e-5

OfPredictors = Callable[[list[np.ndarray]], np.ndarray]


def predictors_at(structure: Structure, rows: Rows, point: np.ndarray) -> list[np.ndarray]:
    """Return each predictor at one state, shaped (rows,)."""
    return [np.broadcast_to(x[0], len(rows)) for x in structure.linear(rows, point[None])]


def predictor_derivatives(
    structure: Structure, function: OfPredictors, linear: list[np.ndarray]
) -> list[np.ndarray]:
    """Return each row's derivative of `function` in each predictor, by central differences."""
    derivatives = []
    for slot, predictor in enumerate(structure.predictors):
        step = _STEP * predictor.unit
        up = function([*linear[:slot], linear[slot] + step, *linear[slot + 1 :]])
        down = function([*linear[:slot], linear[slot] - step, *linear[slot + 1 :]])
        # Two equal infinities differ by nothing, not by NaN.
        derivatives.append(np.where(up == down, 0.0, (up - down) / (2 * step)))
    return derivatives


def state_matrices(rows: Rows, point: np.ndarray) -> list[sparse.csr_array]:
    """Return each predictor's derivatives in the state, through years ahead of a series too."""
    matrices = list(rows.matrices)
    for term, matrix, cells in rows.unseen:
        derivatives = term.extension_jacobian(cells, point)
        if derivatives is not None:
            matrices[term.slot] = matrices[term.slot] + matrix @ derivatives
    return matrices


def jacobian(matrices: list[sparse.csr_array], derivatives: list[np.ndarray]) -> sparse.csr_array:
    """Carry derivatives in the predictors back to the state."""
    parts = [
        sparse.diags_array(by_row) @ matrix
        for by_row, matrix in zip(derivatives, matrices, strict=True)
    ]
    return sparse.csr_array(sum(parts[1:], parts[0]))


def wald_table(
    estimate: np.ndarray,
    working_se: np.ndarray,
    scale: Scale,
    z: float,
    unbounded: tuple[np.ndarray, np.ndarray],
) -> dict[str, np.ndarray]:
    """Return ``estimate``, ``se``, ``lower`` and ``upper``, given a standard error on `scale`.

    `unbounded` says which values the likelihood leaves without a bound, and to which side they
    run. A value that has reached an end of its range is among them.
    """
    has_no_bound, sign = unbounded
    with np.errstate(all="ignore"):
        working = scale.working(estimate)
        has_no_bound = has_no_bound | ~np.isfinite(working) & ~np.isnan(estimate)
        limit = np.where(sign < 0, scale.lower, scale.upper)
        return {
            "estimate": np.where(sign == 0, estimate, limit),
            "se": np.where(has_no_bound, np.inf, np.abs(scale.slope(working)) * working_se),
            "lower": np.where(has_no_bound, scale.lower, scale.natural(working - z * working_se)),
            "upper": np.where(has_no_bound, scale.upper, scale.natural(working + z * working_se)),
        }
