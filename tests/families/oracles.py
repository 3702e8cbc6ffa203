"""Each family's log-density as a textbook states it, in mpmath, as a function of its inputs."""

import mpmath as mp


def poisson(y, log_mean):
    return y * log_mean - mp.exp(log_mean) - mp.loggamma(y + 1)


def negbinomial(y, log_mean, log_size):
    mu, size = mp.exp(log_mean), mp.exp(log_size)
    ways = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
    return ways + y * mp.log(mu / (mu + size)) + size * mp.log(size / (mu + size))


def _count(y, *inputs):
    return (poisson if len(inputs) == 1 else negbinomial)(y, *inputs)


def truncated(y, *inputs):
    return _count(y, *inputs) - mp.log(-mp.expm1(_count(0, *inputs)))


def log_excess(*inputs):
    return mp.log(mp.exp(inputs[0]) / -mp.expm1(_count(0, *inputs)) - 1)


def excess(y, target, *rest):
    start = target - sum(mp.log1p(mp.exp(-log_size)) for log_size in rest)
    root = mp.findroot(lambda x: log_excess(x, *rest) - target, start, verify=False)
    return truncated(y, root, *rest)


def gaussian(y, mean, log_sigma):
    return mp.log(mp.npdf(y, mean, mp.exp(log_sigma)))


def gamma(y, log_mean, log_shape):
    shape, rate = mp.exp(log_shape), mp.exp(log_shape - log_mean)
    return shape * mp.log(rate * y) - rate * y - mp.log(y) - mp.loggamma(shape)


def lognormal(y, log_mean, log_sigma):
    return gaussian(mp.log(y), log_mean - mp.exp(2 * log_sigma) / 2, log_sigma) - mp.log(y)


def binomial(link):
    def logpdf(y, eta, trials):
        if link == "logit":
            log_p, log_q = -mp.log1p(mp.exp(-eta)), -mp.log1p(mp.exp(eta))
        else:
            log_q = -mp.exp(eta)
            log_p = mp.log(-mp.expm1(log_q)) if eta < 0 else mp.log1p(-mp.exp(log_q))
        return mp.log(mp.binomial(trials, y)) + y * log_p + (trials - y) * log_q

    return logpdf


def kinds(y, eta, log_size, log_phi, logit_p, kind, trials):
    """A negative binomial count, an encounter or a Tweedie weight."""
    if kind == 1:
        return binomial("cloglog")(y, eta, trials)
    return negbinomial(y, eta, log_size) if kind == 0 else tweedie(y, eta, log_phi, logit_p)


def gengamma(y, log_mean, log_sigma, q):
    sigma = mp.exp(log_sigma)
    if q == 0:
        return gaussian(mp.log(y), log_mean - sigma**2 / 2, log_sigma) - mp.log(y)
    k = 1 / q**2
    m = log_mean - sigma / q * mp.log(q**2) - mp.loggamma(k + sigma / q) + mp.loggamma(k)
    x = q * (mp.log(y) - m) / sigma
    return mp.log(abs(q) / (sigma * y)) + k * mp.log(k) - mp.loggamma(k) + k * (x - mp.exp(x))


def inflated(y, log_mean, logit, *size):
    extra = mp.sigmoid(logit)
    return mp.log(extra * (y == 0) + (1 - extra) * mp.exp(_count(y, log_mean, *size)))


def delta(positive, link):
    def logpdf(y, location, presence, *shape):
        chance = mp.sigmoid(presence) if link == "logit" else 1 - mp.exp(-mp.exp(presence))
        if y == 0:
            return mp.log(1 - chance)
        if link == "poisson":
            location = mp.log(mp.exp(location + presence) / chance)
            if positive == "lognormal":
                location -= mp.exp(shape[0]) ** 2 / 2
        if positive == "lognormal":
            return mp.log(chance / y) + gaussian(mp.log(y), location, *shape)
        part = {"gamma": gamma, "gengamma": gengamma}.get(positive, truncated)
        return mp.log(chance) + part(y, location, *shape)

    return logpdf


def poisson_gamma(y, log_lam, log_summand, log_alpha):
    if y == 0:
        return poisson(0, log_lam)
    terms = (
        poisson(n, log_lam) + gamma(y, log_summand + mp.log(n), log_alpha + mp.log(n))
        for n in range(1, 120)
    )
    return mp.log(mp.fsum(map(mp.exp, terms)))


def tweedie(y, log_mu, log_phi, logit):
    p = 1 + mp.sigmoid(logit)
    log_lam = (2 - p) * log_mu - log_phi - mp.log(2 - p)
    return poisson_gamma(y, log_lam, log_mu - log_lam, mp.log((2 - p) / (p - 1)))


def leaks(y, log_lam, log_rho):
    lam, rho = mp.exp(log_lam), mp.exp(log_rho)
    if y == 0:
        return -lam
    bessel = mp.besseli(1, 2 * mp.sqrt(lam * rho * y))
    return mp.log(bessel * mp.sqrt(lam * rho / y)) - lam - rho * y


def discrete_leaks(y, log_lam, logit):
    lam, p = mp.exp(log_lam), 1 / (1 + mp.exp(-logit))
    if y == 0:
        return -lam
    series = mp.hyp1f1(1 - y, 2, -lam * mp.exp(logit))
    return mp.log(lam * p * series) + (y - 1) * mp.log(1 - p) - lam
