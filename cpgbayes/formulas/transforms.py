"""Transforms that learn from the training rows and apply the same to new rows.

Each class takes the training values, their frequencies and the formula's settings, and raises
`ValueError` with a reason if it cannot use them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cpgbayes import limits

if TYPE_CHECKING:
    from scipy import interpolate

# One knot, or several as c(...) gives them.
type Knots = float | tuple[float, ...]


def _whole_number(name: str, value: object, least: int, most: int) -> int:
    if not isinstance(value, int | float) or not least <= value <= most or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {most}")
    return int(value)


def _quantiles(x: np.ndarray, frequency: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """R's default quantiles (type 7), of the values repeated by their frequencies."""
    order = np.argsort(x)
    cumulative = np.cumsum(frequency[order])

    def order_statistic(rank: np.ndarray) -> np.ndarray:
        position = np.searchsorted(cumulative, rank, "right").clip(max=len(x) - 1)
        return x[order[position]]

    rank = max(cumulative[-1] - 1, 0) * probabilities  # counted from 0, and fractional
    below = order_statistic(np.floor(rank))
    above = order_statistic(np.floor(rank) + 1)
    return below + (rank % 1) * (above - below)


def _standard_deviation(deviations: np.ndarray, frequency: np.ndarray) -> float:
    return float(np.sqrt(frequency @ deviations**2 / (frequency.sum() - 1)))


# Each takes the values and their frequencies.
SUMMARIES: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "mean": lambda x, frequency: np.average(x, weights=frequency),
    "sd": lambda x, frequency: _standard_deviation(x - np.average(x, weights=frequency), frequency),
    "median": lambda x, frequency: _quantiles(x, frequency, np.array([0.5]))[0],
    "min": lambda x, frequency: x.min(),
    "max": lambda x, frequency: x.max(),
}


class Transform:
    """A learnt function of one numeric variable."""

    width = 1  # the number of columns that it gives
    bounds = (-np.inf, np.inf)  # new values beyond these are extrapolated

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a vector, or a matrix of `width` columns."""
        raise NotImplementedError


class Standardise(Transform):
    """R's ``scale``, which divides by n - 1."""

    def __init__(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        /,
        center: bool | float = True,
        scale: bool | float = True,
    ) -> None:
        self.center = np.average(x, weights=frequency) if center is True else float(center)
        if scale is True and center is True and x.min() == x.max():
            raise ValueError("the values are all the same")
        if isinstance(scale, bool):
            scale = _standard_deviation(x - self.center, frequency) if scale else 1.0
        self.scale = float(scale)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Centre and scale."""
        return (x - self.center) / self.scale


class Center(Standardise):
    """Subtract the mean."""

    def __init__(self, x: np.ndarray, frequency: np.ndarray, /) -> None:
        super().__init__(x, frequency, scale=False)


class Polynomial(Transform):
    """R's ``poly``: orthonormal polynomials, or with ``raw=TRUE`` plain powers.

    The Stieltjes procedure learns the coefficients of their three-term recurrence,
    ``norms[k + 1] * p[k + 1] = (x - shifts[k]) * p[k] - norms[k] * p[k - 1]``.
    """

    def __init__(
        self, x: np.ndarray, frequency: np.ndarray, /, degree: float = 1, *, raw: bool = False
    ) -> None:
        self.width = _whole_number("the degree", degree, 1, limits.POLYNOMIAL_DEGREE)
        self.raw = bool(raw)
        if self.raw:
            return
        distinct_count = len(np.unique(x[frequency > 0]))
        if distinct_count <= self.width:
            raise ValueError(f"the degree must be less than the {distinct_count} distinct values")
        self.center = frequency @ x / frequency.sum()
        self.constant = frequency.sum() ** -0.5  # the polynomial of degree 0
        self.shifts = []
        self.norms = [0.0]
        x = x - self.center
        previous = np.zeros_like(x)
        current = np.full_like(x, self.constant)
        for _ in range(self.width):
            self.shifts.append(frequency @ (x * current**2))
            following = (x - self.shifts[-1]) * current - self.norms[-1] * previous
            self.norms.append(np.sqrt(frequency @ following**2))
            previous = current
            current = following / self.norms[-1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the polynomials at `x`, with shape (rows, degree)."""
        if self.raw:
            return x[:, None] ** np.arange(1, self.width + 1)
        x = x - self.center
        result = np.empty((len(x), self.width))
        previous = np.zeros_like(x)
        current = np.full_like(x, self.constant)
        for k, shift in enumerate(self.shifts):
            following = (x - shift) * current - self.norms[k] * previous
            previous = current
            current = following / self.norms[k + 1]
            result[:, k] = current
        return result


class BSpline(Transform):
    """R's ``bs``: B-splines with inner knots at quantiles."""

    def __init__(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        /,
        df: float | None = None,
        knots: Knots | None = None,
        degree: float = 3,
        intercept: bool = False,
        Boundary_knots: tuple[float, ...] | None = None,
    ) -> None:
        self.degree = _whole_number("the degree", degree, 1, limits.POLYNOMIAL_DEGREE)
        # B-splines sum to one, so the first is left out beside the model's intercept.
        self.first_column = 0 if intercept else 1
        least_columns = self.degree + 1 - self.first_column
        self.set_knots(x, frequency, df, knots, Boundary_knots, least_columns)

    def set_knots(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        df: float | None,
        knots: Knots | np.ndarray | None,
        boundary_knots: tuple[float, ...] | None,
        least_columns: int,
    ) -> None:
        """Set the knots of a basis that has `least_columns`, and one more for each inner knot."""
        used = frequency > 0
        x = x[used]
        frequency = frequency[used]
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if not low < high:
            raise ValueError("the values, or the boundary knots, are all the same")
        self.bounds = (low, high)
        if knots is None:
            columns = least_columns
            if df is not None:
                columns = _whole_number("df", df, least_columns, limits.SPLINE_COLUMNS)
            probabilities = np.linspace(0, 1, columns - least_columns + 2)[1:-1]
            inside = (x >= low) & (x <= high)
            knots = _quantiles(x[inside], frequency[inside], probabilities)
        inner = np.sort(np.array(knots, dtype=float, ndmin=1))
        if not ((inner > low) & (inner < high)).all():
            raise ValueError(
                f"the knots must lie strictly between {low:g} and {high:g}; "
                "lower df, or choose them with knots=c(...)"
            )
        columns = least_columns + len(inner)
        self.width = _whole_number("the number of columns", columns, 1, limits.SPLINE_COLUMNS)
        self.knots = np.r_[[low] * (self.degree + 1), inner, [high] * (self.degree + 1)]

    def basis(self) -> "interpolate.BSpline":
        """Return the B-splines as one SciPy spline with a value per column."""
        from scipy import interpolate  # slow to import

        size = len(self.knots) - self.degree - 1
        coefficients = np.eye(size)[:, self.first_column :]
        return interpolate.BSpline(self.knots, coefficients, self.degree)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the B-splines at `x`, with shape (rows, width)."""
        return self.basis()(x)


class NaturalSpline(BSpline):
    """R's ``ns``: cubic splines that are straight lines beyond the boundary knots."""

    def __init__(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        /,
        df: float | None = None,
        knots: Knots | None = None,
        intercept: bool = False,
        Boundary_knots: tuple[float, ...] | None = None,
    ) -> None:
        self.degree = 3
        self.first_column = 0 if intercept else 1
        least_columns = 2 - self.first_column  # with no inner knots, it is a straight line
        self.set_knots(x, frequency, df, knots, Boundary_knots, least_columns)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the combinations of B-splines that have no curvature at the ends."""
        basis = self.basis()
        end_curvatures = basis(self.bounds, nu=2)  # (2, B-splines)
        null_space = np.linalg.qr(end_curvatures.T, mode="complete").Q[:, 2:]
        # Beyond a boundary knot, follow the tangent there.
        clipped = x.clip(*self.bounds)
        extended = basis(clipped) + (x - clipped)[:, None] * basis(clipped, nu=1)
        return extended @ null_space


TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "scale": Standardise,
    "center": Center,
    "poly": Polynomial,
    "bs": BSpline,
    "ns": NaturalSpline,
}
