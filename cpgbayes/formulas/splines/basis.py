"""A learnt basis: plain data that gives the same columns for any rows, on any machine."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cpgbayes.formulas.splines.cubic import Curves
from cpgbayes.formulas.splines.thin_plate import Surfaces

_ROWS_AT_ONCE = 512

# One set of curves is a smooth of one variable; two stand for their tensor product.
type Functions = Surfaces | tuple[Curves, ...]


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of one smooth: first the unpenalised ones, then the penalised.

    Attributes
    ----------
    functions : Surfaces or tuple of Curves
    mixing : ndarray, shape (functions, columns)
        The columns are the functions' values times `mixing`.
    penalties : ndarray, shape (1 or 2, penalised)
        The penalised coefficients have precision ``diag(sum_j penalties[j] / sigma_j**2)``.
        With every sigma at 1, the curve's expected mean square over the training rows is 1.
    bounds : ndarray, shape (variables, 2)
        The range of each variable, outside which prediction is extrapolation.
    """

    functions: Functions
    mixing: np.ndarray
    penalties: np.ndarray
    bounds: np.ndarray

    @property
    def unpenalised(self) -> int:
        """The number of leading columns that no penalty touches."""
        return self.mixing.shape[1] - self.penalties.shape[1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the basis, shape (rows, columns), at `x`, shape (rows, variables)."""
        x = np.asarray(x, dtype=float).reshape(len(x), len(self.bounds))
        points, point_of_row = distinct_rows(x)
        columns = np.empty((len(points), self.mixing.shape[1]))
        for rows, values in evaluate_in_parts(self.functions, points):
            columns[rows] = values @ self.mixing
        return columns[point_of_row]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return everything as named arrays of float64 or int64."""
        arrays = {"mixing": self.mixing, "penalties": self.penalties, "bounds": self.bounds}
        if isinstance(self.functions, Surfaces):
            return arrays | {"knots": self.functions.knots, "weights": self.functions.weights}
        arrays["cyclic"] = np.array([curves.cyclic for curves in self.functions], dtype=np.int64)
        for i, curves in enumerate(self.functions):
            arrays[f"knots_{i}"] = curves.knots
            arrays[f"values_{i}"] = curves.values
            arrays[f"slopes_{i}"] = curves.slopes
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Basis":
        """Rebuild the basis that `to_arrays` gave."""
        functions: Functions
        if "weights" in arrays:
            functions = Surfaces(arrays["knots"], arrays["weights"])
        else:
            functions = tuple(
                Curves(
                    arrays[f"knots_{i}"], arrays[f"values_{i}"], arrays[f"slopes_{i}"], bool(cyclic)
                )
                for i, cyclic in enumerate(arrays["cyclic"])
            )
        return cls(functions, arrays["mixing"], arrays["penalties"], arrays["bounds"])


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows of one or two columns, and which of them each row is."""
    x = np.ascontiguousarray(x + 0.0)  # adding zero turns -0.0 into 0.0
    # Pairs sort several times faster as complex numbers than as rows.
    keys = x.view(complex if x.shape[1] == 2 else float)[:, 0]
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct.view(float).reshape(-1, x.shape[1]), inverse


def evaluate_in_parts(
    functions: Functions, points: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few rows at a time with the functions' values there, so that memory stays small."""
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        if isinstance(functions, Surfaces):
            yield rows, functions(points[rows])
            continue
        values = functions[0](points[rows, 0])
        if len(functions) == 2:  # the row-wise Kronecker product, with the second varying fastest
            other = functions[1](points[rows, 1])
            values = (values[:, :, None] * other[:, None, :]).reshape(len(values), -1)
        yield rows, values
