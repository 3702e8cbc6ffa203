"""The compound Poisson-gamma law, in the symbols of `stats._density` and `stats._series`."""

import jax.numpy as jnp
from jax import Array, lax

from cpgbayes.distributions.jax_forms import calculus
from cpgbayes.distributions.jax_forms.special import (
    both_tails,
    exp_remainder,
    log_any,
    log_gamma_tail,
    log_poisson,
    stirling,
)
from cpgbayes.stats.special import LOG_2PI

# The most terms, and the largest gamma shape, for which rows that share the shape share one loop.
_SHARED_TERMS = 400
_SHARED_SHAPE = 90.0


def _peak(s: Array, a: Array, steps: int = 2) -> tuple[Array, Array]:
    """Return where the series peaks, and a stride that makes so many `steps` of its spread."""
    n = jnp.exp(s)
    peak = jnp.maximum(1.0, jnp.round(n))
    spread = jnp.sqrt(n / (1 + a))
    return peak, jnp.maximum(1.0, jnp.floor(spread / steps))


def _strided_series(s: Array, a: Array, needed: Array) -> Array:
    """Sum outwards from each row's own peak, in the rows where that is `needed`."""
    constant_s = lax.stop_gradient(s)
    peak, stride = _peak(constant_s, lax.stop_gradient(a))
    n = jnp.exp(constant_s)

    def log_term(distance: Array) -> Array:
        j = peak + distance
        # log(n / j), which keeps its digits where j is too large to hold the distance.
        ratio = jnp.where(
            n > 1, s - constant_s - jnp.log1p((peak - n + distance) / n), s - jnp.log(j)
        )
        return -(1 + a) * j * exp_remainder(ratio) - stirling(j) - stirling(j * a)

    return calculus.log_sum(log_term, peak, stride, 1.0, jnp.where(needed, jnp.inf, 0.0))


def _shared_series(s: Array, a: Array, terms: Array) -> Array:
    """Sum from 1 on, at one exponential per row and term."""
    n = jnp.exp(s)
    peak, _ = _peak(s, a)
    log_peak = lax.stop_gradient(-(1 + a) * peak * exp_remainder(s - jnp.log(peak)))
    # The log of a term, less that of the peak, is linear in j but for what the table holds.
    slope = (1 + a) * s
    base = -(1 + a) * n - log_peak
    counts = jnp.arange(1.0, _SHARED_TERMS + 1)
    table = (1 + a) * counts * (1 - jnp.log(counts)) - stirling(counts) - stirling(counts * a)

    def add_four_terms(k: Array, total: Array) -> Array:
        return total + sum(
            jnp.exp((j + 1) * slope + base + table[j]) for j in 4 * k + jnp.arange(4)
        )

    return log_peak + jnp.log(lax.fori_loop(0, (terms + 3) // 4, add_four_terms, jnp.zeros_like(s)))


def log_density(log_y: Array, log_lam: Array, log_summand: Array, log_alpha: Array) -> Array:
    """Return the log-density, given the logs of lam, of the mean summand and of the shape."""
    a = jnp.exp(log_alpha)
    zero = log_y == -jnp.inf
    q = a / (1 + a)
    c = 1 / (1 + a)
    s = jnp.where(zero, 0.0, c * log_lam + q * (log_y - log_summand))
    d = log_lam + log_summand - log_y
    n = jnp.exp(s)
    terms = jnp.max(n + 9.5 * jnp.sqrt(n * c) + 18 * c + 3, initial=0.0)
    shared = (
        (terms < _SHARED_TERMS) & (log_alpha == log_alpha[:1]).all() & (a < _SHARED_SHAPE).all()
    )
    series = lax.cond(
        shared,
        lambda: _shared_series(s, a[:1].sum(), terms.astype(int)),
        lambda: _strided_series(s, a, ~zero & (n < jnp.inf)),
    )

    def deviance_part(x: Array) -> Array:
        """Return n E(x), also where n underflows and E(x) overflows."""
        return jnp.where(x > 1, jnp.exp(s + x) - n * (1 + x), n * exp_remainder(x))

    g = log_alpha / 2 - LOG_2PI + series
    value = g - deviance_part(q * d) - a * deviance_part(-c * d) - log_y
    return jnp.where(zero, -jnp.exp(log_lam), jnp.where(s == -jnp.inf, -jnp.inf, value))


def _log_tails(log_y: Array, log_lam: Array, log_summand: Array, log_alpha: Array) -> Array:
    """Return log P(Y <= y) and log P(Y > y), stacked, as Poisson mixtures of gamma tails."""
    a = jnp.exp(log_alpha)
    lam = jnp.exp(log_lam)
    inside = jnp.isfinite(log_y + log_lam + log_summand + log_alpha)
    s = (log_lam + a * (log_y - log_summand)) / (1 + a)
    peak, stride = lax.stop_gradient(_peak(s, a, steps=3))
    # The tail away from the mean is the one to sum, unless most of the mass is at zero.
    upper = (log_y > log_lam + log_summand) | (lam < 0.7)

    def log_term(distance: Array) -> Array:
        j = peak + distance
        return log_poisson(j, log_lam) + log_gamma_tail(
            j * a, log_y - log_summand + log_alpha, upper
        )

    direct = calculus.log_sum(log_term, peak, stride, 1.0, jnp.where(inside, jnp.inf, 0.0))
    tails = both_tails(jnp.where(upper, direct, jnp.logaddexp(direct, -lam)), upper)
    tails = jnp.where(inside, tails, jnp.nan)
    tails = jnp.where(log_y == -jnp.inf, jnp.stack([-lam, log_any(log_lam)]), tails)
    return jnp.where(
        (log_y == jnp.inf) | (log_lam == -jnp.inf), jnp.array([[0.0], [-jnp.inf]]), tails
    )


def _tail_rows(log_y: Array, log_lam: Array, log_summand: Array, log_alpha: Array) -> Array:
    # The tails depend on y and the mean summand through their ratio alone.
    finite = jnp.isfinite(log_y)
    unit = jnp.where(finite, 0.0, log_y)
    ratio = log_summand - jnp.where(finite, log_y, 0.0)
    return calculus.differentiable(_log_tails)(unit, log_lam, ratio, log_alpha)


def _quantile_rows(
    log_lower: Array, log_upper: Array, log_lam: Array, log_summand: Array, log_alpha: Array
) -> Array:
    def is_reached(tails: Array) -> Array:
        return jnp.where(log_upper < log_lower, tails[1] <= log_upper, tails[0] >= log_lower)

    # The range of floats, in logs.
    low = jnp.full_like(log_lam, -746.0)
    high = jnp.full_like(log_lam, 710.0)
    log_y = calculus.bisect(
        lambda x: is_reached(_log_tails(x, log_lam, log_summand, log_alpha)), low, high, steps=62
    )
    y = jnp.where(is_reached([-jnp.exp(log_lam), log_any(log_lam)]), 0.0, jnp.exp(log_y))
    y = jnp.where(log_upper == -jnp.inf, jnp.inf, y)
    return jnp.where(
        jnp.isnan(log_lower + log_upper + log_lam + log_summand + log_alpha), jnp.nan, y
    )[None]


FORMS: dict[str, calculus.Function] = {
    "cpgbayes.stats._density:poisson_gamma_rows": calculus.density_form(log_density),
    "cpgbayes.stats._tails:tail_rows": _tail_rows,
    "cpgbayes.stats._tails:tail_pullback": calculus.pullback_form(_log_tails),
    "cpgbayes.stats._tails:quantile_rows": _quantile_rows,
}
