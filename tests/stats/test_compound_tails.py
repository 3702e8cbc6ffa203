"""Tail probabilities, quantiles and draws of the Tweedie and Poisson-Gamma laws."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from scipy import stats as scipy_stats

from cpgbayes import InputError
from cpgbayes.stats import poisson_gamma, tweedie
from cpgbayes.stats._compound import log_tails, quantile
from tests.compound_reference import compound, exact_log_tail

LAWS = [
    (4, 2, 1.5),
    (5, 1, 1.001),
    (12, 1, 1.02),
    (2000, 68, 1.3),
    (6, 20, 1.999),
    (0.01, 300, 1.7),
    (100, 0.5, 1.4),
]


@pytest.mark.parametrize("law", LAWS)
def test_tails_from_far_below_to_far_above(law):
    for y in law[0] * np.array([1e-12, 0.2, 0.98, 1.3, 8]):
        # The smaller tail determines both.
        is_upper = tweedie.sf(y, *law) < 0.5
        small = exact_log_tail(y, *compound(*law), is_upper)
        lower, upper = (small, np.log1p(-np.exp(small)))[:: -1 if is_upper else 1]
        # Twenty copies of a row are summed another way than one.
        for rows in (y, np.full(20, y)):
            assert_allclose(tweedie.logcdf(rows, *law), lower, rtol=1e-10, atol=1e-300)
            assert_allclose(tweedie.logsf(rows, *law), upper, rtol=1e-10, atol=1e-300)
        same = np.array(compound(*law), float)
        assert poisson_gamma.cdf(y, *same) == pytest.approx(np.exp(lower), rel=1e-9, abs=0)
        assert poisson_gamma.sf(y, *same) == pytest.approx(np.exp(upper), rel=1e-9, abs=0)


@pytest.mark.parametrize("alpha", [0.01, 1, 200])
@pytest.mark.parametrize("lam", [1e4, 5e6, 3e7, 1e10])
def test_tails_of_many_summands_integrate_the_density(lam, alpha):
    sd = np.sqrt(lam * (1 + 1 / alpha))
    for z in (-5, 0, 1, 6):
        y, side = lam + z * sd, 1 if z > 0 else -1
        grid = np.maximum(y + side * sd * np.linspace(0, 12, 4097), 1e-9)
        area = integrate.romb(poisson_gamma.pdf(grid, lam, 1, alpha), 12 * sd / 4096)
        tail = poisson_gamma.sf if z > 0 else poisson_gamma.cdf
        assert tail(y, lam, 1, alpha) == pytest.approx(area, rel=1e-8, abs=0)


def test_tails_at_the_edges():
    y, zero = [-1, 0, np.inf, np.nan], np.exp(-2)
    assert_allclose(tweedie.cdf(y, 4, 2, 1.5), [0, zero, 1, np.nan], rtol=1e-15)
    assert_allclose(tweedie.sf(y, 4, 2, 1.5), [1, 1 - zero, 0, np.nan], rtol=1e-15)
    assert poisson_gamma.sf(0, 1e-200, 1, 1) == pytest.approx(1e-200, rel=1e-12, abs=0)
    assert poisson_gamma.logcdf(0, 1e9, 1, 1) == pytest.approx(-1e9, rel=1e-14)


@pytest.mark.parametrize("law", [*LAWS, (1, 1e-9, 1.5)])
def test_quantiles_invert_the_tails(law):
    q = np.array([1e-250, 1e-30, 1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    for inverse, tail, sign in ((tweedie.ppf, tweedie.cdf, 1), (tweedie.isf, tweedie.sf, -1)):
        y = inverse(q, *law)
        at_zero = sign * tail(0, *law) >= sign * q
        assert_array_equal(y == 0, at_zero)
        seen = y > 1e-300
        assert_allclose(tail(y[seen], *law), q[seen], rtol=1e-8)


def test_quantiles_at_the_edges():
    q = [-0.1, 0, np.exp(-2) - 1e-12, 1, 1.1, np.nan]
    assert_array_equal(tweedie.ppf(q, 4, 2, 1.5), [np.nan, 0, 0, np.inf, np.nan, np.nan])
    assert_array_equal(poisson_gamma.isf([-0.1, 0, 1, 1.1], 2, 2, 1), [np.nan, np.inf, 0, np.nan])
    assert 0 < tweedie.ppf(np.exp(-2) + 1e-12, 4, 2, 1.5) < 1e-10


def test_wild_parameters_end_with_tails_that_sum_to_one():
    wild = [-300.0, -35.0, -3.0, 0.0, 14.0, 40.0, 300.0]
    y, *inputs = np.array(list(itertools.product([0, 1e-300, 1.0, 1e300], wild, wild, wild))).T
    lower, upper = log_tails(y, inputs)
    assert_allclose(np.exp(lower) + np.exp(upper), 1, rtol=1e-12)
    assert (quantile(np.log(0.3), np.log(0.7), [x[y == 1] for x in inputs]) >= 0).all()


@pytest.mark.parametrize("law", [*LAWS[:4], LAWS[-1], (1, 1e-17, 1.5)])
def test_draws_follow_the_distribution(law):
    y = tweedie.rvs(*law, size=3000, random_state=1)
    zero = tweedie.pdf(0, *law)
    assert scipy_stats.binomtest(int((y == 0).sum()), len(y), zero).pvalue > 1e-3
    uniform = (tweedie.cdf(y[y > 0], *law) - zero) / (1 - zero)
    assert scipy_stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert tweedie.mean(*law) == pytest.approx(law[0])
    assert tweedie.var(*law) == pytest.approx(law[1] * law[0] ** law[2], abs=0, rel=1e-12)


def test_a_sum_that_underflows_is_not_drawn_as_zero():
    y = poisson_gamma.rvs(1, 1, 1e-4, size=5000, random_state=1)
    assert np.mean(y == 0) == pytest.approx(np.exp(-1), abs=0.025)


def test_draws_are_seeded_shaped_and_checked():
    def draw(**kwargs):
        return poisson_gamma.rvs(lam=[1, 2, 3], summand_mean=2, alpha=1, random_state=5, **kwargs)

    assert_array_equal(draw(size=(4, 3)), draw(size=(4, 3)))
    assert (draw().shape, draw(size=(4, 3)).shape) == ((3,), (4, 3))
    assert isinstance(tweedie.rvs(1, 1, 1.5), float)
    with pytest.raises(InputError, match="size=2"):
        draw(size=2)
    with pytest.raises(InputError, match="p between 1 and 2"):
        tweedie.rvs(1, 1, 2)
