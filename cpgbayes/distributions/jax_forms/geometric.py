"""A Poisson number of geometric clumps, by the sums of `stats._geometric_sums`."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from cpgbayes.distributions.jax_forms import calculus
from cpgbayes.distributions.jax_forms.special import (
    both_tails,
    log_any,
    log_gamma_tail,
    log_poisson,
    softplus,
)


def _meeting(y: Any, log_lam: Any, logit: Any) -> Any:
    """Return the k at which P(B = k) P(N = k) peaks."""
    return 2 * y / (1 + jnp.sqrt(1 + 4 * jnp.exp(jnp.log(y) - log_lam - logit)))


def _over_ends(log_factor: calculus.Function, y: Any, logit: Any, peak: Any, first: float) -> Any:
    """Return the log of the sum over k of P(B = k) times a factor."""
    log_p, log_q, log_y = -softplus(-logit), -softplus(logit), jnp.log(y)
    peak = lax.stop_gradient(jnp.maximum(jnp.round(peak), first))
    stride = jnp.maximum(1.0, jnp.floor(0.5 / jnp.sqrt(2 / (peak + 1) + 1 / (y - peak + 1))))

    def log_term(distance: Any) -> Any:
        k = peak + distance
        binomial = log_poisson(k, log_y + log_p) + log_poisson(y - k, log_y + log_q)
        return binomial - log_poisson(y, log_y) + log_factor(k)

    return calculus.log_sum(log_term, peak, stride, first, y)


def _log_mass(y: Any, log_lam: Any, logit: Any) -> Any:
    counted = (y > 0) & (y < jnp.inf) & (y == jnp.floor(y)) & ~jnp.isinf(log_lam)
    count = jnp.where(counted, y, 1.0)
    peak = _meeting(count, log_lam, logit)
    mass = _over_ends(lambda k: log_poisson(k, log_lam) + jnp.log(k / count), count, logit, peak, 1)
    mass = jnp.where(y == 0, -jnp.exp(log_lam), jnp.where(counted, mass, -jnp.inf))
    return jnp.where(jnp.isnan(y) | jnp.isnan(log_lam) | jnp.isnan(logit), jnp.nan, mass)


def _log_tails(y: Any, log_lam: Any, logit: Any) -> Any:
    count = jnp.where((y >= 1) & (y < jnp.inf), jnp.floor(y), 1.0)
    ends, lam = count * jnp.exp(-softplus(-logit)), jnp.exp(log_lam)
    upper, meeting = (ends > lam) | (lam < 0.7), _meeting(count, log_lam, logit)
    peak = jnp.where(upper, jnp.minimum(meeting, ends), jnp.maximum(meeting, ends))
    direct = _over_ends(lambda k: log_gamma_tail(k + 1, log_lam, ~upper), count, logit, peak, 0)
    tails = jnp.where(y < 1, jnp.stack([-lam, log_any(log_lam)]), both_tails(direct, upper))
    tails = jnp.where(y < 0, jnp.array([[-jnp.inf], [0.0]]), tails)
    tails = jnp.where(y == jnp.inf, jnp.array([[0.0], [-jnp.inf]]), tails)
    return jnp.where(jnp.isnan(y), jnp.nan, tails)


def _log_slopes(y: Any, log_lam: Any, logit: Any) -> Any:
    counted = (y >= 1) & (y < jnp.inf)
    count = jnp.where(counted, jnp.floor(y), 1.0)
    peak = _meeting(count, log_lam, logit)
    tie = _over_ends(lambda k: log_poisson(k, log_lam), count, logit, peak, 0)
    tie = jnp.where(counted, tie, jnp.where(jnp.floor(y) == 0, -jnp.exp(log_lam), -jnp.inf))
    by_logit = _log_mass(count, log_lam, logit) + jnp.log(count) - softplus(logit)
    return jnp.stack([log_lam + tie, jnp.where(counted, by_logit, -jnp.inf)])


def _quantile_rows(log_lower: Any, log_upper: Any, log_lam: Any, logit: Any) -> Any:
    # The slack lets a probability that came from the CDF lead back to its own count.
    slack = 1e-12 + jnp.minimum(2e-16 / jnp.exp(log_upper), 1e-6)

    def is_enough(y: Any) -> Any:
        lower, upper = _log_tails(y, log_lam, logit)
        is_low = log_lower < log_upper
        return jnp.where(is_low, lower >= log_lower - 1e-12, upper <= log_upper + slack)

    unknown = jnp.isnan(log_lower + log_upper) | jnp.isnan(log_lam) | jnp.isnan(logit)
    first = jnp.where(unknown | (log_upper == -jnp.inf), jnp.inf, 0.0)
    return jnp.where(unknown, jnp.nan, calculus.least_count(is_enough, first))[None]


FORMS: dict[str, calculus.Function] = {
    "cpgbayes.stats._geometric_sums:density_rows": calculus.density_form(_log_mass),
    "cpgbayes.stats._geometric_sums:tail_rows": calculus.differentiable(_log_tails),
    "cpgbayes.stats._geometric_sums:slope_rows": calculus.differentiable(_log_slopes),
    "cpgbayes.stats._geometric_sums:quantile_rows": _quantile_rows,
}
