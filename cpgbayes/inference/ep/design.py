"""Settled sites at a few points around the mode, from which those at any point are foreseen.

Sites change slowly and smoothly with the outer parameters. So they are settled at the mode and on
either side of it along each axis, and elsewhere interpolated. The evidence is stationary in the
sites, and an error of second order in them is one of fourth order in it. A new point then costs
one factorisation, and is swept in full only if its update shows that the sites were not close.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.inference.ep import stacks
from cpgbayes.inference.ep.emulator import Evaluation, saturated
from cpgbayes.inference.ep.outer import OuterParameters, SmoothCoordinates
from cpgbayes.inference.ep.search import Centre
from cpgbayes.inference.ep.sweeps import Propagation, Sites, Sweep
from cpgbayes.inference.ep.tilting import Site
from cpgbayes.inference.ep.workers import Workers

# In posterior standard deviations.
_AXIS_STEP = 1.7
# Tolerances of `Sweep.distance`, as a share of the number of determined values and at most. A
# gradient's error is of first order in the sites', so a design point must settle further.
_SETTLED = (1e-4, 0.03)
_CLOSE_ENOUGH = (6e-3, 2.0)


class _DesignPoint(NamedTuple):
    evaluation: Evaluation
    packed: np.ndarray


class Design:
    """The evidence and the latent values' Gaussian at any outer parameters.

    Attributes
    ----------
    coordinates : SmoothCoordinates
    centre : Sweep
        Settled at the mode.
    evaluations : list of Evaluation
        The evidence and its gradient at the design's points.
    """

    def __init__(
        self, propagation: Propagation, outer: OuterParameters, centre: Centre, workers: Workers
    ) -> None:
        self._propagation = propagation
        self._outer = outer
        self._leverage = centre.sweep.leverage
        self.coordinates = SmoothCoordinates(outer, centre.point, centre.covariance)
        self.centre = self._settle(centre.point, centre.sweep.updated(), _SETTLED) or centre.sweep
        middle = self._design_point(centre.point, self.centre)

        def along(axis: np.ndarray) -> list[_DesignPoint]:
            return self._along(axis, middle.packed)

        found = workers.map("EP, around the mode", along, list(_AXIS_STEP * np.eye(outer.size)))
        points = [middle, *(point for pair in found for point in pair)]
        self.evaluations = [point.evaluation for point in points]
        self._packed = np.array([point.packed for point in points])
        basis = _basis(np.array([evaluation.smooth for evaluation in self.evaluations]))
        self._interpolation = np.linalg.pinv(basis, rcond=1e-3)

    def sweep_at(self, point: np.ndarray) -> Sweep | None:
        """Return a sweep at one point in unbounded coordinates, or None if none can be made."""
        weights = _basis(self.coordinates.of(point)[None])[0] @ self._interpolation
        sites, roots = self._unpack(weights @ self._packed)
        sweep = self._propagation.sweep(self._outer.working(point), sites, roots)
        if sweep is not None and self.is_close(sweep) and not sweep.skipped:
            return sweep
        # Far from the design, interpolated sites can be a worse start than the mode's.
        is_wild = sweep is None or sweep.distance > self._leverage
        settled = None if is_wild else self._settle(point, sites, _CLOSE_ENOUGH)
        if settled is not None and self.is_close(settled):
            return settled
        return self._settle(point, self.centre.updated(), _CLOSE_ENOUGH) or settled

    def is_close(self, sweep: Sweep) -> bool:
        """Say whether a sweep is near enough to its fixed point to draw from."""
        return sweep.distance < self._tolerance(_CLOSE_ENOUGH)

    def _tolerance(self, limits: tuple[float, float]) -> float:
        share, most = limits
        return min(share * self._leverage, most)

    def _settle(self, point: np.ndarray, sites: Sites, limits: tuple[float, float]) -> Sweep | None:
        return self._propagation.settle(self._outer.working(point), sites, self._tolerance(limits))

    def _along(self, axis: np.ndarray, middle: np.ndarray) -> list[_DesignPoint]:
        """Settle the sites on each side of the mode, nearer in if that fails."""
        found: list[_DesignPoint] = []
        for side in (1, -1):
            for share in (1.0, 0.5, 0.25):
                point = self.coordinates.point_near(side * share * axis)
                starts = [middle]
                if found:
                    # The first side's change, reversed, is most of the way to the second's.
                    first = found[0].evaluation.smooth
                    ratio = self.coordinates.of(point) @ first / (first @ first)
                    starts.insert(0, middle + ratio * (found[0].packed - middle))
                sweeps = (self._settle(point, self._unpack(x)[0], _SETTLED) for x in starts)
                sweep = next((x for x in sweeps if x is not None and self.is_close(x)), None)
                if sweep is not None:
                    found.append(self._design_point(point, sweep))
                    break
        return found

    def _design_point(self, point: np.ndarray, sweep: Sweep) -> _DesignPoint:
        assert sweep.gradient is not None
        gradient = self.coordinates.gradient(point, sweep.gradient)
        evaluation = Evaluation(self.coordinates.of(point), sweep.evidence, gradient)
        return _DesignPoint(evaluation, _pack(sweep.updated(), sweep.roots))

    def _unpack(self, packed: np.ndarray) -> tuple[Sites, list[np.ndarray]]:
        """Undo `_pack`."""
        sites = []
        roots = []
        start = 0
        for template in self.centre.roots:
            size, _, rows = template.shape
            stop = start + size * (2 * size + 1) * rows
            joined = packed[start:stop].reshape(size, 2 * size + 1, rows)
            root = joined[:, size + 1 :].copy()
            stacks.diagonal(root)[:] = np.exp(stacks.diagonal(root))
            sites.append(Site(joined[:, :size], joined[:, size]))
            roots.append(root)
            start = stop
        return sites, roots


def _pack(sites: Sites, roots: list[np.ndarray]) -> np.ndarray:
    """Lay the sites and roots out in one vector, any multiple of which has proper roots."""
    parts = [np.zeros(0)]
    for site, root in zip(sites, roots, strict=True):
        logged = root.copy()
        stacks.diagonal(logged)[:] = np.log(stacks.diagonal(root))
        parts.append(np.concatenate([site.precision, site.shift[:, None], logged], axis=1).ravel())
    return np.concatenate(parts)


def _basis(smooth: np.ndarray) -> np.ndarray:
    """Return a constant, and a line and a parabola along each axis, for each point."""
    return np.hstack([np.ones((len(smooth), 1)), smooth, saturated(smooth) ** 2])
