"""Draws come back as a fit, and only if they are of that model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpgbayes as cpg
from tests import zoo
from tests.bridge.test_to_pymc import AWKWARD
from tests.terms import examples

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|effective)")


def changed(idata, change=lambda posterior: posterior, without=()):
    groups = {name: x.to_dataset() for name, x in idata.children.items() if name not in without}
    return xr.DataTree.from_dict({**groups, "posterior": change(groups["posterior"])})


@pytest.mark.parametrize("name", ["tweedie", "delta_gamma", "rlol", "rdlol", *AWKWARD])
def test_draws_come_back_as_the_fit_that_made_them(name):
    if name in AWKWARD:
        model = examples.model(AWKWARD[name][0], **AWKWARD[name][1])
        fit = zoo.quietly(model, "nuts", draws=50, tune=50)
    else:
        fit = zoo.fit(name, "nuts")
    reversed_levels = {dim: slice(None, None, -1) for dim in fit.idata.posterior.dims if "_" in dim}
    back = fit.model.from_idata(changed(fit.idata, lambda x: x.isel(reversed_levels).transpose()))
    np.testing.assert_allclose(back.result.draws, fit.result.draws, atol=1e-7)
    ours, theirs = back.summary(), fit.summary()
    # R-hat ranks distances from the median, and rounding breaks the tie of the middle two draws.
    np.testing.assert_allclose(ours.pop("r_hat"), theirs.pop("r_hat"), atol=2e-3)
    pd.testing.assert_frame_equal(ours, theirs)
    assert back.converged == fit.converged


def test_such_a_fit_gives_an_index_a_report_and_a_file(tmp_path):
    fit = zoo.fit("tweedie", "nuts")
    back = fit.model.from_idata(changed(fit.idata, without=["sample_stats"]))
    assert "nothing is known of divergences" in repr(back.check())
    back.save(tmp_path / "fit.nc")
    index = cpg.load(tmp_path / "fit.nc").index("year")
    np.testing.assert_allclose(index, fit.index("year"))
    back.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop_vars(["p", "1|vessel"]), r"lack 'p', '1\|vessel'"),
        (lambda x: x.isel(vessel__factor_dim=slice(1, None)), "lacks A"),
        (lambda x: x.assign(p=x["p"] + 1), "draws of 'p' are missing or out of range"),
        (lambda x: x.assign(p=x["1|vessel"]), "another shape"),
        (lambda x: x.isel(draw=[0]), "at least 4"),
        (lambda x: x.isel(chain=0), "what pm.sample returns"),
    ],
)
def test_damaged_draws_are_refused_by_name(change, message):
    fit = zoo.fit("tweedie", "nuts")
    with pytest.raises(cpg.InputError, match=message):
        fit.model.from_idata(changed(fit.idata, change))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": zoo.FIXED}, r"another model, which has mu: .*\(1\|vessel\)"),
        ({"fixed": {"p": 1.3}}, "this one has p = 1.3"),
        ({"priors": {"p": "Beta(5, 5)"}}, r"p ~ 1 \+ Beta\(5, 5\)"),
        ({"data": zoo.table(seed=2)}, "other data: they differ in the response"),
        ({"data": zoo.table().assign(vessel=lambda x: np.roll(x["vessel"], 1))}, "the covariates"),
    ],
)
def test_draws_of_another_model_are_refused(arguments, message):
    fit = zoo.fit("tweedie", "nuts")
    with pytest.raises(cpg.InputError, match=message):
        fit.model.update(**arguments).from_idata(fit.idata)


def test_draws_that_do_not_say_where_they_are_from_are_doubted():
    fit = zoo.fit("tweedie", "nuts")
    bare = changed(fit.idata, without=["constant_data"])
    with pytest.warns(cpg.FitWarning, match=r"hold 1\|vessel_sigma"):
        fit.model.update(formula=zoo.FIXED).from_idata(bare)
    with pytest.raises(cpg.InputError, match="approximate a fit by 'mle'"):
        fit.model.from_idata(zoo.fit("tweedie").idata)
