"""New levels of a random term: misspelt ones are pointed out, and real ones pass quietly."""

import warnings

import pytest

import cpgbayes as cpg
from tests import zoo


@pytest.fixture(scope="module")
def fit():
    data = zoo.table()
    data["vessel"] = data["vessel"].map({x: f"V{i + 1}" for i, x in enumerate("ABCDEFGH")})
    return zoo.quietly(zoo.model("tweedie", zoo.MIXED + " + (1|vessel:year)", data))


@pytest.mark.parametrize("spelling", ["v{} ", "V-0{}", "V {}", "Ｖ{}"])
def test_misspelt_levels_are_counted_and_one_is_shown(fit, spelling):
    rows = fit.model.data
    rows["vessel"] = [spelling.format(name[1]) for name in rows["vessel"]]
    first = rows["vessel"].iloc[0], fit.model.data["vessel"].iloc[0]
    expected = "8 new levels, in 400 of 400 rows.*'{}' for '{}'".format(*first)
    with pytest.warns(cpg.FitWarning, match=expected):
        fit.predict(rows)
    with pytest.warns(cpg.FitWarning, match=expected):
        fit.simulate(data=rows)


def test_levels_that_are_really_new_pass_quietly(fit):
    with warnings.catch_warnings(action="error"):
        rows = fit.model.data.head(3).assign(vessel=["V10", "V1.1", "W1"])
        assert fit.predict(rows)["estimate"].gt(0).all()
        scores = cpg.kfold(fit, 2, "vessel", workers=1, progressbar=False)
    assert scores["elpd"].notna().all()
