"""Special functions in forms that do not cancel; `stats.special` has them for Numba."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from cpgbayes.stats.special import LOG_2PI, SMALL_EXPONENT

# Polynomials, highest power first.
_EXPONENTIAL = np.array([1 / math.factorial(k) for k in range(14, 1, -1)])
_STIRLING = np.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
_POWERS = np.arange(1, 26)
_ALTERNATING = np.array([(-1) ** int(k) / math.factorial(k) for k in _POWERS])
# An integrand is followed until its log has fallen by this much.
FALL = 40.0


def gauss_legendre(nodes: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of a composite rule from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    points = np.add.outer(np.arange(panels), (points + 1) / 2).ravel()
    return points / panels, np.tile(weights, panels) / (2 * panels)


_POINTS, _WEIGHTS = gauss_legendre(40)


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    return jnp.polyval(coefficients, x, unroll=len(coefficients))


def exp_remainder(x: Array) -> Array:
    """Return exp(x) - 1 - x."""
    near = x * x * _polynomial(_EXPONENTIAL, x)
    return jnp.where(abs(x) < SMALL_EXPONENT, near, jnp.exp(x) - 1 - x)


def stirling(x: Array) -> Array:
    """Return log Gamma(x + 1) less Stirling's formula for it."""
    direct = gammaln(x + 1) - (x + 0.5) * jnp.log(x) + x - LOG_2PI / 2
    return jnp.where(x < 10, direct, _polynomial(_STIRLING, (1 / x) ** 2) / x)


def softplus(x: Array) -> Array:
    """Return log(1 + exp(x))."""
    return jnp.where(x > 0, x + jnp.log1p(jnp.exp(-x)), jnp.log1p(jnp.exp(x)))


def log_complement(log_p: Array) -> Array:
    """Return log(1 - p)."""
    # JAX takes the derivative of expm1 from its value, which is why it serves only near zero.
    return jnp.where(log_p < -0.7, jnp.log1p(-jnp.exp(log_p)), jnp.log(-jnp.expm1(log_p)))


def log_any(log_rate: Array) -> Array:
    """Return the log of the chance that a Poisson count is not zero."""
    return jnp.where(log_rate < -40, log_rate, log_complement(-jnp.exp(log_rate)))


def both_tails(log_tail: Array, is_upper: Array) -> Array:
    """Stack the logs of the lower and the upper tail, given one of them."""
    other = log_complement(log_tail)
    return jnp.where(is_upper, jnp.stack([other, log_tail]), jnp.stack([log_tail, other]))


def log_poisson(count: Array, log_mean: Array) -> Array:
    """Return log(mean^count exp(-mean) / Gamma(count + 1))."""
    log_count = jnp.log(count)
    deviance = count * exp_remainder(log_mean - log_count)
    value = -deviance - stirling(count) - (LOG_2PI + log_count) / 2
    return jnp.where(count == 0, -jnp.exp(log_mean), value)


def log_gamma_tail(shape: Array, log_x: Array, upper: Array) -> Array:
    """Return log P(X > x) if `upper`, or else log P(X < x), for a gamma variable of unit scale."""
    shape, log_x = jnp.broadcast_arrays(shape, log_x)
    x = jnp.exp(log_x)
    # Near zero, a series whose parts all vanish with the shape.
    terms = _ALTERNATING * jnp.exp(log_x[..., None] * _POWERS) / (shape[..., None] + _POWERS)
    taylor = shape * (shape * (math.pi**2 / 12 - shape * 0.4006856344) - np.euler_gamma)
    log_gamma = jnp.where(shape < 1e-4, taylor, gammaln(1 + shape))
    series = shape * log_x - log_gamma + jnp.log1p(shape * terms.sum(axis=-1))

    # Elsewhere, quadrature in log x away from the mode, out to the `reach` at which the integrand
    # has fallen by `FALL`. Three steps of Newton's method find that.
    sign = jnp.where(x > shape, 1.0, -1.0)
    # The log integrand falls from x with this slope and curvature.
    slope, curvature = lax.stop_gradient((sign * (x - shape), x))
    reach = jnp.minimum(FALL / slope, jnp.sqrt(2 * FALL / curvature))
    reach = jnp.where(sign > 0, jnp.minimum(reach, jnp.log(2 + 2 * FALL / curvature)), reach)
    for _ in range(3):
        fallen = slope * reach + curvature * exp_remainder(sign * reach)
        reach -= (fallen - FALL) / (slope + curvature * sign * jnp.expm1(sign * reach))
    offsets = (sign * reach)[..., None] * _POINTS
    logs = (shape - x)[..., None] * offsets - x[..., None] * exp_remainder(offsets)
    integral = logsumexp(logs + np.log(_WEIGHTS), axis=-1) + jnp.log(reach * shape)
    integral = jnp.where(x == jnp.inf, -jnp.inf, integral + log_poisson(shape, log_x))
    direct = jnp.where(x < 2, series, integral)
    return jnp.where(((x >= 2) & (sign > 0)) == upper, direct, log_complement(direct))
