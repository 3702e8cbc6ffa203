"""The likelihood with Gaussian random effects integrated out by Laplace's approximation.

Effects are written as ``factor @ e`` with e standard normal, so a variance of zero is an ordinary
point. With H the observed information of e at its mode, minus the log marginal likelihood is

    -loglik(predictors) + e'e / 2 + log det H / 2.

REML puts the first predictor's coefficients among the latent values too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgbayes.description import GaussianLaw, RandomTerm, Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.families.base import Derivatives
from cpgbayes.inference.arrow import Arrow, Cholesky
from cpgbayes.inference.entries import Entries, direct_entries, term_entries
from cpgbayes.inference.result import Gaussian
from cpgbayes.terms.grouped import covariance_factor

_INNER_STEPS = 100
_INNER_TOLERANCE = 1e-19
_DIFFERENCE_STEP = 1e-4
# Far too weak to move an estimate, this keeps REML finite when a level holds only zeros.
_REML_RIDGE = 1e-10


@dataclass(frozen=True)
class _Term:
    """A random term's place among the latent values and among their entries."""

    term: RandomTerm
    entries: Entries
    latent: slice
    span: slice


@dataclass
class Mode:
    """The latent values' mode at some parameter values, and the marginal likelihood there."""

    working: np.ndarray
    latent: np.ndarray
    predictors: np.ndarray
    rows: Derivatives
    value: float
    gradient: Any = None
    entries: Any = None
    cholesky: Any = None
    factors: Any = None
    skew: Any = None
    sensitivity: Any = None


class Marginal:
    """Minus the log marginal likelihood of a structure's working parameters."""

    def __init__(self, structure: Structure, reml: bool = False) -> None:
        self.structure = structure
        self.likelihood = structure.likelihood()
        self.direct = direct_entries(structure)
        self.offsets = np.array(structure.training_offsets[0])
        self.is_scalar = [
            predictor.design is None and not offset.any()
            for predictor, offset in zip(structure.predictors, self.offsets, strict=True)
        ]
        self.units = np.array([predictor.unit for predictor in structure.predictors])
        self.metric = self._metric()

        self.terms: list[_Term] = []
        size = width = 0
        for term in sorted(structure.terms, key=lambda term: -term.shape[0] * term.shape[1]):
            entries = term_entries(structure, term, size)
            latent = slice(size, size := size + term.shape[0] * term.shape[1])
            self.terms.append(
                _Term(term, entries, latent, slice(width, width := width + term.shape[1]))
            )
        self.shape = self.terms[0].term.shape if self.terms else (0, 0)
        self.effects = size

        first = structure.predictors[0]
        self.integrated = structure.free[structure.free < first.columns.stop * reml]
        self.size = size + len(self.integrated)
        parts = [item.entries for item in self.terms]
        if len(self.integrated) and first.design is not None:
            matrix = first.design.training.fixed[:, self.integrated]
            parts.append(Entries.of_matrix(matrix, np.arange(size, self.size), 0))
        self.latent_entries = Entries.join(parts, len(structure.y))
        self.latent_slots = np.unique(self.latent_entries.slots)
        self.ridge = _REML_RIDGE * self.metric[np.ix_(self.integrated, self.integrated)]
        self.exact = self.size == 0
        self.anchor: Mode | None = None

    def evaluate(self, working: np.ndarray) -> Mode | None:
        """Return the value and gradient, or None where the likelihood is not finite.

        Under REML the integrated coefficients in `working` are the origin of their latent values.
        """
        base = self.offsets + self.direct.times(working, len(self.offsets))
        with np.errstate(all="ignore"):
            mode = self._at(working, base, np.zeros(0)) if self.exact else self._mode(working, base)
            if mode is None or not np.isfinite(mode.value):
                return None
            mode.gradient = self._gradient(mode)
        return mode if np.isfinite(mode.gradient).all() else None

    def curvature(self, mode: Mode) -> np.ndarray:
        """Return the Hessian: exact without latent values, else good enough to step by.

        Later evaluations start their search from this mode.
        """
        count, rest = len(mode.working), self.size - self.shape[0] * self.shape[1]
        if self.exact:
            return Arrow.information(self.direct, mode.rows.hessian, self.shape, count).corner
        parts = [mode.entries, self.direct.shifted(self.size)]
        pull = np.zeros((self.size, count))
        for item, (_, slopes) in zip(self.terms, mode.factors, strict=True):
            term, own = item.term, item.term.parameters
            latent = mode.latent[item.latent].reshape(term.shape)
            score = item.entries.transposed_times(mode.rows.gradient, self.size)[item.latent]
            pull[item.latent, own] = (score.reshape(term.shape) @ slopes).reshape(len(slopes), -1).T
            moves = np.zeros((len(slopes), self.size))
            moves[:, item.latent] = (latent @ slopes.transpose(0, 2, 1)).reshape(len(slopes), -1)
            values = [item.entries.times(move, term.slot + 1)[term.slot] for move in moves]
            columns = self.size + np.arange(own.start, own.stop)
            parts.append(Entries.of(columns, np.array(values).T, term.slot))
        entries = Entries.join(parts, len(self.structure.y))
        _, border, corner = Arrow.information(
            entries, mode.rows.hessian, self.shape, self.size + count
        )
        cross = np.vstack([border[:, rest:], corner[:rest, rest:]])
        solved = mode.cholesky.solve(np.hstack([cross, pull]))
        mode.sensitivity = solved[:, count:] - solved[:, :count]
        self.anchor = mode
        hessian = corner[rest:, rest:] - cross.T @ solved[:, :count]

        # Average information for the covariances. It vanishes with a standard deviation, where
        # the curvature comes instead from the slope in the variance.
        covariances = self.structure.with_role("sd", "correlation")
        own_block = 2 * hessian[np.ix_(covariances, covariances)]
        hessian[covariances] = hessian[:, covariances] = 0
        hessian[np.ix_(covariances, covariances)] = own_block
        for index in self.structure.with_role("sd"):
            hessian[index, index] += self._variance_slope(mode, index)
        return hessian

    def _variance_slope(self, mode: Mode, index: int) -> float:
        """Return a standard deviation's gradient over its value, if that is positive."""
        parameter = self.structure.parameters[index]
        near_zero = _DIFFERENCE_STEP * parameter.unit
        if abs(mode.working[index]) > near_zero / 10:
            return max(mode.gradient[index] / mode.working[index], 0)
        if parameter.fixed is not None:
            return 0.0
        # Here the ratio is lost in rounding, and the direction would pass for a flat one.
        working = mode.working.copy()
        working[index] = near_zero
        moved = self.evaluate(working)
        return 0.0 if moved is None else abs(moved.gradient[index]) / near_zero

    def reach(self, change: np.ndarray) -> float:
        """Return the most that a change moves any predictor or covariance, in their units."""
        moved = np.abs(self.direct.times(change, len(self.units))).max(axis=1) / self.units
        own = self.structure.predictors
        direct = max(predictor.columns.stop for predictor in own)
        rest = np.abs(change[direct:]) * np.sqrt(np.diag(self.metric)[direct:])
        return float(max(moved.max(), 4 * rest.max(initial=0)))

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return equivalent values with standard deviations and correlations in range."""
        working = working.copy()
        for term in self.structure.terms:
            assert isinstance(term.law, GaussianLaw)
            working[term.parameters] = term.law.canonical(working[term.parameters])
        return working

    def state(self, mode: Mode) -> np.ndarray:
        """Return the parameters and effects at a mode."""
        state = self._to_state(mode, mode.latent[:, None])[:, 0]
        state[: len(mode.working)] += mode.working
        return state

    def gaussian(self, mode: Mode, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Spread the parameters' covariance ``root @ root.T`` over the whole state."""
        if self.exact:
            return Gaussian(
                root, root.shape[1], np.zeros((0, 0, 0)), 0, np.zeros(len(root)), bounds
            )
        if mode.sensitivity is None:
            self.curvature(mode)
        outer = self._to_state(mode, mode.sensitivity @ root)
        outer[: len(root)] += root
        for item, (_, slopes) in zip(self.terms, mode.factors, strict=True):
            latent = mode.latent[item.latent].reshape(item.term.shape)
            moves = (latent @ slopes.transpose(0, 2, 1)).reshape(len(slopes), -1)
            outer[item.term.effects] += moves.T @ root[item.term.parameters]
        factor = np.hstack([outer, self._to_state(mode, mode.cholesky.dense_root())])
        blocks, start = mode.cholesky.block_root, 0
        if self.terms:
            blocks, start = mode.factors[0][0] @ blocks, self.terms[0].term.effects.start
        skew = self._to_state(mode, mode.skew[:, None])[:, 0]
        return Gaussian(factor, root.shape[1], blocks, start, skew, bounds)

    def derivatives(self, predictors: np.ndarray) -> Derivatives:
        """Return each row's log-likelihood and derivatives in the predictors."""
        return self.likelihood.derivatives(
            [
                float(row[0]) if scalar else row
                for row, scalar in zip(predictors, self.is_scalar, strict=True)
            ]
        )

    def _metric(self) -> np.ndarray:
        """Return M such that change' M change is the mean squared move, in units."""
        metric = np.diag([parameter.unit**-2.0 for parameter in self.structure.parameters])
        for predictor in self.structure.predictors:
            if predictor.design is not None:
                scale = self.structure.weights.sum() * predictor.unit**2
                metric[predictor.columns, predictor.columns] = predictor.design.gram / scale
        return metric

    def _to_state(self, mode: Mode, latent: np.ndarray) -> np.ndarray:
        """Map columns of latent values to columns of changes in the state."""
        result = np.zeros((self.structure.size, latent.shape[1]))
        result[self.integrated] = latent[self.effects :]
        for index, item in enumerate(self.terms):
            values = latent[item.latent].reshape(*item.term.shape, latent.shape[1])
            effects = result[item.term.effects]
            effects[:] = (mode.factors[index][0] @ values).reshape(effects.shape)
        return result

    def _penalty(self, latent: np.ndarray) -> np.ndarray:
        """Return the prior precision times the latent values."""
        return np.concatenate([latent[: self.effects], self.ridge @ latent[self.effects :]])

    def _at(self, working: np.ndarray, predictors: np.ndarray, latent: np.ndarray) -> Mode:
        rows = self.derivatives(predictors)
        value = float(latent @ self._penalty(latent) / 2 - rows.value.sum())
        return Mode(working, latent, predictors, rows, value if np.isfinite(value) else np.inf)

    def _factorise(self, entries: Entries, hessian: np.ndarray) -> Cholesky:
        matrix = Arrow.information(entries, hessian, self.shape, self.size)
        matrix.blocks[:] += np.eye(self.shape[1])
        others = self.effects - len(matrix.border)
        matrix.corner[np.diag_indices(others)] += 1
        matrix.corner[others:, others:] += self.ridge
        return Cholesky(matrix)

    def _mode(self, working: np.ndarray, base: np.ndarray) -> Mode | None:
        """Find the latent values' mode by Newton's method, and add the log-determinant."""
        factors = [
            covariance_factor(working[item.term.parameters], item.term.shape[1])
            for item in self.terms
        ]
        entries = self.latent_entries._replace(values=self.latent_entries.values.copy())
        for item, (factor, _) in zip(self.terms, factors, strict=True):
            entries.values[:, item.span] = np.dot(item.entries.values, factor)

        def at(latent: np.ndarray) -> Mode:
            return self._at(working, base + entries.times(latent, len(base)), latent)

        mode = None
        if self.anchor is not None:
            mode = at(
                self.anchor.latent + self.anchor.sensitivity @ (working - self.anchor.working)
            )
        if mode is None or mode.value == np.inf:
            mode = at(np.zeros(self.size))
        previous = np.inf
        for _ in range(_INNER_STEPS):
            if mode.value == np.inf:
                return None
            score = entries.transposed_times(mode.rows.gradient, self.size)
            score -= self._penalty(mode.latent)
            try:
                cholesky, is_exact = self._factorise(entries, mode.rows.hessian), True
            except np.linalg.LinAlgError:
                try:
                    cholesky, is_exact = self._factorise(entries, self._concave(mode.rows)), False
                except np.linalg.LinAlgError:
                    return None
            step = cholesky.solve(score)
            decrement = score @ step
            # Rounding sets a floor that depends on the data, so no further progress ends it too.
            if decrement < _INNER_TOLERANCE or 1e-12 > decrement > 0.7 * previous:
                if not is_exact:
                    return None
                mode.entries, mode.cholesky, mode.factors = entries, cholesky, factors
                mode.value += cholesky.log_determinant / 2
                mode.value -= len(self.integrated) * np.log(2 * np.pi) / 2
                return mode
            previous = decrement
            for halvings in range(40):
                trial = at(mode.latent + step / 2**halvings)
                if trial.value < mode.value or (decrement < 1e-5 and trial.value < np.inf):
                    break
            else:
                return None
            mode = trial
        return None

    def _concave(self, rows: Derivatives) -> np.ndarray:
        """Return row Hessians that are sure to give an uphill step."""
        hessian = np.zeros_like(rows.hessian)
        for slot in self.latent_slots:
            hessian[slot, slot] = -np.abs(rows.hessian[slot, self.latent_slots]).sum(axis=0)
        return hessian

    def _gradient(self, mode: Mode) -> np.ndarray:
        count, score, hessian = len(mode.working), mode.rows.gradient, mode.rows.hessian
        if self.exact:
            return -self.direct.transposed_times(score, count)
        spread, weighted = mode.cholesky.leverages(mode.entries, hessian)
        # The log-determinant's slope in each predictor needs third derivatives. By their symmetry
        # it is enough to difference the Hessian along the predictors that hold latent values.
        tilt = np.zeros_like(score)
        for slot in self.latent_slots:
            step = np.eye(1, len(score), slot).T * _DIFFERENCE_STEP * self.units[slot]
            below = self.derivatives(mode.predictors - step).hessian[self.latent_slots]
            below -= self.derivatives(mode.predictors + step).hessian[self.latent_slots]
            for other, change in zip(self.latent_slots, below, strict=True):
                tilt += change * (spread[slot, other] / (4 * step[slot, 0]))
        # The mode moves with the parameters, and carries the log-determinant along.
        adjoint = mode.cholesky.solve(mode.entries.transposed_times(tilt, self.size))
        mode.skew = -adjoint
        moved = mode.entries.times(adjoint, len(score))
        slope = tilt - score
        for slot in self.latent_slots:
            slope += hessian[slot] * moved[slot]
        gradient = self.direct.transposed_times(slope, count)
        for item, (_, slopes) in zip(self.terms, mode.factors, strict=True):
            columns, slot = item.entries.columns, item.term.slot
            by_entry = weighted[:, item.span] + slope[slot, :, None] * mode.latent.take(columns)
            by_entry += score[slot, :, None] * adjoint.take(columns)
            by_factor = item.entries.values.T @ by_entry
            gradient[item.term.parameters] = (slopes * by_factor).sum(axis=(1, 2))
        return gradient
