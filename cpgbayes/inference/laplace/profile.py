"""The likelihood of one parameter, with all the others at their best."""

from typing import NamedTuple

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.objective import MarginalLikelihood, Target
from cpgbayes.inference.result import LEVEL, normal_quantile

_SEARCH_STEPS = 40
_TOLERANCE = 1e-3
_FAILURES_ALLOWED = 1
# This many units from the estimate, a profile that has not risen is taken never to rise.
_FARTHEST = 60.0


class ProfilePoint(NamedTuple):
    """All working parameters, minus the log-likelihood, and its slope in the held one."""

    working: np.ndarray
    value: float
    slope: float
    converged: bool


class Profile:
    """Profiles the parameter at position `index`, starting from the maximum at `working`."""

    def __init__(
        self, marginal: MarginalLikelihood, working: np.ndarray, value: float, index: int
    ) -> None:
        self.marginal, self.index = marginal, index
        self.parameter = marginal.structure.parameters[index]
        self.best = ProfilePoint(working, value, 0.0, True)
        self._visited = [self.best]

    def at(self, held: float) -> ProfilePoint | None:
        """Maximise with the parameter at a working value; None where the likelihood is zero."""
        near = sorted(self._visited, key=lambda point: abs(point.working[self.index] - held))
        starts = [near[0].working.copy()]
        if len(near) > 1 and (gap := (near[0].working - near[1].working))[self.index]:
            steps = (held - near[0].working[self.index]) / gap[self.index]
            if abs(steps) < 4:
                starts.insert(0, near[0].working + steps * gap)
        for start in starts:
            # A standard deviation that starts at zero has no slope to leave it by.
            for other in self.marginal.structure.folded:
                parameter = self.marginal.structure.parameters[other]
                if parameter.fixed is None:
                    start[other] = max(start[other], 0.1 * parameter.start)
            start[self.index] = held
            try:
                target = Target(self.marginal, priors=False, start=start, hold=self.index)
                optimum = target.minimise(polish=False)
            except InputError:
                continue
            mode = optimum.point.detail
            point = ProfilePoint(
                mode.working.copy(), mode.value, mode.gradient[self.index], optimum.converged
            )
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
        parameter, z = self.parameter, normal_quantile(level)
        step = z * min(max(se, 1e-6 * parameter.unit), parameter.unit)
        ends = parameter.working_range(*parameter.limits)
        found = [
            self._crossing(sign * step, end, z) for sign, end in zip((-1, 1), ends, strict=True)
        ]
        lower, upper = (
            extreme if value is None else float(parameter.scale.natural(value))
            for value, extreme in zip(
                found, (parameter.scale.lower, parameter.scale.upper), strict=True
            )
        )
        return lower, upper

    def _crossing(self, step: float, end: float, z: float) -> float | None:
        """Find where the root deviance reaches `z`, by Newton's method within a bracket.

        A fit that fails rules no value out, so where fits keep failing that side is left open.
        """
        failures = 0
        origin, sign = self.best.working[self.index], np.sign(step)
        room = min(abs(end - origin), _FARTHEST * self.parameter.unit)
        inside, outside, distance = 0.0, np.inf, min(abs(step), room)
        if room < 1e-9 * self.parameter.unit:
            return None
        for _ in range(_SEARCH_STEPS):
            point = self.at(origin + sign * distance)
            failures += point is not None and not point.converged
            if failures > _FAILURES_ALLOWED:
                return None
            guess = np.nan
            root = np.inf if point is None else np.sqrt(max(2 * (point.value - self.best.value), 0))
            if point is not None and sign * point.slope > 0:
                with np.errstate(all="ignore"):
                    guess = distance + (z - root) * root / (sign * point.slope)
            if abs(root - z) < _TOLERANCE:
                return origin + sign * (distance if np.isnan(guess) else guess)
            if root > z:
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
