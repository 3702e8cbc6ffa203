"""The mode of the latent values at given parameters, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cpgbayes.families.base import Derivatives
from cpgbayes.inference.laplace.latent import Latent, Scaled
from cpgbayes.inference.laplace.packing import PackedMatrix
from cpgbayes.sparse import Cholesky

_MOST_STEPS = 200
_MOST_HALVINGS = 40
# These are on Newton's decrement: the squared distance to the mode, in standard deviations.
TOLERANCE = 1e-17
# Rounding sets a floor that depends on the data, so under this a stall ends the search too.
_STALLED = 1e-12
# Under this, the gain of a step is lost in the rounding of the value.
_TOO_NEAR_TO_TELL = 1e-5
# An old factor serves for as long as each step cuts the decrement to this share, provided that a
# new one would take so many operations for each row of data, or that the mode is very near.
_CONTRACTION = 0.05
_DEAR_FACTOR = 2000
_VERY_NEAR = 1e-7
# A step by an old factor takes as long as this many operations of BLAS for each stored number. If a
# new factor takes as long as more than a few steps, each of them need gain less.
_STEP_WORK = 60
_FEW_STEPS = 3
# After a step that gained more than it had to, the next may leave up to this many times as much.
_SLACK = 2.0


@dataclass(repr=False)
class Mode:
    """The latent values' mode at some parameters, and the marginal likelihood there.

    Attributes
    ----------
    working : numpy.ndarray, shape (parameters,)
    latent : numpy.ndarray, shape (latent values,)
    predictors : numpy.ndarray, shape (slots, rows)
    rows : Derivatives
        Each row's log-likelihood, with its derivatives in the predictors.
    value : float
        Minus the log marginal likelihood. Until the mode is found, it lacks the log-determinants.
    gradient : numpy.ndarray, shape (parameters,)
    scaled : Scaled
    cholesky : Cholesky
        Of H.
    score, remaining_step : numpy.ndarray, shape (latent values,)
        The gradient of their log-density, and Newton's step: zero but for the search's tolerance.
    variances : numpy.ndarray, shape (slots, slots, rows)
        The covariance of each row's predictors, given the data and the parameters.
    by_predictor : numpy.ndarray, shape (slots, rows)
        The derivative of the `value` in each predictor of each row.
    skew : numpy.ndarray, shape (latent values,)
        Their mean less their mode. A model without latent values has none of these seven.
    sensitivity : PackedMatrix of latent values by parameters, or None
    curvature : numpy.ndarray, shape (parameters, parameters), or None
        The mode's derivatives and the approximate Hessian, once that has been asked for.
    """

    working: np.ndarray
    latent: np.ndarray
    predictors: np.ndarray
    rows: Derivatives
    value: float
    gradient: np.ndarray = field(init=False)
    scaled: Scaled = field(init=False)
    cholesky: Cholesky = field(init=False)
    score: np.ndarray = field(init=False)
    remaining_step: np.ndarray = field(init=False)
    variances: np.ndarray = field(init=False)
    by_predictor: np.ndarray = field(init=False)
    skew: np.ndarray = field(init=False)
    sensitivity: PackedMatrix | None = None
    curvature: np.ndarray | None = None


def finite_or_infinite(value: float) -> float:
    """Return a value to minimise, with infinity in place of anything that is not finite."""
    return float(value) if np.isfinite(value) else np.inf


def factorise(latent: Latent, scaled: Scaled, row_hessians: np.ndarray) -> tuple[Cholesky, bool]:
    """Return H's factor and True; or else that of a matrix that gives an uphill step, and False."""
    try:
        return latent.factorise(scaled, row_hessians), True
    except np.linalg.LinAlgError:
        return latent.factorise(scaled, latent.concave(row_hessians)), False


class _OldFactor:
    """A factor of H at another point, corrected by the steps since, as in limited-memory BFGS."""

    def __init__(self, cholesky: Cholesky) -> None:
        self._cholesky = cholesky
        self._secants: list[tuple[np.ndarray, np.ndarray]] = []

    def learn(self, move: np.ndarray, fall: np.ndarray) -> None:
        """Take in a `move` of the latent values, and the `fall` of their score over it."""
        if move @ fall > 0:
            self._secants.append((move, fall))

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Return the step, by Nocedal's (1980) two loops."""
        weights = []
        for move, fall in reversed(self._secants):
            weights.append(move @ score / (move @ fall))
            score = score - weights[-1] * fall
        step = self._cholesky.solve(score)
        for (move, fall), weight in zip(self._secants, reversed(weights), strict=True):
            step += (weight - fall @ step / (move @ fall)) * move
        return step


class ModeSearch:
    """The search for the latent values' mode at one value of the parameters.

    Parameters
    ----------
    latent : Latent
    derivatives : callable
        From the predictors to the rows' log-likelihoods and derivatives.
    working : numpy.ndarray
    base : numpy.ndarray, shape (slots, rows)
        The predictors with every latent value at zero.
    """

    def __init__(
        self,
        latent: Latent,
        derivatives: Callable[[np.ndarray], Derivatives],
        working: np.ndarray,
        base: np.ndarray,
    ) -> None:
        self._latent = latent
        self._derivatives = derivatives
        self._working = working
        self._base = base
        self._scaled = latent.scaled(working)

    def run(self, anchor: Mode | None, tolerance: float, is_slow: bool) -> Mode | None:
        """Return the mode, starting where the `anchor`'s derivatives point, or else None.

        `tolerance` bounds the last decrement, and `is_slow` says that factors are worth sparing.
        """
        latent = self._latent
        here = self._start(anchor)
        if here.value == np.inf:
            return None
        analysis = latent.information.analysis
        # An anchor from a fit to fewer rows gives a start, but its factor is far too small.
        is_comparable = anchor is not None and anchor.cholesky.analysis is analysis
        old_factor = _OldFactor(anchor.cholesky) if anchor and is_comparable else None
        is_dear = is_slow or analysis.operations > _DEAR_FACTOR * self._base.shape[1]
        near_enough_for_old_factor = np.inf if is_dear else _VERY_NEAR
        steps_per_factor = analysis.operations / (_STEP_WORK * max(analysis.stored, 1))
        contraction = _CONTRACTION ** min(_FEW_STEPS / max(steps_per_factor, 1), 1)

        score = self._score(here)
        previous = np.inf
        most = np.inf
        for _ in range(_MOST_STEPS):
            decrement = 0.0
            if old_factor is not None:
                step = old_factor.solve(score)
                decrement = score @ step
            # The last step always takes a new factor, for the log-determinant.
            is_worth_a_step = tolerance / 10 < decrement < min(most, near_enough_for_old_factor)
            if old_factor is None or not is_worth_a_step:
                old_factor = None  # frees its memory
                cholesky, is_exact = factorise(latent, self._scaled, here.rows.hessian)
                step = cholesky.solve(score)
                decrement = score @ step
                if decrement < tolerance or _STALLED > decrement > 0.7 * previous:
                    here.score = score
                    here.remaining_step = step
                    return self._completed(here, cholesky) if is_exact else None
                old_factor = _OldFactor(cholesky)
                del cholesky
                most = np.inf
            # Progress is uneven, so a step may fall short after one that did better than it had to.
            most = contraction * min(most, _SLACK * decrement)
            previous = decrement
            there = self._step(here, step, decrement)
            if there is None:
                return None
            new_score = self._score(there)
            old_factor.learn(there.latent - here.latent, score - new_score)
            here = there
            score = new_score
        return None

    def _start(self, anchor: Mode | None) -> Mode:
        if anchor is not None:
            assert anchor.sensitivity is not None
            shift = anchor.sensitivity.times(self._working - anchor.working)
            start = self._at(anchor.latent + shift)
            if start.value < np.inf:
                return start
        return self._at(np.zeros(self._latent.size))

    def _at(self, values: np.ndarray) -> Mode:
        predictors = self._base + self._scaled.design.times(values, len(self._base))
        rows = self._derivatives(predictors)
        penalty = values @ self._latent.penalty(self._scaled, values) / 2
        value = finite_or_infinite(penalty - rows.value.sum())
        return Mode(self._working, values, predictors, rows, value)

    def _score(self, here: Mode) -> np.ndarray:
        score = self._scaled.design.transposed_times(here.rows.gradient, self._latent.size)
        return score - self._latent.penalty(self._scaled, here.latent)

    def _step(self, here: Mode, step: np.ndarray, decrement: float) -> Mode | None:
        """Halve the step until it gains."""
        for halvings in range(_MOST_HALVINGS):
            trial = self._at(here.latent + step / 2**halvings)
            if trial.value < here.value or (decrement < _TOO_NEAR_TO_TELL and trial.value < np.inf):
                return trial
        return None

    def _completed(self, mode: Mode, cholesky: Cholesky) -> Mode:
        """Add the log-determinants to the value."""
        mode.scaled = self._scaled
        mode.cholesky = cholesky
        log_det_prior = self._latent.log_det_prior(self._scaled)
        # A coefficient's flat prior has no constant to cancel that of the Gaussian integral.
        constant = len(self._latent.integrated) * np.log(2 * np.pi)
        mode.value += (cholesky.log_determinant - log_det_prior - constant) / 2
        return mode
