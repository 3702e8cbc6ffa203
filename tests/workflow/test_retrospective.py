"""Peels against refits made by hand, and against sums that need no fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests import zoo
from tests.terms import examples


def peeled(model, peels=2, **options):
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        return cpg.retrospective(model, "year", peels, **{"workers": 1, **options})


def by_hand(model, last, method="mle", fitting=None, **options):
    table = model.data
    fit = zoo.quietly(model.update(table[table["year"] <= last]), method, **(fitting or {}))
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        return fit.index("year", **options)


def test_rho_is_the_mean_relative_revision_of_the_last_year_on_any_number_of_workers():
    model, at = zoo.model("tweedie"), {"depth": zoo.table()["depth"].mean()}
    full = by_hand(model, 2004, at=at)["estimate"]
    revisions = [by_hand(model, x, at=at)["estimate"][x] / full[x] - 1 for x in (2003, 2002)]
    result = peeled(model, workers=2)
    assert_allclose(result.peels["difference"], revisions, atol=1e-6)
    assert_allclose(result.rho, np.mean(revisions), atol=1e-6)
    assert result.peels["last"].tolist() == [2003, 2002]
    assert_allclose(result.index, peeled(model).index)
    assert f"{result.rho:.3f}" in repr(result)


@pytest.mark.parametrize("relative", [None, "geometric", 2002])
def test_moving_reference_values_make_no_revision(relative):
    # Each year has its own parameters, so no later data can revise it. But the mean depth, the
    # effort, the commonest gear and the geometric mean all drift.
    table = zoo.table(rows=1600).eval("depth = depth + 30 * (year - 2001)")
    table["hooks"] *= 1.3 ** (table["year"] - 2001)
    table["gear"] = np.where(np.arange(1600) % 5 < table["year"] - 2000, "new", "old")
    terms = "C(year) * (depth + gear) + offset(log(hooks))"
    model = cpg.delta(f"catch ~ {terms}", table, f"~ {terms}", "gamma")
    result = peeled(model, relative=relative)
    assert_allclose(result.peels["difference"], 0, atol=1e-4)
    if relative is None:
        assert_allclose(result.index.loc[0], by_hand(model, 2004))


@pytest.mark.parametrize("kind", ["curves", "tensor", "ar1s", "walk", "yearly", "linked"])
def test_every_term_can_be_peeled_and_summed_over_a_grid(kind):
    terms = examples.KINDS[kind] + " + C(year)" * (kind not in ("ar1s", "walk", "linked"))
    model = examples.gaussian(terms + " + warmth")
    grid = examples.table(30, seed=5).drop(columns=["year", "vessel"]).assign(km2=np.arange(30.0))
    options = {"grid": grid, "weights": "km2", "stratum": "zone"}
    result = peeled(model, **options)
    assert not result.failures
    # The second peel ends in 2003, since 2004 has no data.
    assert_allclose(result.index.loc[2], by_hand(model, 2003, **options), rtol=1e-5)
    assert_allclose(result.rho["north"], result.peels.loc["north", "difference"].mean())


def test_a_peel_keeps_the_mesh_and_a_grid_may_have_its_own_years():
    table = examples.table(250)
    table = table[(table["year"] > 2003) | (table["X"] < 440)]  # the survey grew
    model = cpg.glmm("level ~ C(year) + field(X, Y)", table, "gaussian", "identity")
    cells = table[["X", "Y"]].iloc[::5]
    result = peeled(model, grid=cells)
    assert not result.failures
    yearly = cells.merge(pd.DataFrame({"year": examples.YEARS}), how="cross")
    assert_allclose(peeled(model, grid=yearly).index, result.index)


def test_a_smooth_of_the_year_and_priors_of_dropped_years_do_not_stop_a_peel():
    assert not peeled(examples.gaussian("s(year, k=5)")).failures
    last = zoo.fit("tweedie").summary().filter(like="2004", axis=0).index[0]
    model = zoo.model("tweedie", priors={last: "Normal(0, 1)"}, fixed={"p": 1.4})
    expected = by_hand(zoo.model("tweedie", fixed={"p": 1.4}), 2003, "map", at={"depth": 99})
    assert_allclose(peeled(model, method="map", at={"depth": 99}).index.loc[1], expected)


@pytest.mark.parametrize(
    ("method", "fitting"), [("pql", {}), ("mle", {"reml": True}), ("nuts", {})]
)
def test_a_fit_lends_its_method_and_settings(method, fitting):
    model, at = zoo.model("tweedie", fixed={"p": 1.4}), {"depth": 100}
    fit = zoo.quietly(model, method, **fitting)
    result = peeled(fit, 1, at=at)
    assert_allclose(result.index.loc[0], fit.index("year", at=at))
    expected = by_hand(model, 2003, method, fitting, at=at)["estimate"]
    assert_allclose(result.index.loc[1]["estimate"], expected, 0.04 if method == "nuts" else 1e-6)


def test_a_failed_peel_costs_only_itself():
    table = zoo.table().assign(area=lambda x: np.where(x.index % 2 & (x["year"] > 2002), "b", "a"))
    model, areas = cpg.glmm("catch ~ C(year) + area", table), {"a": 2, "b": 1}
    with pytest.warns(cpg.FitWarning, match="Peel 2 failed"):
        result = cpg.retrospective(model, "year", 2, areas=areas, workers=1)
    assert list(result.failures) == [2]
    full, short = (by_hand(model, x, areas=areas)["estimate"][2003] for x in (2004, 2003))
    assert_allclose(result.rho, short / full - 1, atol=1e-6)
    assert "from 1 of 2 peels" in repr(result)


def test_a_last_year_of_zeros_is_left_out_of_rho():
    model = zoo.model("tweedie", data=zoo.table().eval("catch = catch * (year != 2003)"))
    result = peeled(model)
    assert np.isnan(result.peels.loc[1, "difference"])
    assert result.rho == result.peels.loc[2, "difference"]
    assert "Peel 1 is left out" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peels": 3}, "at most 2"),
        ({"peels": 0}, "at least 1"),
        ({"relative": 2004}, "peeled off"),
        ({"weigths": "km2"}, "'weights'"),
        ({"method": "mcem"}, "method"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, message):
    with pytest.raises(cpg.InputError, match=message):
        peeled(zoo.model("tweedie"), **options)
