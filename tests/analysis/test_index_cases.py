"""Tables on which an index can be wrong without anyone noticing."""

import io
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cpgbayes as cpg
from cpgbayes.analysis.indices.totals import Totals
from cpgbayes.analysis.prediction.heavy_tails import few_draws_decide
from tests import zoo

pytestmark = pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
AREAS = {"a": 1.0, "b": 2.0, "c": 5.0}


def survey(years=8, rows=36, seed=1):
    rng = np.random.default_rng(seed)
    year, stratum = np.repeat(np.arange(years), rows), np.tile([0, 1, 2], years * rows // 3)
    effects = rng.normal(0, 0.3, years)[year] + rng.normal(0, 0.4, (years, 3))[year, stratum]
    hooks = rng.uniform(500, 1500, len(year))
    mean = hooks / 400 * np.exp(-0.2 * year + 0.3 * stratum + effects)
    columns = {"year": 2001 + year, "stratum": np.array(list("abc"))[stratum], "hooks": hooks}
    columns |= {"depth": rng.uniform(50, 300, len(year)), "y": rng.gamma(2 * rng.poisson(mean), 5)}
    return pd.DataFrame(columns)


def fit(terms, data, method="mle", factory=cpg.glmm, **arguments):
    with warnings.catch_warnings(action="ignore"):
        return zoo.quietly(factory(f"y ~ {terms}", data, **arguments), method)


def without_catch(data, test):
    return data.assign(y=data["y"].mask(data.eval(test), 0))


def test_a_trend_in_a_column_of_its_own_is_followed():
    data = survey().assign(t=lambda x: x["year"] - 2005, fyear=lambda x: x["year"].astype(str))
    expected = fit("year + (1|year)", data).index("year")
    shifted = fit("t + (1|year)", data)
    assert_allclose(shifted.index("year"), expected, rtol=1e-3)
    assert_allclose(fit("year + (1|fyear)", data).index("year"), expected, rtol=1e-3)
    assert "t follows year" in repr(shifted.index("year"))
    assert "t = 0" in repr(shifted.index("year", at={"t": 0}))
    assert list(cpg.step_indices(shifted, "year")) == ["t + (1|year)"]


@pytest.mark.parametrize("term", ["late", "C(period)", "(1|period)"])
def test_a_regime_is_followed_with_a_warning(term):
    data = survey().assign(late=lambda x: x["year"] > 2004, period=lambda x: (x["year"] - 1) // 2)
    model = fit(f"{term} + (1|year)", data)
    with pytest.warns(cpg.FitWarning, match="has one value in each year, so the index follows"):
        index = model.index("year", bias_correct=False)
    years = data.drop_duplicates("year")
    assert_allclose(index["estimate"], model.predict(years)["estimate"], rtol=1e-6)
    assert_allclose(model.index("year", grid=years, bias_correct=False), index, rtol=1e-6)


@pytest.mark.parametrize("time", ["year", "period"])
@pytest.mark.filterwarnings("ignore:cell has one value")
def test_pasted_cells_count_as_an_interaction_does_even_where_nobody_fished(time, monkeypatch):
    monkeypatch.setattr("cpgbayes.analysis.indices.cells._BLOCK_ROWS", 5)
    data = survey().query("not (stratum == 'c' and year in (2003, 2004, 2007))")
    data = data.assign(period=(data["year"] - 1) // 2)
    data["cell"] = data["stratum"] + data[time].astype(str)
    crossed, pasted = (
        fit(f"C(year) + stratum + (1|{x})", data) for x in (f"stratum:{time}", "cell")
    )
    for options in ({"areas": AREAS}, {"stratum": "stratum"}, {"at": {"stratum": "c"}}, {}):
        with warnings.catch_warnings(action="ignore" if time == "period" else "error"):
            one, other = (
                x.index_covariance("year", log=False, **options) for x in (crossed, pasted)
            )
            assert_allclose(one, other, rtol=1e-3, atol=1e-9)
            assert_allclose(*(x.index("year", **options) for x in (crossed, pasted)), rtol=1e-3)


def test_what_follows_from_the_strata_is_carried_into_their_sum():
    data = survey().assign(shelf=lambda x: x["stratum"] != "c")
    model = fit("C(year) + shelf + (1|stratum)", data)
    cells = model.predict(data.drop_duplicates(["year", "stratum"]))["estimate"]
    expected = (cells * data["stratum"].map(AREAS)).groupby(data["year"]).sum()
    assert_allclose(model.index("year", areas=AREAS, bias_correct=False)["estimate"], expected)


def test_vessels_that_follow_by_accident_stay_out_of_the_index():
    data = survey()
    nested = data.assign(vessel=data["year"] * 2 + data.index % 2)
    assert "1|vessel at zero" in repr(fit("C(year) + (1|vessel)", nested).index("year"))
    taking_turns = data.assign(vessel=(data["year"] + data["stratum"].map(ord)) % 4)
    with pytest.warns(cpg.FitWarning, match="vessel .* may be an accident"):
        index = fit("C(year) + stratum + (1|vessel)", taking_turns).index("year", areas=AREAS)
    assert "1|vessel at zero" in repr(index)
    with pytest.warns(cpg.FitWarning, match="as a vessel or a gear does"):
        fit("year + (1|vessel)", data.assign(vessel=data["year"] - 2000)).index("year")


@pytest.mark.parametrize("copies", [1, 4])
def test_one_row_a_year_is_no_evidence(copies):
    data = survey(years=12).groupby("year", as_index=False)[["depth", "y"]].mean()
    with pytest.warns(cpg.FitWarning, match="may be an accident|is a trend"):
        index = fit("year + depth", pd.concat([data] * copies, ignore_index=True)).index("year")
    assert np.ptp(np.diff(np.log(index["estimate"]))) < 1e-9
    assert "depth has one value in each year, but that may be an accident" in repr(index)


def test_a_square_in_a_column_of_its_own_follows_its_root():
    data = survey().assign(square=lambda x: x["depth"] ** 2)
    inside, outside = (fit(f"C(year) + {x} + depth", data) for x in ("I(depth^2)", "square"))
    for options in ({}, {"at": {"depth": 80}}, {"grid": pd.DataFrame({"depth": [60.0, 290.0]})}):
        assert_allclose(outside.index("year", **options), inside.index("year", **options), 1e-4)


@pytest.fixture(scope="module")
def by_depth():
    return fit("C(year) + stratum + depth", survey())


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("DEPTH", "no column 'depth', so it is held at one value. It has 'DEPTH'"),
        ("depth_m", "'depth'.*'depth_m'"),
        ("Year", "every row is summed in every year"),
    ],
)
def test_a_near_miss_in_a_grid_is_named(by_depth, column, words):
    grid = pd.DataFrame({"stratum": list("abc"), "km2": 1.0, "X": 3.0})
    by_depth.index("year", grid=grid)
    with pytest.warns(cpg.FitWarning, match=words):
        by_depth.index("year", grid=grid.assign(**{column: 100}))


def test_regions_that_only_the_grid_has(by_depth):
    grid = pd.DataFrame({"depth": [60, 120, 200, 280], "state": list("xyxy"), "km2": [1, 2, 3, 4]})
    land = pd.DataFrame({"km2": [0]})
    grid = pd.concat([grid, land], ignore_index=True)
    regions = by_depth.index("year", grid=grid, weights="km2", stratum="state")
    for state, cells in grid.groupby("state"):
        assert_allclose(regions.loc[state], by_depth.index("year", grid=cells, weights="km2"))
    with pytest.raises(cpg.InputError, match="Did you mean 'state'"):
        by_depth.index("year", grid=grid, stratum="State")


@pytest.mark.parametrize("value", [[100, 200], np.array([100]), {"a": 1}, None])
def test_at_takes_one_value(by_depth, value):
    with pytest.raises(cpg.InputError, match="depth"):
        by_depth.index("year", at={"depth": value})


def test_an_offset_on_the_logit_is_taken_at_a_typical_effort():
    data, terms = survey(), "C(year) + offset(log(hooks))"
    ones, thousands = (
        fit(terms, x, factory=cpg.delta, presence=f"~ {terms}")
        for x in (data, data.assign(hooks=data["hooks"] / 1000))
    )
    assert_allclose(*(x.index("year", relative=2001) for x in (ones, thousands)), 1e-4, 1e-9)
    typical, index = stats.gmean(data["hooks"]), ones.index("year")
    rows = pd.DataFrame({"year": index.index, "hooks": typical})
    assert_allclose(index["estimate"], ones.predict(rows)["estimate"] / typical, rtol=1e-6)
    assert f"typical effort of {typical:.5g}" in repr(index)


def test_equal_precision_weights_leave_a_lognormal_index_alone():
    data = survey().assign(w=4)
    plain, weighted = (fit("C(year)", data, factory=cpg.delta, precision=x) for x in (None, "w"))
    assert_allclose(weighted.index("year"), plain.index("year"), rtol=1e-4)


@pytest.mark.parametrize("factory", [cpg.glmm, cpg.delta])
def test_every_method_flags_an_empty_year_and_scales_without_it(factory):
    data = without_catch(survey(years=4), "year == 2003")
    tables = {}
    for method in ("mle", "map", "nuts"):
        with pytest.warns(cpg.FitWarning) as told:
            table = fit("C(year) + stratum", data, method, factory).index(
                "year", relative="geometric"
            )
        assert "Nothing was caught in year 2003" in str(told[0].message)
        assert "without year 2003, where nothing was caught" in repr(table)
        assert table.attrs["flagged"] == [2003]
        tables[method] = table["estimate"].drop(2003)
        assert_allclose(tables[method], tables["mle"], rtol=0.08)


@pytest.mark.parametrize("method", ["mle", "map"])
def test_an_empty_stratum_or_cell_is_named(method):
    data = survey(years=4)
    with pytest.warns(cpg.FitWarning, match=r"Nothing was caught in stratum b\."):
        total = fit("C(year) + stratum", without_catch(data, "stratum == 'b'"), method).index(
            "year", areas=AREAS
        )
    assert total.attrs["flagged"] == []
    crossed = fit("C(year) * stratum", without_catch(data, "stratum == 'b' & year == 2002"), method)
    with pytest.warns(cpg.FitWarning, match="year:stratum 2002:b"):
        series = crossed.index("year", stratum="stratum", relative="geometric")
    assert series.attrs["flagged"] == ["b:2002"]
    assert stats.gmean(series.loc["b", "estimate"].drop(2002)) == pytest.approx(1)
    crossed.index("year", at={"stratum": "a"})


def test_a_year_of_ones_is_empty_where_zeros_are_missing():
    data = zoo.table("truncated_poisson").assign(y=lambda x: x["catch"].mask(x["year"] == 2002, 1))
    with pytest.warns(cpg.FitWarning, match="Every count is 1 in year 2002"):
        fit("C(year)", data, "map", family="truncated_poisson").index("year")


def test_the_rule_for_a_few_draws_is_a_pareto_k_near_seven_tenths():
    tails = np.linspace(0, 1, 100_001)[1:, None] ** -np.array([0.1, 0.6, 0.8, 1.5])
    assert few_draws_decide(tails).tolist() == [False, False, True, True]


def noisy_posterior(sd):
    """Return a fit whose draws of the log index in 2002 are exactly Normal(-20, sd)."""
    quick = fit("0 + C(year)", survey(years=2).eval("y = y * 1e-10"))
    draws = np.tile(quick.result.point, (1, 4000, 1))
    draws[0, :, :2] = -20 + np.outer(special.ndtri((np.arange(4000) + 0.5) / 4000), [0.1, sd])
    return cpg.Fit(quick.model, replace(quick.result, method="nuts", draws=draws, gaussian=None))


def test_a_mean_that_a_few_draws_decide_is_flagged_with_its_median():
    with pytest.warns(cpg.FitWarning, match=r"In year 2002 a few draws.*median: 2.061e-09"):
        index = noisy_posterior(5).index("year")
    assert index.at[2002, "estimate"] > index.at[2002, "upper"]
    assert index.attrs["flagged"] == [2002]
    assert index.attrs["median"][2002] == pytest.approx(np.exp(-20), rel=1e-4, abs=0)
    with pytest.warns(cpg.FitWarning, match="In row 1 a few draws"):
        predicted = noisy_posterior(5).predict(pd.DataFrame({"year": [2001, 2002]}))
    assert list(predicted) == ["estimate", "se", "lower", "upper"]
    assert predicted.attrs["median"] == {1: pytest.approx(np.exp(-20), rel=1e-4, abs=0)}


def test_stock_synthesis_gets_the_median_and_the_sd_of_the_log():
    index = noisy_posterior(1.06).index("year")
    text = cpg.stock_synthesis(index, fleet=3).to_string(index=False, header=False)
    expected = [[2001, 7, 3, np.exp(-20), 0.1], [2002, 7, 3, np.exp(-20), 1.06]]
    assert_allclose(np.loadtxt(io.StringIO(text)), expected, rtol=1e-3)
    assert_allclose(cpg.stock_synthesis(index.loc[2002:], fleet=3), expected[1:], rtol=1e-3)
    from_file = pd.read_csv(io.StringIO(index.to_csv()), index_col=0)
    assert_allclose(cpg.stock_synthesis(from_file, fleet=3), expected, rtol=0.03)


def test_stock_synthesis_of_a_quick_fit():
    quick = fit("0 + C(year)", survey(rows=6))
    logs = quick.summary().filter(like="year", axis=0)
    rows = cpg.stock_synthesis(quick.index("year"))
    assert_allclose(rows["obs"], np.exp(logs["estimate"]), rtol=1e-6)
    assert_allclose(rows["se_log"], logs["se"], rtol=1e-5)
    with pytest.warns(cpg.FitWarning, match="is relative"):
        cpg.stock_synthesis(quick.index("year", relative="geometric"))
    with pytest.raises(cpg.InputError, match="base year"):
        cpg.stock_synthesis(quick.index("year", relative=2001))


def test_an_index_is_computed_once_unless_its_grid_changes(monkeypatch):
    calls, linearised = [], Totals.linearised
    monkeypatch.setattr(Totals, "linearised", lambda *x: calls.append(1) or linearised(*x))
    model, grid = fit("C(year) + depth", survey()), pd.DataFrame({"depth": [100.0, 200.0]})
    first = model.index("year", grid=grid)
    model.index("year", grid=grid.copy(), relative=2002, level=0.5)
    model.index_covariance("year", grid=grid)
    assert_allclose(model.index("year", grid=grid), first)
    assert len(calls) == 1
    grid.loc[0, "depth"] = 300.0
    assert not np.allclose(model.index("year", grid=grid), first)


def test_a_total_without_a_variance_says_why_and_gives_the_spread_of_its_log():
    tows = cpg.datasets.strata(strata=12, seed=3)
    tows.loc[tows["stratum"] == "S02", "weight_kg"] = 0
    model = zoo.quietly(zoo.model("rlol", data=tows, fixed={"c": 1.5}))
    total = model.total(tows.groupby("stratum")["area"].first())
    assert np.isnan(total.at["total", "se"])
    assert re.search("no finite variance: in stratum .*S02", repr(total))
    spread = np.log(total.at["total", "upper"] / total.at["total", "lower"]) / 3.92
    assert float(repr(total).rpartition(" ")[2][:-1]) == pytest.approx(spread, rel=0.5)
