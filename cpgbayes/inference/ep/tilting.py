"""The update of a site, by Gauss-Hermite quadrature.

A *site* is the Gaussian function that stands in for one row's likelihood. The *tilted*
distribution of the row's predictors is their Gaussian marginal, with the site taken out and the
true likelihood put in. The update changes the site so that the marginal gets the tilted mean and
covariance (Minka 2001). Below, k is the number of predictors that a row's site covers.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cpgbayes.inference.ep import stacks

# A tilted standard deviation under this share of the marginal's falls between the nodes.
_NARROWEST = 0.2
# A row that alone determines its predictor has a flat cavity, which rounding can make improper.
_CAVITY_SLACK = 1e-3


class Site(NamedTuple):
    """``exp(shift @ eta - eta @ precision @ eta / 2)``, shaped (k, k, rows) and (k, rows)."""

    precision: np.ndarray
    shift: np.ndarray

    def score(self, predictors: np.ndarray) -> np.ndarray:
        """Return the gradient of the site's log, shaped (k, rows)."""
        return self.shift - stacks.times(self.precision, predictors)

    def moved(self, change: "Site", share: float) -> "Site":
        """Return the site after a share of a change."""
        return Site(self.precision + share * change.precision, self.shift + share * change.shift)


class RowMarginal(NamedTuple):
    """The Gaussian of each row's predictors: its mean, and its covariance's Cholesky factor."""

    mean: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Rule:
    """A product of Gauss-Hermite rules, for the standard normal in k dimensions.

    Attributes
    ----------
    nodes : numpy.ndarray
        Shaped (k, count). The middle one is zero.
    log_weights : numpy.ndarray
        Shaped (count,).
    powers : numpy.ndarray
        The nodes, and under them their products in pairs, shaped (k + k * k, count).
    """

    nodes: np.ndarray
    log_weights: np.ndarray
    powers: np.ndarray

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self.log_weights)

    def points(self, marginal: RowMarginal) -> np.ndarray:
        """Return each row's predictors at each node, shaped (k, count, rows)."""
        return marginal.mean[:, None, :] + self.nodes.T @ marginal.root


@cache
def gauss_hermite(counts: tuple[int, ...]) -> Rule:
    """Return the rule with these odd numbers of nodes along its axes."""
    axes = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    nodes = np.meshgrid(*(places for places, _ in axes), indexing="ij")
    logs = np.meshgrid(*(np.log(weights / weights.sum()) for _, weights in axes), indexing="ij")
    flat = np.reshape(nodes, (len(counts), -1))
    pairs = (flat[:, None] * flat[None, :]).reshape(len(counts) ** 2, -1)
    return Rule(flat, np.sum(logs, axis=0).ravel(), np.vstack([flat, pairs]))


class Tilted(NamedTuple):
    """What quadrature finds for each row.

    Attributes
    ----------
    log_total : numpy.ndarray
        The log of the marginal's mean of the likelihood over the site, where the site is scaled
        to be 1 at the marginal's mean.
    weights : numpy.ndarray
        The tilted probability of each node, shaped (count, rows).
    change : Site
        The whole update; zero in a row that is skipped.
    skipped : numpy.ndarray
        Marks the rows that have no proper tilted distribution.
    leverage : float
        The sum over rows of the site's precision over the marginal's.
    leverage_change : float
        The same for the size of the update.
    own_move : float
        The sum over rows of the squared move of the mean, in standard deviations.
    """

    log_total: np.ndarray
    weights: np.ndarray
    change: Site
    skipped: np.ndarray
    leverage: float
    leverage_change: float
    own_move: float


def tilt(log_density: np.ndarray, rule: Rule, marginal: RowMarginal, site: Site) -> Tilted:
    """Find each row's tilted moments, given its `log_density` at the nodes, shaped (count, rows).

    The work is done in standard coordinates z, where the predictors are ``mean + root @ z``.
    """
    size, rows = marginal.mean.shape
    identity = stacks.identity(size)
    site_slope = stacks.times(stacks.transposed(marginal.root), site.score(marginal.mean))
    site_precision = stacks.sandwich(marginal.root, site.precision)
    log_site = rule.powers.T @ np.vstack([site_slope, -site_precision.reshape(-1, rows) / 2])

    # A node outside the family's range, as under a power link, has a NaN and gets no weight.
    weights = np.fmax(log_density - log_site, -np.inf)
    weights += rule.log_weights[:, None]
    largest = weights.max(axis=0)
    weights -= largest
    np.exp(weights, out=weights)
    total = weights.sum(axis=0)
    weights /= total

    moments = rule.powers @ weights
    mean = moments[:size]
    covariance = moments[size:].reshape(size, size, rows) - mean[:, None] * mean[None, :]
    root = stacks.cholesky(covariance)
    unresolved = ~(stacks.diagonal(root) > _NARROWEST).all(axis=0)
    if unresolved.any():
        # The update then narrows the marginal only so far, and the next sweep's nodes see more.
        root = stacks.cholesky(covariance + identity * unresolved * _NARROWEST**2)
    inverse_root = stacks.invert_lower(root)
    precision = stacks.product(stacks.transposed(inverse_root), inverse_root)

    # The cavity is the marginal without the site. Other rows' negative sites can leave it improper.
    cavity_root = stacks.cholesky((1 + _CAVITY_SLACK) * identity - site_precision)
    skipped = ~np.isfinite(cavity_root[-1, -1] + precision.sum(axis=(0, 1)))
    precision[..., skipped] = identity
    mean[:, skipped] = 0

    to_standard = stacks.invert_lower(marginal.root)
    precision_change = stacks.sandwich(to_standard, precision - identity)
    score_change = stacks.times(stacks.transposed(to_standard), stacks.times(precision, mean))
    shift_change = score_change + stacks.times(precision_change, marginal.mean)
    return Tilted(
        log_total=largest + np.log(total),
        weights=weights,
        change=Site(precision_change, shift_change),
        skipped=skipped,
        leverage=float(np.abs(stacks.diagonal(site_precision)).sum()),
        leverage_change=float(np.abs(precision - identity).sum()),
        own_move=float((mean**2).sum()),
    )
