"""The summary's intervals at other levels than 95%."""

import numpy as np
import pytest
from scipy import stats

import cpgbayes as cpg
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
ENDS = ["lower", "upper"]
TOWS = cpg.datasets.survey(tows=300, years=4)


def assert_found_as_at_95(fit):
    """A hair from 95%, the intervals are worked out afresh, and must be the stored ones."""
    afresh = fit.summary(level=0.95 + 1e-9)
    np.testing.assert_allclose(afresh[ENDS], fit.summary()[ENDS], rtol=5e-3, atol=1e-6)
    narrow = fit.summary(level=0.5)
    assert (narrow["lower"] >= afresh["lower"]).all()
    assert (narrow["upper"] <= afresh["upper"]).all()


@pytest.mark.parametrize("method", ["mle", "map"])
@pytest.mark.parametrize("name", zoo.NAMES)
def test_every_quick_fit_finds_its_intervals_as_it_did(name, method):
    assert_found_as_at_95(zoo.model(name).fit(method, 1))


@pytest.mark.parametrize(
    ("method", "options"),
    [("mle", {}), ("mle", {"reml": True}), ("map", {}), ("pql", {}), ("ep", {"draws": 200})],
)
def test_so_do_profiles_bounded_priors_and_other_methods(method, options):
    formula = "catch_kg ~ log(depth) + (1|region) + (1|region:year)"
    model = cpg.glmm(formula, TOWS, priors={"log(depth)": "Uniform(-3, 3)"})
    fit = model.fit(method, 1, **options)
    assert method != "mle" or fit.result.info["profiled"]
    assert_found_as_at_95(fit)


def test_strata_that_may_be_alike_have_no_upper_limits_at_any_level():
    survey = cpg.datasets.strata(strata=1, tows=20)
    alike = survey.loc[np.tile(survey.index, 6)].assign(stratum=np.repeat(np.arange(6), 20))
    fit = cpg.rlol("weight_kg", alike.reset_index(drop=True)).fit("mle")
    assert np.isinf(fit.summary(level=0.5)["upper"]).all()


def test_an_interval_is_of_the_level_asked_for():
    model = cpg.glmm("catch_kg ~ log(depth)", TOWS)
    row = model.fit("mle").summary(level=0.8).loc["log(depth)"]
    np.testing.assert_allclose(row[ENDS], stats.norm(row["estimate"], row["se"]).interval(0.8))

    posterior = model.fit("ep", 1, draws=200)
    expected = posterior.idata["posterior"]["phi"].quantile([0.1, 0.9])
    np.testing.assert_allclose(posterior.summary(level=0.8).loc["phi", ENDS], expected)
    with pytest.raises(cpg.InputError, match="between 0 and 1"):
        posterior.summary(level=80)
