"""Transforms that learn from the training rows and apply the same to new rows.

Each class takes the training values, their frequencies and the formula's settings, and raises
`ValueError` with a reason if it cannot use them.
"""

from typing import Any

import numpy as np

from cpgbayes import limits


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | float) or not least <= value <= most or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {most}")
    return int(value)


def _quantiles(x: np.ndarray, frequency: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """R's default quantiles, of the values repeated by their frequencies."""
    order = np.argsort(x)
    ends = np.cumsum(frequency[order])
    place = max(ends[-1] - 1, 0) * levels
    below, above = (
        x[order[np.searchsorted(ends, np.floor(place) + step, "right").clip(max=len(x) - 1)]]
        for step in (0, 1)
    )
    return below + (place % 1) * (above - below)


def _spread(deviations: np.ndarray, frequency: np.ndarray) -> float:
    return float(np.sqrt(frequency @ deviations**2 / (frequency.sum() - 1)))


SUMMARIES = {
    "mean": lambda x, frequency: np.average(x, weights=frequency),
    "sd": lambda x, frequency: _spread(x - np.average(x, weights=frequency), frequency),
    "median": lambda x, frequency: _quantiles(x, frequency, np.array([0.5]))[0],
    "min": lambda x, frequency: x.min(),
    "max": lambda x, frequency: x.max(),
}


class Transform:
    """A learnt function of one numeric variable."""

    width = 1
    bounds = (-np.inf, np.inf)  # new values beyond these are extrapolated

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a vector, or a matrix of `width` columns."""
        raise NotImplementedError


class Scale(Transform):
    """R's ``scale``, which divides by n - 1."""

    def __init__(
        self, x: np.ndarray, frequency: np.ndarray, /, center: Any = True, scale: Any = True
    ) -> None:
        self.center = np.average(x, weights=frequency) if center is True else float(center)
        if scale is True and center is True and x.min() == x.max():
            raise ValueError("the values are all the same")
        if isinstance(scale, bool):
            scale = _spread(x - self.center, frequency) if scale else 1.0
        self.scale = float(scale)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Centre and scale."""
        return (x - self.center) / self.scale


class Center(Scale):
    """Subtract the mean."""

    def __init__(self, x: np.ndarray, frequency: np.ndarray, /) -> None:
        super().__init__(x, frequency, scale=False)


class Polynomial(Transform):
    """R's ``poly``: orthonormal polynomials by their three-term recurrence, or raw powers."""

    def __init__(
        self, x: np.ndarray, frequency: np.ndarray, /, degree: Any = 1, *, raw: Any = False
    ) -> None:
        self.width = _whole("the degree", degree, 1, limits.POLYNOMIAL_DEGREE)
        self.raw = bool(raw)
        if self.raw:
            return
        if (count := len(np.unique(x[frequency > 0]))) <= self.width:
            raise ValueError(f"the degree must be less than the {count} distinct values")
        self.center = frequency @ x / frequency.sum()
        self.constant = frequency.sum() ** -0.5
        self.shifts, self.norms = [], [0.0]
        x = x - self.center
        before, current = np.zeros_like(x), np.full_like(x, self.constant)
        for _ in range(self.width):
            self.shifts.append(frequency @ (x * current**2))
            following = (x - self.shifts[-1]) * current - self.norms[-1] * before
            self.norms.append(np.sqrt(frequency @ following**2))
            before, current = current, following / self.norms[-1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a column per degree."""
        if self.raw:
            return x[:, None] ** np.arange(1, self.width + 1)
        x = x - self.center
        result = np.empty((len(x), self.width))
        before, current = np.zeros_like(x), np.full_like(x, self.constant)
        for k, shift in enumerate(self.shifts):
            following = (x - shift) * current - self.norms[k] * before
            before, current = current, following / self.norms[k + 1]
            result[:, k] = current
        return result


class BSpline(Transform):
    """R's ``bs``: B-splines with inner knots at quantiles."""

    def __init__(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        /,
        df: Any = None,
        knots: Any = None,
        degree: Any = 3,
        intercept: Any = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.degree = _whole("the degree", degree, 1, limits.POLYNOMIAL_DEGREE)
        self.first = 0 if intercept else 1
        self.place_knots(x, frequency, df, knots, Boundary_knots, self.degree + 1 - self.first)

    def place_knots(
        self, x: np.ndarray, frequency: np.ndarray, df: Any, knots: Any, ends: Any, least: int
    ) -> None:
        """Set the knots of a basis that has `least` columns without inner knots."""
        x, frequency = x[frequency > 0], frequency[frequency > 0]
        low, high = self.bounds = (x.min(), x.max()) if ends is None else tuple(sorted(ends))
        if not low < high:
            raise ValueError("the values, or the boundary knots, are all the same")
        if knots is None:
            count = 0 if df is None else _whole("df", df, least, limits.SPLINE_COLUMNS) - least
            inside = (x >= low) & (x <= high)
            knots = _quantiles(x[inside], frequency[inside], np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(np.array(knots, dtype=float, ndmin=1))
        if not ((inner > low) & (inner < high)).all():
            raise ValueError(
                f"the knots must lie strictly between {low:g} and {high:g}; "
                "lower df, or choose them with knots=c(...)"
            )
        self.width = _whole("the number of columns", least + len(inner), 1, limits.SPLINE_COLUMNS)
        self.knots = np.r_[[low] * (self.degree + 1), inner, [high] * (self.degree + 1)]

    def basis(self) -> Any:
        """Return the B-splines as one SciPy spline with a value per column."""
        from scipy.interpolate import BSpline  # slow to import

        size = len(self.knots) - self.degree - 1
        return BSpline(self.knots, np.eye(size)[:, self.first :], self.degree)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a column per B-spline."""
        return self.basis()(x)


class NaturalSpline(BSpline):
    """R's ``ns``: cubic splines that are straight lines beyond the boundary knots."""

    def __init__(
        self,
        x: np.ndarray,
        frequency: np.ndarray,
        /,
        df: Any = None,
        knots: Any = None,
        intercept: Any = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.degree = 3
        self.first = 0 if intercept else 1
        self.place_knots(x, frequency, df, knots, Boundary_knots, 2 - self.first)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the combinations of B-splines that have no curvature at the ends."""
        basis, inside = self.basis(), x.clip(*self.bounds)
        straight_ends = np.linalg.qr(basis(self.bounds, nu=2).T, mode="complete").Q[:, 2:]
        return (basis(inside) + (x - inside)[:, None] * basis(inside, nu=1)) @ straight_ends


TRANSFORMS: dict[str, Any] = {
    "scale": Scale,
    "center": Center,
    "poly": Polynomial,
    "bs": BSpline,
    "ns": NaturalSpline,
}
