"""Profile likelihoods of a fitted model, as tables."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.findings import warn, warning
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.laplace.profile import Profile
from cpgbayes.inference.result import Result

_POINTS = 25
_GRID_LEVEL = 0.998
# Where that interval has no end, the grid reaches this many of the parameter's units.
_UNITS_IF_UNBOUNDED = 5
# A profile that rises this far above the fit has found a better maximum.
_CLEAR_RISE = 0.01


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
        self.estimate = float(natural)
        self.loglik = result.loglik
        # On the working scale, where it sets the size of the search's steps.
        self._se = np.inf
        if np.isfinite(result.summary.at[name, "se"]):
            self._se = float(np.linalg.norm(result.gaussian.factor[index]))
        working = result.point[: len(structure.parameters)].copy()
        self._profile = Profile(marginal, working, -result.loglik, index)

    def interval(self, level: float) -> tuple[float, float]:
        """Return the values that a likelihood ratio test accepts."""
        return self._profile.interval(self._se, level)

    def table(self, values: ArrayLike | None) -> pd.DataFrame:
        """Return ``loglik`` and ``deviance`` at natural values, by default around the estimate."""
        name = self.parameter.name
        grid = self._default_grid() if values is None else checked_grid(values, "values")
        self._check_range(grid)
        loglik = np.full(len(grid), np.nan)
        # Outward from the estimate, so that each search starts near its answer.
        for position in np.argsort(np.abs(grid - self.estimate)):
            point = self._profile.at(float(self.parameter.scale.working(grid[position])))
            if point is not None and point.converged:
                loglik[position] = -point.value
        self._warn_of_trouble(grid, loglik)

        columns = {"loglik": loglik, "deviance": 2 * (self.loglik - loglik)}
        table = pd.DataFrame(columns, pd.Index(grid, name=name))
        words = f"The likelihood is greatest at {name} = {self.estimate:.5g}."
        return described(table, words, estimate=self.estimate)

    def _check_range(self, grid: np.ndarray) -> None:
        scale = self.parameter.scale
        is_allowed = (grid > scale.lower) & (grid < scale.upper)
        if self.parameter.role in ("sd", "correlation"):  # these can lie at an end of their range
            is_allowed |= np.isin(grid, [scale.lower, scale.upper])
        if not is_allowed.all():
            raise InputError(
                f"{self.parameter.name} lies between {scale.lower:g} and {scale.upper:g}, so it "
                f"cannot be {listing(grid[~is_allowed])}."
            )

    def _warn_of_trouble(self, grid: np.ndarray, loglik: np.ndarray) -> None:
        name = self.parameter.name
        failed = grid[np.isnan(loglik)]
        if len(failed):
            message = (
                f"The fit did not converge at {name} = {listing(failed)}, so the profile has no "
                "value there."
            )
            advice = "Try values nearer the estimate."
            warn(warning("profile-gap", message, advice, parameter=name, values=failed))
        if (loglik > self.loglik + _CLEAR_RISE).any():
            best = grid[np.nanargmax(loglik)]
            message = f"The profile of {name} rises above the fit, which was only a local maximum."
            advice = f"Compare the fit with one that has fixed={{{name!r}: {best:.5g}}}."
            warn(warning("local-maximum", message, advice, parameter=name, value=best))

    def _default_grid(self) -> np.ndarray:
        """Space values evenly, on the working scale, over a wide interval; add the estimate."""
        parameter = self.parameter
        scale = parameter.scale
        centre = scale.working(np.float64(self.estimate))
        ends = scale.working(np.array(self.interval(_GRID_LEVEL)))
        reach = np.array([-_UNITS_IF_UNBOUNDED, _UNITS_IF_UNBOUNDED]) * parameter.unit
        ends = np.where(np.isfinite(ends), ends, centre + reach)
        low, high = ends.clip(*parameter.working_range(*parameter.limits))
        return np.unique(np.r_[scale.natural(np.linspace(low, high, _POINTS)), self.estimate])


def checked_grid(values: ArrayLike, argument: str) -> np.ndarray:
    """Return the user's values sorted, or say why they are no grid."""
    grid = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").to_numpy(float)
    if not len(grid) or not np.isfinite(grid).all():
        raise InputError(f"`{argument}` must be a list of finite numbers.")
    return np.unique(grid)
