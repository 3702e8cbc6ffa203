"""The compound Poisson-gamma law summed term by term with mpmath."""

import mpmath as mp

DIGITS = 40


def compound(mu, phi, p):
    """Return a Tweedie's lam, mean summand and alpha."""
    with mp.workdps(DIGITS):
        mu, phi, p = map(mp.mpf, (mu, phi, p))
        lam = mu ** (2 - p) / (phi * (2 - p))
        return lam, mu / lam, (2 - p) / (p - 1)


def _mixture(y, lam, summand, alpha, part):
    """Sum Poisson probabilities times part(shape, x) outwards from the peak of the density."""
    y, lam, summand, alpha = map(mp.mpf, (y, lam, summand, alpha))
    x = y * alpha / summand
    peak = max(1, int(mp.exp((mp.log(lam) + alpha * mp.log(y / summand)) / (1 + alpha))))
    total = mp.mpf(0)
    for j, step in ((peak, 1), (peak - 1, -1)):
        while j >= 1:
            term = mp.exp(j * mp.log(lam) - lam - mp.loggamma(j + 1)) * part(j * alpha, x)
            total += term
            if term < total * mp.mpf(10) ** -30:
                break
            j += step
    return total


def exact_logpdf(y, lam, summand, alpha):
    def gamma_density(shape, x):
        return mp.exp(shape * mp.log(x) - x - mp.loggamma(shape)) / y

    with mp.workdps(DIGITS):
        return mp.log(_mixture(y, lam, summand, alpha, gamma_density)) if y else -mp.mpf(lam)


def gamma_tail(shape, x, upper):
    if x > shape + 1:
        # Legendre's continued fraction, from the back: mpmath's own fails at large shapes.
        rest = mp.mpf(0)
        for k in range(150 + int(2 * mp.sqrt(shape)), 0, -1):
            rest = k * (shape - k) / (x + 2 * k + 1 - shape + rest)
        tail = mp.exp(shape * mp.log(x) - x - mp.loggamma(shape)) / (x + 1 - shape + rest)
        return tail if upper else 1 - tail
    front = mp.exp(shape * mp.log(x) - x - mp.loggamma(shape + 1))
    tail = front * mp.hyp1f1(1, shape + 1, x, maxterms=10**6)
    return 1 - tail if upper else tail


def exact_log_tail(y, lam, summand, alpha, upper):
    with mp.workdps(DIGITS):
        total = _mixture(y, lam, summand, alpha, lambda shape, x: gamma_tail(shape, x, upper))
        return float(mp.log(total if upper else total + mp.exp(-mp.mpf(lam))))
