"""Every kind of prior is the same law in the fits, in prior draws and in PyMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior, prior_table
from cpgbayes.description.prior_draws import draw_prior
from tests import zoo

LAWS = {
    "Normal(0.3, 2)": stats.norm(0.3, 2),
    "StudentT(3, 0.5, 2)": stats.t(3, 0.5, 2),
    "Cauchy(0.2, 3)": stats.cauchy(0.2, 3),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "HalfStudentT(4, 2)": stats.t(4, 0, 2),
    "HalfCauchy(3)": stats.halfcauchy(0, 3),
    "Exponential(3)": stats.expon(0, 1 / 3),
    "Gamma(2, 3)": stats.gamma(2, 0, 1 / 3),
    "InverseGamma(2, 3)": stats.invgamma(2, 0, 3),
    "LogNormal(0.3, 2)": stats.lognorm(2, 0, np.exp(0.3)),
    "Uniform(0.1, 4)": stats.uniform(0.1, 3.9),
    "Beta(2, 3)": stats.beta(2, 3),
}


@pytest.mark.parametrize("text", LAWS)
def test_a_prior_cut_to_positive_values(text):
    import pymc as pm

    model = zoo.model("gamma", "catch ~ 1", priors={"alpha": text}, fixed={"Intercept": 1})
    law, values, parameters = LAWS[text], np.array([0.2, 0.5, 0.9]), model.structure.parameters
    expected = np.diff(law.logpdf(values))

    bounds = Bounds.of_priors(parameters)
    logs = []
    for value in values:
        x = bounds.coordinates(np.array([1, np.log(value)]))
        total, _, _, slopes = log_prior(x, *prior_table(parameters, bounds))
        logs.append(total - np.log(value * slopes[1]))
    assert_allclose(np.diff(logs), expected, atol=1e-10)

    in_pymc = pm.logp(model.to_pymc()["alpha"], values).eval(mode="FAST_COMPILE")
    assert_allclose(np.diff(in_pymc), expected, atol=1e-6)

    draws = np.exp(draw_prior(model.structure, 3000, np.random.default_rng(1))[:, 1])
    assert stats.kstest(law.sf(draws) / law.sf(0), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"pp": "Beta(2, 2)"}, "Did you mean 'p'"),
        ({"p": "Nromal(0, 1)"}, "Did you mean 'Normal'"),
        ({"p": "Uniform(3, 4)"}, "gives no weight"),
        ({"phi": "HalfNormal(-1)"}, "finite and positive"),
        ({"phi": "Normal(open('x'), 1)"}, "Cannot read the prior"),
        ({"phi": 3}, "use `fixed`"),
    ],
)
def test_refusals(priors, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("tweedie", priors=priors)
