"""What is set beside the index of one age must be of that age too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.indices.design_beside import design_beside
from cpgbayes.findings import held_findings

AREAS = {"east": 100.0, "west": 300.0}
OFFSET = " + offset(log(swept_km2))"


@pytest.fixture(scope="module")
def aged():
    table = cpg.datasets.aged_survey(tows=120, years=3, ages=3)
    return table.assign(side=np.where(table["X"] > table["X"].median(), "east", "west"))


def fitted(terms, table):
    with held_findings():
        return cpg.glmm(f"count ~ {terms}{OFFSET}", table, family="poisson").fit("mle")


@pytest.mark.parametrize("terms", ["C(year) * C(age) + side", "C(year) + C(age) + side"])
@pytest.mark.parametrize("stated_by", ["at", "grid"])
def test_the_design_based_index_is_of_the_stated_age(aged, terms, stated_by):
    model = fitted(terms, aged).specification
    if stated_by == "at":
        options = {"areas": AREAS, "stratum": "side", "at": {"age": 2}}
        design = design_beside(model, "year", options)
    else:
        grid = pd.DataFrame({"side": list(AREAS), "km2": list(AREAS.values()), "age": 2})
        design = design_beside(model, "year", {"grid": grid, "weights": "km2"}, "side")
    rows = aged[aged["age"] == 2]
    means = (rows["count"] / rows["swept_km2"]).groupby([rows["year"], rows["side"]]).mean()
    assert_allclose(design["estimate"], means.unstack() @ pd.Series(AREAS))


def test_a_reference_level_that_is_no_category_keeps_every_tow(aged):
    tows = aged[aged["age"] == 2].reset_index(drop=True)
    tows["vessel"] = np.where(tows.index % 2, "a", "b")
    model = fitted("C(year) + vessel + side", tows).specification
    options = {"areas": AREAS, "stratum": "side", "at": {"vessel": "a"}}
    assert design_beside(model, "year", options)["tows"].sum() == len(tows)


def test_the_plotted_raw_rate_is_of_the_stated_age(aged):
    figure = cpg.plots.nominal(fitted("C(year) * C(age)", aged), "year", at={"age": 2})
    (line,) = [x for x in figure.axes[0].lines if x.get_label() == "Nominal"]
    sums = aged[aged["age"] == 2].groupby("year")[["count", "swept_km2"]].sum()
    rates = sums["count"] / sums["swept_km2"]
    assert_allclose(line.get_ydata(), rates / np.exp(np.log(rates).mean()))


def test_a_year_whose_derived_column_is_made_up_gets_a_warning(aged):
    table = aged.query("not (year == 2016 and age == 2)")
    table = table.assign(year_age=table["year"].astype(str) + "_" + table["age"].astype(str))
    fit = fitted("0 + year_age + (1|year) + (1|age)", table)
    with held_findings() as findings:
        fit.index("year", at={"age": 2})
    assert [x.severity for x in findings if x.code == "follower-unknown"] == ["warning"]
