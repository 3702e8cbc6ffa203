"""A generalised gamma with a mass at zero, at given parameters; two public distributions use it."""

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats import _gengamma_arrays as gengamma
from cpgbayes.stats._gengamma import gap_and_peak
from cpgbayes.stats._laws.frozen import (
    Frozen,
    Seed,
    Size,
    Values,
    broadcast_to_size,
    check_drawable,
    log_positive,
)

_RULE = "mu and sigma must be positive and finite, and sigma * q above -1"
# Just beyond the logs of the least and the greatest positive float.
_LOG_RANGE = (-746.0, 710.0)
# So many halvings of that range leave under 1e-16.
_BISECTIONS = 64


class FrozenGeneralizedGamma(Frozen):
    """Zero, or with chance `psi` a generalised gamma value; no `psi` means no zeros."""

    def __init__(
        self, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike, psi: ArrayLike | None = None
    ) -> None:
        self.rule = _RULE if psi is None else f"psi must be from 0 to 1, {_RULE}"
        chance = np.asarray(1.0 if psi is None else psi, dtype=float)
        log_mean = log_positive(mu)
        log_sigma = log_positive(sigma)
        q = np.asarray(q, dtype=float)
        has_mean = np.exp(log_sigma) * q > -1
        self.is_valid = has_mean & np.isfinite(log_mean + q) & (chance >= 0) & (chance <= 1)
        # Harmless values stand in for invalid ones, whose results are then replaced.
        self.inputs = [np.where(self.is_valid, x, 0.0) for x in (log_mean, log_sigma, q)]
        self.chance = np.where(self.is_valid, chance, 1.0)
        with np.errstate(divide="ignore"):
            self.log_positive = np.log(self.chance)
            self.log_zero = np.log1p(-self.chance)

    def logpdf(self, y: ArrayLike) -> Values:
        y = np.asarray(y, dtype=float)
        inside = self.log_positive + gengamma.logpdf(_finite_log(y), self.inputs)
        return self._by_support(y, -np.inf, self.log_zero, inside, -np.inf)

    def log_tail(self, y: ArrayLike, *, upper: bool) -> Values:
        y = np.asarray(y, dtype=float)
        w = gengamma.standardise(_finite_log(y), self.inputs)
        below, above = gengamma.log_tails(w, self.inputs[2])
        above = self.log_positive + above
        if upper:
            return self._by_support(y, 0.0, self.log_positive, above, -np.inf)
        below = np.logaddexp(self.log_zero, self.log_positive + below)
        # Near 1, the sum has lost the digits that the other tail keeps.
        with np.errstate(divide="ignore"):
            below = np.where(above < -1, np.log1p(-np.exp(above)), below)
        return self._by_support(y, -np.inf, self.log_zero, below, 0.0)

    def quantile(self, probability: ArrayLike, *, upper: bool) -> Values:
        probability = np.asarray(probability, dtype=float)
        # The two tails that are sought among the positive values.
        with np.errstate(all="ignore"):
            above = (probability if upper else 1 - probability) / self.chance
            below = self.chance - probability if upper else probability - (1 - self.chance)
            below = below / self.chance
            positive = np.exp(self._log_quantile(np.log(below), np.log(above)))
        values = np.where(below > 0, np.where(above > 0, positive, np.inf), 0.0)
        return self._where_valid(np.where((probability >= 0) & (probability <= 1), values, np.nan))

    def mean(self) -> Values:
        return self._where_valid(self.chance * np.exp(self.inputs[0]))

    def variance(self) -> Values:
        within = np.where(self.chance > 0, gengamma.variance(self.inputs), 0.0)
        between = (1 - self.chance) * np.exp(2 * self.inputs[0])
        return self._where_valid(self.chance * (within + between))

    def draw(self, size: Size, random_state: Seed) -> Values:
        check_drawable([self.mean()], self.rule)
        rng = np.random.default_rng(random_state)
        chance, *inputs = broadcast_to_size([self.chance, *self.inputs], size)
        positive = gengamma.draw(inputs, rng)
        return np.where(rng.random(np.shape(chance)) < chance, positive, 0.0)[()]

    def _log_quantile(self, log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
        """Find log y by bisection, on the smaller tail, which is the one known to more digits."""
        log_mean, log_sigma, q = self.inputs
        log_mode = log_mean - gap_and_peak(log_sigma, q)[0]
        low = np.full(log_below.shape, _LOG_RANGE[0])
        high = np.full(log_below.shape, _LOG_RANGE[1])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below, above = gengamma.log_tails((middle - log_mode) * np.exp(-log_sigma), q)
            reached = np.where(log_above < log_below, above <= log_above, below >= log_below)
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return high

    def _by_support(
        self, y: np.ndarray, negative: float, zero: np.ndarray, inside: np.ndarray, infinite: float
    ) -> Values:
        """Choose each result by where y lies."""
        cases = [y < 0, y == 0, y < np.inf, y == np.inf]
        return self._where_valid(np.select(cases, [negative, zero, inside, infinite], np.nan))

    def _where_valid(self, values: np.ndarray) -> Values:
        return np.where(self.is_valid, values, np.nan)[()]


def _finite_log(y: np.ndarray) -> np.ndarray:
    """Return log y, with 0 wherever that would not be finite."""
    return np.nan_to_num(log_positive(y))
