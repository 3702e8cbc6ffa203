"""Cubic splines of one variable: the regression and cyclic bases of Wood (2017, section 5.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Curves:
    """A set of piecewise cubic curves with the same knots.

    Attributes
    ----------
    knots : ndarray, shape (knots,)
        In rising order.
    values, slopes : ndarray, shape (knots, curves)
        Each curve's value and first derivative at each knot.
    cyclic : bool
        Whether the curves repeat past the end knots. If not, they go on as straight lines.
    """

    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the curves at `x`, with shape (len(x), curves), by cubic Hermite interpolation."""
        knots = self.knots
        if self.cyclic:
            x = wrap(x, knots[0], knots[-1])
        clipped = x.clip(knots[0], knots[-1])
        left = np.searchsorted(knots[1:-1], clipped, "right")  # the knot that starts x's interval
        width = knots[left + 1] - knots[left]
        t = (clipped - knots[left]) / width
        right_value_weight = t * t * (3 - 2 * t)
        # The second part of each weight follows the tangent beyond an end knot.
        left_slope_weight = width * t * (1 - t) ** 2 + np.minimum(x - clipped, 0)
        right_slope_weight = width * t * t * (t - 1) + np.maximum(x - clipped, 0)
        return (
            (1 - right_value_weight)[:, None] * self.values[left]
            + right_value_weight[:, None] * self.values[left + 1]
            + left_slope_weight[:, None] * self.slopes[left]
            + right_slope_weight[:, None] * self.slopes[left + 1]
        )


class Splines(NamedTuple):
    """Curves, with what their penalty on curvature is made from.

    Attributes
    ----------
    curves : Curves
    curvatures : ndarray, shape (knots, curves)
        The second derivatives at the knots, between which they are linear.
    null_space : ndarray, shape (curves, 1 or 2)
        The coefficients that give a constant and, unless cyclic, a rising line.
    """

    curves: Curves
    curvatures: np.ndarray
    null_space: np.ndarray

    def mixed(self, mixing: np.ndarray) -> Curves:
        """Return the curves whose coefficients are the columns of `mixing`."""
        old = self.curves
        return Curves(old.knots, old.values @ mixing, old.slopes @ mixing, old.cyclic)

    def by_values(self, nodes: np.ndarray) -> "Splines":
        """Make the coefficients the values at `nodes`, as a tensor product's penalty needs."""
        at_nodes = self.curves(nodes)
        mixing = np.linalg.inv(at_nodes)
        return Splines(self.mixed(mixing), self.curvatures @ mixing, at_nodes @ self.null_space)

    def diagonalised(self) -> tuple[Curves, np.ndarray]:
        """Rotate the curves so that the integral of the squared curvature is a diagonal penalty.

        Returns the curves and that diagonal, whose largest entry is 1. The constant and the line
        come first, with a penalty of exactly zero.
        """
        unpenalised = self.null_space.shape[1]
        rotation, triangle = np.linalg.qr(self.null_space, "complete")
        rotation[:, :unpenalised] *= np.sign(np.diag(triangle))  # so that the line still rises

        # Where the curvature runs from a to b over a width h, the integral of its square is
        # h (a + b)² / 4 + h (b - a)² / 12. So the penalty is root' root. Working with the root
        # keeps twice the digits where knots are very uneven.
        curvatures = self.curvatures @ rotation[:, unpenalised:]
        widths = np.diff(self.curves.knots)[:, None]
        root = np.vstack(
            [
                np.sqrt(widths / 4) * (curvatures[1:] + curvatures[:-1]),
                np.sqrt(widths / 12) * np.diff(curvatures, axis=0),
            ]
        )
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(root, "r"))
        rotation[:, unpenalised:] = rotation[:, unpenalised:] @ directions.T
        penalty = np.maximum(singular_values / singular_values[0], np.finfo(float).eps) ** 2
        return self.mixed(rotation), np.concatenate([np.zeros(unpenalised), penalty])


def wrap(x: np.ndarray, start: float, end: float) -> np.ndarray:
    """Move values outside a cycle into it by whole turns."""
    return np.where((x < start) | (x > end), start + (x - start) % (end - start), x)


def cardinal_splines(knots: np.ndarray, cyclic: bool) -> Splines:
    """Return the natural or cyclic splines that are one at one knot and zero at the others.

    Their curvatures at the knots solve the usual linear system, which says that the two pieces
    that meet at a knot have the same slope there.
    """
    widths = np.diff(knots)[:, None]
    values = np.eye(len(knots))  # (knots, curves)
    if cyclic:  # the last knot is the first again
        values = values[:, :-1]
        values[-1, 0] = 1
    chord_slopes = np.diff(values, axis=0) / widths  # (pieces, curves)

    # A piece's slope is its chord's, less `at_start` times the curvatures at its left end, and
    # plus `at_end` times them at its right. Here the rows of `values` only pick out those knots.
    at_start = widths * (values[:-1] / 3 + values[1:] / 6)
    at_end = widths * (values[:-1] / 6 + values[1:] / 3)
    # A natural spline has no curvature at its two end knots.
    joints = slice(0 if cyclic else 1, len(widths))
    system = (at_start + np.roll(at_end, 1, axis=0))[joints, joints]
    chord_jumps = (chord_slopes - np.roll(chord_slopes, 1, axis=0))[joints]
    curvatures = values[:, joints] @ np.linalg.solve(system, chord_jumps)

    distinct_curvatures = curvatures[: values.shape[1]]  # without a cycle's repeated knot
    start_slopes = chord_slopes - at_start @ distinct_curvatures
    last_slope = chord_slopes[-1] + at_end[-1] @ distinct_curvatures
    slopes = np.vstack([start_slopes, last_slope])
    line = np.column_stack([np.ones(len(knots)), knots - knots[0]])
    null_space = line[:-1, :1] if cyclic else line
    return Splines(Curves(knots, values, slopes, cyclic), curvatures, null_space)
