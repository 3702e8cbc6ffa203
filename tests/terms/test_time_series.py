import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests.terms import examples


def series(years, rho, seed=0, groups=12):
    rng, span = np.random.default_rng(seed), np.arange(years[0], years[-1] + 1)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(span, span)))
    effects = rng.normal(size=(groups, len(span))) @ root.T
    rows = pd.MultiIndex.from_product([range(groups), years, range(3)]).to_frame(
        False, ["g", "year", "n"]
    )
    return rows.assign(
        level=effects[rows["g"], rows["year"] - span[0]] + rng.normal(0, 0.5, len(rows))
    )


@pytest.mark.parametrize("process", ["ar1", "rw"])
def test_other_years_and_new_groups_are_predicted_as_by_kriging(process):
    data, stem = series([2001, 2002, 2005, 2006], 0.7, groups=3), f"{process}(year)"
    held = {"Intercept": 0.2, "sigma": 0.5, f"{stem}_sigma": 0.9}
    held |= {f"{stem}_rho": 0.7} if process == "ar1" else {}
    # One free parameter is needed; its column is zero wherever it is predicted.
    data = pd.concat([data.assign(x=0.0), data.head(1).assign(g=7, x=1.0)], ignore_index=True)
    model = examples.gaussian(f"x + {process}(year, group=g)", data, fixed=held)
    years = [2003, 2006, 2007, 2010] + [1999] * (process == "ar1")
    new = pd.DataFrame({"g": np.repeat([1, 99], len(years)), "year": years * 2, "x": 0.0})

    def covariance(one, other):
        a, b = one["year"].to_numpy()[:, None], other["year"].to_numpy()
        over_time = 0.7 ** np.abs(a - b) if process == "ar1" else np.minimum(a, b) - 2000
        return 0.81 * over_time * (one["g"].to_numpy()[:, None] == other["g"].to_numpy())

    gain = covariance(new, data) @ np.linalg.inv(covariance(data, data) + 0.25 * np.eye(len(data)))
    mean = 0.2 + gain @ (data["level"] - 0.2)
    sd = np.sqrt(np.diag(covariance(new, new) - gain @ covariance(data, new)))
    quick = model.fit("mle").predict(new)
    assert_allclose(quick[["estimate", "se"]].T, [mean, sd], atol=1e-6)
    drawn = examples.quietly(model, "nuts", progressbar=False, chains=2, draws=1500).predict(new)
    assert_allclose(drawn["estimate"], mean, atol=0.05)
    assert_allclose(drawn["se"], sd, rtol=0.08)


@pytest.mark.parametrize("rho", [0.7, -0.7])
def test_in_a_biennial_survey_rho_is_positive_and_at_the_true_maximum(rho):
    model = examples.gaussian("ar1(year, group=g)", series(range(2001, 2030, 2), rho))
    fit = model.fit("mle")
    assert fit.summary().at["ar1(year)_rho", "estimate"] == pytest.approx(0.7, abs=0.1)
    others = [model.update(fixed={"ar1(year)_rho": x}).fit("mle").loglik for x in (1e-6, 0.5, 0.9)]
    assert fit.loglik > max(others)
    assert fit.loglik > others[0] + 5
    posterior = examples.quietly(model, "nuts", progressbar=False, chains=1, draws=100)
    assert (posterior.idata.posterior["ar1(year)_rho"] > 0).all()


def test_a_biennial_survey_of_independent_years_converges():
    for seed in range(4):
        data = series(range(2001, 2020, 2), 1e-9, seed)
        fit = examples.quietly(examples.gaussian("ar1(year, group=g)", data))
        assert fit.converged
        assert 0 <= fit.summary().at["ar1(year)_rho", "lower"] < 0.25
        assert np.isfinite(fit.predict()).all(axis=None)


def test_a_negative_rho_is_found_where_years_are_adjacent():
    fit = examples.gaussian("ar1(year, group=g)", series(range(2001, 2020), -0.6)).fit("mle")
    assert fit.summary().at["ar1(year)_rho", "estimate"] == pytest.approx(-0.6, abs=0.15)


@pytest.mark.parametrize("method", ["mle", "nuts"])
@pytest.mark.parametrize("kind", ["ar1", "walk"])
def test_the_index_fills_gaps_and_widens_ahead(kind, method):
    fit = examples.fit(kind, method)
    index = fit.index("year")
    assert list(index.index) == list(range(2001, 2007))
    assert "2004" in index.attrs["description"]
    ahead = fit.index("year", levels=range(2001, 2011))
    pd.testing.assert_frame_equal(
        ahead.loc[:2006], index, check_index_type=False, check_frame_type=False
    )
    width = np.log(ahead["upper"] / ahead["lower"])
    assert width[2004] > max(width[2003], width[2005])
    assert width[2010] > width[2006]
    assert width[2007] > width[2006]
    assert kind == "ar1" or width.loc[2006:].is_monotonic_increasing


def test_a_series_with_no_change_converges_and_says_so():
    data = series(range(2001, 2011), 0.5, groups=2)
    data["level"] -= data.groupby("year")["level"].transform("mean")
    fit = examples.gaussian("ar1(year)", data).fit("mle")
    assert fit.converged
    assert "no change over year" in repr(fit.check())
    assert not [finding for finding in fit.result.findings if finding.severity == "warning"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ar1(depth)", r"time in ar1\(depth\) must be a whole number"),
        ("rw(zone)", r"time in rw\(zone\) must be a whole number"),
        ("ar1(year * 0)", "needs two times"),
        ("ar1(year + 0|zone)", "group=stratum"),
        ("ar1(year, groups=zone)", "Did you mean 'group'"),
        ("ar1(year, group='zone')", "without quotes"),
        ("rw(year * 1e7)", "larger steps"),
    ],
)
def test_bad_series_are_named(term, message):
    with pytest.raises(cpg.InputError, match=message):
        examples.model(term)


def test_an_overall_series_and_one_for_each_group_have_different_names():
    names = examples.model("ar1(year) + ar1(year, group=zone)").priors
    assert {"ar1(year)_rho", "ar1(year):zone_rho"} <= set(names)


@pytest.mark.parametrize("stray", [9999, 2101, 1011])
def test_a_time_far_from_the_others_is_named_before_any_fit(stray):
    table = pd.DataFrame({"year": np.repeat([2003, 2004, 2007, 2011], 5), "y": np.arange(20.0)})
    with warnings.catch_warnings(action="error"):
        cpg.glmm("y ~ rw(year)", table.replace({"year": {2011: 2040}}))
    table.loc[6, "year"] = stray
    with pytest.warns(cpg.FitWarning, match=f"year is {stray} in row 6, far from"):
        cpg.glmm("y ~ rw(year)", table)
