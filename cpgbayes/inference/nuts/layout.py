"""The sampler's change of coordinates as plain arrays, for the kernels of `transform`.

docs/engine.md gives its equations. The *values* are the terms' latent values and the changes in
the coefficients and scalars, in blocks. The small blocks of the *head* come first, each with a
dense basis. Those of the *tail* share one sparse factor.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.description.walls import Walls
from cpgbayes.sparse.analysis import Panels

NONE = -1

# A block is one effect of one term at all its levels or, with a width of 0, the coefficients.
BLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            "start",  # among the values
            "size",
            "width",  # the term's effects per level
            "column",  # which of them this is
            "effects",  # where a state holds the term's effects
            "law",  # where `law_places` lists its covariance's parameters
            "factor",  # where `matrices` holds that covariance's factor at the mode
            "basis",  # where `matrices` holds a head block's basis
            "coupling",  # and its regression on the values before it
            "axis",  # the first of its axes
            "axes",  # how many it has: 0, 1 or 2
            "component",  # the first of the products of its axes' matrices
            "components",
            "diagonals",  # where `matrices` holds their diagonals in its basis
            "is_diagonal",  # whether those are all that they have
        )
    ]
)

# An axis is one `Precision` of one block.
AXIS = np.dtype(
    [
        ("size", np.int64),
        ("function", np.int64),  # the address of its compiled weights
        ("weight", np.int64),  # the first of its weights
        ("weights", np.int64),
        ("parameters", np.int64),  # how many it has
        ("places", np.int64, 3),  # where a state holds them
        ("unit", np.float64),
        ("basis", np.int64),  # where `matrices` holds a tail block's vectors, then their inverse
    ]
)

# Rows of the tape, on which the forward pass leaves what the backward pass needs.
VALUE, STANDARD, MEAN, NOISE, ROTATED, PRECISION, SLOPE, PRIOR, BEND, WEIGHT, SQUARES = range(11)
WEIGHT_SLOPES = 11  # one row for each of an axis's parameters
BY_DETERMINANT = 14
UNBENT = 15
TAPE_ROWS = 16


class Coordinates(NamedTuple):
    """What every model needs.

    Attributes
    ----------
    blocks : numpy.ndarray
        Of `BLOCK`; the first `head` are the head.
    origin, lower, upper : numpy.ndarray
        Each parameter's unbounded coordinate at the mode, and its bounds.
    direct, outer : numpy.ndarray
        Where a state holds the free coefficients and scalars, and the terms' free parameters.
    outer_root : numpy.ndarray
        The root of the covariance of the terms' parameters.
    shift : numpy.ndarray
        For each of those, how it moves the standard normal values.
    pull, share, spread : numpy.ndarray
        For each value, in its block's basis: its mean where all before it are zero, its posterior
        variance over its prior variance, and what multiplies its noise.
    law_places : numpy.ndarray
        Where a state holds the arguments of `covariance_factor`; `NONE` for one at its default.
    matrices : numpy.ndarray
    walls : Walls
        What keeps coefficients within the bounds of their priors; they have none in `lower` and
        `upper`.
    """

    blocks: np.ndarray
    head: int
    origin: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    direct: np.ndarray
    outer: np.ndarray
    outer_root: np.ndarray
    shift: np.ndarray
    pull: np.ndarray
    share: np.ndarray
    spread: np.ndarray
    law_places: np.ndarray
    matrices: np.ndarray
    walls: Walls


class Entries(NamedTuple):
    """Sparse matrices as one list; matrix m has the entries from ``starts[m]`` to the next."""

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class SparseParts(NamedTuple):
    """What a model needs if it has a tail, or a term with a `Precision`.

    Attributes
    ----------
    panels, factor, order
        The Cholesky factor of the tail's posterior precision.
    coupling : Entries
        That precision's entries between the tail, in the factor's order, and the head.
    regression, follow : numpy.ndarray
        Both empty, or dense matrices in the tail's bases. The first row of `regression` is the
        tail's mean where the head is zero; the rest say how far it moves with each value of the
        head's terms, and then with each of the coefficients' basis vectors. Each row of `follow`
        says how far a coefficient moves to make up for a change in the tail.
    axes : numpy.ndarray
        Of `AXIS`.
    component_weights : numpy.ndarray
        For each component, the two weights whose product is its own; the second may be `NONE`.
    components : Entries
        Their lower triangles with the off-diagonal doubled, for blocks that are not diagonal.
    axis_panels, axis_entries
        The layout of one matrix that has those blocks' axes down its diagonal, and for each
        weight the entries that it multiplies: `rows` holds their places in that layout, and
        `columns` how many times each counts in the log-determinant of the block's precision.
    axis_diagonal, axis_repeats
        The places of that matrix's diagonal, and how many times each counts.
    """

    panels: Panels
    factor: np.ndarray
    order: np.ndarray
    coupling: Entries
    regression: np.ndarray
    follow: np.ndarray
    axes: np.ndarray
    component_weights: np.ndarray
    components: Entries
    axis_panels: Panels
    axis_entries: Entries
    axis_diagonal: np.ndarray
    axis_repeats: np.ndarray
