"""The chance that the last year is low, against exact answers and a fit's own draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpgbayes as cpg
from cpgbayes.reporting.chances import Chance
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.statements import chances, chances_by_stratum, change
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")


def counts(totals, years=(2001, 2002), **columns):
    """Return twenty sets a year, with all of a year's catch in its first."""
    catch = np.c_[totals, np.zeros((len(totals), 19))].ravel()
    return pd.DataFrame({"catch": catch, "year": np.repeat(years, 20), **columns})


def analyse(table, formula="catch ~ C(year)", method="mle", by="year", **options):
    fit = cpg.glmm(formula, table, "poisson").fit(method, 1)
    return FittedAnalysis([fit], by, options)


@pytest.mark.parametrize(
    ("share", "draws", "words"),
    [
        (0.4312, 4000, "about 45%"),
        (0.4312, 40_000, "about 43%"),
        (0.4312, 100, "about 40%"),
        (0.0312, 4000, "about 3%"),
        (0.004, 4000, "under 1%"),
        (0.0, 4000, "under 1%"),
        (1.0, 4000, "over 99%"),
        (0.0, 50, "under 6%"),
        (0.98, 100, "over 95%"),
    ],
)
def test_a_chance_has_no_more_digits_than_its_draws(share, draws, words):
    assert str(Chance(share, draws)) == words


@pytest.mark.parametrize("totals", [(50, 44), (90, 33)])
@pytest.mark.parametrize("relative", [None, 2002, "geometric"])
def test_two_poisson_years_give_the_exact_chances(totals, relative):
    analysis = analyse(counts(totals), relative=relative)
    # The log of the years' ratio is normal, and at a third the second is half of their mean.
    log_ratio = stats.norm(np.log(totals[1] / totals[0]), np.sqrt(1 / totals[0] + 1 / totals[1]))
    (year,) = analysis.low_stock.series
    assert year.below_mean.share == pytest.approx(log_ratio.cdf(0), abs=0.02)
    assert year.below_half.share == pytest.approx(log_ratio.cdf(np.log(1 / 3)), abs=0.02)
    assert "lognormal approximation (Maximum likelihood)" in chances(analysis)


def test_the_posterior_leads_and_its_chains_count_for_what_they_are_worth():
    fits = [zoo.fit("tweedie"), zoo.fit("tweedie", "nuts")]
    analysis = FittedAnalysis(fits if fits[1].converged else fits[1:], "year")
    draws = fits[1].index_draws("year")
    (year,) = analysis.low_stock.series
    assert year.below_half.share == (draws.sel(year=2004) < draws.mean("year") / 2).mean()
    assert 20 < year.below_half.effective_draws <= draws.sel(year=2004).size
    assert "Posterior (NUTS)" in chances(analysis)


def test_predictions_count_neither_as_the_last_year_nor_in_the_mean():
    table = counts([400, 300, 150, 125], [2001, 2002, 2004, 2005])
    analysis = analyse(table, "catch ~ rw(year)", "ep", levels=range(2001, 2009))
    draws = analysis.main.index_draws("year", levels=range(2001, 2009))
    surveyed = draws.sel(year=[2001, 2002, 2004, 2005])
    expected = (surveyed.sel(year=2005) < surveyed.mean("year") / 2).mean()
    assert 0.05 < analysis.low_stock.series[0].below_half.share == expected < 0.95
    assert change(analysis).startswith("In 2005")
    assert "in 2005 is below its mean over 2001 to 2005" in chances(analysis)
    assert "Predictions (year 2003, 2006, 2007, 2008) are left out" in chances(analysis)


def test_an_empty_year_is_zero_in_the_mean_and_has_no_chance_by_likelihood():
    years = [2001, 2002, 2003]
    # The mean is a third of the two others' sum, so the last is below it if under half the first.
    (year,) = analyse(counts([0, 100, 46], years)).low_stock.series
    exact = stats.norm(np.log(0.46), np.sqrt(1 / 100 + 1 / 46)).cdf(np.log(0.5))
    assert year.below_mean.share == pytest.approx(exact, abs=0.02)
    last_empty = counts([100, 46, 0], years)
    assert "sets no bound on the index in 2003" in chances(analyse(last_empty))
    assert "rest on the priors" in chances(analyse(last_empty, method="ep"))


def test_each_stratum_has_its_own_chances():
    parts = {"east": (900, 100), "north": (100, 900), "west": (100, 0)}
    table = pd.concat(counts(totals, zone=name) for name, totals in parts.items())
    analysis = analyse(table.reset_index(), "catch ~ C(year) * zone", stratum="zone")
    assert chances(analysis) is None
    assert chances_by_stratum(analysis).T.to_dict("list") == {
        "east": ["over 99%"] * 2,
        "north": ["under 1%"] * 2,
        "west": ["–"] * 2,
    }


@pytest.mark.parametrize(
    ("by", "levels", "is_time"),
    [
        ("vessel", ["A", "B"], False),
        ("depth", [100, 200], False),
        ("month", [6, 7], False),
        ("fishing_year", [98, 99], True),
        ("jahr", ["2001", "2002"], True),
    ],
)
def test_only_an_index_over_time_has_a_last_year(by, levels, is_time):
    table = counts([50, 40], levels).rename(columns={"year": by})
    assert (chances(analyse(table, f"catch ~ C({by})", by=by)) is not None) == is_time


def test_the_priors_are_never_reported_or_exported_as_a_fit(tmp_path):
    fit = zoo.fit("tweedie")
    prior = fit.model.fit("prior", 1, draws=50)
    for fits, rivals in [(prior, None), ([fit, prior], None), (fit, {"other": prior})]:
        with pytest.raises(cpg.InputError, match="has not seen them"):
            cpg.report(fits, tmp_path / "report.html", "year", rivals=rivals)
    with pytest.raises(cpg.InputError, match="has not seen the data"):
        cpg.stock_synthesis(prior.index("year"))


@pytest.mark.parametrize("order", [[2003, 2001, 2002], [2003, 2002, 2001]])
def test_the_last_year_is_the_latest_whatever_the_order_of_categories(order):
    table = counts([400, 300, 60], [2001, 2002, 2003])
    analysis = analyse(table.assign(year=pd.Categorical(table["year"], order)))
    assert "in 2003 is below its mean over 2001 to 2003 is over 99%" in chances(analysis)
    assert change(analysis).startswith("In 2003 the index is 15% of what it was in 2001")
