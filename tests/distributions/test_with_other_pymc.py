"""What the manual says of using the distributions with `pymc.dims` and in a mixture."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes import stats

CATCH = np.array([[0, 2, 5], [1, 0, 9], [3, 4, 0]])
COORDS = {"year": range(3), "site": range(3)}


@pytest.mark.parametrize(
    ("distribution", "law", "others"),
    [
        (cpg.Tweedie, stats.tweedie, (2, 1.5)),
        (cpg.PoissonGamma, stats.poisson_gamma, (2, 1.5)),
        (cpg.LawOfLeaks, stats.law_of_leaks, (2,)),
        (cpg.DiscreteLawOfLeaks, stats.discrete_law_of_leaks, (0.5,)),
        (cpg.ZeroTruncatedPoisson, stats.truncated_poisson, ()),
        (cpg.ZeroTruncatedNegativeBinomial, stats.truncated_negbinomial, (2,)),
        (cpg.GeneralizedGamma, stats.generalized_gamma, (0.7, 0.3)),
    ],
)
def test_parameters_from_pymc_dims(distribution, law, others):
    catch = CATCH if law.cdf(0, 1, *others) > 0 else CATCH + 1
    with pm.Model(coords=COORDS) as model:
        mean = pmd.math.exp(pmd.Normal("b", dims="site") + pmd.Normal("a", dims="year"))
        with pytest.raises(cpg.InputError, match=r"transpose\(.*\)\.values"):
            distribution("refused", mean, *others, observed=catch)
        ordered = mean.transpose("year", "site").values
        y = distribution("y", ordered, *others, observed=catch, dims=("year", "site"))
    point = {"a": np.array([0.1, 0.5, 1.0]), "b": np.array([-0.4, 0.0, 0.9])}
    found = model.compile_logp([y], sum=False, mode="FAST_COMPILE")(point)[0]
    expected = law.logpdf(catch, np.exp(point["a"][:, None] + point["b"]), *others)
    assert_allclose(found, expected, rtol=1e-10)


def test_a_mixture_adds_a_density_at_zero_to_the_mass_there():
    def zero_probability(other):
        mixture = pm.Mixture.dist([0.7, 0.3], [cpg.Tweedie.dist(4, 2, 1.5), other])
        return np.exp(pm.logp(mixture, 0.0).eval(mode="FAST_COMPILE"))

    right = 0.7 * np.exp(-2)
    assert zero_probability(pm.Exponential.dist(2)) == pytest.approx(right + 0.3 * 2)
    assert zero_probability(pm.LogNormal.dist(0, 1)) == pytest.approx(right)
    assert zero_probability(cpg.GeneralizedGamma.dist(0.5, 1, 1)) == pytest.approx(right)
    assert zero_probability(cpg.Tweedie.dist(1, 2, 1.5)) == pytest.approx(right + 0.3 * np.exp(-1))
