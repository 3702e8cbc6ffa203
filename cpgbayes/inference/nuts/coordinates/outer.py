"""The outer parameters, which come first and on which all the other coordinates depend."""

import math
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.nuts.centre import Centre
from cpgbayes.inference.nuts.stages import linear, parameters
from cpgbayes.inference.nuts.stages.parameters import SdScale
from cpgbayes.inference.nuts.tape import Span, Tape

# The data cannot tell a standard deviation from zero within about this many of its errors.
_FLOOR = 2.0
# Also in errors. With this, a posterior that piles up against zero becomes nearly logistic.
_SOFTNESS = 0.75
# The variance of a coordinate is kept within these, for the curvature at a mode can be anything.
_VARIANCES = (1e-12, 4.0)


class Outer(NamedTuple):
    """What the outer stage leaves on the tape.

    Attributes
    ----------
    change : Span
        The distance of each outer parameter from the centre, on the scale on which it is sampled.
    root : numpy.ndarray
        That is `root` times their coordinates.
    unbounded, working : Span
        All the parameters, of which only the outer ones have left the centre.
    """

    change: Span
    root: np.ndarray
    unbounded: Span
    working: Span


def record_outer(
    tape: Tape, structure: Structure, centre: Centre, positions: np.ndarray, coordinates: Span
) -> Outer:
    """Record the map from their `coordinates` to the outer parameters at these `positions`."""
    covariance = _tamed(centre.covariance[np.ix_(positions, positions)])
    lower, upper = centre.bounds
    is_log_sd = np.isin(positions, structure.with_role("sd"))
    is_log_sd &= (lower[positions] == 0) & (upper[positions] == np.inf)

    sd_scales = {}
    stretch = np.ones(len(positions))
    for k in np.flatnonzero(is_log_sd).tolist():
        log_error = math.sqrt(covariance[k, k])
        scale, middle, stretch[k] = _sd_scale(centre.working[positions[k]], log_error)
        sd_scales[k] = (scale, middle)
    root = stretch[:, None] * _symmetric_root(covariance)
    change = linear.add_dense(tape, root, coordinates, tape.zeros(len(positions)))

    start = centre.unbounded.copy()
    start[positions[is_log_sd]] = 0
    unbounded = tape.constant(start)
    for k, position in enumerate(positions):
        target = unbounded.part(position, position + 1)
        if k in sd_scales:
            parameters.add_log_sd(tape, *sd_scales[k], change.start + k, target.start)
        else:
            linear.add_multiple(tape, 1.0, change.part(k, k + 1), target)
    working = tape.zeros(unbounded.size)
    parameters.add_working_values(tape, centre.bounds, unbounded, working)
    return Outer(change, root, unbounded, working)


def _sd_scale(sd: float, log_error: float) -> tuple[SdScale, float, float]:
    """Return the scale for an sd, where it lies on that, and the derivative there in its log."""
    floor = _FLOOR * log_error * sd
    argument = math.asinh(sd / floor)
    softness = _SOFTNESS * log_error * math.tanh(argument)
    # The softplus's slope there; it also gives the softplus's inverse.
    slope = -math.expm1(-argument / softness)
    middle = argument + softness * math.log(slope)
    return SdScale(float(floor), softness), middle, math.tanh(argument) / slope


def _tamed(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * variances.clip(*_VARIANCES) @ axes.T


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Return the root with which each coordinate stays nearest to one parameter."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(_VARIANCES[0])) @ axes.T
