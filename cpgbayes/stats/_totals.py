"""A Tweedie log-likelihood and its gradient in one pass, for rows that share phi and p.

The series does not involve mu, and for one phi and p it is a smooth function of log y. Its sum
over the rows is then a fixed weighted sum over a few Chebyshev nodes. What is left costs two
exponentials a row. The symbols a, q, c, s, b and G are those of `_density`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from cpgbayes import native
from cpgbayes.jit import kernel
from cpgbayes.stats._interpolant import NODES, ORDER, TO_CHEBYSHEV
from cpgbayes.stats._series import series_rows
from cpgbayes.stats.special import vector_exp

# Panels are 2^-level wide in log y. At the last level every distinct value is its own node.
_LAST_LEVEL = 7
# The gamma shape up to which panels of unit width are worth trying.
_SHAPE_PER_UNIT = 1.5


class Rule(NamedTuple):
    """Values of log y, and weights with which they stand for all the positive rows.

    The first points are the nodes of the panels, whose rows weigh `masses` in all. The rest are
    rows that had too few neighbours to share a panel.
    """

    points: np.ndarray
    weights: np.ndarray
    masses: np.ndarray


def make_rule(log_y: np.ndarray, weights: np.ndarray, level: int) -> Rule:
    """Return the rule for these distinct values of log y."""
    panels_per_unit = 2.0**level
    scaled = log_y * panels_per_unit
    edges, panel, counts = np.unique(np.floor(scaled), return_inverse=True, return_counts=True)
    crowded = (counts > ORDER) & (level < _LAST_LEVEL)
    # A panel's weighted sum of any polynomial follows from its sums of the Chebyshev polynomials.
    basis = chebyshev.chebvander(2 * (scaled - edges[panel]) - 1, ORDER - 1)
    moments = np.column_stack(
        [np.bincount(panel, weights * polynomial, len(edges)) for polynomial in basis.T]
    )
    nodes = (edges[crowded, None] + 0.5 * (1 + NODES)) / panels_per_unit
    node_weights = moments[crowded] @ TO_CHEBYSHEV
    alone = ~crowded[panel]
    return Rule(
        points=np.concatenate([nodes.ravel(), log_y[alone]]),
        weights=np.concatenate([node_weights.ravel(), weights[alone]]),
        masses=moments[crowded, 0].astype(float),
    )


@kernel(no_cpython_wrapper=True, fastmath={"contract", "reassoc"})
def _total(
    log_mu: np.ndarray,
    log_phi: float,
    logit: float,
    frequency: np.ndarray,
    frequency_y: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    masses: np.ndarray,
    g: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float, float, float, float]:
    """Fill the gradient in log mu, given the series `g` at the points.

    Return the log-likelihood, its derivatives in log phi and in logit(p - 1), a bound on the
    rule's error, and the size of the terms that have cancelled.
    """
    a = math.exp(-logit)
    q = a / (1 + a)
    c = 1 / (1 + a)
    precision = math.exp(-log_phi)

    # The parts that depend on y alone: G - log y, and the deviance's term in y^q.
    value = value_s = value_b = cancelled = error = 0.0
    for k in range(len(points)):
        y_term = vector_exp(q * points[k]) * precision / (q * c)
        cancelled += weights[k] * y_term
        value += weights[k] * (g[0, k] - points[k])
        value_s += weights[k] * (g[1, k] + y_term)
        value_b += weights[k] * (
            (g[1, k] + y_term) * c * (q * points[k] - 1) + g[2, k] + q * y_term
        )
    # The last two Chebyshev coefficients of each panel bound its error.
    for panel in range(len(masses)):
        for degree in range(ORDER - 2, ORDER):
            coefficient = 0.0
            for node in range(ORDER):
                coefficient += TO_CHEBYSHEV[degree, node] * g[0, panel * ORDER + node]
            error += masses[panel] * abs(coefficient)

    # The parts that depend on mu: the deviance's terms in mu^q and in y mu^-c.
    mean_terms = cross_terms = power_derivative = 0.0
    for i in range(len(log_mu)):
        mean_term = precision * frequency[i] * vector_exp(q * log_mu[i])
        cross_term = precision * frequency_y[i] * vector_exp(-c * log_mu[i])
        gradient[i] = cross_term - mean_term
        mean_terms += mean_term
        cross_terms += cross_term
        power_derivative += log_mu[i] * (c * mean_term + q * cross_term)
    mu_part = mean_terms / q + cross_terms / c
    by_logit = power_derivative - mean_terms * c / q + cross_terms * q / c - value_b
    return value + (cancelled - mu_part), mu_part - value_s, by_logit, error, cancelled


class Quadrature(NamedTuple):
    """One response, with its `Rule` at every level.

    Attributes
    ----------
    frequency, frequency_y : ndarray of shape (n_rows,)
        How often each row counts, and that times y.
    points, weights, masses : ndarray
        Those of all the rules, end to end.
    starts : ndarray of shape (n_levels + 1, 2)
        Where each rule's points start, and where its masses do.
    tolerance : float
        The error in the log-likelihood under which a rule is good enough.
    """

    frequency: np.ndarray
    frequency_y: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    masses: np.ndarray
    starts: np.ndarray
    tolerance: float


def quadrature(y: np.ndarray, frequency: np.ndarray | None) -> Quadrature:
    """Prepare the log-likelihood to within 1e-8 or, past 50,000 rows, 2e-13 a row."""
    frequency = np.ones(len(y)) if frequency is None else np.array(frequency, float)
    distinct, row = np.unique(y[y > 0], return_inverse=True)
    weights = np.bincount(row, frequency[y > 0])
    rules = [make_rule(np.log(distinct), weights, level) for level in range(_LAST_LEVEL + 1)]
    points, weights, masses = (np.concatenate(x, dtype=float) for x in zip(*rules, strict=True))
    starts = np.cumsum([(0, 0), *((len(rule.points), len(rule.masses)) for rule in rules)], axis=0)
    tolerance = max(1e-8, 2e-13 * float(frequency.sum()))
    return Quadrature(frequency, frequency * y, points, weights, masses, starts, tolerance)


@kernel(no_cpython_wrapper=True)
def tweedie_total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """A `Routine` of log mu by row, log phi and logit(p - 1), with another to fall back on.

    It falls back wherever the nodes would lose digits.
    """
    prepared, fallback = data
    starts = prepared.starts
    log_mu = inputs[:-2]
    log_phi = inputs[-2]
    logit = inputs[-1]
    if abs(logit) < 30 and abs(log_phi) < 600:
        q = 1 / (1 + math.exp(logit))
        b = np.empty(1)
        b[0] = -logit
        # Start with the widest panels that could serve this shape, and halve them until they do.
        first_level = math.ceil((-logit - math.log(_SHAPE_PER_UNIT)) / math.log(2))
        for level in range(min(max(first_level, 0), _LAST_LEVEL), _LAST_LEVEL + 1):
            span = slice(starts[level, 0], starts[level + 1, 0])
            points = prepared.points[span]
            weights = prepared.weights[span]
            masses = prepared.masses[starts[level, 1] : starts[level + 1, 1]]
            s = np.empty(len(points))
            g = np.empty((3, len(points)))
            for k in range(len(points)):
                s[k] = q * points[k] - (log_phi + math.log(q))
            series_rows(s, b, g)
            value, gradient[-2], gradient[-1], error, cancelled = _total(
                log_mu,
                log_phi,
                logit,
                prepared.frequency,
                prepared.frequency_y,
                points,
                weights,
                masses,
                g,
                gradient,
            )
            # Each cancelled unit leaves a few times 1e-16 behind.
            if not cancelled < 2e14 * prepared.tolerance:
                break
            if error < prepared.tolerance:
                return value
    return native.call(fallback, inputs, gradient)
