"""Plots of smooths and time series show the terms' own values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x, u, v = rng.uniform(size=(3, 600))
    gear, year = rng.choice(["net", "pot"], 600), rng.choice([2001, 2002, 2005, 2006], 600)
    mean = np.where(gear == "net", np.sin(6 * x), x) + np.sin(3 * u) * v + 0.3 * np.cos(year)
    y = rng.gamma(20, np.exp(mean) / 20)
    return pd.DataFrame({"x": x, "u": u, "v": v, "gear": gear, "year": year, "y": y})


@pytest.fixture(scope="module")
def fit(table):
    formula = "y ~ gear + s(x, by=gear) + te(u, v, k=4) + rw(year)"
    return cpg.glmm(formula, table, family="gamma").fit("mle")


def test_each_level_has_its_curve(fit):
    net, pot = (axes.lines[0].get_data() for axes in cpg.plots.effect(fit, "s(x):gear").axes)
    for (x, y), truth in ((net, np.sin(6 * net[0])), (pot, pot[0])):
        assert len(x) > 50
        assert (y - truth).std() < 0.05
    rug, *curves = cpg.plots.effect(fit, "x").axes[0].lines
    assert len(rug.get_xdata()) >= 600
    assert [line.get_label() for line in curves] == ["gear net", "gear pot"]
    x, y = curves[0].get_data()
    assert (np.log(y) - np.sin(6 * x)).std() < 0.05


def test_a_surface_is_found_by_its_columns(fit):
    mesh = cpg.plots.effect(fit, ("u", "v")).axes[0].collections[0]
    corners = mesh.get_coordinates()
    u, v = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    assert (mesh.get_array() - np.sin(3 * u) * v).std() < 0.06
    with pytest.raises(cpg.InputError, match="no smooth of"):
        cpg.plots.effect(fit, ("u", "x"))


def test_a_series_runs_through_its_gaps(fit):
    x, y = cpg.plots.effect(fit, "year").axes[0].lines[0].get_data()
    assert_allclose(x, range(2001, 2007))
    assert_allclose(y, fit.random_effects().loc["rw(year)", "estimate"])


def test_the_report_shows_each_term(fit, tmp_path, undrawn):
    fit.report(tmp_path / "report.html", index="year")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(f"curve of {name}," in page for name in ("s(x):gear", "te(u,v)", "rw(year)"))
    assert "[section-incomplete]" not in page


def test_an_index_says_once_that_a_smooth_is_extrapolated(fit):
    grid = pd.DataFrame({"x": 0.5, "u": np.linspace(0.5, 2, 9000), "v": 0.5})
    with pytest.warns(cpg.FitWarning, match=r"extrapolated in rows .* and 5,9\d\d more") as caught:
        fit.index("year", grid=grid, bias_correct=False)
    # The index's guard adds what that does to the total.
    assert ["extrapolated in rows" in str(x.message) for x in caught] in (
        [True, False],
        [False, True],
    )


def test_an_index_that_its_correction_decides_is_flagged(table):
    fit = cpg.glmm("y ~ x + (0 + x | year)", table, family="gamma").fit("mle")
    grid = pd.DataFrame({"x": [0.2, 0.5, 100]})
    assert not [x for x in fit.check(grid=grid[:2]) if x.topic == "extrapolation"]
    with pytest.warns(cpg.FitWarning) as caught:
        fit.index("year", grid=grid)
    assert any("may be far too high" in str(x.message) for x in caught)
