"""Zero-truncated counts, from the logs of the untruncated mean and of the size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpgbayes.distributions.jax_forms import calculus
from cpgbayes.distributions.jax_forms.special import (
    FALL,
    both_tails,
    exp_remainder,
    gauss_legendre,
    log_any,
    log_complement,
    softplus,
    stirling,
)
from cpgbayes.stats.special import LOG_2PI

# A negative binomial of this log size is the Poisson, to rounding.
_POISSON_LOG_SIZE = 100.0
_POINTS, _WEIGHTS = gauss_legendre(16, panels=12)
_FARTHEST = 5000.0


def _finite(log_size: Array) -> Array:
    return jnp.where(log_size > _POISSON_LOG_SIZE, _POISSON_LOG_SIZE, log_size)


def _log_rate(log_mean: Array, log_size: Array) -> Array:
    """Return the log of -log P(Y = 0)."""
    log_odds = log_mean - log_size
    return jnp.where(log_odds < -40, log_mean, log_size + jnp.log(softplus(log_odds)))


def _log_untruncated(y: Array, log_mean: Array, log_size: Array) -> Array:
    """Return the log-probability of a positive count, in its saddle-point form."""
    size = jnp.exp(log_size)
    log_y = jnp.log(y)
    growth = softplus(log_y - log_size)
    ratio = growth - softplus(log_mean - log_size)
    deviance = y * exp_remainder(log_mean - log_y + ratio) + size * exp_remainder(ratio)
    remainders = stirling(y + size) - stirling(size) - stirling(y)
    return remainders - (LOG_2PI + log_y + growth) / 2 - deviance


def _log_mass(y: Array, log_mean: Array, log_size: Array) -> Array:
    log_size = _finite(log_size)
    mass = _log_untruncated(y, log_mean, log_size) - log_any(_log_rate(log_mean, log_size))
    counted = (y >= 1) & (y < jnp.inf) & (y == jnp.floor(y))
    return jnp.where(counted | jnp.isnan(y), mass, -jnp.inf)


def _untruncate(_: Array, log_excess: Array, log_size: Array) -> Array:
    """Solve for log(mu) given log(mu_t - 1), which is nearly linear in it."""
    log_size = _finite(log_size)

    def log_excess_at(log_mean: Array) -> Array:
        log_rate = _log_rate(log_mean, log_size)
        clustered = jnp.exp(log_size) * exp_remainder(softplus(log_mean - log_size))
        return jnp.log(clustered + exp_remainder(-jnp.exp(log_rate))) - log_any(log_rate)

    def newton(_: int, log_mean: Array) -> Array:
        value, slope = jax.jvp(log_excess_at, (log_mean,), (jnp.ones_like(log_mean),))
        return log_mean + (log_excess - value) / slope

    start = log_excess + np.log(2) - softplus(-log_size)
    return jnp.where(log_excess < -40, start, lax.fori_loop(0, 8, newton, start))


def _log_untruncated_tails(y: Array, log_mean: Array, log_size: Array) -> Array:
    """Integrate over the log mean, in which P(Y > y) has the slope (y + 1) P(Y = y + 1).

    The slope is log-concave, with its mode at log(y + 1).
    """
    count = y + 1
    signs = jnp.array([[1.0], [-1.0]])  # upwards for the lower tail, downwards for the upper
    start, constant_log_size = lax.stop_gradient((log_mean, log_size))
    # The highest point of each integrand, and the level below which it is negligible.
    highest = start + signs * jnp.maximum(signs * (jnp.log(count) - start), 0.0)
    floor = _log_untruncated(count, highest, constant_log_size) - FALL

    def is_negligible(log_distance: Array) -> Array:
        return ~(
            _log_untruncated(count, highest + signs * jnp.exp(log_distance), constant_log_size)
            > floor
        )

    nearest = jnp.full_like(highest, -60.0)
    farthest = jnp.full_like(highest, np.log(_FARTHEST))
    reach = abs(highest - start) + jnp.exp(calculus.bisect(is_negligible, nearest, farthest, 12))
    nodes = log_mean[:, None] + (signs * reach)[..., None] * _POINTS
    logs = _log_untruncated(count[:, None], nodes, log_size[:, None])
    lower, upper = logsumexp(logs + np.log(_WEIGHTS), axis=-1) + jnp.log(reach * count)
    # The integral that crosses the mode may be too wide for the rule, unless the size is small.
    is_upper = (start < jnp.log(count)) | ((constant_log_size < 0) & (upper < -0.7))
    return both_tails(jnp.where(is_upper, upper, lower), is_upper)


def _log_tails(y: Array, log_mean: Array, log_size: Array) -> Array:
    log_size = _finite(log_size)
    lower, upper = _log_untruncated_tails(jnp.floor(y), log_mean, log_size)
    log_rate = _log_rate(log_mean, log_size)
    # Where zeros are common, taking them out of the lower tail would cancel; nor is it small then.
    is_upper = (log_rate < 0) | (upper < lower)
    direct = jnp.where(is_upper, upper, lower + log_complement(-jnp.exp(log_rate) - lower))
    tails = both_tails(direct - log_any(log_rate), is_upper)
    tails = jnp.where((y == jnp.inf) | (log_mean == -jnp.inf), jnp.array([[0], [-jnp.inf]]), tails)
    return jnp.where(y < 1, jnp.array([[-jnp.inf], [0.0]]), tails)


def _quantile_rows(chance: Array, log_mean: Array, log_size: Array, upper: int) -> Array:
    def is_enough(y: Array) -> Array:
        tail = jnp.exp(_log_tails(y, log_mean, log_size)[upper])
        # The slack lets a probability that came from the CDF lead back to its own count.
        slack = 1e-12 * jnp.minimum(chance, 1 - chance) + 5e-16 * chance
        return tail <= chance + slack if upper else tail >= chance - slack

    known = (chance >= 0) & (chance <= 1) & ~jnp.isnan(log_mean) & ~jnp.isnan(log_size)
    first = jnp.where(known & (chance != 1 - upper), 1.0, jnp.inf)
    return jnp.where(known, calculus.least_count(is_enough, first), jnp.nan)[None]


FORMS: dict[str, calculus.Function] = {
    "cpgbayes.stats._truncated_rows:density_rows": calculus.density_form(_log_mass),
    "cpgbayes.stats._truncated_rows:untruncated_rows": calculus.density_form(_untruncate),
    "cpgbayes.stats._truncated_rows:tail_rows": calculus.differentiable(_log_tails),
    "cpgbayes.stats._truncated_rows:tail_pullback": calculus.pullback_form(_log_tails),
    "cpgbayes.stats._truncated_rows:quantile_rows": _quantile_rows,
}
