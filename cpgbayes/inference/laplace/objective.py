"""A marginal likelihood, with or without the priors, as a function of the free parameters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import (
    log_prior,
    prior_curvature,
    prior_table,
    without_corners,
)
from cpgbayes.description.walls import bounded_coefficients
from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.blocks import NO_BLOCK
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.inference.laplace.modes import Proposer, Start, best_mode, with_rivals
from cpgbayes.inference.laplace.newton import TOLERANCE, Point, Refinement, descend
from cpgbayes.inference.laplace.optimum import Optimum
from cpgbayes.inference.laplace.starts import (
    FAR_BELOW,
    empty_levels,
    mixture_starts,
    term_starts,
    within_priors,
)
from cpgbayes.inference.result import Gaussian
from cpgbayes.terms import Term, whole_terms

# With fewer coefficients than this, it is as quick to measure each one's curvature.
_FEWEST_REFINED = 8
# The decrement at which the search on a cheaper model stops.
_ROUGHLY = 1.0
# In units of a coordinate, for the differences that give the priors' curvature.
_PRIOR_STEP = 1e-4


class Evaluation(Protocol):
    """A marginal likelihood at some parameters. Each kind adds what else it worked out there."""

    @property
    def working(self) -> np.ndarray:
        """The working values of all parameters."""

    @property
    def value(self) -> float:
        """Minus the log-likelihood."""

    @property
    def gradient(self) -> np.ndarray:
        """Its derivative in each parameter."""


class MarginalLikelihood[Detail: Evaluation](Protocol):
    """Minus the log-likelihood of all working parameters, random effects integrated out.

    `marginal.Marginal` describes the attributes.
    """

    structure: Structure
    exact: bool
    metric: np.ndarray
    integrated: np.ndarray
    operations: float

    def evaluate(self, working: np.ndarray) -> Detail | None:
        """Return None where the likelihood is not finite."""

    def curvature(self, mode: Detail) -> np.ndarray:
        """Return the Hessian, or unless `exact` an approximation."""

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change, where 1 is large."""

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return equivalent values that are in range."""

    def state(self, mode: Detail) -> np.ndarray:
        """Return the parameters and effects."""

    def gaussian(self, mode: Detail, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Spread the parameters' covariance over the state."""


class Target[Detail: Evaluation]:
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

    Attributes
    ----------
    free : numpy.ndarray
        Where a state holds the parameters whose coordinates make up x.
    bounds : Bounds
        Between the coordinates and the working values, of all parameters.
    origin : numpy.ndarray
        The coordinates of all parameters at the start.
    table : PriorTable or None
        The priors, as their kernel takes them; None in a likelihood fit.
    """

    def __init__(
        self,
        marginal: MarginalLikelihood[Detail],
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
        self.tolerance = tolerance
        searched = [i for i in structure.free if i != hold and i not in marginal.integrated]
        self.free = np.array(searched, dtype=int)
        self.parts = np.zeros(len(self.free), dtype=int)
        self.blocks = np.full(len(self.free), NO_BLOCK)
        self.is_slow = False
        if isinstance(marginal, Marginal) and not marginal.exact:
            self.parts = marginal.parts[self.free]
            is_of_term = np.isin(self.free, structure.term_parameters)
            self.blocks[is_of_term] = marginal.blocks.of_parameter[self.free[is_of_term]]
            self.is_slow = marginal.is_slow
        self._hold = hold
        self._is_start_given = start is not None
        self._straight = straight
        self._start = structure.start if start is None else start

        working = self._start.copy()
        self.runs_off = np.zeros(len(self.free), dtype=bool)
        if isinstance(marginal, Marginal) and not marginal.exact and not priors:
            # Newton's method would take some 25 steps to get there, and each needs a factor.
            self.runs_off = np.isin(self.free, empty_levels(marginal, structure.start))
            if start is None:
                working[self.free[self.runs_off]] -= FAR_BELOW
        self._support = Bounds.plain(len(parameters))
        self._bounded = np.zeros(0, dtype=int)
        if priors:
            self._support = Bounds.of_priors(parameters)
            self._bounded = np.intersect1d(bounded_coefficients(structure), self.free)
            working[self.free] = within_priors(structure, working, marginal.metric)[self.free]
        self.bounds = self._support.without(self._bounded) if straight else self._support
        self.table = prior_table(parameters, self.bounds) if priors else None
        # Samplers read the exact `table`. The search for the mode needs a curvature everywhere.
        self._smooth_table = None if self.table is None else without_corners(self.table)
        origin = self.bounds.coordinates(working)
        self.origin = np.where(np.isfinite(origin), origin, 0.0)

        # A coordinate on a log or logit scale needs no limits, and its unit is 1.
        is_curved = self.bounds.curved
        limits = np.array([item.working_range(*item.limits) for item in parameters])
        is_unlimited = is_curved[:, None] | ~np.isfinite([item.limits for item in parameters])
        limits = np.where(is_unlimited, [-np.inf, np.inf], limits)
        self.lower, self.upper = limits[self.free].T
        metric = np.where(is_curved[:, None] | is_curved, np.eye(len(is_curved)), marginal.metric)
        self.metric = metric[np.ix_(self.free, self.free)]
        self.damped = np.isin(self.free, structure.with_role("dependence"))
        units = np.where(is_curved, 1.0, [item.unit for item in parameters])
        self._prior_steps = _PRIOR_STEP * units

    def whole(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinates of all parameters."""
        whole = self.origin.copy()
        whole[self.free] = x
        return whole

    def evaluate(self, x: np.ndarray) -> Point[Detail] | None:
        """Return the value and gradient, with the marginal's mode as the detail."""
        whole = self.whole(x)
        if self.table is None:
            mode = self.marginal.evaluate(whole)
            return None if mode is None else Point(x, mode.value, mode.gradient[self.free], mode)
        if not (self._distances_to_bounds(whole) > 0).all():
            return None
        prior, prior_gradient, working, derivatives = self._log_prior(whole)
        mode = self.marginal.evaluate(working) if np.isfinite(prior) else None
        if mode is None:
            return None
        gradient = mode.gradient * derivatives - prior_gradient
        return Point(x, mode.value - prior, gradient[self.free], mode)

    def value(self, x: np.ndarray, accuracy: float) -> float:
        """Return the value without the gradient, or infinity where it is not finite."""
        assert isinstance(self.marginal, Marginal)
        whole = self.whole(x)
        if self.table is None:
            return self.marginal.value(whole, accuracy)
        if not (self._distances_to_bounds(whole) > 0).all():
            return np.inf
        prior, _, working, _ = self._log_prior(whole)
        return self.marginal.value(working, accuracy) - prior if np.isfinite(prior) else np.inf

    def curvature(self, point: Point[Detail]) -> np.ndarray:
        """Return the marginal's curvature in x, plus the priors'."""
        hessian = self.marginal.curvature(point.detail)
        if self.table is not None:
            whole = self.whole(point.x)
            _, derivatives, second_over_first = self.bounds.expand(whole)
            hessian = hessian * np.outer(derivatives, derivatives)
            # The chain rule's other term. An approximation must stay positive definite.
            from_scale = point.detail.gradient * derivatives * second_over_first
            hessian += np.diag(from_scale if self.exact else from_scale.clip(0))
            hessian += self.prior_curvature(whole)
        return hessian[np.ix_(self.free, self.free)]

    def prior_curvature(self, whole: np.ndarray) -> np.ndarray:
        """Return minus the Hessian of the log prior density, in all parameters' coordinates."""
        assert self._smooth_table is not None
        if not self._straight:
            return prior_curvature(whole, self._smooth_table, self._prior_steps)
        bounded = self._bounded
        distances = self._distances_to_bounds(whole)
        steps = self._prior_steps.copy()
        steps[bounded] = np.minimum(steps[bounded], _PRIOR_STEP * distances.min(axis=0))
        curvature = prior_curvature(whole, self._smooth_table, steps)
        curvature[bounded, bounded] += (distances**-2.0).sum(axis=0)
        return curvature

    def refinement(self, point: Point[Detail]) -> Refinement | None:
        """Return what `curvature` leaves out among the coefficients, if they are many."""
        marginal = self.marginal
        is_coefficient = np.isin(self.free, marginal.structure.with_role("coefficient"))
        # On a log or logit scale the chain rule has a term that `curvature` only approximates.
        is_coefficient &= ~self.bounds.curved[self.free]
        most_in_a_part = np.bincount(self.parts[is_coefficient]).max(initial=0)
        if not isinstance(marginal, Marginal) or most_in_a_part < _FEWEST_REFINED:
            return None
        left_out = cache(partial(marginal.refinement, point.detail, self.free[is_coefficient]))
        return Refinement(is_coefficient, lambda sketches: left_out().estimate(sketches))

    def change_from_block(
        self, before: Point[Detail], after: Point[Detail], block: int
    ) -> np.ndarray:
        """Return what one block's move did to the gradient, where only `blocks` have moved."""
        assert isinstance(self.marginal, Marginal)
        assert isinstance(before.detail, Mode)
        assert isinstance(after.detail, Mode)
        by_working = self.marginal.direct_change(before.detail, after.detail, block)
        change = (by_working * self._working_derivatives(before.x))[self.free]
        # The prior of a term's parameter involves no other, so these changes are all the block's.
        is_in_block = self.blocks == block
        change[is_in_block] = (after.gradient - before.gradient)[is_in_block]
        return change

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change in x."""
        whole = np.zeros(len(self.origin))
        whole[self.free] = change
        is_curved = self.bounds.curved
        of_curved = 2 * np.abs(whole[is_curved]).max(initial=0)
        return max(self.marginal.reach(whole * ~is_curved), of_curved)

    def canonical(self, x: np.ndarray) -> np.ndarray:
        """Return an equivalent x that is in range."""
        if self.table is not None:
            return x
        return self.marginal.canonical(self.whole(x))[self.free]

    def minimise(self, *, polish: bool = True) -> Optimum[Detail]:
        """Search from the start, and from wherever else there may be a mode; keep the best.

        Modes that are nearly as high are the optimum's `rivals`; see `modes.rival_findings`.
        Without `polish`, the optimum's Hessian may be the approximate one.
        """
        if len(self._bounded) and not self._straight:
            return self._minimise_straight(polish)
        x = np.clip(self.origin[self.free], self.lower, self.upper)
        start = self._start_from_cheaper_model(x) or self.evaluate(x)
        if start is None:
            raise InputError(
                "The likelihood is zero or not finite at the starting values, so the fit cannot "
                "begin. Look for fixed values, priors or an offset that are far from the data "
                "(an offset is usually the log of effort), and for extreme responses."
            )
        with np.errstate(all="ignore"):
            optimum, close = best_mode(self, start, self._proposers(), polish)
        return with_rivals(optimum, close, self.marginal.structure, self.free)

    def working_root(self, optimum: Optimum[Detail]) -> np.ndarray:
        """Return the root of the covariance of all working parameters."""
        root = np.zeros((len(self.origin), len(self.free)))
        root[self.free] = optimum.root
        return root * self._working_derivatives(optimum.point.x)[:, None]

    def _start_from_cheaper_model(self, x: np.ndarray) -> Point[Detail] | None:
        """Search roughly on a cheaper form of a large model, and evaluate where that ends."""
        marginal = self.marginal
        if self._is_start_given or not isinstance(marginal, Marginal):
            return None
        cheaper = marginal.cheaper()
        if cheaper is None:
            return None
        # Stopping early also keeps a level that has lost its catches from running off.
        priors = self.table is not None
        rough = Target(cheaper, priors=priors, straight=self._straight, tolerance=_ROUGHLY)
        first = rough.evaluate(x)
        if first is None:
            return None
        with np.errstate(all="ignore"):
            end = descend(rough, first).point
        if cheaper.exact:
            # It has no effects, so it says nothing of the terms' parameters.
            of_terms = marginal.structure.term_parameters
            end = end._replace(x=np.where(np.isin(self.free, of_terms), x, end.x))
        elif not priors:
            # A standard deviation at zero has no gradient to leave it by.
            is_folded = np.isin(self.free, marginal.structure.folded)
            end = end._replace(x=np.where(is_folded, np.maximum(end.x, 0.1 * x), end.x))
        marginal.anchor = cheaper.anchor
        start = self.evaluate(end.x)
        if start is None:
            marginal.anchor = None
        return start

    def _working_derivatives(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of every working value in its coordinate."""
        return self.bounds.expand(self.whole(x))[1]

    def _distances_to_bounds(self, whole: np.ndarray) -> np.ndarray:
        """Return each straight coefficient's distance from its two bounds, shaped (2, count)."""
        indices = self._bounded if self._straight else self._bounded[:0]
        above_lower = whole[indices] - self._support.lower[indices]
        below_upper = self._support.upper[indices] - whole[indices]
        return np.array([above_lower, below_upper])

    def _log_prior(self, whole: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return what `log_prior` does, with the Jacobian that straight coefficients leave out."""
        assert self._smooth_table is not None
        value, gradient, working, derivatives = log_prior(whole, *self._smooth_table)
        if self._straight:
            distances = self._distances_to_bounds(whole)
            value += np.log(distances[np.isfinite(distances)]).sum()
            gradient[self._bounded] += 1 / distances[0] - 1 / distances[1]
        return value, gradient, working, derivatives

    def _minimise_straight(self, polish: bool) -> Optimum[Detail]:
        """Search with the coefficients on their own scale, and give the result in x."""
        straight = Target(
            self.marginal,
            priors=True,
            start=self._start if self._is_start_given else None,
            hold=self._hold,
            straight=True,
            tolerance=self.tolerance,
        )
        optimum = straight.minimise(polish=polish)
        found = optimum.point
        whole = straight.whole(found.x)
        whole[self._bounded] = self.bounds.coordinates(found.detail.working)[self._bounded]
        derivatives = self.bounds.expand(whole)[1][self.free]
        stretch = np.where(np.isin(self.free, self._bounded), derivatives, 1.0)
        # The logit's Jacobian has a constant, the width of its range, that `_log_prior` omits.
        widths = (self._support.upper - self._support.lower)[self._bounded]
        value = found.value + np.log(widths[np.isfinite(widths)]).sum()
        point = Point(whole[self.free], value, found.gradient * stretch, found.detail)
        return replace(optimum, point=point, root=optimum.root / stretch[:, None])

    def _proposers(self) -> list[Proposer]:
        if self._hold is not None:
            return []
        wholes = whole_terms(self.marginal.structure.terms)
        return [self._mixture_starts, *(partial(self._term_starts, terms) for terms in wholes)]

    def _mixture_starts(self, best: Point) -> Iterator[Start]:
        structure = self.marginal.structure
        for working in mixture_starts(structure):
            if self.table is not None:
                working = within_priors(structure, working, self.marginal.metric)
            x = self.bounds.coordinates(working)[self.free]
            yield Start(x, np.zeros(len(x), dtype=bool))

    def _term_starts(self, terms: list[Term], best: Point) -> Iterator[Start]:
        for start in term_starts(self.marginal.structure, terms, best.detail.working):
            x = self.bounds.coordinates(start.x)
            yield start._replace(x=x[self.free], moved=start.moved[self.free])
