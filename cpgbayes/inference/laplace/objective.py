"""A marginal likelihood, with or without the priors, as a function of the free parameters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior, prior_curvature, prior_table
from cpgbayes.description.walls import bounded_coefficients
from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.modes import Proposer, Start, best_mode, with_rivals
from cpgbayes.inference.laplace.newton import TOLERANCE, Optimum, Point
from cpgbayes.inference.laplace.starts import mixture_starts, term_starts, within_priors
from cpgbayes.inference.result import Gaussian
from cpgbayes.terms import Term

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
        One more parameter to keep at its start, for a profile. Its search stays with the mode
        that it starts near.
    straight : bool
        Leave coefficients on their own scale even where their priors have bounds; see `walls`.
        The function is the same, Jacobian included, and is not finite beyond those bounds.
    tolerance : float
        As in `newton.Objective`; a larger one gives a rough mode sooner.
    """

    def __init__(
        self,
        marginal: MarginalLikelihood,
        *,
        priors: bool,
        start: np.ndarray | None = None,
        hold: int | None = None,
        straight: bool = False,
        tolerance: float = TOLERANCE,
    ) -> None:
        structure = marginal.structure
        parameters = structure.parameters
        self.marginal = marginal
        self.exact = marginal.exact
        self.free = np.array(
            [i for i in structure.free if i != hold and i not in marginal.integrated], dtype=int
        )
        self.tolerance = tolerance
        self._hold = hold
        self._start = structure.start if start is None else start
        self._support = Bounds.plain(len(parameters))
        self._bounded = np.zeros(0, dtype=int)
        working = self._start
        if priors:
            self._support = Bounds.of_priors(parameters)
            self._bounded = np.intersect1d(bounded_coefficients(structure), self.free)
            allowed = within_priors(structure, working, marginal.metric)
            working = working.copy()
            working[self.free] = allowed[self.free]
        self._straight = straight
        self.bounds = self._support.without(self._bounded) if straight else self._support
        self.table = prior_table(parameters, self.bounds) if priors else None
        origin = self.bounds.coordinates(working)
        self.origin = np.where(np.isfinite(origin), origin, 0.0)
        self.slopes = self.bounds.expand(self.origin)[1]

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
        if self.table is None:
            mode = self.marginal.evaluate(working)
            return None if mode is None else Point(x, mode.value, mode.gradient[self.free], mode)
        if not (self._room(working) > 0).all():
            return None
        prior, pull, working, slopes = self._log_prior(working)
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
            hessian += self.prior_curvature(whole)
        return hessian[np.ix_(self.free, self.free)]

    def prior_curvature(self, whole: np.ndarray) -> np.ndarray:
        """Return minus the Hessian of the log prior density, in all parameters' coordinates."""
        assert self.table is not None
        if not self._straight:
            return prior_curvature(whole, self.table, self.steps)
        room = self._room(whole)
        steps = self.steps.copy()
        steps[self._bounded] = np.minimum(steps[self._bounded], 1e-4 * room.min(axis=0))
        curvature = prior_curvature(whole, self.table, steps)
        curvature[self._bounded, self._bounded] += (room**-2.0).sum(axis=0)
        return curvature

    def _room(self, whole: np.ndarray) -> np.ndarray:
        """Return each straight coefficient's distance from its two bounds, shaped (2, count)."""
        places = self._bounded if self._straight else self._bounded[:0]
        above_lower = whole[places] - self._support.lower[places]
        below_upper = self._support.upper[places] - whole[places]
        return np.array([above_lower, below_upper])

    def _log_prior(self, whole: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return what `log_prior` does, with the Jacobian that straight coefficients leave out."""
        assert self.table is not None
        value, gradient, working, slopes = log_prior(whole, *self.table)
        if self._straight:
            room = self._room(whole)
            value += np.log(room[np.isfinite(room)]).sum()
            gradient[self._bounded] += 1 / room[0] - 1 / room[1]
        return value, gradient, working, slopes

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
        """Search from the start, and from wherever else there may be a mode; keep the best.

        Modes that are nearly as high are the optimum's `rivals`; see `modes.rival_findings`.
        """
        if len(self._bounded) and not self._straight:
            return self._minimise_straight(polish)
        start = self.evaluate(np.clip(self.origin[self.free], self.lower, self.upper))
        if start is None:
            raise InputError(
                "The likelihood is zero or not finite at the starting values, so the fit cannot "
                "begin. Look for fixed values, priors or an offset that are far from the data "
                "(an offset is usually the log of effort), and for extreme responses."
            )
        with np.errstate(all="ignore"):
            optimum, close = best_mode(self, start, self._proposers(), polish)
        return with_rivals(optimum, close, self.marginal.structure, self.free)

    def _minimise_straight(self, polish: bool) -> Optimum:
        """Search with the coefficients on their own scale, and give the result in x."""
        straight = Target(
            self.marginal,
            priors=True,
            start=self._start,
            hold=self._hold,
            straight=True,
            tolerance=self.tolerance,
        )
        optimum = straight.minimise(polish=polish)
        whole = straight.whole(optimum.point.x)
        whole[self._bounded] = self.bounds.coordinates(optimum.point.detail.working)[self._bounded]
        self.slopes = self.bounds.expand(whole)[1]
        stretch = np.where(np.isin(self.free, self._bounded), self.slopes[self.free], 1.0)
        # The logit's Jacobian has a constant, the width of its range, that `_log_prior` omits.
        widths = (self._support.upper - self._support.lower)[self._bounded]
        value = optimum.point.value + np.log(widths[np.isfinite(widths)]).sum()
        point = Point(
            whole[self.free], value, optimum.point.gradient * stretch, optimum.point.detail
        )
        return replace(optimum, point=point, root=optimum.root / stretch[:, None])

    def _proposers(self) -> list[Proposer]:
        if self._hold is not None:
            return []
        terms = self.marginal.structure.terms
        return [self._mixture_starts, *(partial(self._term_starts, term) for term in terms)]

    def _mixture_starts(self, best: Point) -> Iterator[Start]:
        structure = self.marginal.structure
        for working in mixture_starts(structure):
            if self.table is not None:
                working = within_priors(structure, working, self.marginal.metric)
            x = self.bounds.coordinates(working)[self.free]
            yield Start(x, np.zeros(len(x), dtype=bool))

    def _term_starts(self, term: Term, best: Point) -> Iterator[Start]:
        for start in term_starts(self.marginal.structure, term, best.detail.working):
            x = self.bounds.coordinates(start.x)
            yield start._replace(x=x[self.free], moved=start.moved[self.free])

    def working_root(self, optimum: Optimum) -> np.ndarray:
        """Return the root of the covariance of all working parameters."""
        root = np.zeros((len(self.origin), len(self.free)))
        root[self.free] = optimum.root
        return root * self.bounds.expand(self.whole(optimum.point.x))[1][:, None]
