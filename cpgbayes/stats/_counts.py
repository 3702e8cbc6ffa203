"""Kernels for Poisson and negative binomial counts, with and without their zeros.

Derivatives are in the logs of the untruncated mean mu and of the size alpha. Throughout,

    q = mu / (mu + alpha)      p = 1 - q      rate = -log P(Y = 0) = -alpha log(p)
    surplus = -log(p) / q - 1                 mu_t = the mean of the zero-truncated count

A negative binomial count is a Poisson number of clusters, with mean `rate`, whose sizes have the
log-series distribution with parameter q. Names such as `by_mean` are first derivatives, and such as
`mean_size` second ones. The kernels named `_row` and `_terms` are the two halves of a `RowDensity`.

Each quantity that tends to zero in the Poisson limit, the log-series limit or with mu has an
expression of its own, so that none is found as a difference of large terms.
"""

import math

from cpgbayes.jit import kernel
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats.special import LOG_2PI, bd0, stirling, stirling_terms

Floats = tuple[float, ...]

# Without this, a kernel first compiled from PyTensor inherits its licence to reorder sums.
_exact = kernel(fastmath=False, forceinline=True)

# Larger counts take the saddle-point form of the density, whose terms do not cancel.
_SMALL_COUNT = 32.0
# Even Bernoulli numbers over their factorials, highest first.
_BERNOULLI = (
    1 / 74724249600,
    -691 / 1307674368000,
    1 / 47900160,
    -1 / 1209600,
    1 / 30240,
    -1 / 720,
    1 / 12,
)
# The coefficients of atanh(x) / x - 1 in x^2, highest first.
_ATANH = tuple(1 / k for k in range(17, 1, -2))


@_exact
def split_odds(odds: float) -> Floats:
    """Return q, p, -log(p) and -log(p) / q - 1, given q / p."""
    p = 1.0 / (1.0 + odds)
    q = odds * p
    if q < 0.2:
        # -log(p) = 2 atanh(half).
        half = q / (2.0 - q)
        series = 0.0
        for coefficient in _ATANH:
            series = (series + coefficient) * (half * half)
        surplus = half + (1.0 + half) * series
        return q, p, q * (1.0 + surplus), surplus
    minus_log_p = math.log(1.0 + odds)
    return q, p, minus_log_p, minus_log_p / q - 1.0


@_exact
def truncated_rate(rate: float) -> Floats:
    """Return E(Y) - 1, P(Y = 1) and P(Y > 1) of a zero-truncated Poisson."""
    if rate < 0.5:
        # The series of rate / (1 - exp(-rate)) is 1 + rate / 2 and then has even powers alone.
        even = 0.0
        for coefficient in _BERNOULLI:
            even = (even + coefficient) * (rate * rate)
        several = 0.5 * rate - even
        return 0.5 * rate + even, 1.0 - several, several
    zero = math.exp(-rate)
    mean = rate / (1.0 - zero)
    return mean - 1.0, mean * zero, 1.0 - mean * zero


@_exact
def _log_series(q: float, p: float, surplus: float) -> Floats:
    """Return P(Y = 1), P(Y > 1) and p (E(Y) - 1) of the log-series distribution."""
    single = 1.0 / (1.0 + surplus)
    several = surplus * single
    scaled_excess = q - several if q < 0.5 else single - p
    return single, several, scaled_excess


@_exact
def poisson_terms(y: float, _: float) -> Floats:
    """Return the part of the log-probability that depends on y alone."""
    if y <= _SMALL_COUNT:
        return (-math.lgamma(y + 1.0),)
    return (-stirling(y) - 0.5 * (LOG_2PI + math.log(y)),)


@_exact
def poisson_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the Poisson log-probability with its derivatives."""
    mu = math.exp(inputs[0])
    if y == 0.0:
        return -mu, -mu, -mu
    value = terms[0] + (y * inputs[0] - mu if y <= _SMALL_COUNT else -bd0(y, mu))
    return value, y - mu, -mu


@_exact
def truncated_poisson_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the zero-truncated Poisson log-probability with its derivatives."""
    mu = math.exp(inputs[0])
    excess, _, several = truncated_rate(mu)
    if y <= _SMALL_COUNT:
        log_one = math.log1p(-several) if several < 0.1 else math.log(1.0 + excess) - mu
        value = terms[0] + (y - 1.0) * inputs[0] + log_one
    else:
        value = terms[0] - bd0(y, mu) + math.log1p(excess) - inputs[0]
    return value, y - 1.0 - excess, -(1.0 + excess) * several


@_exact
def negbinomial_terms(y: float, log_size: float) -> Floats:
    """Return what depends on y and alpha alone.

    That is alpha, log(1 + alpha), a part of the log-probability, and three sums over 0 < k < y:
    `size_sum` of alpha / (alpha + k), `count_sum` of k / (alpha + k), and `product_sum` of the
    product of the two.
    """
    size = math.exp(log_size)
    if y <= _SMALL_COUNT:
        product = 1.0
        size_sum = -1.0 if y == 0.0 else 0.0  # a sum up to -1 takes away the term k = 0
        count_sum = 0.0
        product_sum = 0.0
        k = 1.0
        while k < y:
            inverse = 1.0 / (size + k)
            product *= (size + k) / ((size + 1.0) * (k + 1.0))
            size_sum += size * inverse
            count_sum += k * inverse
            product_sum += size * inverse * k * inverse
            k += 1.0
        return size, math.log1p(size), math.log(product), size_sum, count_sum, product_sum

    # The sums are differences of polygamma functions between `low` and `high`.
    low = size + 1.0
    high = size + y
    odds = (y - 1.0) / (size + 1.0)
    share, _, log_ratio, surplus = split_odds(odds)
    at_low = stirling_terms(low)
    at_high = stirling_terms(high)
    # Those differences, less their leading terms.
    digamma_rest = 0.5 * share / low + at_high[1] / high - at_low[1] / low
    trigamma_rest = 0.5 * share / low * (1.0 / low + 1.0 / high)
    trigamma_rest += at_low[2] / (low * low) - at_high[2] / (high * high)
    constant = at_high[0] - stirling(size) - stirling(y)
    constant += 0.5 * (log_size - LOG_2PI - math.log(y * high))
    size_sum = size * (log_ratio + digamma_rest)
    count_sum = log_ratio + low * share * (odds - surplus) - size * digamma_rest
    product_sum = size * (share * (surplus + 1.0 / low) + digamma_rest - size * trigamma_rest)
    return size, math.log1p(size), constant, size_sum, count_sum, product_sum


@_exact
def _half_deviance(y: float, size: float, q: float, p: float) -> float:
    return bd0(y, (y + size) * q) + bd0(size, (y + size) * p)


@_exact
def negbinomial_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the negative binomial log-probability with its derivatives."""
    size, log1p_size, value, size_sum, count_sum, product_sum = terms
    log_odds = inputs[0] - inputs[1]
    q, p, minus_log_p, surplus = split_odds(math.exp(log_odds))
    if y == 0.0:
        value = -size * minus_log_p
    elif y <= _SMALL_COUNT:
        log_q = log_odds - minus_log_p
        value += (y - 1.0) * (log_q + log1p_size) + inputs[0] - (1.0 + size) * minus_log_p
    else:
        value -= _half_deviance(y, size, q, p)
    by_mean = y * p - size * q
    by_size = q * (size_sum + 1.0) - p * count_sum - size * q * surplus
    mean_mean = -(y + size) * q * p
    mean_size = q * by_mean
    size_size = product_sum - y * q * p + size * q * (q - surplus)
    return value, by_mean, by_size, mean_mean, mean_size, mean_size, size_size


@_exact
def truncated_negbinomial_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the zero-truncated negative binomial log-probability with its derivatives.

    The count is a truncated Poisson number of clusters, each of log-series size.
    """
    size, log1p_size, value, size_sum, count_sum, product_sum = terms
    log_odds = inputs[0] - inputs[1]
    q, p, minus_log_p, surplus = split_odds(math.exp(log_odds))
    # The chances that a cluster is a single animal, or several.
    single, several, scaled_excess = _log_series(q, p, surplus)
    rate = size * minus_log_p
    extra_clusters, _, many_clusters = truncated_rate(rate)
    clusters = 1.0 + extra_clusters
    if y <= _SMALL_COUNT:
        # The probability is written as a multiple of that of a count of one.
        above_one = several + single * many_clusters
        log_one = math.log1p(-above_one) if above_one < 0.1 else math.log(single * clusters) - rate
        value += (y - 1.0) * (log_odds - minus_log_p + log1p_size)
        value += log_one
    else:
        value += math.log(clusters / rate) - _half_deviance(y, size, q, p)
    by_mean = (y - 1.0) * p - scaled_excess - extra_clusters * single
    by_size = q * size_sum - p * count_sum + scaled_excess - extra_clusters * several
    cluster_variance = clusters * many_clusters
    odds_curvature = y * q * p - clusters * single * scaled_excess
    mean_mean = -odds_curvature - cluster_variance * single * single
    mean_size = odds_curvature - cluster_variance * single * several
    size_size = product_sum - odds_curvature - cluster_variance * several * several
    return value, by_mean, by_size, mean_mean, mean_size, mean_size, size_size


@_exact
def truncated_mean_parts(log_mean: float, log_size: float, size: float) -> Floats:
    """Return log(mu_t - 1), then the two first and three second derivatives of log(mu_t).

    An infinite size gives the Poisson.
    """
    q, p, minus_log_p, surplus = split_odds(math.exp(log_mean - log_size))
    single, several, scaled_excess = _log_series(q, p, surplus)
    rate = math.exp(log_mean) if size == math.inf else size * minus_log_p
    extra_clusters, one_cluster, many_clusters = truncated_rate(rate)
    log_excess = minus_log_p + math.log(scaled_excess + extra_clusters * single)
    by_mean = several + single * many_clusters
    by_size = -one_cluster * several
    mean_mean = one_cluster * single * (scaled_excess + extra_clusters * single)
    mean_size = one_cluster * single * (extra_clusters * several - scaled_excess)
    size_size = one_cluster * (single * scaled_excess + extra_clusters * several * several)
    return log_excess, by_mean, by_size, mean_mean, mean_size, size_size


@_exact
def untruncate(log_excess: float, log_size: float) -> Floats:
    """Solve for log(mu) given log(mu_t - 1); return it with its gradient and its Hessian."""
    size = math.exp(log_size)
    log_mean = log_excess + math.log(2.0 / (1.0 + 1.0 / size))  # exact as mu tends to zero
    # log(mu_t - 1) is nearly linear in log(mu), so Halley's method needs two or three steps.
    for _ in range(20):
        reached, by_mean, _, mean_mean, _, _ = truncated_mean_parts(log_mean, log_size, size)
        inverse = math.exp(-reached)
        step = (log_excess - reached) / (by_mean * (1.0 + inverse))
        step /= 1.0 + 0.5 * step * (mean_mean / by_mean - by_mean * inverse)
        log_mean += step
        # The error is cubed at each step, so what this one leaves is rounding.
        if not abs(step) > 1e-5:
            break

    # The derivatives of log(mu), by the implicit function theorem.
    parts = truncated_mean_parts(log_mean, log_size, size)
    _, by_mean, by_size, mean_mean, mean_size, size_size = parts
    inverse = math.exp(-log_excess)
    mu_excess = 1.0 / ((1.0 + inverse) * by_mean)
    mu_size = -by_size / by_mean
    mu_excess_excess = mu_excess * (inverse / (1.0 + inverse) - mean_mean * mu_excess / by_mean)
    mu_mixed = -(mean_mean * mu_size + mean_size) * mu_excess / by_mean
    mu_size_size = -((mean_mean * mu_size + 2.0 * mean_size) * mu_size + size_size) / by_mean
    return log_mean, mu_excess, mu_size, mu_excess_excess, mu_mixed, mu_mixed, mu_size_size


@_exact
def excess_poisson_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return `truncated_poisson_row` as a function of log(mu_t - 1)."""
    log_mean, mu_excess, _, mu_excess_excess, _, _, _ = untruncate(inputs[0], math.inf)
    value, by_mean, mean_mean = truncated_poisson_row(y, (log_mean, log_mean, log_mean), terms)
    excess_excess = mean_mean * mu_excess * mu_excess + by_mean * mu_excess_excess
    return value, by_mean * mu_excess, excess_excess


@_exact
def excess_negbinomial_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return `truncated_negbinomial_row` as a function of log(mu_t - 1) and log(alpha)."""
    log_size = inputs[1]
    solution = untruncate(inputs[0], log_size)
    log_mean, mu_excess, mu_size, mu_excess_excess, mu_mixed, _, mu_size_size = solution
    parts = truncated_negbinomial_row(y, (log_mean, log_size, log_size), terms)
    value, by_mean, by_size, mean_mean, mean_size, _, size_size = parts
    # The chain rule, through log(mu).
    mixed = (mean_mean * mu_size + mean_size) * mu_excess + by_mean * mu_mixed
    return (
        value,
        by_mean * mu_excess,
        by_mean * mu_size + by_size,
        mean_mean * mu_excess * mu_excess + by_mean * mu_excess_excess,
        mixed,
        mixed,
        (mean_mean * mu_size + 2.0 * mean_size) * mu_size + size_size + by_mean * mu_size_size,
    )


POISSON = RowDensity(poisson_row, poisson_terms, 1)
NEGBINOMIAL = RowDensity(negbinomial_row, negbinomial_terms, 2)
TRUNCATED_POISSON = RowDensity(truncated_poisson_row, poisson_terms, 1)
TRUNCATED_NEGBINOMIAL = RowDensity(truncated_negbinomial_row, negbinomial_terms, 2)
EXCESS_POISSON = RowDensity(excess_poisson_row, poisson_terms, 1)
EXCESS_NEGBINOMIAL = RowDensity(excess_negbinomial_row, negbinomial_terms, 2)
