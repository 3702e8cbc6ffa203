"""How far the priors move a posterior, by power-scaling (Kallioinen et al. 2024).

Raise the prior to a power near 1, and see how the posterior of a quantity f responds. In the log
of that power, and in posterior standard deviations,

    shift = the derivative of f's mean         =  Cov(f, log prior) / sd(f),
    share = minus that of f's log variance     = -Cov((f - mean)², log prior) / Var(f).

For a Gaussian posterior, `share` is the part of the precision that the prior supplies, and the
likelihood supplies the rest. Without the prior, the mean would move back by shift / (1 - share).

The prior is that of the parameters alone. The law of the random effects belongs to the marginal
likelihood, so it is not scaled, and shrinkage does not count as the influence of a prior.
Densities are on the working scales, such as log phi, where the likelihood is nearly Gaussian.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import (
    PriorTable,
    log_prior,
    prior_curvature,
    prior_table,
    without_corners,
)
from cpgbayes.inference.result import Result

_MOST_DRAWS_FOR_GRADIENT = 500
# A posterior whose centre is within so many standard deviations of a bound may be held by it.
# For one that is merely cut in half, the figure is 1.3.
_NEAR_A_BOUND = 1.5


class Influence(NamedTuple):
    """The priors' `shift` and `share` in each of some quantities; see the module."""

    shift: np.ndarray
    share: np.ndarray

    @property
    def displacement(self) -> np.ndarray:
        """How far the priors have moved each mean, in posterior standard deviations."""
        # As the share nears 1 the data say nothing, and there is nothing to move it from.
        return self.shift / (1 - self.share.clip(0, 0.9))


class PriorPart(NamedTuple):
    """Some of the priors, as a quadratic in all the working parameters.

    Attributes
    ----------
    owners : numpy.ndarray of int
        The parameters whose priors these are.
    gradient : numpy.ndarray, shape (parameters,)
        Of their log density, averaged over the posterior.
    precision : numpy.ndarray, shape (parameters, parameters)
        Minus the Hessian of that density.
    """

    owners: np.ndarray
    gradient: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class QuadraticPriors:
    """The priors and the posterior of the working parameters, each to second order.

    Attributes
    ----------
    centre : numpy.ndarray, shape (parameters,)
    covariance : numpy.ndarray, shape (parameters, parameters)
        The posterior's.
    parts : list of PriorPart
        A centered prior reaches other parameters than its own, so each is a part by itself.
    """

    centre: np.ndarray
    covariance: np.ndarray
    parts: list[PriorPart]

    @property
    def sd(self) -> np.ndarray:
        """Each parameter's posterior standard deviation."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def gradient(self) -> np.ndarray:
        """The mean gradient of all the log priors."""
        return np.sum([part.gradient for part in self.parts], axis=0)

    @property
    def precision(self) -> np.ndarray:
        """Minus their Hessian."""
        return np.sum([part.precision for part in self.parts], axis=0)

    def by_prior(self, loadings: np.ndarray) -> Influence:
        """Return each prior's influence on some quantities, shaped (parameters, quantities).

        `loadings`, of the same shape, are their covariances with the parameters over their own
        standard deviations. Sum the result's rows for the influence of all the priors.
        """
        shift = np.zeros_like(loadings)
        share = np.zeros_like(loadings)
        for part in self.parts:
            shifts = loadings * part.gradient[:, None]
            shares = loadings * (part.precision @ loadings)
            if len(part.owners) == 1:
                shift[part.owners] += shifts.sum(axis=0)
                share[part.owners] += shares.sum(axis=0)
            else:
                shift += shifts
                share += shares
        return Influence(shift, share)

    def greatest_influence(self) -> Influence:
        """Return bounds on the shift and the share of any quantity at all."""
        variances, axes = np.linalg.eigh(self.covariance / np.outer(self._scale, self._scale))
        root = self._scale[:, None] * axes * np.sqrt(variances.clip(0))
        shift = np.linalg.norm(root.T @ self.gradient)
        share = np.linalg.eigvalsh(root.T @ self.precision @ root).max()
        return Influence(np.array(shift), np.array(share))

    @property
    def _scale(self) -> np.ndarray:
        return np.where(self.sd > 0, self.sd, 1.0)


def quadratic_priors(structure: Structure, result: Result) -> QuadraticPriors:
    """Describe the priors around a posterior's draws, or around its mode."""
    count = len(structure.parameters)
    if result.draws is None:
        assert result.gaussian is not None
        root = result.gaussian.factor[:count]
        covariance = root @ root.T
        centre = result.point[:count]
        points = centre[None]
    else:
        draws = result.draws[..., :count].reshape(-1, count)
        covariance = np.atleast_2d(np.cov(draws, rowvar=False))
        centre = draws.mean(axis=0)
        points = np.ascontiguousarray(draws[:: -(-len(draws) // _MOST_DRAWS_FOR_GRADIENT)])

    is_centered = np.array([structure.parameters[index].is_centered for index in structure.free])
    groups = [structure.free[~is_centered], *structure.free[is_centered, None]]
    # Small enough to stay inside any bound that the posterior lies against.
    steps = 1e-3 * np.sqrt(np.diag(covariance)).clip(1e-12)
    parts = []
    for owners in filter(len, groups):
        table = without_corners(_table_of(structure, owners))
        gradient = np.mean([log_prior(point, *table)[1] for point in points], axis=0)
        precision = prior_curvature(centre, table, steps)
        precision[owners, owners] = np.maximum(
            precision[owners, owners], _precision_of_ranges(structure)[owners]
        )
        parts.append(PriorPart(owners, np.nan_to_num(gradient), np.nan_to_num(precision)))
    return QuadraticPriors(centre, covariance, parts)


def log_priors(structure: Structure, states: np.ndarray) -> np.ndarray:
    """Return the log prior density of the parameters in each state, up to a constant."""
    table = _table_of(structure, structure.free)
    parameters = np.ascontiguousarray(states[:, : len(structure.parameters)])
    return np.array([log_prior(row, *table)[0] for row in parameters])


def influence_in_draws(values: np.ndarray, log_prior_of_draws: np.ndarray) -> Influence:
    """Return the influence on quantities whose draws are shaped (draws, quantities)."""
    deviations = log_prior_of_draws - log_prior_of_draws.mean()
    with np.errstate(all="ignore"):
        standard = np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))
    return Influence(deviations @ standard / len(values), -deviations @ standard**2 / len(values))


def bounds_in_reach(structure: Structure, priors: QuadraticPriors) -> np.ndarray:
    """Return -1 or 1 where the posterior lies against a prior's lower or upper bound, else 0."""
    lower, upper = _bounds_of_priors(structure)
    reach = _NEAR_A_BOUND * priors.sd
    return (upper - priors.centre < reach).astype(int) - (priors.centre - lower < reach)


def _table_of(structure: Structure, owners: np.ndarray) -> PriorTable:
    """Lay out the priors of some parameters alone, on their working scales."""
    kept = set(owners.tolist())
    # A fixed parameter has no density.
    parameters = [
        parameter if index in kept else replace(parameter, fixed=0.0)
        for index, parameter in enumerate(structure.parameters)
    ]
    return prior_table(parameters, Bounds.plain(len(parameters)))


def _bounds_of_priors(structure: Structure) -> Bounds:
    """Return the working bounds that priors set, and not those of a parameter's own range."""
    lower, upper = Bounds.of_priors(structure.parameters)
    possible = np.array([item.working_range(-np.inf, np.inf) for item in structure.parameters])
    return Bounds(
        np.where(lower > possible[:, 0], lower, -np.inf),
        np.where(upper < possible[:, 1], upper, np.inf),
    )


def _precision_of_ranges(structure: Structure) -> np.ndarray:
    """Return 12 / width² for a prior that is confined to a range: no less than a uniform has."""
    lower, upper = Bounds.of_priors(structure.parameters)
    set_lower, set_upper = _bounds_of_priors(structure)
    is_confined = np.isfinite(set_lower) | np.isfinite(set_upper)
    return np.where(is_confined, 12 / (upper - lower) ** 2, 0.0)
