import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special

from cpgbayes.stats import special
from cpgbayes.stats._incomplete_gamma import log_gamma_tail
from tests.compound_reference import gamma_tail


@pytest.mark.parametrize("x", [1e-30, 1e-4, 0.5, 1.0, 3.7, 9.999, 10.0, 250.0, 1e9])
def test_stirling_remainder_and_its_derivatives(x):
    with mp.workdps(60):
        z = mp.mpf(x)
        value = mp.loggamma(z + 1) - (z + 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2
        slope = z * (mp.psi(0, z + 1) - mp.log(z)) - 0.5
        curve = z * z * mp.psi(1, z + 1) - z + 0.5
    expected = np.array([value, slope, curve], float)
    assert_allclose(special.stirling_terms(x), expected, rtol=1e-13, atol=3e-14 * (x < 100))
    assert special.digamma(x) == pytest.approx(scipy_special.digamma(x), rel=1e-13)
    assert special.trigamma(x) == pytest.approx(scipy_special.polygamma(1, x), rel=1e-13)


@pytest.mark.parametrize("ratio", [1e-200, 0.5, 0.82, 0.999, 1 + 1e-12, 1.22, 1.23, 1e200])
def test_half_deviance_keeps_its_digits_near_the_mean(ratio):
    x, mean = 7.0, 7.0 * ratio
    with mp.workdps(60):
        expected = float(x * mp.log(mp.mpf(x) / mean) + mean - x)
    assert special.bd0(x, mean) == pytest.approx(expected, rel=1e-14, abs=0)


def test_vector_exp_is_exp():
    x = np.concatenate([np.linspace(-708, 709.78, 4001), np.linspace(-1, 1, 2001)])
    assert_allclose([special.vector_exp(each) for each in x], np.exp(x), rtol=4.5e-16)
    edges = [-np.inf, -1e300, -709.0, 0.0, 709.8, 710.5, 1e300, np.inf, np.nan]
    expected = [0, 0, 0, 1, np.inf, np.inf, np.inf, np.inf, np.nan]
    np.testing.assert_array_equal([special.vector_exp(each) for each in edges], expected)


@pytest.mark.parametrize("shape", [1e-9, 1e-3, 0.09, 0.5, 3.0, 49.0, 50.0, 800.0, 3e4])
def test_gamma_tails_in_every_regime(shape):
    for x in [1e-40, 0.3, 1.9, 2.5, 900.0, *(shape * r for r in (0.5, 0.71, 0.99, 1.01, 1.29, 2))]:
        for upper in (False, True):
            with mp.workdps(50):
                other = gamma_tail(mp.mpf(shape), mp.mpf(x), not upper)
                own = gamma_tail(mp.mpf(shape), mp.mpf(x), upper)
                expected = float(mp.log1p(-other) if other < 0.5 else mp.log(own))
            found = log_gamma_tail(shape, x, np.log(x), upper)
            assert found == pytest.approx(expected, rel=1e-11, abs=1e-300), (x, upper)
