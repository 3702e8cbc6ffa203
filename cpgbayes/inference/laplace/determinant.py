"""The curvature of log det H / 2 in the coefficients, with no new factor.

As a coefficient moves, and the mode with it, the rows' predictors move and so their weights W do.
With primes for derivatives in two coefficients a and b, the curvature is

    tr(H⁻¹ H''_ab) / 2 - tr(H⁻¹ H'_a H⁻¹ H'_b) / 2.

The first trace is a sum over rows, and is exact. The second is the inner product of the matrices
L⁻¹ H'_a L⁻ᵀ and L⁻¹ H'_b L⁻ᵀ, where H = L Lᵀ. It is estimated from their products with a few
*sketch* vectors of random signs, as in Hutchinson's (1990) estimator. Each latent value has a sign
in one vector alone, and its neighbours in the order of elimination have theirs in other vectors. So
the largest errors are absent, and there are none once each latent value has a vector to itself.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from cpgbayes.description.row_design import RowDesign
from cpgbayes.families.base import Derivatives
from cpgbayes.inference.laplace.latent import Latent
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.threads import share_out

# In units of a predictor. It is large because the differences are of second order.
_STEP = 1e-3


class DeterminantCurvature:
    """What `curvature.approximate_curvature` leaves out among some coefficients.

    Parameters
    ----------
    latent : Latent
    design : RowDesign
    derivatives : callable
        From the predictors to the rows' log-likelihoods and derivatives.
    mode : Mode
        With its `sensitivity`.
    coefficients : numpy.ndarray
        Where a state holds them. They may be of any predictor that has a formula.
    """

    def __init__(
        self,
        latent: Latent,
        design: RowDesign,
        derivatives: Callable[[np.ndarray], Derivatives],
        mode: Mode,
        coefficients: np.ndarray,
    ) -> None:
        assert mode.sensitivity is not None
        self._latent = latent
        self._design = design
        self._derivatives = derivatives
        self._mode = mode
        self._coefficients = coefficients
        # Matrices of latent values by coefficients are packed, as the sensitivity is.
        self._whole_packing = mode.sensitivity.packing
        self._packing, self._columns = self._whole_packing.only(coefficients)
        self._sensitivity = mode.sensitivity.values.take(self._columns, axis=1)
        # For each predictor that has latent values, the derivative of the rows' Hessians in it.
        self._third: dict[int, np.ndarray] = {}
        self._first_trace = self._quadratic_form(self._first_trace_by_row())

    def estimate(self, sketches: int) -> np.ndarray:
        """Return the curvature, with the second trace from so many sketch vectors, or left out."""
        size = self._latent.size
        sketches = min(sketches, size)
        signs = np.random.default_rng(sketches).choice([-1.0, 1.0], size)

        def second_trace(number: int) -> np.ndarray:
            sketch = np.zeros(size)
            sketch[number::sketches] = signs[number::sketches]
            return self._second_trace(sketch)

        return self._first_trace - sum(share_out(second_trace, range(sketches))) / 2

    def _first_trace_by_row(self) -> np.ndarray:
        """Return each row's share of the first trace, signed and shaped like the rows' Hessians.

        H'' has the fourth derivatives, and also the third ones times the mode's second derivative.
        The adjoint of the gradient, which is minus the skew, carries that.
        """
        mode = self._mode
        hessians = mode.rows.hessian
        slots = self._latent.slots
        steps = _STEP * self._design.units
        shifts = mode.scaled.design.times(mode.skew, len(hessians))
        total = np.zeros_like(hessians)
        second_differences = {}
        for slot in slots:
            below, above = self._hessians_either_side([slot])
            self._third[slot] = (above - below) / (2 * steps[slot])
            second_differences[slot] = above + below - 2 * hessians
            total += self._third[slot] * shifts[slot]
            total += second_differences[slot] * (mode.variances[slot, slot] / steps[slot] ** 2 / 2)
        for slot, other in combinations(slots, 2):
            covariances = mode.variances[slot, other]
            if covariances.any():
                below, above = self._hessians_either_side([slot, other])
                mixed = above + below - 2 * hessians
                mixed -= second_differences[slot] + second_differences[other]
                total += mixed * (covariances / (2 * steps[slot] * steps[other]))
        return total

    def _hessians_either_side(self, slots: list[int]) -> list[np.ndarray]:
        """Return the rows' Hessians with some predictors a step lower, and a step higher."""
        step = np.zeros((len(self._design.units), 1))
        step[slots, 0] = _STEP * self._design.units[slots]
        return [self._derivatives(self._mode.predictors + move).hessian for move in (-step, step)]

    def _second_trace(self, sketch: np.ndarray) -> np.ndarray:
        cholesky = self._mode.cholesky
        by_row = self._mode.scaled.design.times(cholesky.colour(sketch), len(self._design.units))
        # By the symmetry of third derivatives, H'_a z is Aᵀ (∂W along A z) times a's move.
        along_sketch = sum(third * by_row[slot] for slot, third in self._third.items())
        assert isinstance(along_sketch, np.ndarray)
        _, products = self._latent_products(along_sketch)
        # Back in the latent values' own order, the result has the same blocks.
        whitened = cholesky.whiten(products)[cholesky.analysis.rank]
        return self._packing.inner_products(whitened, whitened)

    def _latent_products(self, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return AᵀWX and AᵀW (X + A sensitivity), where W is minus these `hessians`."""
        design = self._mode.scaled.design
        information = self._latent.information
        shape = (self._latent.size, self._whole_packing.width)
        entries = self._whole_packing.packed(self._design.direct)
        direct = design.information(entries, hessians, shape).take(self._columns, axis=1)
        among_latent = information.symmetric_matrix(information.assemble(design, hessians))
        return direct, direct + among_latent @ self._sensitivity

    def _quadratic_form(self, hessians: np.ndarray) -> np.ndarray:
        """Return MᵀWM, where M = X + A sensitivity is how the coefficients move the predictors."""
        entries = self._design.direct
        count = len(self._mode.working)
        among_direct = entries.information(entries, hessians, (count, count))
        direct, products = self._latent_products(hessians)
        form = among_direct[np.ix_(self._coefficients, self._coefficients)]
        form += self._packing.inner_products(direct, self._sensitivity)
        return form + self._packing.inner_products(self._sensitivity, products)
