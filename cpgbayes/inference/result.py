"""What every fitting method returns: plain data that a file can hold."""

from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description.bounds import Bounds
from cpgbayes.errors import InputError

LEVEL = 0.95


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval reaches."""
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Finding(NamedTuple):
    """Something doubtful about a fit.

    Attributes
    ----------
    severity : {"warning", "note"}
        A warning means that some numbers should not be trusted as they stand.
    topic : str
        A fixed word for the kind of doubt, such as ``"convergence"``.
    message, advice : str
        What is wrong, and what to try.
    """

    severity: Literal["warning", "note"]
    topic: str
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


@dataclass(frozen=True)
class Gaussian:
    """The spread of a state around its estimate: ``factor @ z + block_diagonal(blocks) @ z'``.

    Attributes
    ----------
    factor : numpy.ndarray
        Dense, a row per element of the state. The first `outer` columns carry the uncertainty of
        the optimised parameters; the rest, with `blocks`, that of what was integrated out.
    outer : int
    blocks : numpy.ndarray
        Per level of the largest random term, whose effects begin at `block_start`.
    block_start : int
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
    blocks: np.ndarray
    block_start: int
    skew: np.ndarray
    bounds: Bounds
    flat: np.ndarray | None = None
    runaway: np.ndarray | None = None

    def __post_init__(self) -> None:
        # The layout affects rounding, and a loaded fit must give the same digits.
        object.__setattr__(self, "factor", np.ascontiguousarray(self.factor))

    @cached_property
    def sparse_factor(self) -> sparse.csr_array:
        """The blocks as a matrix with a row per element of the state."""
        levels, size, _ = self.blocks.shape
        level, row, column = np.indices(self.blocks.shape).reshape(3, -1)
        places = (self.block_start + level * size + row, level * size + column)
        shape = (len(self.factor), levels * size)
        return sparse.csr_array((self.blocks.ravel(), places), shape=shape)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of each element of the state."""
        return np.sqrt(self.variance(sparse.eye_array(len(self.factor), format="csr")))

    def variance(self, matrix: sparse.csr_array, *, conditional: bool = False) -> np.ndarray:
        """Return the variance of each row of ``matrix @ state``, if asked given the parameters."""
        dense = matrix @ (self.factor[:, self.outer :] if conditional else self.factor)
        return np.einsum("ij,ij->i", dense, dense) + (matrix @ self.sparse_factor).power(2).sum(1)

    def root(self, matrix: np.ndarray) -> np.ndarray:
        """Return R such that ``R @ R.T`` is the covariance of ``matrix @ state``."""
        return np.hstack([matrix @ self.factor, matrix @ self.sparse_factor])

    def unbounded(self, matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of ``matrix @ state`` have no bound, and if they run off, its sign."""
        if self.flat is None or self.runaway is None:
            return np.zeros(matrix.shape[0], dtype=bool), np.zeros(matrix.shape[0])
        loose, run = np.abs(matrix @ self.flat).max(axis=1) > 0.02, matrix @ self.runaway
        return loose, np.sign(run) * (loose & (np.abs(run) > 3))

    def draw(self, point: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw states around `point`."""
        change = rng.standard_normal((count, self.factor.shape[1])) @ self.factor.T
        change += (self.sparse_factor @ rng.standard_normal((self.sparse_factor.shape[1], count))).T
        size = len(self.bounds.lower)
        states = point + change
        states[:, :size] = self.bounds.move(point[:size], change[:, :size])
        return states

    def draw_effects(self, point: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw states given the optimised parameters: only what was integrated out varies."""
        inner, blocks = self.factor[:, self.outer :], self.sparse_factor
        change = rng.standard_normal((count, inner.shape[1])) @ inner.T
        change += (blocks @ rng.standard_normal((blocks.shape[1], count))).T
        return point + self.skew + change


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


def describe_draws(draws: np.ndarray, level: float = LEVEL) -> dict[str, np.ndarray]:
    """Return the mean, standard deviation and equal-tailed interval down the first axis."""
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        spread = draws.std(axis=0, ddof=1)
        return {"estimate": draws.mean(axis=0), "se": spread, "lower": lower, "upper": upper}
