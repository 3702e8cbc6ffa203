"""Compositions, and indices that add up categories. The surveys are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import cpgbayes as cpg
from cpgbayes.findings import held_findings

EFFORT = " + offset(log(swept_km2))"
SATURATED = "count ~ 0 + C(year):C(age)" + EFFORT
REGIONS = "count ~ C(year) * C(age) + region + region:C(age)" + EFFORT
CELLS = cpg.datasets.survey_grid().iloc[::9].assign(km2=144.0)
GRID = {"grid": CELLS, "weights": "km2"}


def quietly(formula, table, method="mle", family="poisson", mesh=None, **options):
    with held_findings():
        return cpg.glmm(formula, table, family, mesh=mesh).fit(method, seed=1, **options)


def with_codes(function, *arguments, **options):
    """Return what a call does, and the codes of what it warns of."""
    with held_findings() as findings:
        return function(*arguments, **options), {finding.code for finding in findings}


@pytest.fixture(scope="module")
def aged():
    return cpg.datasets.aged_survey(tows=150, years=3, ages=4)


@pytest.fixture(scope="module")
def by_region(aged):
    return quietly(REGIONS, aged, family="negbinomial")


@pytest.fixture(scope="module")
def spatial(aged):
    formula = SATURATED + " + field(X, Y, group=age)"
    return quietly(formula, aged, family="negbinomial", mesh=cpg.mesh(aged, vertices=30))


def multinomial(aged):
    """Return the shares of the fish that were counted, and each year's number of them."""
    counts = aged.groupby(["year", "age"])["count"].sum()
    fish = counts.groupby("year").transform("sum")
    return counts / fish, fish


# The numbers.


def test_poisson_counts_give_a_multinomial_sample(aged):
    fit = quietly(SATURATED, aged)
    table, codes = with_codes(fit.composition, "year", "age", level=0.9)
    share, fish = multinomial(aged)
    assert not codes
    assert list(table) == ["total", "total_se", "estimate", "se", "lower", "upper", "sample_size"]
    assert table.index.equals(share.index)
    assert_allclose(table["estimate"], share, rtol=1e-5)
    assert_allclose(table["sample_size"], fish, rtol=1e-4)
    reach = 1.6448536 / np.sqrt(fish * share * (1 - share))
    assert_allclose(table["lower"], expit(logit(share) - reach), rtol=1e-4)
    assert_allclose(table["upper"], expit(logit(share) + reach), rtol=1e-4)

    covariance = fit.composition_covariance("year", "age")
    p = share[2016].to_numpy()
    expected = (np.diag(p) - np.outer(p, p)) / fish[2016, 1]
    assert_allclose(covariance.loc[2016, 2016], expected, rtol=1e-3)
    assert_allclose(covariance.loc[2016, 2017], 0, atol=1e-9)


def test_an_error_that_all_ages_share_does_not_reach_the_shares(aged):
    # The effect of depth is uncertain, and multiplies every age alike.
    fit = quietly(SATURATED + " + depth", aged)
    with held_findings():
        table = fit.composition("year", "age", at={"depth": 3000})
    fish = multinomial(aged)[1]
    assert (table["total_se"] / table["total"] > 10 / np.sqrt(fish)).all()
    assert_allclose(table["sample_size"], fish, rtol=1e-3)


@pytest.mark.parametrize("bias_correct", [True, False, "epsilon"])
def test_each_total_is_the_index_of_that_age(spatial, bias_correct):
    options = {**GRID, "bias_correct": bias_correct}
    table, codes = with_codes(spatial.composition, "year", "age", **options)
    assert not codes
    for age in (1, 4):
        index = spatial.index("year", at={"age": age}, **options)
        assert_allclose(
            table.xs(age, level="age")[["total", "total_se"]], index[["estimate", "se"]]
        )
    each = spatial.index("year", stratum="age", **options)
    assert_allclose(each["estimate"].swaplevel().sort_index(), table["total"])
    whole = spatial.index("year", sum_over="age", **options)
    assert_allclose(whole["estimate"], table["total"].groupby("year").sum())
    assert f"{len(CELLS)} grid cells times km2 ({144 * len(CELLS):,} in all)" in repr(whole)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("mle", {"reml": True}),
        ("map", {}),
        ("ep", {"draws": 1000, "progressbar": False}),
        ("nuts", {"draws": 250, "tune": 150, "chains": 2, "cores": 1, "progressbar": False}),
    ],
    ids=["reml", "map", "ep", "nuts"],
)
def test_every_method_gives_nearly_the_same_composition(aged, method, options):
    formula = SATURATED + " + (1|region:age)"
    expected = quietly(formula, aged, family="negbinomial").composition("year", "age", **GRID)
    fit = quietly(formula, aged, method, "negbinomial", **options)
    table = fit.composition("year", "age", **GRID)
    assert (abs(table["estimate"] - expected["estimate"]) < 0.4 * expected["se"]).all()
    assert_allclose(table["sample_size"], expected["sample_size"], rtol=0.3)
    if fit.result.has_draws:
        totals = fit.index_draws("year", stratum="age", **GRID).stack(all=("chain", "draw"))
        shares = (totals / totals.sum("age")).transpose("year", "age", "all").to_numpy()
        shares = shares.reshape(len(table), -1)
        assert_allclose(table["estimate"], shares.mean(axis=1))
        assert_allclose(table["upper"], np.quantile(shares, 0.975, axis=1))
        assert_allclose(fit.composition_covariance("year", "age", **GRID), np.cov(shares))


def test_pollock_totals_match_tinyvast(reference, shared, shared_table):
    entry, table = reference("production.json", "ages")
    mesh = cpg.read_mesh(shared / "reference" / entry["mesh"])
    fit = quietly(entry["model"]["formula"], table, family="tweedie", mesh=mesh)
    options = {"grid": shared_table(entry["grid"]), "weights": "km2", "bias_correct": "epsilon"}
    found, codes = with_codes(fit.composition, "year", "age", **options)
    assert codes == {"caught-together"}
    expected = pd.DataFrame(entry["totals"]).set_index(["year", "age"])["total"]
    assert found.index.equals(expected.index)
    assert_allclose(found["total"], expected, rtol=1e-3)


def test_areas_regions_and_a_grid_agree(by_region):
    areas = CELLS.groupby("region")["km2"].sum()
    over_grid = by_region.composition("year", "age", **GRID)
    assert_allclose(by_region.composition("year", "age", areas=areas), over_grid)
    each = by_region.composition("year", "age", stratum="region", **GRID)
    assert each.index.names == ["region", "year", "age"]
    assert_allclose(each["total"].groupby(["year", "age"]).sum(), over_grid["total"])
    north = by_region.composition("year", "age", at={"region": "north"})
    assert_allclose(each.loc["north"].iloc[:, 2:], north.iloc[:, 2:])


def test_sexes_are_shared_out_together_or_added_up(aged):
    females = np.random.default_rng(1).binomial(aged["count"], 0.3 + 0.1 * aged["age"])
    both = pd.concat(
        [aged.assign(sex="M", count=aged["count"] - females), aged.assign(sex="F", count=females)],
        ignore_index=True,
    )
    fit = quietly("count ~ 0 + C(year):C(age):sex" + EFFORT, both)
    counts = both.groupby(["year", "sex", "age"])["count"].sum()
    joint, _ = with_codes(fit.composition, "year", ["sex", "age"])
    assert joint.index.equals(counts.index)
    assert_allclose(joint["estimate"], counts / counts.groupby("year").transform("sum"), rtol=1e-5)
    together, _ = with_codes(fit.composition, "year", "age", sum_over="sex")
    assert_allclose(together["estimate"], multinomial(aged)[0], rtol=1e-5)
    assert with_codes(fit.composition, "year", "age")[1] == {"category-unset"}


def test_a_cohort_follows_the_year_and_the_age(aged):
    table = aged.assign(cohort=aged["year"] - aged["age"])
    fit = quietly("count ~ C(year) + C(age) + (1|cohort)" + EFFORT, table)
    found, codes = with_codes(fit.composition, "year", "age", bias_correct=False)
    rows = table.drop_duplicates(["year", "age"]).assign(swept_km2=1.0)
    assert not codes
    assert_allclose(found["total"], fit.predict(rows)["estimate"])


def test_a_label_pasted_from_the_year_and_the_age_serves_as_their_interaction(aged):
    table = aged.assign(year_age=aged["year"].astype(str) + ".Age_" + aged["age"].astype(str))
    formula = "count ~ 0 + year_age + field(X, Y, time=year, group=age)" + EFFORT
    mesh = cpg.mesh(aged, vertices=30)
    pasted = quietly(formula, table, mesh=mesh)
    crossed = quietly(formula.replace("year_age", "C(year):C(age)"), table, mesh=mesh)
    found, codes = with_codes(pasted.composition, "year", "age", **GRID)
    assert not codes
    assert_allclose(found, crossed.composition("year", "age", **GRID), rtol=1e-3)


def test_a_year_without_a_survey_has_shares_but_no_sample_size(aged):
    formula = "count ~ C(age) + ar1(year, group=age)" + EFFORT
    fit = quietly(formula, aged.query("year != 2016"))
    table = fit.composition("year", "age", levels=range(2015, 2019))
    assert table.attrs["unsurveyed"] == [2016, 2018]
    assert table.attrs["flagged"] == []
    assert_allclose(table["estimate"].groupby("year").sum(), 1)
    assert table["sample_size"].groupby("year").first().isna().tolist() == [False, True] * 2


# Ages that are absent.


@pytest.mark.parametrize("formula", [SATURATED, "count ~ C(year) * C(age)" + EFFORT])
@pytest.mark.parametrize("absent", ["age == 4 and year == 2016", "age == 1 and year == 2015"])
@pytest.mark.parametrize("has_rows", [True, False])
def test_an_absent_age_has_a_share_of_zero_and_spoils_nothing(aged, formula, absent, has_rows):
    is_absent = aged.eval(absent)
    zeroed = aged.assign(count=aged["count"].mask(is_absent, 0))
    fit = quietly(formula, zeroed if has_rows else aged[~is_absent])
    table, codes = with_codes(fit.composition, "year", "age")
    share, fish = multinomial(zeroed)
    assert codes == ({"no-catch", "zero-shares"} if has_rows else {"category-without-rows"})
    assert (table[share == 0].iloc[:, :6] == 0).all(axis=None)
    assert len(table.attrs["flagged"]) == 1
    assert_allclose(table["estimate"], share, rtol=1e-4)
    assert_allclose(table["se"], np.sqrt(share * (1 - share) / fish), rtol=1e-3)
    assert_allclose(table["sample_size"], fish, rtol=1e-3)
    with held_findings():
        whole = fit.index("year", sum_over="age")
        assert np.isfinite(fit.composition_covariance("year", "age")).all(axis=None)
    assert_allclose(whole["estimate"], table["total"].groupby("year").sum(), rtol=1e-4)


def test_a_posterior_gives_a_small_share_to_an_age_that_was_not_caught(aged):
    zeroed = aged.assign(count=aged["count"].mask(aged.eval("age == 4 and year == 2016"), 0))
    zeroed = zeroed.query("not (age == 1 and year == 2017)")
    fit = quietly(SATURATED, zeroed, "ep", draws=2000, progressbar=False)
    with held_findings():
        table = fit.composition("year", "age")
    assert 0 < table.loc[(2016, 4), "upper"] < 0.005
    assert table.loc[(2017, 1), "upper"] == 0
    assert_allclose(
        table["sample_size"].iloc[[0, 4, 8]], zeroed.groupby("year")["count"].sum(), 0.1
    )


def test_a_year_with_no_catch_or_one_age_has_no_sample_size(aged):
    is_empty = aged.eval("year == 2015 or (year == 2016 and age != 2)")
    fit = quietly(SATURATED, aged.assign(count=aged["count"].mask(is_empty, 0)))
    table, codes = with_codes(fit.composition, "year", "age")
    assert "no-shares" in codes
    assert table.loc[2015].iloc[:, 2:].isna().all(axis=None)
    assert table.loc[2016, "estimate"].tolist() == [0, 1, 0, 0]
    assert table.loc[2016, "sample_size"].isna().all()
    assert_allclose(table.loc[2017, "sample_size"], multinomial(aged)[1][2017], rtol=1e-3)


# What would give a wrong number without a word.


def test_an_index_never_takes_one_age_for_all(spatial, by_region):
    with pytest.raises(cpg.InputError, match=r"a field for each age.*sum_over='age'"):
        spatial.index("year", **GRID)
    with pytest.raises(cpg.InputError, match="a field for each age"):
        spatial.area_occupied("year", **GRID)
    with pytest.raises(cpg.InputError, match="a field for each age"):
        cpg.plots.map(spatial, CELLS, "year")
    assert "category-unset" in with_codes(spatial.index, "year")[1]
    assert with_codes(by_region.index, "year", **GRID)[1] == {"category-unset"}
    assert not with_codes(by_region.index, "year", at={"age": 2}, **GRID)[1]
    assert "category-unset" not in {finding.code for finding in spatial.check(**GRID)}


def test_ages_that_are_only_random_effects_are_not_averaged_without_a_word(aged):
    fit = quietly("count ~ C(year) + (1|age) + (1|year:age)" + EFFORT, aged)
    assert with_codes(fit.index, "year")[1] == {"category-unset"}


def test_rows_of_zeros_that_were_left_out_are_noticed(aged):
    fit = quietly(SATURATED, aged.query("count > 0 or age > 1"))
    assert with_codes(fit.composition, "year", "age")[1] == {"category-rows-uneven"}


def test_ages_that_are_caught_together_are_noticed_unless_the_model_knows(aged):
    rng = np.random.default_rng(1)
    school = rng.lognormal(0, 0.7, aged["tow"].max() + 1)[aged["tow"]]
    table = aged.assign(count=rng.poisson(200 * aged["swept_km2"] * school))
    for terms, expected in [("", {"caught-together"}), (" + (1|tow)", set())]:
        fit = quietly(SATURATED + terms, table, family="negbinomial")
        assert with_codes(fit.index, "year", sum_over="age")[1] == expected


def test_shares_that_cannot_change_are_noticed(aged):
    fit = quietly("count ~ C(year) + C(age)" + EFFORT, aged)
    assert with_codes(fit.composition, "year", "age")[1] == {"shares-fixed"}


def test_the_guards_of_an_index_apply(aged):
    fit = quietly(SATURATED + " + depth", aged)
    coded = CELLS.assign(depth=CELLS["depth"].mask(CELLS.index == 0, -9999))
    assert "implausible-grid-values" in with_codes(fit.composition, "year", "age", grid=coded)[1]
    with pytest.raises(cpg.InputError, match="more than once"):
        fit.composition("year", "age", grid=pd.concat([CELLS, CELLS]))


def at_each(cells, **columns):
    for name, values in columns.items():
        cells = cells.merge(pd.DataFrame({name: values}), how="cross")
    return cells


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (CELLS.assign(age=2), "ground is missing for age 1, 3, 4"),
        (at_each(CELLS, age=[1, 2, 3, 4]).iloc[1:], "ground is missing for age 1,"),
        (CELLS.assign(age=1 + np.arange(len(CELLS)) % 4), "ground is missing"),
        (at_each(CELLS, age=[1, 2, 3, 4, 5]), "has age 5, which the data lack"),
        (at_each(CELLS, Age=[1, 2, 3, 4]), "more than once"),
        (at_each(CELLS, age=[1, 2, 3, 4, 1, 2, 3, 4]), "more than once"),
    ],
)
def test_a_grid_whose_ages_are_wrong_is_refused(spatial, grid, message):
    with pytest.raises(cpg.InputError, match=message):
        spatial.composition("year", "age", grid=grid, weights="km2")


def test_a_column_that_goes_with_the_age_follows_it_and_cannot_be_set_alone(aged):
    table = aged.assign(young=(aged["age"] == 1).astype(float))
    fit = quietly(SATURATED + " + young:log(depth)", table)
    found = fit.composition("year", "age", **GRID)["total"]
    cells = CELLS.assign(year=2015, age=1, young=1.0, swept_km2=CELLS["km2"])
    assert found[2015, 1] == pytest.approx(fit.predict(cells)["estimate"].sum())
    with pytest.raises(cpg.InputError, match="young goes with age"):
        fit.composition("year", "age", grid=CELLS.assign(young=0.0))


@pytest.mark.parametrize(
    ("category", "options", "message"),
    [
        ("length", {}, "'length' is not one"),
        ("year", {}, "'year' is not one"),
        (None, {}, "must name the column"),
        (3, {}, "must be the name of a column"),
        ("age", {"at": {"age": 1}}, "`at` cannot hold it"),
        ("age", {"stratum": "age"}, "both the category and"),
        ("age", {"level": 95}, "between 0 and 1"),
        ("age", {"grid": CELLS[["region"]].rename(columns=str.title)}, "none of the model's"),
    ],
)
def test_bad_options_are_named(by_region, category, options, message):
    with pytest.raises(cpg.InputError, match=message):
        by_region.composition("year", category, **options)


def test_an_age_that_moves_only_the_dispersion_is_refused(aged):
    model = cpg.glmm("count ~ C(year)", aged, "negbinomial", dispersion="~ C(age)")
    with pytest.raises(cpg.InputError, match="tells one age from another"):
        model.fit("mle").composition("year", "age")


def test_chances_are_not_shared_out(aged):
    fit = quietly("I(count > 5) ~ C(year) * C(age)", aged, family="binomial")
    with pytest.raises(cpg.InputError, match="is of chances"):
        fit.composition("year", "age")


def test_a_region_that_the_grid_lacks_is_not_given_all_of_it(aged):
    fit = quietly(REGIONS + " + depth", aged)
    with pytest.raises(cpg.InputError, match="no column 'region'"):
        fit.composition("year", "age", grid=CELLS[["depth"]], stratum="region")


def test_a_sum_over_ages_has_a_retrospective_but_no_design_based_index(by_region):
    areas = {"north": 1.0, "south": 2.0}
    options = {"areas": areas, "sum_over": "age"}
    peeled = cpg.retrospective(by_region, "year", 1, workers=1, progressbar=False, **options)
    assert_allclose(peeled.peels["full"], by_region.index("year", **options)["estimate"][2016])
    legend = cpg.plots.index(by_region, "year", **options).legends[0]
    assert "Design-based" not in [text.get_text() for text in legend.get_texts()]
