import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cpgbayes import InputError
from cpgbayes.stats import truncated_negbinomial, truncated_poisson
from tests.families import oracles

both = pytest.mark.parametrize(
    ("law", "rest"), [(truncated_poisson, ()), (truncated_negbinomial, (0.6,))]
)
EXTREMES = [
    *((truncated_poisson, (mu,)) for mu in (1e-17, 1e-4, 0.7, 800.0, 1e6)),
    *(
        (truncated_negbinomial, (mu, alpha))
        for mu in (1e-17, 0.01, 800.0, 1e6)
        for alpha in (1e-8, 1e-5, 2.0, 1e8)
    ),
]


@both
def test_agrees_with_scipy_conditioned_on_a_positive_count(law, rest):
    plain = stats.nbinom(0.6, 0.6 / 3.1) if rest else stats.poisson(2.5)
    y, positive = np.arange(1, 25), plain.sf(0)
    assert_allclose(law.pmf(y, 2.5, *rest), plain.pmf(y) / positive, rtol=1e-11)
    assert_allclose(law.sf(y + 0.5, 2.5, *rest), plain.sf(y) / positive, rtol=1e-11)
    assert_allclose(law.cdf(y, 2.5, *rest), 1 - plain.sf(y) / positive, rtol=1e-11)
    assert law.zero_probability(2.5, *rest) == pytest.approx(1 - positive)
    assert law.mean(2.5, *rest) == pytest.approx(2.5 / positive)
    assert law.var(2.5, *rest) == pytest.approx(plain.moment(2) / positive - (2.5 / positive) ** 2)


@both
def test_outside_the_support(law, rest):
    y = [0, -1, 1.5, np.inf, np.nan]
    assert_array_equal(law.logpdf(y, 2, *rest), [-np.inf] * 4 + [np.nan])
    assert_array_equal(law.cdf([0, -np.inf, np.inf, np.nan], 2, *rest), [0, 0, 1, np.nan])
    assert_array_equal(law.ppf([0, 1, -0.1, 1.1], 2, *rest), [1, np.inf, np.nan, np.nan])
    assert_array_equal(law.isf([0, 1], 2, *rest), [np.inf, 1])


@both
@pytest.mark.filterwarnings("error")
def test_invalid_parameters(law, rest):
    for bad in (0, -1, np.inf, np.nan):
        for parameters in ((bad, *rest), (*[2.0] * len(rest), bad)):
            for method in (law.pmf, law.cdf, law.sf, law.ppf):
                assert np.isnan(method(1, *parameters))
            for method in (law.mean, law.var, law.zero_probability, law.correction_factor):
                assert np.isnan(method(*parameters))
            with pytest.raises(InputError, match="positive and finite"):
                law.rvs(*parameters)


@both
def test_shapes_and_seeds(law, rest):
    assert isinstance(law.logpmf(1, 2, *rest), float)
    assert law.cdf([[1], [2]], [1, 2, 3], *rest).shape == (2, 3)
    assert isinstance(law.rvs(2, *rest), np.integer)
    first, again = (law.rvs([1, 9], *rest, size=(5, 2), random_state=1) for _ in range(2))
    assert_array_equal(first, again, strict=True)
    with pytest.raises(InputError, match="do not fit"):
        law.rvs([1, 9], *rest, size=3)
    with pytest.raises(InputError, match="too large"):
        law.rvs(1e30, *rest)


@both
def test_quantiles_invert_the_tails(law, rest):
    y = np.arange(1, 15)
    lower, upper = law.cdf(y, 2.5, *rest), law.sf(y, 2.5, *rest)
    assert_array_equal(law.ppf(lower, 2.5, *rest), y)
    assert_array_equal(law.ppf(lower + 1e-13, 2.5, *rest), y + 1)
    assert_array_equal(law.isf(upper, 2.5, *rest), y)


@pytest.mark.parametrize(("law", "parameters"), EXTREMES)
def test_values_quantiles_and_draws_at_the_extremes(law, parameters):
    rng, q = np.random.default_rng(0), np.array([1e-9, 0.4, 0.999])
    y = law.ppf(q, *parameters)
    assert (law.cdf(y - 1, *parameters) < q).all()
    assert (law.cdf(y, *parameters) >= q * (1 - 1e-15)).all()
    with mp.workdps(80):
        inputs = [mp.log(x) for x in parameters]
        expected = [float(oracles.truncated(mp.mpf(k), *inputs)) for k in y]
        mean = float(1 + mp.exp(oracles.log_excess(*inputs)))
    assert_allclose(law.logpmf(y, *parameters), expected, rtol=1e-9)
    assert law.mean(*parameters) == pytest.approx(mean, rel=1e-12)
    draws = law.rvs(*parameters, size=3000, random_state=rng)
    uniform = law.cdf(draws, *parameters) - rng.random(3000) * law.pmf(draws, *parameters)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("rest", [(), (1e-8,), (0.04,), (1.0,), (30.0,), (1e8,)])
def test_the_way_back_and_its_correction_factor(rest):
    law = truncated_negbinomial if rest else truncated_poisson
    for truncated_mean in (1 + 1e-9, 1.2, 4.0, 900.0, 1e6):
        mu = law.untruncated_mean(truncated_mean, *rest)
        with mp.workdps(80):

            def log_excess(log_mu):
                return oracles.log_excess(log_mu, *map(mp.log, rest))

            at, step = mp.log(mu), mp.mpf(10) ** -15
            reached = float(mp.exp(log_excess(at)))
            derivative = float(2 * step / (log_excess(at + step) - log_excess(at - step)))
        assert reached == pytest.approx(truncated_mean - 1, rel=1e-11, abs=0)
        assert law.correction_factor(truncated_mean, *rest) == pytest.approx(derivative, rel=1e-10)
    assert law.untruncated_mean(1, *rest) == 0
    assert law.correction_factor(1, *rest) == 1
    assert np.isnan(law.untruncated_mean(0.9, *rest))


def test_correction_factor_is_equation_11_of_kehler_and_myers():
    mu = np.array([0.3, 2.0, 9.0])
    truncated = mu / -np.expm1(-mu)
    expected = (truncated - 1) / truncated / (1 - mu / np.expm1(mu))
    assert_allclose(truncated_poisson.correction_factor(truncated), expected)
