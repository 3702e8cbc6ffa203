"""The compound Poisson-gamma law, in the symbols of `stats._density` and `stats._series`."""

from typing import Any

import jax.numpy as jnp
from jax import lax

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
_SHARED_TERMS, _SHARED_SHAPE = 400, 90.0


def _peak(s: Any, a: Any, steps: int = 2) -> tuple[Any, Any]:
    """Return where the series peaks, and a stride that makes so many `steps` of its spread."""
    n = jnp.exp(s)
    return jnp.maximum(1.0, jnp.round(n)), jnp.maximum(
        1.0, jnp.floor(jnp.sqrt(n / (1 + a)) / steps)
    )


def _strided_series(s: Any, a: Any, needed: Any) -> Any:
    held = lax.stop_gradient(s)
    peak, stride = _peak(held, lax.stop_gradient(a))
    n = jnp.exp(held)

    def log_term(distance: Any) -> Any:
        j = peak + distance
        # log(n / j), which keeps its digits where j is too large to hold the distance.
        ratio = jnp.where(n > 1, s - held - jnp.log1p((peak - n + distance) / n), s - jnp.log(j))
        return -(1 + a) * j * exp_remainder(ratio) - stirling(j) - stirling(j * a)

    return calculus.log_sum(log_term, peak, stride, 1.0, jnp.where(needed, jnp.inf, 0.0))


def _shared_series(s: Any, a: Any, terms: Any) -> Any:
    """Sum from 1 on, at one exponential per row and term."""
    n, peak = jnp.exp(s), _peak(s, a)[0]
    top = lax.stop_gradient(-(1 + a) * peak * exp_remainder(s - jnp.log(peak)))
    slope, base = (1 + a) * s, -(1 + a) * n - top
    counts = jnp.arange(1.0, _SHARED_TERMS + 1)
    table = (1 + a) * counts * (1 - jnp.log(counts)) - stirling(counts) - stirling(counts * a)

    def add(k: Any, total: Any) -> Any:
        return total + sum(
            jnp.exp((j + 1) * slope + base + table[j]) for j in 4 * k + jnp.arange(4)
        )

    return top + jnp.log(lax.fori_loop(0, (terms + 3) // 4, add, jnp.zeros_like(s)))


def log_density(log_y: Any, u: Any, v: Any, b: Any) -> Any:
    """Return the log-density, given the logs of lam, of the mean summand and of the shape."""
    a, zero = jnp.exp(b), log_y == -jnp.inf
    q, c = a / (1 + a), 1 / (1 + a)
    s, d = jnp.where(zero, 0.0, c * u + q * (log_y - v)), u + v - log_y
    n = jnp.exp(s)
    terms = jnp.max(n + 9.5 * jnp.sqrt(n * c) + 18 * c + 3, initial=0.0)
    shared = (terms < _SHARED_TERMS) & (b == b[:1]).all() & (a < _SHARED_SHAPE).all()
    series = lax.cond(
        shared,
        lambda: _shared_series(s, a[:1].sum(), terms.astype(int)),
        lambda: _strided_series(s, a, ~zero & (n < jnp.inf)),
    )

    def spent(x: Any) -> Any:
        """Return n E(x), also where n underflows and E(x) overflows."""
        return jnp.where(x > 1, jnp.exp(s + x) - n * (1 + x), n * exp_remainder(x))

    value = b / 2 - LOG_2PI + series - spent(q * d) - a * spent(-c * d) - log_y
    return jnp.where(zero, -jnp.exp(u), jnp.where(s == -jnp.inf, -jnp.inf, value))


def _log_tails(log_y: Any, u: Any, v: Any, b: Any) -> Any:
    a, lam, inside = jnp.exp(b), jnp.exp(u), jnp.isfinite(log_y + u + v + b)
    peak, stride = lax.stop_gradient(_peak((u + a * (log_y - v)) / (1 + a), a, steps=3))
    # The tail away from the mean is the one to sum, unless most of the mass is at zero.
    upper = (log_y > u + v) | (lam < 0.7)

    def log_term(distance: Any) -> Any:
        j = peak + distance
        return log_poisson(j, u) + log_gamma_tail(j * a, log_y - v + b, upper)

    direct = calculus.log_sum(log_term, peak, stride, 1.0, jnp.where(inside, jnp.inf, 0.0))
    tails = both_tails(jnp.where(upper, direct, jnp.logaddexp(direct, -lam)), upper)
    tails = jnp.where(inside, tails, jnp.nan)
    tails = jnp.where(log_y == -jnp.inf, jnp.stack([-lam, log_any(u)]), tails)
    return jnp.where((log_y == jnp.inf) | (u == -jnp.inf), jnp.array([[0.0], [-jnp.inf]]), tails)


def _tail_rows(log_y: Any, u: Any, v: Any, b: Any) -> Any:
    # The tails depend on y and the mean summand through their ratio alone.
    finite = jnp.isfinite(log_y)
    unit, ratio = jnp.where(finite, 0.0, log_y), v - jnp.where(finite, log_y, 0.0)
    return calculus.differentiable(_log_tails)(unit, u, ratio, b)


def _quantile_rows(log_lower: Any, log_upper: Any, u: Any, v: Any, b: Any) -> Any:
    def is_reached(tails: Any) -> Any:
        return jnp.where(log_upper < log_lower, tails[1] <= log_upper, tails[0] >= log_lower)

    low, high = (jnp.full_like(u, end) for end in (-746.0, 710.0))
    log_y = calculus.bisect(lambda x: is_reached(_log_tails(x, u, v, b)), low, high, steps=62)
    y = jnp.where(is_reached([-jnp.exp(u), log_any(u)]), 0.0, jnp.exp(log_y))
    y = jnp.where(log_upper == -jnp.inf, jnp.inf, y)
    return jnp.where(jnp.isnan(log_lower + log_upper + u + v + b), jnp.nan, y)[None]


FORMS: dict[str, calculus.Function] = {
    "cpgbayes.stats._density:poisson_gamma_rows": calculus.density_form(log_density),
    "cpgbayes.stats._tails:tail_rows": _tail_rows,
    "cpgbayes.stats._tails:tail_pullback": calculus.pullback_form(_log_tails),
    "cpgbayes.stats._tails:quantile_rows": _quantile_rows,
}
