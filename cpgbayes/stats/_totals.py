"""A Tweedie log-likelihood and its gradient in one pass, for rows that share phi and p.

The series does not involve mu, and for one phi and p it is a smooth function of log y. Its sum
over the rows is then a fixed weighted sum over a few Chebyshev nodes. What is left costs two
exponentials a row.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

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
    per_unit = 2.0**level
    edges, panel, counts = np.unique(
        np.floor(log_y * per_unit), return_inverse=True, return_counts=True
    )
    crowded = (counts > ORDER) & (level < _LAST_LEVEL)
    basis = chebyshev.chebvander(2 * (log_y * per_unit - edges[panel]) - 1, ORDER - 1)
    moments = np.column_stack([np.bincount(panel, weights * t, len(edges)) for t in basis.T])
    nodes = (edges[crowded, None] + 0.5 * (1 + NODES)) / per_unit
    loose = ~crowded[panel]
    return Rule(
        np.concatenate([nodes.ravel(), log_y[loose]]),
        np.concatenate([(moments[crowded] @ TO_CHEBYSHEV).ravel(), weights[loose]]),
        moments[crowded, 0].astype(float),
    )


@kernel(fastmath={"contract", "reassoc"})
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
    q, c, precision = a / (1 + a), 1 / (1 + a), math.exp(-log_phi)
    value = by_s = by_b = cancelled = error = 0.0
    for k in range(len(points)):
        size = vector_exp(q * points[k]) * precision / (q * c)
        cancelled += weights[k] * size
        value += weights[k] * (g[0, k] - points[k])
        by_s += weights[k] * (g[1, k] + size)
        by_b += weights[k] * ((g[1, k] + size) * c * (q * points[k] - 1) + g[2, k] + q * size)
    for panel in range(len(masses)):
        for degree in range(ORDER - 2, ORDER):
            coefficient = 0.0
            for node in range(ORDER):
                coefficient += TO_CHEBYSHEV[degree, node] * g[0, panel * ORDER + node]
            error += masses[panel] * abs(coefficient)
    ups = downs = by_power = 0.0
    for i in range(len(log_mu)):
        up = precision * frequency[i] * vector_exp(q * log_mu[i])
        down = precision * frequency_y[i] * vector_exp(-c * log_mu[i])
        gradient[i] = down - up
        ups += up
        downs += down
        by_power += log_mu[i] * (c * up + q * down)
    pull = ups / q + downs / c
    by_logit = by_power - ups * c / q + downs * q / c - by_b
    return value + (cancelled - pull), pull - by_s, by_logit, error, cancelled


class TweedieTotal:
    """The log-likelihood of one response, to within 1e-8 or, past 50,000 rows, 2e-13 a row."""

    def __init__(self, y: np.ndarray, frequency: np.ndarray | None) -> None:
        self._frequency = np.ones(len(y)) if frequency is None else np.array(frequency, float)
        self._frequency_y = self._frequency * y
        distinct, row = np.unique(y[y > 0], return_inverse=True)
        self._distinct = np.log(distinct), np.bincount(row, self._frequency[y > 0])
        self._tolerance = max(1e-8, 2e-13 * self._frequency.sum())
        # Each cancelled unit leaves a few times 1e-16 behind.
        self._most_cancelled = 2e14 * self._tolerance
        # Filled as p is met. Two threads may both make a rule, which does no harm.
        self._rules: dict[int, Rule] = {}

    def __call__(
        self, log_mu: np.ndarray, log_phi: float, logit: float
    ) -> tuple[float, list] | None:
        """Return the log-likelihood and its gradient, or None where this way would lose digits."""
        if not (abs(logit) < 30 and abs(log_phi) < 600):
            return None
        gradient = np.empty(len(log_mu))
        q, b = 1 / (1 + math.exp(logit)), np.array([-logit])
        first = math.ceil((-logit - math.log(_SHAPE_PER_UNIT)) / math.log(2))
        for level in range(min(max(first, 0), _LAST_LEVEL), _LAST_LEVEL + 1):
            rule = self._rules.get(level)
            if rule is None:
                rule = self._rules[level] = make_rule(*self._distinct, level)
            g = np.empty((3, len(rule.points)))
            series_rows(q * rule.points - (log_phi + math.log(q)), b, g)
            value, by_phi, by_logit, error, cancelled = _total(
                log_mu, log_phi, logit, self._frequency, self._frequency_y, *rule, g, gradient
            )
            if not cancelled < self._most_cancelled:
                break
            if error < self._tolerance:
                return value, [gradient, by_phi, by_logit]
        return None
