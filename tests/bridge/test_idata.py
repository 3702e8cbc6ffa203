"""The priors in `Fit.idata`, and ArviZ at the first try with `Fit.var_names`."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.bridge import idata as idata_module
from tests import zoo
from tests.bridge.test_to_pymc import AWKWARD
from tests.terms import examples

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")


def quick_fit(name):
    if name in AWKWARD:
        return examples.quietly(examples.model(AWKWARD[name][0], **AWKWARD[name][1]), "map")
    return zoo.fit(name) if name in zoo.NAMES else examples.fit(name)


@pytest.mark.parametrize("name", ["pgm", "rdlol", "tensor", "linked", *AWKWARD])
def test_the_names_hold_each_free_parameter_once(name):
    fit = quick_fit(name)
    for group in ("posterior", "prior"):
        table = az.summary(fit.idata, var_names=fit.var_names, group=group, kind="stats")
        assert len(table) == len(fit.summary())


def test_the_prior_is_drawn_when_first_read_and_only_once(monkeypatch):
    calls = []
    draw_prior = idata_module.draw_prior
    monkeypatch.setattr(idata_module, "draw_prior", lambda *x: calls.append(x) or draw_prior(*x))
    priors = {"depth": "Normal(0.5, 2)", "1|vessel_sigma": "HalfNormal(3)", "p": "Beta(2, 5)"}
    model = zoo.model("tweedie", priors=priors)
    prior = zoo.quietly(model).idata.prior
    assert not calls
    laws = {"depth": stats.norm(0.5, 2), "p": stats.beta(2, 5, 1), "1|vessel_offset": stats.norm()}
    for name, law in laws.items():
        assert stats.kstest(prior[name].to_numpy().ravel(), law.cdf).pvalue > 0.001
    assert_allclose(prior["1|vessel"], prior["1|vessel_sigma"] * prior["1|vessel_offset"])
    assert len(calls) == 1
    again = pickle.loads(pickle.dumps(zoo.quietly(model).idata)).prior
    assert np.array_equal(again["C(year)"][0, [3, 1], 2], prior["C(year)"].to_numpy()[0, [3, 1], 2])


def test_a_flat_prior_leaves_the_group_out():
    fit = zoo.quietly(zoo.model("tweedie", priors={"depth": "Flat()"}))
    assert "prior" not in fit.idata.children


@pytest.mark.parametrize("name", ["poisson", "rlol"])
def test_draws_from_the_priors_do_not_pass_for_a_posterior(name):
    fit = zoo.model(name).fit("prior", seed=1, draws=100)
    idata = fit.idata
    assert set(idata.children) == {"prior", "prior_predictive", "observed_data", "constant_data"}
    first = fit.var_names[0]
    assert idata.prior[first].median() == pytest.approx(fit.summary().loc[first, "estimate"])
    assert idata.prior_predictive[fit.structure.response].to_numpy().shape[:2] == (1, 100)
    with pytest.raises(cpg.InputError, match="has none"):
        fit.model.from_idata(idata)


def test_the_plots_of_arviz_work_at_the_first_try():
    fit = zoo.fit("tweedie", "nuts")
    assert fit.var_names == ["Intercept", "C(year)", "depth", "phi", "p", "1|vessel_sigma"]
    for plot in (az.plot_trace, az.plot_forest, az.plot_prior_posterior):
        plot(fit.idata, var_names=fit.var_names)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")
