"""Cubic splines of one variable: the regression and cyclic bases of Wood (2017, section 5.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Curves:
    """Piecewise cubics, one per column of `values`, that wrap or go on as lines past the ends."""

    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate each curve at a vector of values, by Hermite's formula."""
        knots = self.knots
        if self.cyclic:
            x = wrap(x, knots[0], knots[-1])
        within = x.clip(knots[0], knots[-1])
        left = np.searchsorted(knots[1:-1], within, "right")
        step = knots[left + 1] - knots[left]
        t = (within - knots[left]) / step
        rise = t * t * (3 - 2 * t)
        leaving = step * t * (1 - t) ** 2 + np.minimum(x - within, 0)
        arriving = step * t * t * (t - 1) + np.maximum(x - within, 0)
        return (
            (1 - rise)[:, None] * self.values[left]
            + rise[:, None] * self.values[left + 1]
            + leaving[:, None] * self.slopes[left]
            + arriving[:, None] * self.slopes[left + 1]
        )


class Splines(NamedTuple):
    """Curves with their second derivatives at the knots, and the mixtures that have none."""

    curves: Curves
    curvatures: np.ndarray
    straight: np.ndarray  # the coefficients of a constant and, unless cyclic, of a rising line

    def mixed(self, mixing: np.ndarray) -> Curves:
        """Return the curves whose coefficients are the columns of `mixing`."""
        old = self.curves
        return Curves(old.knots, old.values @ mixing, old.slopes @ mixing, old.cyclic)

    def by_values(self, nodes: np.ndarray) -> "Splines":
        """Make the coefficients the values at `nodes`, as a tensor product's penalty needs."""
        at_nodes = self.curves(nodes)
        mixing = np.linalg.inv(at_nodes)
        return Splines(self.mixed(mixing), self.curvatures @ mixing, at_nodes @ self.straight)

    def diagonalised(self) -> tuple[Curves, np.ndarray]:
        """Rotate so that the integral of the squared curvature is diagonal, and return it.

        The constant and the line come first, with a penalty of exactly zero.
        """
        count = self.straight.shape[1]
        rotation, triangle = np.linalg.qr(self.straight, "complete")
        rotation[:, :count] *= np.sign(np.diag(triangle))
        # The penalty's square root keeps twice the digits where knots are very uneven.
        bends = self.curvatures @ rotation[:, count:]
        steps = np.diff(self.curves.knots)[:, None]
        root = np.vstack(
            [
                np.sqrt(steps / 4) * (bends[1:] + bends[:-1]),
                np.sqrt(steps / 12) * np.diff(bends, axis=0),
            ]
        )
        _, sizes, directions = np.linalg.svd(np.linalg.qr(root, "r"))
        rotation[:, count:] = rotation[:, count:] @ directions.T
        penalty = np.maximum(sizes / sizes[0], np.finfo(float).eps) ** 2
        return self.mixed(rotation), np.concatenate([np.zeros(count), penalty])


def wrap(x: np.ndarray, start: float, end: float) -> np.ndarray:
    """Move values outside a cycle into it by whole turns."""
    return np.where((x < start) | (x > end), start + (x - start) % (end - start), x)


def cardinal_splines(knots: np.ndarray, cyclic: bool) -> Splines:
    """Return the natural or cyclic splines that are one at one knot and zero at the others."""
    steps = np.diff(knots)[:, None]
    values = np.eye(len(knots))
    if cyclic:  # the last knot is the first again
        values = values[:, :-1]
        values[-1, 0] = 1
    chords = np.diff(values, axis=0) / steps
    # A piece's slopes at its ends are its chord's, less and plus these times the curvatures.
    leaving = steps * (values[:-1] / 3 + values[1:] / 6)
    arriving = steps * (values[:-1] / 6 + values[1:] / 3)
    joints = slice(0 if cyclic else 1, len(steps))
    system = (leaving + np.roll(arriving, 1, axis=0))[joints, joints]
    jumps = (chords - np.roll(chords, 1, axis=0))[joints]
    curvatures = values[:, joints] @ np.linalg.solve(system, jumps)
    free = curvatures[: values.shape[1]]
    slopes = np.vstack([chords - leaving @ free, chords[-1] + arriving[-1] @ free])
    line = np.column_stack([np.ones(len(knots)), knots - knots[0]])
    return Splines(
        Curves(knots, values, slopes, cyclic), curvatures, line[:-1, :1] if cyclic else line
    )
