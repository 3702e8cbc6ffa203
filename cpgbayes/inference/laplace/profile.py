"""The likelihood of one parameter, with all the others at their best."""

from typing import NamedTuple

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.objective import MarginalLikelihood, Target
from cpgbayes.inference.result import LEVEL, normal_quantile

# A profile takes some twenty fits, so there is none where one factorisation takes more than this.
MOST_PROFILED = 3e8
_SEARCH_STEPS = 40
_TOLERANCE = 1e-3
_FAILURES_ALLOWED = 1
# This many units from the estimate, a profile that has not risen is taken never to rise.
_FARTHEST = 60.0
# A line through two points is followed for at most this many times their distance.
_MOST_EXTRAPOLATED = 4


class ProfilePoint(NamedTuple):
    """All working parameters, minus the log-likelihood, and its derivative in the held one."""

    working: np.ndarray
    value: float
    derivative: float
    converged: bool


class Profile:
    """Profiles the parameter at position `index`, starting from the maximum at `working`."""

    def __init__(
        self, marginal: MarginalLikelihood, working: np.ndarray, value: float, index: int
    ) -> None:
        self.marginal = marginal
        self.index = index
        self.parameter = marginal.structure.parameters[index]
        self.best = ProfilePoint(working, value, 0.0, True)
        self._visited = [self.best]

    def at(self, held: float) -> ProfilePoint | None:
        """Maximise with the parameter at a working value; None where the likelihood is zero."""
        for start in self._starts(held):
            try:
                target = Target(self.marginal, priors=False, start=start, hold=self.index)
                optimum = target.minimise(polish=False)
            except InputError:
                continue
            mode = optimum.point.detail
            derivative = mode.gradient[self.index]
            point = ProfilePoint(mode.working.copy(), mode.value, derivative, optimum.converged)
            self._visited.append(point)
            return point
        return None

    @property
    def gain(self) -> float:
        """How much higher the log-likelihood has been anywhere than at the start."""
        return self.best.value - min(point.value for point in self._visited)

    def interval(self, se: float, level: float = LEVEL) -> tuple[float, float]:
        """Return the natural values that a likelihood ratio test accepts.

        `se`, on the working scale, only sets the first step.
        """
        parameter = self.parameter
        scale = parameter.scale
        z = normal_quantile(level)
        step = z * min(max(se, 1e-6 * parameter.unit), parameter.unit)
        lowest, highest = parameter.working_range(*parameter.limits)
        below = self._crossing(-step, lowest, z)
        above = self._crossing(step, highest, z)
        lower = scale.lower if below is None else float(scale.natural(below))
        upper = scale.upper if above is None else float(scale.natural(above))
        return lower, upper

    def _starts(self, held: float) -> list[np.ndarray]:
        """Return a start on the line through the two nearest points, and the nearest itself."""
        index = self.index
        nearest = sorted(self._visited, key=lambda point: abs(point.working[index] - held))
        starts = [nearest[0].working.copy()]
        if len(nearest) > 1:
            gap = nearest[0].working - nearest[1].working
            gaps_away = (held - nearest[0].working[index]) / gap[index] if gap[index] else np.inf
            if abs(gaps_away) < _MOST_EXTRAPOLATED:
                starts.insert(0, nearest[0].working + gaps_away * gap)
        structure = self.marginal.structure
        for start in starts:
            # A standard deviation that starts at zero has no gradient to leave it by.
            for other in np.intersect1d(structure.folded, structure.free):
                start[other] = max(start[other], 0.1 * structure.parameters[other].start)
            start[index] = held
        return starts

    def _crossing(self, step: float, limit: float, z: float) -> float | None:
        """Find where the root of the deviance reaches `z`, by Newton's method within a bracket.

        Returns None if it does not before the `limit`. A fit that fails rules no value out, so
        where fits keep failing that side is left open too.
        """
        origin = self.best.working[self.index]
        sign = np.sign(step)
        room = min(abs(limit - origin), _FARTHEST * self.parameter.unit)
        if room < 1e-9 * self.parameter.unit:
            return None
        # Distances from the origin: the next to try, and the two that bracket the crossing.
        distance = min(abs(step), room)
        inside = 0.0
        outside = np.inf
        failures = 0
        for _ in range(_SEARCH_STEPS):
            point = self.at(origin + sign * distance)
            root_deviance = np.inf
            guess = np.nan
            if point is not None:
                failures += not point.converged
                root_deviance = np.sqrt(max(2 * (point.value - self.best.value), 0))
                rise = sign * point.derivative
                if rise > 0:
                    with np.errstate(all="ignore"):
                        guess = distance + (z - root_deviance) * root_deviance / rise
            if failures > _FAILURES_ALLOWED:
                return None
            if abs(root_deviance - z) < _TOLERANCE:
                return origin + sign * (distance if np.isnan(guess) else guess)

            if root_deviance > z:
                outside = distance
            elif distance >= room:
                return None
            else:
                inside = distance
            if np.isinf(outside):
                distance = min(guess if inside < guess < 3 * inside else 3 * inside, room)
            else:
                distance = guess if inside < guess < outside else (inside + outside) / 2
        return origin + sign * distance
