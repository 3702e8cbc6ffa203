"""The mode of the outer parameters' posterior, which can be two errors from Laplace's.

It serves only as the centre of the design, so it is found roughly, by a few steps of BFGS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.inference.ep.outer import OuterParameters
from cpgbayes.inference.ep.sweeps import Propagation, Sites, Sweep

_MOST_STEPS = 25
# The squared distance from the mode, in standard deviations, at which the search stops.
_NEAR_ENOUGH = 0.15
_LONGEST_STEP = 3.0
# Sweeps settle this far between steps, as a share of the number of determined values.
_ROUGHLY = 1e-3
# The loss of log-density that so rough an evidence can show by mistake.
_NOISE = 0.1


class Centre(NamedTuple):
    """The mode and a rough covariance, in unbounded coordinates, and the last sweep there."""

    point: np.ndarray
    covariance: np.ndarray
    sweep: Sweep


class _Visit(NamedTuple):
    point: np.ndarray
    log_density: float
    gradient: np.ndarray
    sweep: Sweep


def find_centre(
    propagation: Propagation,
    outer: OuterParameters,
    start: np.ndarray,
    covariance: np.ndarray,
    advance: Callable[[], None],
) -> Centre:
    """Climb from Laplace's mode, `start`, taking the first step by Laplace's `covariance`."""

    def visit(point: np.ndarray, sites: Sites, tolerance: float) -> _Visit | None:
        advance()
        sweep = propagation.settle(outer.working(point), sites, tolerance)
        if sweep is None or sweep.gradient is None:
            return None
        prior, prior_gradient = outer.log_prior(point)
        gradient = sweep.gradient[outer.places] * outer.slopes(point) + prior_gradient
        return _Visit(point, sweep.evidence + prior, gradient, sweep)

    here = visit(start, propagation.first_sites, _ROUGHLY * max(propagation.latent.size, 1))
    if here is None:
        raise InputError(
            "Expectation propagation cannot start: the likelihood is not finite near the "
            "posterior's mode. Use fit('nuts')."
        )
    tolerance = _ROUGHLY * here.sweep.leverage
    for _ in range(_MOST_STEPS):
        step = covariance @ here.gradient
        length = np.sqrt(step @ here.gradient)
        if not length**2 > _NEAR_ENOUGH:
            break
        step *= min(1.0, _LONGEST_STEP / length)
        for share in (1.0, 0.3, 0.1):
            there = visit(here.point + share * step, here.sweep.updated(), tolerance)
            if there is not None and there.log_density > here.log_density - _NOISE:
                break
        else:
            break
        covariance = _bfgs(covariance, there.point - here.point, here.gradient - there.gradient)
        here = there
    # BFGS does not know that independent parts have no covariance.
    covariance = covariance * (outer.parts[:, None] == outer.parts)
    return Centre(here.point, covariance, here.sweep)


def _bfgs(covariance: np.ndarray, move: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Update an inverse Hessian, given a `move` and the `fall` of the gradient along it."""
    curvature = move @ fall
    # Noise, or a stretch that is not concave, would make the covariance far too wide.
    if curvature < 0.2 * move @ np.linalg.solve(covariance, move):
        return covariance
    projection = np.eye(len(move)) - np.outer(move, fall) / curvature
    return projection @ covariance @ projection.T + np.outer(move, move) / curvature
