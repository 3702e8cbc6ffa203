import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

import cpgbayes as cpg

Y = np.array([0.0, 1.0, 4.0, 60.0])
pytestmark = pytest.mark.parametrize(
    ("name", "law"),
    [
        ("LawOfLeaks", cpg.stats.law_of_leaks),
        ("DiscreteLawOfLeaks", cpg.stats.discrete_law_of_leaks),
    ],
)


def test_values_and_gradients_agree_with_the_numpy_law(name, law):
    theta, at = pt.dvector(), np.array([1.7, 0.3])
    dist = getattr(cpg, name).dist(theta[0], theta[1])
    values = [f(dist, Y) for f in (pm.logp, pm.logcdf, pm.logccdf)]
    slopes = [pt.grad(value.sum(), theta) for value in values]
    rest = [pm.icdf(dist, np.array([0.1, 0.5, 0.99])), support_point(dist)]
    found = pytensor.function([theta], values + slopes + rest, mode="FAST_COMPILE")(at)
    for k, method in enumerate((law.logpdf, law.logcdf, law.logsf)):
        assert_allclose(found[k], method(Y, *at), rtol=1e-12)
        differences = [(method(Y, *at + h) - method(Y, *at - h)).sum() for h in 1e-6 * np.eye(2)]
        assert_allclose(found[3 + k], np.array(differences) / 2e-6, rtol=1e-6)
    assert_allclose(found[6], law.ppf([0.1, 0.5, 0.99], *at))
    assert found[7] == pytest.approx(law.mean(*at), abs=1)


def test_draws_broadcast_and_follow_the_law(name, law):
    lam = np.array([0.5, 3.0])
    dist = getattr(cpg, name).dist(lam, 0.3, size=(50_000, 2))
    draws = pm.draw(dist, random_seed=1, mode="FAST_COMPILE")
    assert_allclose((draws == 0).mean(0), np.exp(-lam), atol=0.007)
    assert_allclose((draws <= 5).mean(0), law.cdf(5, lam, 0.3), atol=0.007)


def test_invalid_parameters_are_refused(name, law):
    with pytest.raises(ParameterValueError):
        pm.logp(getattr(cpg, name).dist(1.0, -0.5), 1).eval(mode="FAST_COMPILE")
