"""What every fitting method returns: plain data that a file can hold."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description.bounds import Bounds
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding
from cpgbayes.sparse import Covariance

LEVEL = 0.95
_COLUMNS_AT_ONCE = 64
# A quantity has no bound if a unit step along a flat direction moves it by this much.
_MOVES_WITH_FLAT = 0.02
# It has run off to one side if the search has already moved it this far.
_RUNS_OFF = 3
# A direction with less of a correlation matrix's variance than this has none.
_NO_VARIANCE = 1e-12


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval reaches."""
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class Gaussian:
    """The spread of a state around its estimate: ``factor @ z``, plus what `effects` describes.

    Attributes
    ----------
    factor : numpy.ndarray
        Dense, a row per element of the state. The first `outer` columns carry the uncertainty of
        the optimised parameters; the rest, with `effects`, that of what was integrated out.
    outer : int
    effects : Covariance
        Of the random effects, given all that `factor` carries.
    skew : numpy.ndarray
        The mean less the mode of what was integrated out, to first order.
    bounds : Bounds
        The scale on which each parameter is taken to be Gaussian.
    flat : numpy.ndarray or None
        A column for each direction in which the likelihood sets no bound, left out of `factor`
        and scaled to move a predictor by one unit.
    runaway : numpy.ndarray or None
        How far the estimate ran along those directions before the search stopped.
    """

    factor: np.ndarray
    outer: int
    effects: Covariance
    skew: np.ndarray
    bounds: Bounds
    flat: np.ndarray | None = None
    runaway: np.ndarray | None = None

    def __post_init__(self) -> None:
        # The layout affects rounding, and a loaded fit must give the same digits.
        object.__setattr__(self, "factor", np.ascontiguousarray(self.factor))

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of each element of the state."""
        return np.sqrt(self.variance(sparse.eye_array(len(self.factor), format="csr")))

    def variance(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return the variance of each row of ``matrix @ state``."""
        dense = matrix @ self.factor
        return np.einsum("ij,ij->i", dense, dense) + self.effects.between(matrix, matrix)

    def given_parameters(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """Return each row's covariance of two products with the state, given the parameters."""
        inner = self.factor[:, self.outer :]
        return np.einsum("ij,ij->i", left @ inner, right @ inner) + self.effects.between(
            left, right
        )

    def explained_by(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what knowing some effects takes from the covariance, and from the skew.

        The first is a root, shaped (state, rank): the regression of the state on those effects,
        once they are whitened.
        """
        inner = self.factor[:, self.outer :]
        cross_covariance = inner @ inner[indices].T + self.effects.columns(indices)
        sd = np.sqrt(cross_covariance[indices, np.arange(len(indices))])

        # The effects of a term whose sigma is zero do not vary, and so explain nothing.
        varies = sd > 0
        cross_covariance = cross_covariance[:, varies]
        indices = indices[varies]
        sd = sd[varies]

        variances, axes = np.linalg.eigh(cross_covariance[indices] / np.outer(sd, sd))
        kept = variances > _NO_VARIANCE
        whiten = (axes / sd[:, None])[:, kept] / variances[kept] ** 0.5
        root = cross_covariance @ whiten
        return root, root @ (whiten.T @ self.skew[indices])

    def root(self, matrix: np.ndarray) -> np.ndarray:
        """Return R such that ``R @ R.T`` is the covariance of ``matrix @ state``."""
        return np.hstack([matrix @ self.factor, self.effects.root(matrix)])

    def unbounded(self, matrix: np.ndarray | sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of ``matrix @ state`` have no bound, and if they run off, its sign."""
        if self.flat is None or self.runaway is None:
            return np.zeros(matrix.shape[0], dtype=bool), np.zeros(matrix.shape[0])
        has_no_bound = np.abs(matrix @ self.flat).max(axis=1) > _MOVES_WITH_FLAT
        distance = matrix @ self.runaway
        runs_off = has_no_bound & (np.abs(distance) > _RUNS_OFF)
        return has_no_bound, np.sign(distance) * runs_off

    def draw(self, point: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw states around `point`."""
        change = rng.standard_normal((count, self.factor.shape[1])) @ self.factor.T
        change += self.effects.draw(count, rng)
        size = len(self.bounds.lower)
        states = point + change
        states[:, :size] = self.bounds.move(point[:size], change[:, :size])
        return states

    def draw_effects(self, point: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw states given the optimised parameters: only what was integrated out varies."""
        inner = self.factor[:, self.outer :]
        change = rng.standard_normal((count, inner.shape[1])) @ inner.T
        return point + self.skew + change + self.effects.draw(count, rng)


@dataclass(frozen=True)
class Result:
    """One fit of a `Structure`.

    Attributes
    ----------
    method : str
    point : numpy.ndarray
        The estimated state; for a sampler, the mean of the working values.
    summary : pandas.DataFrame
        By free parameter: ``estimate``, ``se``, ``lower``, ``upper``, and a sampler's diagnostics.
    converged : bool
    loglik : float or None
    findings : tuple of Finding
    gaussian : Gaussian or None
        Given by the quick methods.
    draws : numpy.ndarray or None
        States shaped (chains, draws, size). Where there are draws, analyses use them and not
        `gaussian`.
    sample_stats : dict of numpy.ndarray
        Each shaped (chains, draws).
    info : dict
        Settings and counts, such as ``seed``, ``reml`` and ``seconds``; only what JSON can hold.
    """

    method: str
    point: np.ndarray
    summary: pd.DataFrame
    converged: bool
    loglik: float | None = None
    findings: tuple[Finding, ...] = ()
    gaussian: Gaussian | None = None
    draws: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)

    @property
    def has_draws(self) -> bool:
        """Whether it holds draws: from the posterior or, if `is_prior`, from the priors."""
        return self.draws is not None

    @property
    def is_prior(self) -> bool:
        """Whether its draws are from the priors alone."""
        return self.method == "prior"

    @property
    def source_of_draws(self) -> str:
        """Where draws of anything come from, in words."""
        if self.is_prior:
            return "from the priors"
        return "from the posterior" if self.has_draws else "from a Gaussian approximation"

    def require_data(self, what: str) -> None:
        """Refuse `what`, such as "Residuals", if the result has not seen the data."""
        if self.is_prior:
            raise InputError(
                f"{what} would mean nothing for fit('prior'), which has not seen the data. Fit "
                "the model by another method; to set the priors against the data, use "
                "predictive_check()."
            )

    @property
    def uses_priors(self) -> bool:
        """Whether the priors went into it: it is a posterior, or a posterior's mode."""
        return self.has_draws or self.method == "map"

    @property
    def has_chains(self) -> bool:
        """Whether its draws come from Markov chains, and so have an R-hat and a trace."""
        return "r_hat" in self.summary.columns

    @property
    def is_usable(self) -> bool:
        """Whether checks and indices of it mean anything.

        Chains that are too short are only noisy, but a search that lost its way is wrong.
        """
        return (self.converged or self.has_chains) and not self.is_prior


def describe_draws(
    draws: np.ndarray, level: float = LEVEL, by_median: bool = False
) -> dict[str, np.ndarray]:
    """Return the mean or median, the standard deviation and an equal-tailed interval by column."""
    columns = draws.reshape(len(draws), -1)
    positions = (len(draws) - 1) * np.array([1 - level, 1 + level]) / 2
    below = np.floor(positions).astype(int)
    above = np.ceil(positions).astype(int)
    found = np.empty((4, columns.shape[1]))
    with np.errstate(all="ignore"):
        for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            chosen = slice(first, first + _COLUMNS_AT_ONCE)
            # Sorting a few contiguous rows is several times quicker than `numpy.quantile`.
            ordered = np.array(columns[:, chosen].T, dtype=float, order="C")
            found[0, chosen] = ordered.mean(axis=1)
            found[1, chosen] = ordered.std(axis=1, ddof=1)
            ordered.sort(axis=1)
            if by_median:
                found[0, chosen] = np.median(ordered, axis=1)
            low = ordered[:, below]
            ends = low + (positions - below) * (ordered[:, above] - low)
            found[2:, chosen] = np.where(np.isnan(ordered[:, -1:]), np.nan, ends).T
    names = ("estimate", "se", "lower", "upper")
    return dict(zip(names, found.reshape(4, *draws.shape[1:]), strict=True))
