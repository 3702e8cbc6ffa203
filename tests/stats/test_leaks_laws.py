import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from cpgbayes import InputError
from cpgbayes.stats import discrete_law_of_leaks as discrete
from cpgbayes.stats import law_of_leaks as leaks
from tests.families import oracles

LAMS, CHANCES = st.floats(0.01, 20), st.floats(0.05, 0.99)


@pytest.mark.parametrize(
    ("y", "lam", "p"),
    [(0, 3, 0.2), (1, 1e-12, 0.5), (100_000, 4, 1e-4), (3000, 900, 0.3), (500, 480, 0.999)],
)
def test_densities_match_their_closed_forms(y, lam, p):
    with mp.workdps(40):
        count = oracles.discrete_leaks(y, mp.log(lam), mp.log(p) - mp.log1p(-p))
        weight = oracles.leaks(y, mp.log(lam), mp.log(p))
    assert discrete.logpmf(y, lam, p) == pytest.approx(float(count), rel=1e-12)
    assert leaks.logpdf(y, lam, rho=p) == pytest.approx(float(weight), rel=1e-12)


@given(LAMS, LAMS, CHANCES)
def test_two_counts_added_have_the_law_of_their_summed_effort(first, second, p):
    y = np.arange(60)
    added = np.convolve(discrete.pmf(y, first, p), discrete.pmf(y, second, p))[:60]
    assert_allclose(added, discrete.pmf(y, first + second, p), rtol=1e-11)


@pytest.mark.parametrize("y", [0.01, 2.5, 30.0])
def test_two_weights_added_have_the_law_of_their_summed_effort(y):
    one, two = (lambda x, lam=lam: leaks.pdf(x, lam, 0.4) for lam in (0.7, 1.9))
    both = integrate.fixed_quad(lambda x: one(x) * two(y - x), 0, y, n=40)[0]
    assert both + one(0) * two(y) + one(y) * two(0) == pytest.approx(leaks.pdf(y, 2.6, 0.4))
    assert one(0) * two(0) == pytest.approx(leaks.pdf(0, 2.6, 0.4))


@pytest.mark.parametrize(("lam", "p"), [(1e-9, 0.3), (2, 0.3), (900, 0.4), (700, 0.99), (5, 0.02)])
def test_count_tails_sum_the_masses_however_far_out(lam, p):
    y = np.arange(12_000)
    masses = discrete.logpmf(y, lam, p)
    lower, upper = np.logaddexp.accumulate(masses), np.logaddexp.accumulate(masses[::-1])[::-1]
    chosen = np.r_[0:10, 10:6000:97]
    assert_allclose(discrete.logcdf(chosen, lam, p), lower[chosen], rtol=1e-11, atol=1e-12)
    assert_allclose(discrete.logsf(chosen, lam, p), upper[chosen + 1], rtol=1e-11, atol=1e-12)


def test_weight_tails_are_those_of_a_noncentral_chi_square():
    y = np.array([0.1, 3.0, 40.0])
    assert_allclose(leaks.sf(y, 2.0, 0.5), special.chndtr(4.0, 2, y), rtol=1e-9)
    assert_allclose(leaks.ppf(leaks.cdf(y, 2.0, 0.5), 2.0, 0.5), y, rtol=1e-8)


def test_count_quantiles_invert_the_tails():
    y = np.arange(60)
    assert_array_equal(discrete.ppf(discrete.cdf(y, 3, 0.3), 3, 0.3), y)
    assert_array_equal(discrete.isf(discrete.sf(9 * y, 3, 0.3), 3, 0.3), 9 * y)
    assert_array_equal(discrete.ppf([0, 0.04, 0.06, 1, 2], 3, 0.3), [0, 0, 1, np.inf, np.nan])


def test_clumps_of_one_give_the_poisson():
    y = np.arange(30)
    for method in ("logpmf", "logcdf", "logsf"):
        expected = getattr(stats.poisson, method)(y, 4.0)
        assert_allclose(getattr(discrete, method)(y, 4.0, 1), expected, rtol=1e-12, atol=1e-15)


def test_what_is_not_a_count_has_no_mass():
    assert_array_equal(discrete.pmf([-1, 0.5, np.inf, np.nan], 2, 0.5), [0, 0, 0, np.nan])
    assert_array_equal(discrete.cdf([-1, 1.5, np.inf], 2, 0.5), [0, discrete.cdf(1, 2, 0.5), 1])


@pytest.mark.parametrize(("lam", "p"), [(0, 0.5), (-1, 0.5), (1, 0), (1, 1.5), (np.nan, 0.5)])
def test_invalid_parameters_give_nan_and_no_draws(lam, p):
    for method in (discrete.pmf, discrete.cdf, discrete.sf, discrete.ppf):
        assert np.isnan(method(0, lam, p))
    with pytest.raises(InputError, match="lam must be positive"):
        discrete.rvs(lam, p)


def test_huge_counts_take_bounded_work_and_look_normal():
    lam, p = 1e13, 0.25
    law = stats.norm(discrete.mean(lam, p), np.sqrt(discrete.var(lam, p)))
    y = np.rint(law.ppf(0.2))
    assert discrete.pmf(y, lam, p) == pytest.approx(law.pdf(y), rel=1e-5)
    assert discrete.cdf(y, lam, p) == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parametrize("law", [leaks, discrete])
def test_draws_have_the_stated_moments_and_zeros(law):
    draws = law.rvs(1.5, 0.3, size=200_000, random_state=1)
    assert draws.mean() == pytest.approx(law.mean(1.5, 0.3), rel=0.01)
    assert draws.var() == pytest.approx(law.var(1.5, 0.3), rel=0.02)
    assert (draws == 0).mean() == pytest.approx(np.exp(-1.5), rel=0.015)
    assert np.ndim(law.rvs(1.5, 0.3)) == 0
