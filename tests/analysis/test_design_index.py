"""The design-based index, against R's survey package and a simulation with known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests import zoo

AREAS = {"a": 1200, "b": 450, "c": 800}


def tows():
    """A small simulated survey."""
    return pd.DataFrame(
        {
            "year": [2001] * 9 + [2002] * 8,
            "stratum": list("aaaabbbcc" + "aabbbccc"),
            "kg": [0, 12.5, 3.1, 0, 40.2, 0, 7.7, 0, 0, 5.5, 0, 120.4, 18, 0, 2.2, 0, 9.9],
            "km2": np.r_[50, 40, 60, 50, 55, 45, 50, 50, 60, 40, 50, 60, 50, 50, 45, 50, 55] / 1000,
        }
    )


def index(table=None, areas=AREAS, **options):
    table = tows() if table is None else table
    return cpg.design_index(table, "kg", "year", "stratum", areas, "km2", **options)


def test_it_matches_the_survey_package():
    # survey 4.1.1: svytotal and svymean of kg / km2, with weights of area over number of tows.
    found = index()
    assert_allclose(found["estimate"], [241986.36363636365, 498537.0370370370], rtol=1e-12)
    assert_allclose(found["se"], [134468.22944995208, 293116.7626679295], rtol=1e-12)
    assert_allclose(found["mean"], [98.76994434137, 203.4845049131], rtol=1e-12)
    assert_allclose(found["mean"] * found["cv"], [54.88499161223, 119.6394949665], rtol=1e-12)
    assert found["tows"].tolist() == [9, 8]


def test_equivalent_inputs_give_one_table():
    table = tows().assign(area=lambda x: x["stratum"].map(AREAS))
    numbered = table.assign(stratum=table["stratum"].map({"a": 1, "b": 2, "c": 3}))
    named = pd.Series(AREAS).rename_axis("stratum")
    for same in (
        index(table.sample(frac=1, random_state=1)),
        index(table, "area"),
        index(table.astype({"stratum": "category"}), {**AREAS, "never towed": 0}),
        index(numbered, {"3": 800, "1": 1200, "2": 450}),
        cpg.design_index(table, "kg", "year", areas=named, effort="km2"),
    ):
        assert_allclose(same, index())
    assert_allclose(
        index(areas={**AREAS, "b": 0}), index(tows().query("stratum != 'b'"), {"a": 1200, "c": 800})
    )


def test_without_strata_or_years_it_is_the_plain_mean():
    found = cpg.design_index(tows(), "kg", None).loc["total"]
    assert_allclose(found[["estimate", "se"]], [tows()["kg"].mean(), tows()["kg"].sem()])


def test_the_bootstrap_has_the_variance_of_the_formula_with_three_tows_a_stratum():
    # Drawing all three would make the interval 18% too narrow.
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"stratum": np.repeat(range(60), 3), "kg": rng.normal(10, 1, 180)})
    found = cpg.design_index(table, "kg", None, "stratum", dict.fromkeys(range(60), 2.0), level=0.9)
    assert_allclose(found["upper"] - found["lower"], 2 * 1.645 * found["se"], rtol=0.05)


def test_intervals_cover_a_known_total():
    rng, years, means = np.random.default_rng(2), 300, np.array([1.0, 4.0, 2.0])
    stratum = np.tile(np.repeat(range(3), [20, 40, 30]), years)
    kg = rng.gamma(2 * rng.poisson(means[stratum]), 0.5)
    table = pd.DataFrame({"year": np.repeat(range(years), 90), "stratum": stratum, "kg": kg})
    found = cpg.design_index(table, "kg", "year", "stratum", {0: 5, 1: 1, 2: 2}, resamples=500)
    total = means @ [5, 1, 2]
    assert 0.91 < ((found["lower"] < total) & (total < found["upper"])).mean() < 0.98
    assert_allclose(found["estimate"].mean(), total, rtol=0.02)


def test_a_lone_tow_costs_its_year_the_error_and_an_empty_stratum_the_estimate():
    with pytest.warns(cpg.FitWarning, match="only one tow in stratum a in year 2002"):
        lone = index(tows().drop(10))
    assert_allclose(lone.loc[2002, "estimate"], 498537.037037 + 1200 * 5.5 / 0.04 / 2)
    assert lone.loc[2002, ["se", "cv", "lower", "upper"]].isna().all()
    with pytest.warns(cpg.FitWarning, match="no tow in stratum a in year 2002"):
        empty = index(tows().drop([9, 10]))
    assert empty.loc[2002].drop("tows").isna().all()
    assert "no tow" in repr(empty)
    for found in (lone, empty):
        assert_allclose(found.loc[2001], index().loc[2001])
    with warnings.catch_warnings(action="error"):
        assert index(tows().drop([9, 10]), {**AREAS, "a": 0}).notna().all(axis=None)


def test_a_year_of_zeros_is_zero_and_says_so():
    with pytest.warns(cpg.FitWarning, match="Nothing was caught in year 2001"):
        found = index(tows().eval("kg = kg * (year > 2001)"))
    assert found.loc[2001, ["estimate", "se", "lower", "upper"]].eq(0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"areas": {"a": 1, "b": 1}}, "lacks stratum c"),
        ({"areas": {**AREAS, "d": 5}}, "stratum d, where there is no tow"),
        ({"areas": {**AREAS, "a": -1}}, "zero or positive"),
        ({"areas": None}, "needs both"),
        ({"areas": "km2"}, "several values in stratum"),
        ({"table": tows().assign(km2=0.0)}, "zero or negative"),
        ({"table": tows().assign(kg=-999)}, "negative in rows"),
        ({"table": tows().drop(columns="year")}, "no column 'year'"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(cpg.InputError, match=message):
        index(**change)


def drawn(figure, panel=0):
    lines = [x for x in figure.axes[panel].lines if x.get_label() == "Design-based"]
    return lines[0].get_ydata() if lines else None


@pytest.fixture(scope="module")
def fit():
    # With a mean for each cell and no effort, the model's index is the design-based one.
    table = tows().eval("rate = kg / km2 + 1").assign(coast=lambda x: x["stratum"] == "c")
    return zoo.quietly(cpg.glmm("rate ~ C(year) * stratum", table, "gamma"))


@pytest.mark.parametrize("relative", [None, "geometric", 2002])
def test_the_plot_draws_it_on_the_scale_of_the_model(fit, relative):
    options = {"areas": AREAS, "relative": relative}
    expected = fit.index("year", **options)["estimate"]
    assert_allclose(drawn(cpg.plots.index(fit, "year", **options)), expected, rtol=1e-4)
    assert drawn(cpg.plots.index(fit, "year", **options, design=False)) is None


def test_a_grid_gives_the_areas_of_the_strata(fit):
    grid = pd.DataFrame({"stratum": list("aabc"), "km2": [700, 500, 450, 800]})
    grid["coast"] = grid["stratum"] == "c"
    yearly = grid.merge(pd.DataFrame({"year": [2001, 2002]}), how="cross")
    for cells, stratum, design in (
        (grid, None, "stratum"),
        (yearly, None, "stratum"),
        (grid, "stratum", True),
        (grid, "coast", "stratum"),
    ):
        options = {"grid": cells, "weights": "km2", "stratum": stratum}
        figure = cpg.plots.index(fit, "year", **options, design=design)
        found = [drawn(figure, panel) for panel in range(len(figure.axes))]
        assert_allclose(np.ravel(found), fit.index("year", **options)["estimate"], rtol=1e-4)
    assert drawn(cpg.plots.index(fit, "year", grid=grid, weights="km2")) is None


def test_a_model_lends_its_effort_and_frequencies_and_a_gap_does_not_stop_the_plot():
    table = tows().assign(n=[1, 2] * 8 + [3]).drop([9, 10])
    formula = "kg ~ C(year) + stratum + offset(log(km2))"
    fit = cpg.glmm(formula, table, frequency="n", fixed={"p": 1.5}).fit("mle")
    with pytest.warns(cpg.FitWarning, match="no tow in stratum a in year 2002"):
        found = drawn(cpg.plots.index(fit, "year", areas=AREAS))
    records = table.loc[table.index.repeat(table["n"])].query("year == 2001")
    assert_allclose(found, [index(records)["estimate"][2001], np.nan])
