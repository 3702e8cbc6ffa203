"""A Poisson number of geometric clumps, by the sums of `stats._geometric_sums`."""

import jax.numpy as jnp
from jax import Array, lax

from cpgbayes.distributions.jax_forms import calculus
from cpgbayes.distributions.jax_forms.special import (
    both_tails,
    log_any,
    log_gamma_tail,
    log_poisson,
    softplus,
)


def _joint_peak(y: Array, log_lam: Array, logit: Array) -> Array:
    """Return the k at which P(B = k) P(N = k) peaks."""
    return 2 * y / (1 + jnp.sqrt(1 + 4 * jnp.exp(jnp.log(y) - log_lam - logit)))


def _binomial_sum(
    log_factor: calculus.Function, y: Array, logit: Array, peak: Array, first: float
) -> Array:
    """Return the log of the sum over k of P(B = k) times a factor."""
    log_p = -softplus(-logit)
    log_q = -softplus(logit)
    log_y = jnp.log(y)
    peak = lax.stop_gradient(jnp.maximum(jnp.round(peak), first))
    stride = jnp.maximum(1.0, jnp.floor(0.5 / jnp.sqrt(2 / (peak + 1) + 1 / (y - peak + 1))))

    def log_term(distance: Array) -> Array:
        k = peak + distance
        binomial = log_poisson(k, log_y + log_p) + log_poisson(y - k, log_y + log_q)
        return binomial - log_poisson(y, log_y) + log_factor(k)

    return calculus.log_sum(log_term, peak, stride, first, y)


def _log_mass(y: Array, log_lam: Array, logit: Array) -> Array:
    counted = (y > 0) & (y < jnp.inf) & (y == jnp.floor(y)) & ~jnp.isinf(log_lam)
    count = jnp.where(counted, y, 1.0)
    peak = _joint_peak(count, log_lam, logit)

    def log_factor(k: Array) -> Array:
        return log_poisson(k, log_lam) + jnp.log(k / count)

    mass = _binomial_sum(log_factor, count, logit, peak, first=1)
    mass = jnp.where(y == 0, -jnp.exp(log_lam), jnp.where(counted, mass, -jnp.inf))
    return jnp.where(jnp.isnan(y) | jnp.isnan(log_lam) | jnp.isnan(logit), jnp.nan, mass)


def _log_tails(y: Array, log_lam: Array, logit: Array) -> Array:
    count = jnp.where((y >= 1) & (y < jnp.inf), jnp.floor(y), 1.0)
    mean_ends = count * jnp.exp(-softplus(-logit))
    lam = jnp.exp(log_lam)
    # The tail away from the mean is the one to sum, unless most of the mass is at zero.
    upper = (mean_ends > lam) | (lam < 0.7)
    joint_peak = _joint_peak(count, log_lam, logit)
    peak = jnp.where(upper, jnp.minimum(joint_peak, mean_ends), jnp.maximum(joint_peak, mean_ends))
    direct = _binomial_sum(
        lambda k: log_gamma_tail(k + 1, log_lam, ~upper), count, logit, peak, first=0
    )
    tails = jnp.where(y < 1, jnp.stack([-lam, log_any(log_lam)]), both_tails(direct, upper))
    tails = jnp.where(y < 0, jnp.array([[-jnp.inf], [0.0]]), tails)
    tails = jnp.where(y == jnp.inf, jnp.array([[0.0], [-jnp.inf]]), tails)
    return jnp.where(jnp.isnan(y), jnp.nan, tails)


def _log_tail_derivatives(y: Array, log_lam: Array, logit: Array) -> Array:
    """Return the logs of how fast P(Y <= y) falls with log lam and rises with logit p."""
    counted = (y >= 1) & (y < jnp.inf)
    count = jnp.where(counted, jnp.floor(y), 1.0)
    peak = _joint_peak(count, log_lam, logit)
    tie = _binomial_sum(lambda k: log_poisson(k, log_lam), count, logit, peak, first=0)
    tie = jnp.where(counted, tie, jnp.where(jnp.floor(y) == 0, -jnp.exp(log_lam), -jnp.inf))
    by_logit = _log_mass(count, log_lam, logit) + jnp.log(count) - softplus(logit)
    return jnp.stack([log_lam + tie, jnp.where(counted, by_logit, -jnp.inf)])


def _quantile_rows(log_lower: Array, log_upper: Array, log_lam: Array, logit: Array) -> Array:
    # The slack lets a probability that came from the CDF lead back to its own count.
    slack = 1e-12 + jnp.minimum(2e-16 / jnp.exp(log_upper), 1e-6)

    def is_enough(y: Array) -> Array:
        lower, upper = _log_tails(y, log_lam, logit)
        is_low = log_lower < log_upper
        return jnp.where(is_low, lower >= log_lower - 1e-12, upper <= log_upper + slack)

    unknown = jnp.isnan(log_lower + log_upper) | jnp.isnan(log_lam) | jnp.isnan(logit)
    first = jnp.where(unknown | (log_upper == -jnp.inf), jnp.inf, 0.0)
    return jnp.where(unknown, jnp.nan, calculus.least_count(is_enough, first))[None]


FORMS: dict[str, calculus.Function] = {
    "cpgbayes.stats._geometric_sums:density_rows": calculus.density_form(_log_mass),
    "cpgbayes.stats._geometric_sums:tail_rows": calculus.differentiable(_log_tails),
    "cpgbayes.stats._geometric_sums:tail_derivative_rows": calculus.differentiable(
        _log_tail_derivatives
    ),
    "cpgbayes.stats._geometric_sums:quantile_rows": _quantile_rows,
}
