"""The expected response averaged over Gaussian predictors."""

import itertools
from collections.abc import Callable

import numpy as np

from cpgbayes.description import Rows, Structure

# By pair of predictors, the first not before the second: each row's covariance.
Covariances = dict[tuple[int, int], np.ndarray]

# Gauss-Hermite nodes per predictor, by how many predictors vary.
_NODES = {1: 15, 2: 9, 3: 7}
_STEP = 1e-3


class Abundance:
    """A `power` of what an index follows, as a function of the linear predictors."""

    def __init__(self, structure: Structure, power: int = 1) -> None:
        self.structure, self.power = structure, power
        self._function = structure.family.abundance().function
        # A predictor that is a term of the logarithm needs no quadrature.
        count, unit_effort = len(structure.predictors), Rows((), (), np.zeros(1))
        probes = np.array([[-0.7, 0.2, 1.1]]) + 0.1 * np.arange(count)[:, None]
        with np.errstate(all="ignore"):
            ratios = [
                self.at(unit_effort, list(probes + step[:, None]))
                / self.at(unit_effort, list(probes))
                for step in np.eye(count)
            ]
        self._logged = {k for k, x in enumerate(ratios) if np.allclose(x, np.exp(power), 1e-10, 0)}

    def at(self, rows: Rows, linear: list[np.ndarray]) -> np.ndarray:
        """Return its value; zero where a power link's predictor is not positive."""
        link = self.structure.link
        values = self._function(self.structure.apply_link(rows, linear))
        if link is not None and link.power > 0:
            values = np.where(linear[0] > 0, values, 0.0)
        return values if self.power == 1 else values**self.power

    def averaged(
        self, rows: Rows, linear: list[np.ndarray], covariances: Covariances
    ) -> np.ndarray:
        """Return its mean over predictors that are Gaussian around `linear`."""
        linear, rest = list(linear), {}
        for (a, b), covariance in covariances.items():
            if a not in self._logged and b not in self._logged:
                rest[a, b] = covariance
                continue
            # Tilting a Gaussian by the exponential of one of its parts only moves its mean.
            moved = a if b in self._logged else b
            linear[moved] = linear[moved] + self.power * covariance / (2 if a == b else 1)
        root = _cholesky(rest)
        axes = sorted({column for _, column in root})
        if not axes:
            return np.broadcast_to(self.at(rows, linear), (*linear[0].shape[:-1], len(rows)))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES.get(len(axes), 5))
        total = np.zeros((*linear[0].shape[:-1], len(rows)))
        for choice in itertools.product(range(len(nodes)), repeat=len(axes)):
            point = list(linear)
            for (slot, column), size in root.items():
                point[slot] = point[slot] + size * nodes[choice[axes.index(column)]]
            total += np.prod(weights[list(choice)] / weights.sum()) * self.at(rows, point)
        return total


def curvature_correction(
    structure: Structure,
    function: Callable[[list[np.ndarray]], np.ndarray],
    linear: list[np.ndarray],
    covariances: Covariances,
) -> np.ndarray:
    """Return half the trace of each row's Hessian times its covariance, by differences."""
    total = np.zeros(len(linear[0]))
    for (a, b), covariance in covariances.items():
        steps = [_STEP * structure.predictors[slot].unit for slot in (a, b)]
        for first, second in itertools.product((-1, 1), repeat=2):
            point = list(linear)
            point[a] = point[a] + first * steps[0]
            point[b] = point[b] + second * steps[1]
            weight = first * second / ((8 if a == b else 4) * steps[0] * steps[1])
            total += weight * covariance * function(point)
    return total


def _cholesky(covariances: Covariances) -> Covariances:
    """Return the entries that are not zero of each row's factor; the matrices may be singular."""
    rest = dict(covariances)
    root: Covariances = {}
    for column in sorted({slot for pair in rest for slot in pair}):
        pivot = np.sqrt(np.maximum(rest.get((column, column), 0.0), 0))
        own = {
            a: x / np.where(pivot > 0, pivot, np.inf) for (a, b), x in rest.items() if b == column
        }
        for a, b in itertools.combinations_with_replacement(sorted(own, reverse=True), 2):
            rest[a, b] = rest.get((a, b), 0.0) - own[a] * own[b]
        root |= {(a, column): x for a, x in own.items() if x.any()}
    return root
