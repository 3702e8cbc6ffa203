"""The generalised gammas of `stats`, against mpmath, SciPy and their special cases."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cpgbayes as cpg
from cpgbayes.stats import generalized_gamma as plain
from cpgbayes.stats import hurdle_generalized_gamma as hurdle

Y = np.array([1e-3, 0.2, 1.0, 3.0, 40.0])
CHANCES = np.array([1e-12, 0.01, 0.5, 0.9])


def scipy_law(mu, sigma, q):
    """Return the same law as SciPy has it, in Stacy's parameters."""
    if q == 0:
        return stats.lognorm(sigma, scale=mu * np.exp(-(sigma**2) / 2))
    shape, power = 1 / q**2, q / sigma
    return stats.gengamma(shape, power, scale=mu / special.poch(shape, 1 / power))


@pytest.mark.parametrize("q", [-0.6, -0.2, 0, 0.3, 0.7, 1, 2.5])
def test_every_method_against_scipy(q):
    law, given = scipy_law(3, 0.7, q), (3, 0.7, q)
    assert_allclose(plain.logpdf(Y, *given), law.logpdf(Y), rtol=1e-10)
    for name in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(plain, name)(Y, *given), getattr(law, name)(Y), rtol=1e-9)
    for name in ("ppf", "isf"):
        found = getattr(plain, name)(CHANCES, *given)
        assert_allclose(found, getattr(law, name)(CHANCES), rtol=1e-9)
    assert_allclose([plain.mean(*given), plain.var(*given)], law.stats(), rtol=1e-10)
    assert stats.kstest(plain.rvs(*given, size=4000, random_state=1), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("q", [-1e-3, -2e-5, 9e-6, 1e-9, 0.02])
def test_the_density_near_the_lognormal_against_mpmath(q):
    with mpmath.workdps(60):
        q_, sigma = mpmath.mpf(q), mpmath.mpf(0.7)
        k = 1 / q_**2
        gap = -sigma / q_ * mpmath.log(k) + mpmath.loggamma(k + sigma / q_) - mpmath.loggamma(k)
        front = mpmath.log(abs(q_) / sigma) + k * mpmath.log(k) - mpmath.loggamma(k)

        def log_density_of_log(log_y):
            w = (log_y - mpmath.log(3) + gap) / sigma
            return front + k * (q_ * w - mpmath.exp(q_ * w))

        expected = [float(log_density_of_log(mpmath.log(y)) - mpmath.log(y)) for y in Y]
        tail = mpmath.quad(lambda x: mpmath.exp(log_density_of_log(x)), [3, 4, 6, 12])
    assert_allclose(plain.logpdf(Y, 3, 0.7, q), expected, rtol=1e-12)
    assert plain.sf(np.exp(3), 3, 0.7, q) == pytest.approx(float(tail), rel=1e-8)


def test_far_tails_keep_their_digits():
    # At q = sigma = 1 it is the exponential.
    assert plain.logsf(6000, 3, 1, 1) == pytest.approx(-2000, rel=1e-12)
    assert plain.logcdf(3e-200, 3, 1, 1) == pytest.approx(np.log(1e-200), rel=1e-12)
    assert plain.isf(1e-250, 3, 1, 1) == pytest.approx(-3 * np.log(1e-250), rel=1e-12)
    assert hurdle.logcdf(300, 0.5, 3, 1, 1) == pytest.approx(-np.exp(-100) / 2, rel=1e-10, abs=0)


def test_the_hurdle_is_a_mixture_with_zero():
    law, given = scipy_law(3, 0.7, 0.3), (0.6, 3, 0.7, 0.3)
    assert_allclose(hurdle.pdf([0, *Y], *given), [0.4, *(0.6 * law.pdf(Y))])
    assert_allclose(hurdle.cdf([-1, 0, *Y], *given), [0, 0.4, *(0.4 + 0.6 * law.cdf(Y))])
    assert_allclose(hurdle.sf([-1, 0, *Y], *given), [1, 0.6, *(0.6 * law.sf(Y))])
    assert_allclose(hurdle.ppf([0, 0.3, 0.4, 0.7, 1], *given), [0, 0, 0, law.median(), np.inf])
    assert_allclose(hurdle.isf([1, 0.6, 0.3, 0], *given), [0, 0, law.median(), np.inf])
    assert hurdle.mean(*given) == pytest.approx(1.8)
    assert hurdle.var(*given) == pytest.approx(0.6 * law.moment(2) - 1.8**2)
    draws = hurdle.rvs(*given, size=4000, random_state=1)
    assert stats.binomtest(int(np.sum(draws > 0)), 4000, 0.6).pvalue > 1e-3
    assert stats.kstest(draws[draws > 0], law.cdf).pvalue > 1e-3


def test_a_hurdle_that_is_never_passed():
    given = (0, 3, 1, -0.7)
    assert_array_equal(hurdle.pdf([0, 1], *given), [1, 0])
    assert_array_equal(hurdle.ppf([0, 0.5, 1], *given), 0)
    assert hurdle.var(*given) == hurdle.rvs(*given) == 0


def test_edges_and_shapes():
    assert_array_equal(plain.pdf([-1, 0, np.inf, np.nan], 3, 1, 0.5), [0, 0, 0, np.nan])
    assert_array_equal(plain.cdf([-1, 0, np.inf, np.nan], 3, 1, 0.5), [0, 0, 1, np.nan])
    assert_array_equal(plain.ppf([-0.1, 0, 1, 1.1], 3, 1, 0.5), [np.nan, 0, np.inf, np.nan])
    assert plain.var(3, 1, -0.6) == np.inf
    assert plain.ppf([[0.2], [0.7]], [1, 2, 3], 1, 0.5).shape == (2, 3)
    assert plain.rvs([1, 2, 3], 1, 0.5, size=(4, 3)).shape == (4, 3)
    assert isinstance(plain.logpdf(1, 3, 1, 0.5), float)


@pytest.mark.parametrize(
    "given", [(1.1, 3, 1, 0), (0.5, 0, 1, 0), (0.5, 3, -1, 0), (0.5, 3, 1, -1), (0.5, 3, 1, np.inf)]
)
def test_invalid_parameters(given):
    results = [getattr(hurdle, name)(0.0, *given) for name in ("pdf", "cdf", "sf", "ppf", "isf")]
    assert np.isnan([*results, hurdle.mean(*given), hurdle.var(*given)]).all()
    with pytest.raises(cpg.InputError, match="Cannot draw"):
        hurdle.rvs(*given)


def test_pymc_has_the_same_law():
    import pymc as pm

    y, given = np.r_[0, Y], (0.6, 3, 0.7, -0.3)
    found = pm.logp(cpg.HurdleGeneralizedGamma.dist(*given), y).eval(mode="FAST_COMPILE")
    assert_allclose(found, hurdle.logpdf(y, *given), rtol=1e-10)
