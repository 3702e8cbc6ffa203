"""The generalised gamma: exact through q = 0, equal to sdmTMB's, and frank about heavy tails."""

import json
from functools import partial

import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.families.gengamma import GeneralizedGammaFamily
from tests import zoo
from tests.families import oracles

FAMILY = GeneralizedGammaFamily()
# On both sides of zero, and of each change from a series to a closed form.
SIZES = np.array([1e-12, 1e-7, 0.9e-5, 1.1e-5, 1e-3, 0.0099, 0.0101, 0.07, 0.14, 0.31, 0.32, 0.7])
Q = np.r_[-SIZES, 0.0, SIZES, 1.3, 4.0]
Y = np.array([0.02, 1.1, 45.0])[:, None]
MU, SIGMA = 2.0, 1.3
INPUTS = [np.log(MU), np.log(SIGMA), Q]


def evaluate(graph):
    with np.errstate(all="ignore"):
        return pytensor.function([], graph, mode="FAST_COMPILE")()


def test_density_and_derivatives_match_mpmath_through_zero():
    value, gradient, hessian = FAMILY.derivatives(Y, INPUTS)
    orders = np.eye(3, dtype=int)
    with mp.workdps(60):
        for (row, column), found in np.ndenumerate(value):
            y, point = mp.mpf(Y[row, 0]), [mp.mpf(x) for x in (*INPUTS[:2], Q[column])]
            assert found == pytest.approx(float(oracles.gengamma(y, *point)), rel=1e-13)
            if row != column % 3:
                continue
            with mp.workdps(100):

                def slope(order, y=y, point=point):
                    return float(mp.diff(partial(oracles.gengamma, y), point, order, h=1e-15))

                expected = [slope(x) for x in orders], [slope(x + orders[2]) for x in orders]
            assert_allclose(gradient[:, row, column], expected[0], rtol=1e-10)
            assert_allclose(hessian[2, :, row, column], expected[1], rtol=1e-9)


def test_it_is_the_lognormal_the_gamma_and_the_weibull():
    laws = {
        0.0: stats.lognorm(SIGMA),
        SIGMA: stats.gamma(SIGMA**-2),
        1.0: stats.weibull_min(1 / SIGMA),
        -0.2: stats.gengamma(25, -0.2 / SIGMA),
    }
    for q, law in laws.items():
        inputs, y = [np.log(law.mean()), np.log(SIGMA), q], Y[:, 0] * law.mean()
        below, _, above = FAMILY.tails(y, inputs)
        assert_allclose(FAMILY.logpdf(y, inputs), law.logpdf(y), rtol=1e-11)
        assert_allclose(np.exp([below, above]), [law.cdf(y), law.sf(y)], rtol=1e-10)
        assert FAMILY.variance(inputs) == pytest.approx(law.var())


def test_tails_are_smooth_where_their_formula_changes():
    q = np.array([-1.1e-5, -0.9e-5, 0.0, 0.9e-5, 1.1e-5])
    for tail in FAMILY.tails(Y, [*INPUTS[:2], q])[::2]:
        line = tail[:, :1] + (tail[:, -1:] - tail[:, :1]) * (q - q[0]) / np.ptp(q)
        assert_allclose(tail, line, rtol=1e-7)


def test_the_pymc_distributions_have_the_same_density_and_tails():
    law, hurdle = (
        cpg.GeneralizedGamma.dist(MU, SIGMA, Q),
        cpg.HurdleGeneralizedGamma.dist(0.7, MU, SIGMA, 0.0),
    )
    edges = np.array([-1.0, 0.0, 1.1])
    ours, at_edges = (
        evaluate([method(x, y) for method in (pm.logp, pm.logcdf, pm.logccdf)])
        for x, y in ((law, Y), (hurdle, edges))
    )
    below, _, above = FAMILY.tails(Y, INPUTS)
    assert_allclose(ours[0], FAMILY.logpdf(Y, INPUTS), rtol=1e-11)
    shown = np.minimum(below, above) > -500  # PyTensor's incomplete gamma function underflows
    assert_allclose(np.array(ours[1:])[:, shown], [below[shown], above[shown]], 1e-6, 1e-12)
    part = stats.lognorm(SIGMA, scale=MU * np.exp(-(SIGMA**2) / 2))
    below = np.array([0, 0.3, 0.3 + 0.7 * part.cdf(1.1)])
    assert_allclose(np.exp(at_edges), [[0, 0.3, 0.7 * part.pdf(1.1)], below, 1 - below])
    with pytest.raises(pm.logprob.utils.ParameterValueError, match="q > -1"):
        evaluate(pm.logp(cpg.GeneralizedGamma.dist(MU, 2.0, -0.5), 1.0))


def test_draws_follow_the_tails_at_any_shape():
    q, rng = np.array([-0.6, 0.0, 1e-9, 0.5, 8.0]), np.random.default_rng(1)
    inputs = [*INPUTS[:2], np.broadcast_to(q, (3000, 5))]
    hurdle = cpg.HurdleGeneralizedGamma.dist(0.7, MU, SIGMA, inputs[2])
    by_pymc = pm.draw(hurdle, random_seed=1, mode="FAST_COMPILE")
    assert (by_pymc > 0).mean() == pytest.approx(0.7, abs=0.015)
    for draws in (FAMILY.draw(inputs, rng), by_pymc):
        for y, shape in zip(draws.T, q, strict=True):
            below = FAMILY.tails(y[y > 0], [*INPUTS[:2], shape]).below
            assert stats.kstest(np.exp(below), "uniform").pvalue > 1e-3


def test_moments_that_do_not_exist():
    inputs = [0.0, 0.0, np.array([-0.49, -0.5, -1.0, -2.0])]
    assert np.isfinite(FAMILY.variance(inputs)).tolist() == [True, False, False, False]
    assert np.isneginf(FAMILY.logpdf(np.ones(1), inputs)).tolist() == [False, False, True, True]


@pytest.mark.parametrize("method", ["mle", "map"])
@pytest.mark.parametrize(
    ("q", "words"), [(-1.5, "a mean that is not finite"), (-0.7, "the variance is not finite")]
)
def test_a_fit_says_where_a_moment_is_not_finite(q, words, method):
    rng = np.random.default_rng(1)
    y = rng.gamma(q**-2, q**2, 1500) ** (1 / q) * (rng.random(1500) < 0.7)
    with pytest.warns(cpg.FitWarning) as told:
        cpg.delta("y ~ 1", pd.DataFrame({"y": y}), family="gengamma").fit(method)
    assert any(words in str(warning.message) for warning in told)


def test_with_q_held_at_zero_it_is_the_delta_lognormal():
    held = zoo.quietly(zoo.model("delta_gengamma", fixed={"q": 0}))
    lognormal = zoo.quietly(zoo.model("delta_gengamma", family="lognormal"))
    assert held.loglik == pytest.approx(lognormal.loglik, abs=1e-6)
    assert_allclose(held.index("year"), lognormal.index("year"), rtol=1e-4)
    assert cpg.lr_test(held, zoo.fit("delta_gengamma")).p_value < 0.01


def test_pacific_cod_agree_with_sdmtmb(shared, shared_table):
    case = json.loads((shared / "reference" / "fields.json").read_text())["pcod_gengamma"]
    mesh = cpg.read_mesh(shared / "reference" / case["mesh"])
    model = cpg.delta(
        case["model"]["formula"], shared_table(case["data"]), family="gengamma", mesh=mesh
    )
    fit, expected = model.fit("mle"), pd.DataFrame(case["index"])
    index = fit.index(
        "year", grid=shared_table(case["grid"]), weights="km2", bias_correct="epsilon"
    )
    assert len(fit.summary()) == case["n_parameters"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.02)
    assert_allclose(index["estimate"], expected["estimate"], rtol=0.01)
    assert_allclose(index["se"] / index["estimate"], expected["log_se"], rtol=0.1)
