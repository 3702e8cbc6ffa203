"""A marginal likelihood, with or without the priors, as a function of the free parameters."""

from typing import Any, Protocol

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior, prior_curvature, prior_table
from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.newton import Optimum, Point, minimise
from cpgbayes.inference.laplace.starts import other_starts
from cpgbayes.inference.result import Gaussian

# A maximum must be higher by this much to count as another.
_BETTER = 0.01
# With fewer coefficients than this, it is as quick to measure each one's curvature.
_FEWEST_REFINED = 8


class MarginalLikelihood(Protocol):
    """Minus the log-likelihood of all working parameters, random effects integrated out.

    `evaluate` returns None, or a *mode* with ``working``, ``value`` and ``gradient``. The other
    members are those of `newton.Objective` and of `marginal.Marginal`.
    """

    structure: Structure
    exact: bool
    metric: np.ndarray
    integrated: np.ndarray
    operations: float

    def evaluate(self, working: np.ndarray) -> Any:
        """Return the mode, or None where the likelihood is not finite."""

    def curvature(self, mode: Any) -> np.ndarray:
        """Return the Hessian, or unless `exact` an approximation."""

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change, where 1 is large."""

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return equivalent values that are in range."""

    def state(self, mode: Any) -> np.ndarray:
        """Return the parameters and effects."""

    def gaussian(self, mode: Any, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Spread the parameters' covariance over the state."""


class Target:
    """What `mle` and `map` minimise.

    With priors, x is unbounded and the density includes its Jacobian, so the mode of
    a standard deviation is that of its logarithm and is never zero.

    Parameters
    ----------
    marginal : MarginalLikelihood
    priors : bool
    start : numpy.ndarray, optional
        Working values of all parameters; those that are not free stay there.
    hold : int, optional
        One more parameter to keep at its start, for a profile.
    """

    def __init__(
        self,
        marginal: MarginalLikelihood,
        *,
        priors: bool,
        start: np.ndarray | None = None,
        hold: int | None = None,
    ) -> None:
        structure = marginal.structure
        parameters = structure.parameters
        self.marginal = marginal
        self.exact = marginal.exact
        self.free = np.array(
            [i for i in structure.free if i != hold and i not in marginal.integrated], dtype=int
        )
        self.bounds = Bounds.of_priors(parameters) if priors else Bounds.plain(len(parameters))
        self.table = prior_table(parameters, self.bounds) if priors else None
        origin = self.bounds.coordinates(structure.start if start is None else start)
        self.origin = np.where(np.isfinite(origin), origin, 0.0)
        self.slopes = self.bounds.expand(self.origin)[1]
        self._other_starts = other_starts(structure) if start is None else []

        limits = np.array([item.working_range(*item.limits) for item in parameters])
        unlimited = self.bounds.curved[:, None] | ~np.isfinite([item.limits for item in parameters])
        limits = np.where(unlimited, [-np.inf, np.inf], limits)
        self.lower, self.upper = limits[self.free].T
        curved = self.bounds.curved
        metric = np.where(curved[:, None] | curved, np.eye(len(curved)), marginal.metric)
        self.metric = metric[np.ix_(self.free, self.free)]
        self.damped = np.isin(self.free, structure.with_role("dependence"))
        self.steps = 1e-4 * np.where(curved, 1.0, [item.unit for item in parameters])

    def whole(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinates of all parameters."""
        whole = self.origin.copy()
        whole[self.free] = x
        return whole

    def evaluate(self, x: np.ndarray) -> Point | None:
        """Return the value and gradient, with the marginal's mode as the detail."""
        working = self.whole(x)
        prior, pull, slopes = 0.0, 0.0, 1.0
        if self.table is not None:
            prior, pull, working, slopes = log_prior(working, *self.table)
        mode = self.marginal.evaluate(working) if np.isfinite(prior) else None
        if mode is None:
            return None
        return Point(x, mode.value - prior, (mode.gradient * slopes - pull)[self.free], mode)

    def curvature(self, point: Point) -> np.ndarray:
        """Return the marginal's curvature in x, plus the priors'."""
        hessian = self.marginal.curvature(point.detail)
        if self.table is not None:
            whole = self.whole(point.x)
            _, self.slopes, bends = self.bounds.expand(whole)
            bent = point.detail.gradient * self.slopes * bends
            hessian = hessian * np.outer(self.slopes, self.slopes)
            hessian += np.diag(bent if self.exact else bent.clip(0))
            hessian += prior_curvature(whole, self.table, self.steps)
        return hessian[np.ix_(self.free, self.free)]

    def refinement(self, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what `curvature` leaves out among some coordinates, and which those are."""
        coefficients = np.isin(self.free, self.marginal.structure.with_role("coefficient"))
        if not isinstance(self.marginal, Marginal) or coefficients.sum() < _FEWEST_REFINED:
            return None
        extra, known = self.marginal.refinement(point.detail)
        extra = (extra * np.outer(self.slopes, self.slopes))[np.ix_(self.free, self.free)]
        return (extra, known[self.free]) if known[self.free].sum() >= _FEWEST_REFINED else None

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change in x."""
        whole = np.zeros(len(self.origin))
        whole[self.free] = change
        curved = self.bounds.curved
        return max(self.marginal.reach(whole * ~curved), 2 * np.abs(whole[curved]).max(initial=0))

    def canonical(self, x: np.ndarray) -> np.ndarray:
        """Return an equivalent x that is in range."""
        return x if self.table is not None else self.marginal.canonical(self.whole(x))[self.free]

    def minimise(self, *, polish: bool = True) -> Optimum:
        """Search from the start."""
        start = self.evaluate(np.clip(self.origin[self.free], self.lower, self.upper))
        if start is None:
            raise InputError(
                "The likelihood is zero or not finite at the starting values, so the fit cannot "
                "begin. Look for fixed values, priors or an offset that are far from the data "
                "(an offset is usually the log of effort), and for extreme responses."
            )
        with np.errstate(all="ignore"):
            return minimise(self, self._best_start(start), polish=polish)

    def _best_start(self, first: Point) -> Point:
        """Search roughly from each start, if there are several, and return the best end."""
        if not self._other_starts:
            return first
        best = minimise(self, first, polish=False)
        for working in self._other_starts:
            start = self.evaluate(self.bounds.coordinates(working)[self.free])
            if start is not None:
                end = minimise(self, start, polish=False)
                if end.converged and end.point.value < best.point.value - _BETTER:
                    best = end
        return self.evaluate(best.point.x) or first

    def working_root(self, optimum: Optimum) -> np.ndarray:
        """Return the root of the covariance of all working parameters."""
        root = np.zeros((len(self.origin), len(self.free)))
        root[self.free] = optimum.root
        return root * self.bounds.expand(self.whole(optimum.point.x))[1][:, None]
