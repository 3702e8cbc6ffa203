"""`Tweedie` and `PoissonGamma` in PyMC. Most graphs run uncompiled, to save time."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import stats as scipy_stats

import cpgbayes as cpg
from cpgbayes import stats

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LAWS = {
    "tweedie": (cpg.Tweedie, stats.tweedie, np.array([4.0, 2.0, 1.3])),
    "poisson_gamma": (cpg.PoissonGamma, stats.poisson_gamma, np.array([1.7, 2.0, 0.6])),
}
Y = np.array([0, 1e-6, 0.4, 3.0, 11.0, 300.0])


@pytest.fixture(params=LAWS)
def law(request):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield LAWS[request.param]


def differences(function, x, step=1e-5):
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


def test_logp_tails_and_quantiles_equal_those_without_pymc(law):
    distribution, reference, theta = law
    y, q = np.append(Y, [-1, np.inf])[:, None], np.array([0, 0.01, 0.5, 0.999, 1])[:, None]
    parameters = (theta[0] * np.array([1, 2]), *theta[1:])
    rv = distribution.dist(*parameters)
    found = pytensor.function(
        [], [pm.logp(rv, y), pm.logcdf(rv, y), pm.logccdf(rv, y), pm.icdf(rv, q)]
    )()
    for part, method in zip(found, ("logpdf", "logcdf", "logsf", "ppf"), strict=True):
        expected = getattr(reference, method)(q if method == "ppf" else y, *parameters)
        assert_allclose(part, expected, rtol=1e-11, err_msg=method)


def test_constants_keep_double_precision():
    found = pm.logp(cpg.Tweedie.dist(4, 2, 1.25), 3).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(stats.tweedie.logpdf(3, 4, 2, 1.25), rel=1e-13)


def test_invalid_parameters_are_refused(law):
    distribution, _, theta = law
    x = pt.dvector()
    rv = distribution.dist(x[0], x[1], x[2])
    functions = [pytensor.function([x], f(rv, 1.0)) for f in (pm.logp, pm.logcdf)]
    draw = pm.compile([x], rv, random_seed=1)
    for slot in range(3):
        for value in (0.0, -1.0):
            bad = np.where(np.arange(3) == slot, value, theta)
            for function in functions:
                with pytest.raises(ParameterValueError):
                    function(bad)
            assert np.isnan(draw(bad))


def test_gradient_and_hessian_in_every_parameter_and_in_the_value(law):
    distribution, reference, theta = law
    x, y = pt.dvector(shape=(3,)), pt.dvector()
    total = pm.logp(distribution.dist(x[0], x[1], x[2]), y).sum()
    gradient, by_y = pytensor.grad(total, [x, y])
    hessian = pt.stack([pytensor.grad(gradient[k], x) for k in range(3)])
    function = pytensor.function([x, y], [gradient, hessian, by_y])
    found = function(theta, Y)
    assert_allclose(found[0], differences(lambda x: reference.logpdf(Y, *x).sum(), theta), 1e-7)
    assert_allclose(found[1], differences(lambda x: function(x, Y)[0], theta), 1e-7)
    by_log_y = differences(lambda h: reference.logpdf(Y * np.exp(h), *theta), np.zeros(1))[0]
    assert_allclose(found[2] * Y, by_log_y, rtol=1e-7)


def test_censored_responses_have_gradients(law):
    distribution, reference, theta = law
    x, y = pt.dvector(shape=(3,)), np.array([0.5, 2.0, 9.0])
    censored = pm.Censored.dist(distribution.dist(x[0], x[1], x[2]), lower=0.5, upper=9.0)
    total = pm.logp(censored, y).sum()
    value, gradient = pytensor.function([x], [total, pytensor.grad(total, x)])(theta)

    def expected(x):
        return reference.logcdf(0.5, *x) + reference.logpdf(2, *x) + reference.logsf(9, *x)

    assert value == pytest.approx(expected(theta), rel=1e-12)
    assert_allclose(gradient, differences(expected, theta), rtol=1e-7)


def test_draws_and_support_point(law):
    distribution, reference, theta = law
    rv = distribution.dist(*theta, size=4000)
    # Numba has its own gamma sampler, which must give exactly zero at a shape of zero.
    y = pm.draw(rv, random_seed=1, mode="NUMBA" if distribution is cpg.Tweedie else None)
    assert_array_equal(pm.draw(rv, random_seed=2), pm.draw(rv, random_seed=2))
    zero = reference.pdf(0, *theta)
    assert scipy_stats.binomtest(int((y == 0).sum()), len(y), zero).pvalue > 1e-3
    uniform = (reference.cdf(y[y > 0], *theta) - zero) / (1 - zero)
    assert scipy_stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert_allclose(support_point(rv).eval(), np.full(4000, reference.mean(*theta)))

    # Only the last parameter has a shape, and yet each element gets its own number of summands.
    wide = distribution.dist(*theta[:2], np.full(200, theta[2]))
    assert 0 < np.mean(pm.draw(wide, random_seed=1) == 0) < 1
    assert support_point(wide).eval().shape == (200,)


def test_dims_predictive_sampling_and_pointwise_log_likelihood(law):
    distribution, reference, theta = law
    with pm.Model(coords={"haul": list("abcdef")}):
        first = pm.LogNormal("first", np.log(theta[0]), 0.1)
        distribution("y", first, *theta[1:], observed=Y, dims="haul")
        idata = pm.sample_prior_predictive(300, random_seed=1)
        idata["posterior"] = idata["prior"].to_dataset()
        replicates = pm.sample_posterior_predictive(idata, random_seed=2, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    for y in (idata["prior_predictive"]["y"], replicates["posterior_predictive"]["y"]):
        assert y.dims == ("chain", "draw", "haul")
        assert float(y.mean()) == pytest.approx(reference.mean(*theta), rel=0.1)
    expected = reference.logpdf(Y, idata["posterior"]["first"].to_numpy()[..., None], *theta[1:])
    assert_allclose(idata["log_likelihood"]["y"], expected, rtol=1e-11)
