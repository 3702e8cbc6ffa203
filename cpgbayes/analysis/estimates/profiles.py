"""Profile likelihoods of a fitted model, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.findings import warn
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.laplace.profile import Profile
from cpgbayes.inference.result import Result

_POINTS = 25
_GRID_LEVEL = 0.998


class FittedProfile:
    """The profile of one parameter around a maximum likelihood fit."""

    def __init__(self, marginal: MarginalLikelihood, result: Result, name: str) -> None:
        structure = marginal.structure
        if result.method != "mle" or not result.converged:
            raise InputError("A profile likelihood needs a converged fit by 'mle'.")
        check_choice("free parameter", name, list(result.summary.index))
        index = structure.names.index(name)
        if index in marginal.integrated:
            raise InputError(f"REML integrates {name} out. To profile it, fit with reml=False.")
        self.parameter = structure.parameters[index]
        natural = structure.natural(result.point[None])[0, index]
        if not np.isclose(natural, self.parameter.scale.natural(result.point[index])):
            raise InputError(
                f"{name} is not itself a parameter of the fit: in a term with three or more "
                "effects only the correlations with the first are. Reorder the term."
            )
        assert result.gaussian is not None
        assert result.loglik is not None
        self.estimate, self.loglik = float(natural), result.loglik
        bounded = np.isfinite(result.summary.at[name, "se"])
        self._se = float(np.linalg.norm(result.gaussian.factor[index])) if bounded else np.inf
        working = result.point[: len(structure.parameters)].copy()
        self._profile = Profile(marginal, working, -result.loglik, index)

    def interval(self, level: float) -> tuple[float, float]:
        """Return the values that a likelihood ratio test accepts."""
        return self._profile.interval(self._se, level)

    def table(self, values: Any) -> pd.DataFrame:
        """Return ``loglik`` and ``deviance`` at natural values, by default around the estimate."""
        name, scale = self.parameter.name, self.parameter.scale
        values = self._grid() if values is None else checked_grid(values, "values")
        closed = self.parameter.role in ("sd", "correlation")
        inside = (values > scale.lower) & (values < scale.upper)
        if (outside := ~inside & ~(closed & np.isin(values, [scale.lower, scale.upper]))).any():
            raise InputError(
                f"{name} lies between {scale.lower:g} and {scale.upper:g}, so it cannot be "
                f"{listing(values[outside])}."
            )
        loglik = np.full(len(values), np.nan)
        # Outward from the estimate, so that each search starts near its answer.
        for place in np.argsort(np.abs(values - self.estimate)):
            point = self._profile.at(float(scale.working(values[place])))
            if point is not None and point.converged:
                loglik[place] = -point.value
        if np.isnan(loglik).any():
            warn(f"The fit did not converge at {name} = {listing(values[np.isnan(loglik)])}.")
        if (loglik > self.loglik + 0.01).any():
            warn(f"The profile of {name} rises above the fit, which was only a local maximum.")
        columns = {"loglik": loglik, "deviance": 2 * (self.loglik - loglik)}
        table = pd.DataFrame(columns, pd.Index(values, name=name))
        words = f"The likelihood is greatest at {name} = {self.estimate:.5g}."
        return described(table, words, estimate=self.estimate)

    def _grid(self) -> np.ndarray:
        parameter, scale = self.parameter, self.parameter.scale
        centre = scale.working(np.float64(self.estimate))
        ends = scale.working(np.array(self.interval(_GRID_LEVEL)))
        ends = np.where(np.isfinite(ends), ends, centre + np.array([-5, 5]) * parameter.unit)
        low, high = ends.clip(*parameter.working_range(*parameter.limits))
        return np.unique(np.r_[scale.natural(np.linspace(low, high, _POINTS)), self.estimate])


def checked_grid(values: Any, argument: str) -> np.ndarray:
    """Return the user's values sorted, or say why they are no grid."""
    grid = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").to_numpy(float)
    if not len(grid) or not np.isfinite(grid).all():
        raise InputError(f"`{argument}` must be a list of finite numbers.")
    return np.unique(grid)
